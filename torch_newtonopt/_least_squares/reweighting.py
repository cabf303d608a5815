"""Gives the terms of a loss other weights for the Gauss–Newton matrix than the user's.

``with_weights`` multiplies each term by a number, for ``balance.py``.

``with_barriers`` lets a step see a one-sided penalty, ``w relu(z)²``, before it runs into it. Where
``z < 0``, such a penalty has no curvature. A stiff one is then a wall that the model does not know
of: each step that crosses it fails, and only a huge damping gets a step accepted. So an inactive
row gets the curvature of a barrier, as in the affine scaling of interior-point methods::

    c = min(w, Δ / z²)

``Δ`` is the decrease that the last proposal predicted. A step that gains about as much can then go
up to the wall, and along it at will. As the run converges, ``Δ`` and the barrier vanish.
"""

from dataclasses import replace

import torch
from torch import Tensor

from .linearization import LossTerm, Terms
from .squares.terms import Squares


def with_weights(found: list[Squares], known: Terms | None, factors: Tensor) -> list[Squares]:
    """Return the terms times ``[starts, len(found)]`` factors. ``known`` are the last model's."""
    axes = {term.position: term for term in known or ()}
    return [
        _reweighted(s, s.weights * _by_start(factors[:, k], s, axes.get(k)))
        if k in axes or len(factors) == 1
        else s
        for k, s in enumerate(found)
    ]


def with_barriers(found: list[Squares], known: Terms, decreases: Tensor) -> list[Squares]:
    """Return the terms with barriers on their inactive rows, for each start's ``Δ``."""
    terms = list(found)
    for term in known:
        if term.position < len(found) and (s := found[term.position]).inactive_weights is not None:
            barrier = _by_start(decreases, s, term) / s.residuals.detach().square()
            weights = s.weights + torch.fmin(s.inactive_weights, barrier)
            terms[term.position] = _reweighted(s, weights)
    return terms


def _reweighted(squares: Squares, weights: Tensor) -> Squares:
    own = squares.weights if squares.own_weights is None else squares.own_weights
    return replace(squares, weights=weights, own_weights=own)


def _by_start(values: Tensor, squares: Squares, term: LossTerm | None) -> Tensor:
    """Return one value for each start in a shape that broadcasts over the term's residuals."""
    axis = None if term is None else term.start_axis
    shape = [-1 if k == axis else 1 for k in range(squares.residuals.ndim)]
    return values.reshape(shape).to(squares.weights.dtype)
