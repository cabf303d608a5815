"""The result of ``uncertainty``, its table, and the warnings of errors that cannot be given."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from tabulate import tabulate
from torch import Tensor

from .estimate import Estimate
from .refusals import REFUTED

_LISTED, _PRINTED = 5, 40  # names in a warning, and rows in a table


@dataclass(frozen=True, eq=False, repr=False)
class Uncertainty:
    """The errors of a fit. It prints as a table of values and errors.

    Attributes:
        std: The standard errors, in the form of ``x``. A parameter that the data do not determine
            has infinity, one that a bound holds has NaN, and one fixed by equal bounds has zero.
        covariance: ``[n, n]``, or one for each fit, with the parameters flat and in their order.
        correlation: The covariance over the errors. A fixed parameter is correlated with no other.
    """

    std: Any
    covariance: Tensor
    correlation: Tensor
    _table: str = field(default="")

    def __repr__(self) -> str:
        return self._table


def table(found: Estimate, x: Tensor, names: Sequence[str], several: bool) -> str:
    """Return the values and errors of the first fits. ``several`` adds a column for the fit."""
    count = min(len(x), max(_PRINTED // len(names), 1))
    rows = []
    for fit, values in enumerate(x[:count].tolist()):
        errors = found.covariance[fit].diagonal().sqrt().tolist()
        for i, name in enumerate(names):
            shown = _with_error(values[i], errors[i])
            rows.append([*[fit] * several, name, *shown, _note(found, fit, i)])
    headers = [*["fit"] * several, "parameter", "value", "error", "note"]
    shown_columns = slice(None if any(row[-1] for row in rows) else -1)
    rows, headers = [row[shown_columns] for row in rows], headers[shown_columns]
    text = tabulate(rows, headers, disable_numparse=True)
    return text + (f"\nand {len(x) - count} more fits" if count < len(x) else "")


def _with_error(value: float, error: float) -> tuple[str, str]:
    """Format a value down to the second digit of its error, and that error."""
    digits = 6
    if 0 < error < float("inf") and 0 < abs(value) < float("inf"):
        value_power, error_power = (int(f"{x:e}".partition("e")[2]) for x in (value, error))
        digits = min(max(value_power - error_power + 2, 2), 16)
    return f"{value:#.{digits}g}".rstrip("."), f"{error:#.2g}".rstrip(".")


def _note(found: Estimate, fit: int, i: int) -> str:
    notes = {
        "the loss is not finite": found.undefined[fit],
        "curvature not confirmed": found.refuted[fit],
        "too few residuals": found.too_few[fit],
        "held by a bound": found.held[fit, i],
        "fixed": found.fixed[fit, i],
        "not determined": found.undetermined[fit, i],
        "not at a minimum": found.no_minimum[fit],
    }
    return ", ".join(text for text, holds in notes.items() if holds)


def _listed(items: Sequence[object]) -> str:
    more = f" and {len(items) - _LISTED} more" if len(items) > _LISTED else ""
    return ", ".join(map(str, items[:_LISTED])) + more


def warnings_of(found: Estimate, names: Sequence[str], several: bool) -> Iterator[str]:
    """Yield a warning for each kind of missing error. With ``several``, it names the fits."""

    def fits(flags: Tensor) -> str:
        rows = flags.nonzero()[:, 0].tolist()
        return f" in fit{'s' * (len(rows) > 1)} {_listed(rows)}" if several else ""

    def parameters(flags: Tensor) -> str:
        named = [names[i] for i in flags.any(0).nonzero()[:, 0].tolist()]
        return _listed(named) + fits(flags.any(1))

    if found.undefined.any():
        yield f"the loss or a derivative is not finite{fits(found.undefined)}: the errors are NaN"
    if found.refuted.any():
        yield f"{REFUTED.format(fits=fits(found.refuted))}: the errors are NaN"
    if found.too_few.any():
        yield f"there are too few residuals{fits(found.too_few)}: the errors are infinite"
    if found.undetermined.any():
        yield f"the data do not determine {parameters(found.undetermined)}: the error is infinite"
    if found.held.any():
        yield (
            f"a bound holds {parameters(found.held)}: the error is NaN, and the other errors are "
            "those with that value fixed"
        )
    if found.no_minimum.any():
        yield (
            f"x is not a minimum of the loss{fits(found.no_minimum)}, so its errors do not hold: "
            "run the fit to convergence, and pass the same data and bounds"
        )
