"""The ``torch.optim.Optimizer`` that all methods derive from."""

import copy
import inspect
from collections.abc import Callable, Mapping
from dataclasses import fields
from functools import wraps
from typing import Any, ClassVar, cast

import torch
from torch.nn.parameter import is_lazy
from torch.optim.optimizer import ParamsT
from typing_extensions import Self

from .._closures.lazy import materialize
from .._closures.modes import CallerModes
from .._closures.parameters import check_parameters, real_size, trainable
from .._loop.method import Method
from .._loop.searches import make_search
from .._loop.searches.base import LineSearch
from .._loop.stopping import GRAD_TOL, Limits
from .._memory import shortage
from .._objectives.counters import Counters
from .._result import Result
from .._torch_internals import F, untraced
from .bounds import box_of_groups, checked_bounds, group_name, is_scipys
from .migrations import VERSION, migrated
from .options import COMMON, LATER_OPTIONS, SEARCH, Check, refuse_unknown, shared_options
from .shared_options import DEFAULTS, full_signature, with_shared_options
from .step import Live, Stepper
from .stored import KEY, WATCHERS, exported, imported, without_watchers

# The stop options of minimize and multistart.
WHOLE_RUN = {
    "max_iter": 1000,
    "max_eval": None,
    "grad_tol": None,
    "target_loss": None,
    "max_time": None,
}
_MISSING_CLOSURE = """.step needs a closure, since it evaluates the loss several times:

    def closure():
        optimizer.zero_grad()
        loss = loss_fn(model(inputs), targets)
        loss.backward()
        return loss

    optimizer.step(closure)

To keep `loss.backward(); optimizer.step()`, as on small batches, use torch_newtonopt.KroneckerAdam.
GradScaler, and so Lightning's precision='16-mixed', passes no closure: use KroneckerAdam there too,
or 'bf16-mixed' or '32-true'."""


def _naming_a_missing_closure(step: F) -> F:
    """Wrap ``step`` so that a call without a closure says how to write one.

    The closure cannot simply have a default, since trainers then leave it out.
    """

    @wraps(step)
    def checked(self: Any, closure: Any = None) -> Any:
        if not callable(closure):
            raise TypeError(type(self).__name__ + _MISSING_CLOSURE)
        return step(self, closure)

    return cast(F, checked)


