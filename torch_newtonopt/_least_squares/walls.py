"""Lets a step see a one-sided penalty, ``w relu(z)²``, before it runs into it.

Where ``z < 0``, such a penalty has no curvature. A stiff one is then a wall that the model does not
know of: each step that crosses it fails, and only a huge damping gets a step accepted. So an
inactive row gets the curvature of a barrier, as in the affine scaling of interior-point methods::

    c = min(w, Δ / z²)

``Δ`` is the decrease that the last proposal predicted. A step that gains about as much can then go
up to the wall, and along it at will. As the run converges, ``Δ`` and the barrier vanish.
"""

from dataclasses import replace

import torch

from .._batch.rows import Number, column, positive, where
from .linearization import Terms
from .squares.terms import Squares


def with_barriers(
    found: list[Squares], known: Terms, decrease: Number, starts: int
) -> list[Squares]:
    """Return the terms with barriers on their inactive rows. ``known`` are the last model's."""
    decrease, terms = where(positive(decrease), decrease, 0.0), list(found)
    for term in known:
        if term.position >= len(found) or (full := found[term.position].inactive_weights) is None:
            continue
        squares = found[term.position]
        shape = [starts if axis == term.start_axis else 1 for axis in range(full.ndim)]
        barrier = column(decrease, full.new_empty(starts)).view(shape)
        barrier = torch.fmin(full, barrier / squares.residuals.detach().square())
        terms[term.position] = replace(squares, weights=squares.weights + barrier)
    return terms
