"""Line searches, by the names that ``line_search=`` takes."""

from dataclasses import fields
from typing import Any

from .backtracking import Armijo, Cubic, FullStep, Nonmonotone
from .base import LineSearch
from .bracketing import Goldstein, TwoSided, Vogl, Wolfe
from .strong_wolfe import StrongWolfe

SEARCHES: dict[str | None, type[LineSearch[Any]]] = {
    "armijo": Armijo,
    "cubic": Cubic,
    "nonmonotone": Nonmonotone,
    "two_sided": TwoSided,
    "goldstein": Goldstein,
    "wolfe": Wolfe,
    "strong_wolfe": StrongWolfe,
    "vogl": Vogl,
    None: FullStep,
}


def make_search(name: str | None, **settings: Any) -> LineSearch[Any]:
    """Return the named search, with those of the settings that it has and that are not None."""
    kind = SEARCHES[name]
    known = {field.name for field in fields(kind)}
    search = kind(**{k: v for k, v in settings.items() if k in known and v is not None})
    curvature = getattr(search, "curvature", 1.0)
    if search.decrease >= curvature:
        raise ValueError(
            f"decrease={search.decrease} must be below {curvature}, the curvature constant of "
            f"line_search={name!r} for this method: lower it, or leave it at None"
        )
    return search