class Optimizer(torch.optim.Optimizer):
    """A direction rule and a line search behind ``step(closure)``.

    A subclass passes its constructor's ``locals()``, lists its own options in ``_CHECKS``, and
    names its ``_RULE``: a dataclass whose fields are filled from the options of the same name.
    """

    PAPER: ClassVar[Mapping[str, Any]]  # the options that give the method as it was published
    _RULE: ClassVar[type[Any]]
    _FIXED: ClassVar[Mapping[str, Any]] = {}  # fields of the rule that are not options
    _CHECKS: ClassVar[Mapping[str, Check]] = {}
    _SEARCH_CHECKS: ClassVar[Mapping[str, Check]] = SEARCH
    _CURVATURE: ClassVar[float] = 0.9  # the second constant of the Wolfe and Goldstein searches

    state: Any  # all of it is under KEY

    def __init_subclass__(cls, **settings: Any) -> None:
        super().__init_subclass__(**settings)
        if cls.__doc__ and cls.__module__.startswith("torch_newtonopt."):
            if "__init__" in vars(cls):
                vars(cls)["__init__"].__signature__ = full_signature(cls.__init__)
            cls.__doc__ = with_shared_options(cls.__doc__, inspect.signature(cls).parameters)

    def __init__(self, params: ParamsT, arguments: Mapping[str, Any]) -> None:
        checks = self._checks()
        refuse_unknown(type(self).__name__, arguments["shared"], [*checks, "bounds"])
        arguments = {**DEFAULTS, **arguments, **arguments["shared"]}
        defaults = {name: check.keep(name, arguments[name]) for name, check in checks.items()}
        bounds = checked_bounds(given := arguments["bounds"], type(self).__name__)
        # Each group fits SciPy's bounds to its own parameters.
        super().__init__(params, {**defaults, "bounds": given if is_scipys(given) else bounds})
        self.defaults["bounds"] = bounds
        self.state[KEY], self._live = {"version": VERSION}, Live()

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the validation function and the callback.

        A lambda cannot be pickled, and in a copy it would still look at the original's model.
        """
        state = super().__getstate__()
        holders = (self.defaults, *self.param_groups)
        if all(options.get(name) is None for options in holders for name in WATCHERS):
            return state
        defaults, *groups = map(without_watchers, holders)
        runs = copy.copy(self.state)
        if self.param_groups[0]["validation"] is not None:
            runs[KEY] = {**runs[KEY], "lost_validation": True}
        return {**state, "defaults": defaults, "param_groups": groups, "state": runs}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Migrate an older state. Unpickling and ``load_state_dict`` both end here."""
        super().__setstate__(state)
        self.state[KEY] = migrated(self.state[KEY], self._name())
        later = LATER_OPTIONS.keys() & {*self._checks(), "bounds"}
        for options in (self.defaults, *self.param_groups):
            options.update({name: LATER_OPTIONS[name] for name in sorted(later - options.keys())})
        vars(self).setdefault("_live", Live()).forget_run()

    @property
    def result(self) -> Result | None:
        """How the last ``step`` ended. None before the first."""
        return self._live.result

    @result.setter
    def result(self, result: Result | None) -> None:
        self._live.result = result

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters. Shared options that the group omits take their present values."""
        if isinstance(param_group, dict) and hasattr(self, "_live"):
            param_group.update({k: v for k, v in self._options().items() if k not in param_group})
        super().add_param_group(param_group)
        try:
            name = group_name(len(self.param_groups) - 1, group := self.param_groups[-1])
            group["bounds"] = checked_bounds(group["bounds"], name, group["params"])
            self._method(self._options())
        except ValueError:
            self.param_groups.pop()
            raise

    def _checks(self) -> dict[str, Check]:
        return {**COMMON, **self._SEARCH_CHECKS, **self._CHECKS}

    def _options(self) -> dict[str, Any]:
        return shared_options(self.param_groups, self._checks())

    def _method(self, options: Mapping[str, Any]) -> Method:
        params = trainable(self.param_groups)
        check_parameters(params)
        if params:
            self._check_size(real_size(params), next(iter(params)), options)
        dtype = next((p.dtype.to_real() for p in params), torch.float64)
        settings = {**options, **self._FIXED}
        rule = self._RULE(**{f.name: settings[f.name] for f in fields(self._RULE) if not f.kw_only})
        limits = make_limits(options if options["lr"] else {**options, "max_iter": 0}, dtype)
        return Method(
            rule,
            self._search(options),
            options["lr"],
            limits,
            options["maximize"],
            options["compile"],
            box_of_groups(self.param_groups),
            type(self).__name__,
            options["patience"] or rule.patience,
        )

    def _check_size(self, size: int, like: torch.Tensor, options: Mapping[str, Any]) -> None:
        if size > options.get("max_size", size):
            raise ValueError(
                f"{type(self).__name__} keeps an n × n matrix, and n = {size} exceeds "
                f"max_size={options['max_size']} (one matrix takes {8e-9 * size**2:.2g} GB in "
                "float64): raise max_size, or use a matrix-free method: TruncatedNewton, LBFGS, "
                "LkQN or LQN"
            )
        first_step = "max_size" in options and "rule" not in self.state.get(KEY, ())
        if first_step and like.is_cpu and (lack := shortage(size**2 * like.element_size())):
            raise ValueError(
                f"{type(self).__name__} keeps an n × n matrix, which for n = {size} needs {lack}: "
                "use a matrix-free method: TruncatedNewton, LBFGS, LkQN or LQN"
            )

    def _search(self, options: Mapping[str, Any]) -> LineSearch[Any]:
        return make_search(
            options["line_search"],
            decrease=options["decrease"],
            curvature=self._CURVATURE,
            window=options.get("window"),
        )

    def distribute(self, group: Any = None) -> Self:
        """Average the loss, the gradient and the curvature over the processes of ``group``.

        For data-parallel training without ``DistributedDataParallel``, which is detected. Every
        rank must hold the same weights and call ``step`` together. Returns the optimizer.
        """
        if not (torch.distributed.is_available() and torch.distributed.is_initialized()):
            raise RuntimeError("distribute() needs torch.distributed.init_process_group() first")
        self._live.parallelism.group = torch.distributed.group.WORLD if group is None else group
        return self

    @untraced
    @_naming_a_missing_closure
    def step(self, closure: Callable[[], Any]) -> Any:  # type: ignore[override]
        """Run up to ``max_iter`` iterations, and return the closure's loss before them."""
        options, stored = self._options(), self.state[KEY]
        params = [p for group in self.param_groups for p in group["params"]]
        modes = CallerModes.of(params[0].device, "step")
        with modes.set_aside():
            if any(map(is_lazy, params)):
                materialize(modes.around(closure), params[0].device)
                stored.setdefault("counts", Counters().counts)["n_eval"] += 1
                options["max_eval"] = options["max_eval"] and max(options["max_eval"] - 1, 1)
            stepper = Stepper(stored, self.param_groups, self._method(options), options)
            try:
                return stepper.step(closure, self._live, modes)
            finally:
                self.result = stepper.result or self.result

    def state_dict(self) -> dict[str, Any]:
        """Return a copy of the state, which holds only tensors and plain values."""

        def export(_: Any, saved: dict[str, Any]) -> dict[str, Any]:
            return exported(saved, self._name(), self.param_groups)

        with self.register_state_dict_post_hook(export, prepend=True):  # before the user's hooks
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load the state and the options, or refuse those of another method or model."""

        def check(_: Any, saved: dict[str, Any]) -> dict[str, Any]:
            return imported(saved, self._name(), self.param_groups)

        # torch copies the options that it loads, and with a bound method it would copy its owner.
        watchers = [{name: group[name] for name in WATCHERS} for group in self.param_groups]

        def keep_watchers(_: Any) -> None:
            for group, own in zip(self.param_groups, watchers, strict=True):
                group.update(own)

        with (
            self.register_load_state_dict_pre_hook(check),  # after the user's hooks
            self.register_load_state_dict_post_hook(keep_watchers, prepend=True),
        ):
            super().load_state_dict(state_dict)

    @classmethod
    def _name(cls) -> str:
        """Return the name of the library's class that this one is, or derives from."""
        ours = (c for c in cls.__mro__ if c.__module__.startswith("torch_newtonopt."))
        return next(ours).__name__


def make_limits(options: Mapping[str, Any], dtype: torch.dtype) -> Limits:
    target = options["target_loss"]
    return Limits(
        options["max_iter"],
        options["max_eval"],
        GRAD_TOL[dtype] if options["grad_tol"] is None else options["grad_tol"],
        -target if target is not None and options.get("maximize") else target,
        options.get("loss_tol", 0.0),
        default_test=options["grad_tol"] is None,
        max_time=options["max_time"],
    )


def configure(kind: Any, x0: torch.Tensor, options: Mapping[str, Any]) -> tuple[Method, float]:
    """Return the method and the weight decay of an optimizer class, for a whole run from x0."""
    if not (isinstance(kind, type) and issubclass(kind, Optimizer)):
        raise TypeError(
            f"method={kind!r} is not allowed: pass one of this library's optimizer classes "
            "itself, such as torch_newtonopt.Broyden"
        )
    build: Any = kind
    optimizer = build([x0.detach().requires_grad_()], **{**WHOLE_RUN, **options})
    return optimizer._method(optimizer._options()), optimizer.defaults["weight_decay"]
