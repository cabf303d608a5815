"""Which rows of a layer belong to each residual."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

_MOST_PADDING = 16  # times the rows, in a table whose longest line sets its width


@dataclass(frozen=True, eq=False)
class Ownership:
    """Residual ``k`` owns ``group`` rows from ``group (k + shift)`` on, or ``table[k]``."""

    group: int = 1
    shift: int = 0
    table: Tensor | None = None  # padded with −1

    @classmethod
    def from_owners(cls, owners: Tensor, count: int) -> "Ownership | None":
        """A regular pattern also covers the rows whose gradient happens to be zero today."""
        rows = (owners >= 0).nonzero()[:, 0]
        known = owners[rows]
        for group in dict.fromkeys((1, max(1, len(owners) // count))):
            shifts = rows // group - known
            if len(owners) % group == 0 and (shifts == shifts[0]).all():
                return cls(group, int(shifts[0]))
        known, order = known.sort(stable=True)
        rank = torch.arange(len(known), device=rows.device) - torch.searchsorted(known, known)
        group = int(rank.max()) + 1
        if group * count > _MOST_PADDING * (len(owners) + count):
            return None
        table = rows.new_full((count, group), -1)
        table[known, rank] = rows[order]
        return cls(group, table=table)

    def of(self, factor: Tensor, first: int, last: int) -> Tensor:
        """The rows of some residuals, as ``[residuals, group, values]``, padded with zeros."""
        if self.table is not None:
            rows = self.table[first:last]
            return factor[rows].masked_fill_((rows < 0).unsqueeze(2), 0)
        factor = factor.reshape(-1, self.group, factor.shape[1])
        first, last = first + self.shift, last + self.shift
        inside = factor[max(first, 0) : max(last, 0)]
        if len(inside) == last - first:
            return inside
        before = min(max(-first, 0), last - first)
        return pad(inside, (0, 0, 0, 0, before, last - first - before - len(inside)))
