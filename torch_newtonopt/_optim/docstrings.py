"""The options that all optimizers share, described once and added to each one's docstring."""

import inspect
import textwrap
from collections.abc import Collection

_SHARED = {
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
    "max_size": "The most parameters for which the matrix is made.",
}


def with_shared_options(doc: str, arguments: Collection[str]) -> str:
    """Return ``doc`` with an entry under ``Args`` for each shared argument that has none."""
    sections = inspect.cleandoc(doc).split("\n\n")
    if not any(section.startswith("Args:") for section in sections):
        sections.insert(len(sections) - sections[-1].startswith("Examples:"), "Args:")
    place = next(k for k, section in enumerate(sections) if section.startswith("Args:"))
    for name, text in _SHARED.items():
        if name in arguments and f"\n    {name}:" not in sections[place]:
            entry = textwrap.wrap(f"{name}: {text}", 88, subsequent_indent="    ")
            sections[place] += "".join(f"\n    {line}" for line in entry)
    return "\n\n".join(sections)
