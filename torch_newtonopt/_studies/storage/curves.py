"""The stored form of the curves: each start's best loss so far, against its evaluations.

The curves differ in length, so they lie end to end in two columns, in the order of the table's
rows. A third column has each start's number of points. The losses have the user's sign.
"""

from collections.abc import Mapping

import torch
from torch import Tensor

LENGTHS, EVALUATIONS, LOSSES = CURVE_COLUMNS = ("curve length", "curve n_eval", "curve loss")


def curves_of(table: Mapping[str, Tensor], rows: Tensor) -> dict[str, Tensor]:
    """Return the curves of these ``rows`` of a table, in that order, or nothing if it has none."""
    if LENGTHS not in table:
        return {}
    old_ends, lengths = table[LENGTHS].cumsum(0), table[LENGTHS][rows]
    shifts = (old_ends[rows] - lengths.cumsum(0)).repeat_interleave(lengths)
    points = torch.arange(len(shifts), device="cpu") + shifts
    return {LENGTHS: lengths, **{name: table[name][points] for name in (EVALUATIONS, LOSSES)}}
