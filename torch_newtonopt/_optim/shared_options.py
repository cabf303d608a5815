"""The options that all searching optimizers share: their types, defaults and descriptions.

A constructor takes them as ``**shared``. They are written into its signature and its docstring when
the class is made, so that ``help`` and other libraries see ordinary arguments.
"""

import inspect
import textwrap
from collections.abc import Callable, Collection
from typing import Any, TypedDict, get_args

from .._result import Result
from .bounds import Bounds


class Options(TypedDict, total=False):
    max_iter: int
    max_eval: int | None
    grad_tol: float | None
    loss_tol: float
    target_loss: float | None
    weight_decay: float
    maximize: bool
    bounds: Bounds
    compile: bool
    progress: bool
    max_time: float | None
    validation: Callable[[], Any] | None
    patience: int | None
    callback: Callable[[Result], object] | None
    history: bool


class SearchOptions(Options, total=False):
    decrease: float | None


DEFAULTS: dict[str, Any] = {
    **dict.fromkeys(SearchOptions.__annotations__),
    **dict.fromkeys(("maximize", "compile", "progress", "history"), False),
    "max_iter": 20,
    "loss_tol": 0.0,
    "weight_decay": 0.0,
}
_DESCRIPTIONS = {
    "params": "The parameters or parameter groups, as in ``torch.optim``.",
    "lr": "Scales the first trial of each iteration. 0 takes no step.",
    "max_iter": "The most iterations in one ``step``.",
    "max_eval": "The most calls of the closure in one ``step``.",
    "grad_tol": "Converge when the gradient's Euclidean norm is at most this. None chooses a test "
    "that allows for the dtype and the scale of the problem, and 0 turns the test off.",
    "loss_tol": "Stall when an iteration changes the loss by at most this share of it.",
    "target_loss": "Stop at this loss.",
    "line_search": "The name of a line search, or None to take any finite point.",
    "decrease": "The constant of the search's decrease test. None takes the search's own.",
    "weight_decay": "Adds ``½ weight_decay ‖w‖²`` to the objective. Groups may differ.",
    "maximize": "Maximize the loss instead.",
    "bounds": "``(low, high)``, each a number, None or a tensor. Groups may differ.",
    "compile": "Trace the closure and compile it, which pays on long runs of small models.",
    "progress": "Show a progress bar during each ``step``.",
    "max_time": "The seconds after which a ``step`` begins no further iteration.",
    "validation": "A function without arguments that returns the loss on other data. Once that "
    "stops falling, the run ends and leaves the best weights.",
    "patience": "The iterations without a gain in ``validation`` that end the run. None takes the "
    "method's own number.",
    "callback": "Called with the result so far after each iteration. It may raise "
    "``StopIteration``, which ends the ``step`` with the status ``stopped``.",
    "history": "Keep a record of each iteration, over all steps, in ``result.history``.",
    "max_size": "The most parameters for which the matrix is made.",
}


def full_signature(constructor: Callable[..., None]) -> inspect.Signature:
    """Return a constructor's signature with each shared option in place of ``**shared``."""
    signature = inspect.signature(constructor)
    params = [*signature.parameters.values()]
    (options,) = get_args(params.pop().annotation)
    keyword = inspect.Parameter.KEYWORD_ONLY
    for name, kind in options.__annotations__.items():
        params.append(inspect.Parameter(name, keyword, default=DEFAULTS[name], annotation=kind))
    return signature.replace(parameters=params)


def with_shared_options(doc: str, arguments: Collection[str]) -> str:
    """Return ``doc`` with an entry under ``Args`` for each shared argument that has none."""
    sections = inspect.cleandoc(doc).split("\n\n")
    if not any(section.startswith("Args:") for section in sections):
        sections.insert(len(sections) - sections[-1].startswith("Examples:"), "Args:")
    place = next(k for k, section in enumerate(sections) if section.startswith("Args:"))
    for name, text in _DESCRIPTIONS.items():
        if name in arguments and f"\n    {name}:" not in sections[place]:
            entry = textwrap.wrap(f"{name}: {text}", 88, subsequent_indent="    ")
            sections[place] += "".join(f"\n    {line}" for line in entry)
    return "\n\n".join(sections)
