"""Checks of the optimizers' options, with errors that name the option and the remedy."""

import difflib
import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from torch import Tensor

from .._loop.searches import SEARCHES

_PLAIN = {bool, int, float, str, type(None)}


@dataclass(frozen=True)
class Check:
    """The values that an option may take: ``test`` decides, and ``wording`` ends "must be ..."."""

    wording: str
    test: Callable[[Any], bool]

    def or_none(self) -> "Check":
        return Check(f"{self.wording}, or None", lambda value: value is None or self.test(value))

    def __call__(self, name: str, value: Any) -> Any:
        """Return ``value`` as a plain Python object, or raise ``ValueError`` if it is not allowed.

        NumPy values and tensors of one element are converted, so that a checkpoint can hold them.
        """
        if type(value) not in _PLAIN and (
            (isinstance(value, Tensor) and value.numel() == 1) or type(value).__module__ == "numpy"
        ):
            value = value.item() if value.ndim == 0 or isinstance(value, Tensor) else value.tolist()
        if not self.test(value):
            raise ValueError(f"{name}={value!r} is not allowed: {name} must be {self.wording}")
        return value

    def keep(self, name: str, value: Any) -> Any:
        """Check ``value`` and return it in the form that a parameter group keeps.

        A tensor stays a tensor, since its owner may change it in place.
        """
        checked = self(name, value)
        return value if isinstance(value, Tensor) else checked


def number(wording: str, test: Callable[[Any], bool]) -> Check:
    """Return a check for a real number, other than a bool, that passes ``test``."""
    return Check(wording, lambda v: isinstance(v, Real) and not isinstance(v, bool) and test(v))


def integer(least: int) -> Check:
    return number(
        f"an integer of at least {least}", lambda v: v >= least and isinstance(v, Integral)
    )


def one_of(*choices: object) -> Check:
    return Check("one of " + ", ".join(map(repr, choices)), lambda value: value in choices)


BOOLEAN = Check("True or False", lambda value: isinstance(value, bool))
FUNCTION = Check("a function", callable)
NON_NEGATIVE = number("a finite number of at least 0", lambda v: 0 <= v < math.inf)
POSITIVE = number("a finite number above 0", lambda v: 0 < v < math.inf)
FRACTION = number("a number between 0 and 1", lambda v: 0 < v < 1)

# The options of every searching method, and those of the methods with a line search.
COMMON = {
    "lr": NON_NEGATIVE,
    "max_iter": integer(0),
    "max_eval": integer(1).or_none(),
    "grad_tol": NON_NEGATIVE.or_none(),
    "loss_tol": NON_NEGATIVE,
    "target_loss": number("a finite number", math.isfinite).or_none(),
    "weight_decay": NON_NEGATIVE,
    "maximize": BOOLEAN,
    "compile": BOOLEAN,
    "progress": BOOLEAN,
    "max_time": number("a number of seconds, at least 0", lambda v: v >= 0).or_none(),
    "validation": FUNCTION.or_none(),
    "patience": integer(1).or_none(),
    "callback": FUNCTION.or_none(),
    "history": BOOLEAN,
}
SEARCH = {"line_search": one_of(*SEARCHES), "decrease": FRACTION.or_none()}
# Options that were added after the first release. A stored optimizer that lacks one gets the value
# given here, whatever the default has become since.
LATER_OPTIONS = {
    "maximize": False,
    "bounds": None,
    "compile": False,
    "progress": False,
    "recheck": False,
    "pivoting": False,
    "max_time": None,
    "validation": None,
    "patience": None,
    "callback": None,
    "history": False,
    "balance": False,
}

# Advice for options that a user may bring from torch.optim.LBFGS, or from another method here.
_ADVICE = {
    "line_search": "leave it out: the damping takes the place of a search",
    "line_search_fn": "use line_search, or leave it out: a search is on by default",
    "tolerance_grad": "use grad_tol, which bounds the Euclidean norm of the gradient",
    "tolerance_change": "use loss_tol, which bounds the relative change of the loss",
    "history_size": "leave it out: only LBFGS keeps a history",
}


def refuse_unknown(owner: str, given: Collection[str], known: Collection[str]) -> None:
    """Raise ``TypeError`` for the first of the ``given`` options that is unknown.

    The message names the class ``owner``, and suggests one of its ``known`` options.
    """
    for name in (name for name in given if name not in known):
        close = difflib.get_close_matches(name, known, n=1)
        guess = f"did you mean {close[0]}?" if close else f"its options are {', '.join(known)}"
        raise TypeError(f"{owner} has no option {name!r}: {_ADVICE.get(name, guess)}")


def shared_options(groups: list[dict[str, Any]], checks: Mapping[str, Check]) -> dict[str, Any]:
    """Check the options of every parameter group, and return them without ``weight_decay``.

    Raise ``ValueError`` if any other option differs between groups that have parameters. NumPy
    values in the groups are replaced by plain ones.
    """
    values = []
    for group in groups:
        own = {name: check(name, group[name]) for name, check in checks.items()}
        for name, value in own.items():
            if value is not group[name] and not isinstance(group[name], Tensor):
                group[name] = value
        values.append((group, own))
    (first, options), *others = [pair for pair in values if pair[0]["params"]] or values
    del options["weight_decay"]
    for group, own in others:
        if "initial_lr" in first and "initial_lr" not in group:
            # This group was added after the scheduler was made, which may not update its lr.
            own["lr"] = options["lr"]
        for name, value in options.items():
            if own[name] != value:
                raise ValueError(
                    f"{name} differs between parameter groups ({value!r} and {own[name]!r}), "
                    "but all groups share one line search: only weight_decay and bounds may differ"
                )
    return options
