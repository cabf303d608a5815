"""Finds the diagonal blocks of a symmetric matrix ``H`` that is known only through its products.

``H`` acts on tensors of one shape. It seldom couples all their axes: the starts of a study are
independent, and so are points that each have their own covariance. With ``k`` indices on the
independent axes and ``m`` on the coupled ones, ``H`` is ``k`` blocks of ``m × m``. One product
gives a column of every block, so the time is linear in ``k``.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..._autograd.graph import probe_vector
from ..._autograd.solves import vmap_with_joint_solves
from ..._rounding import LONG_SUM
from ..memory import unless_out_of_memory

_LABELS = 16  # the indices of an axis that one product tells apart
_LOOPED = 4  # up to this many products are faster one by one than under vmap
_VALUES_AT_ONCE = 1 << 21  # in the vectors of one vectorised product


class BlockMatrix:
    """``H``, as ``count`` blocks of ``size × size``. Its vectors are ``[count, size]``.

    ``times`` returns the product of ``H`` with a tensor that is shaped as ``like``.
    """

    def __init__(self, times: Callable[[Tensor], Tensor], like: Tensor) -> None:
        self._times, self.like = times, like.detach()
        probe = probe_vector(like.new_empty(1, like.numel())).view(like.shape)
        image = times(probe)
        coupled = [axis for axis in range(like.ndim) if self._couples(axis, probe, image)]
        self._order = [axis for axis in range(like.ndim) if axis not in coupled] + coupled
        self.size = math.prod(like.shape[axis] for axis in coupled)
        self.count = like.numel() // self.size
        self.probe, self.image = self.as_blocks(probe), self.as_blocks(image)  # v and H v

    def _couples(self, axis: int, probe: Tensor, image: Tensor) -> bool:
        """Return whether ``H`` has an entry between two different indices of ``axis``.

        If it has none, then ``H (t v) = t H v`` for any ``t`` that depends only on that index. Here
        ``t`` is a power of two, which changes no rounding, and its exponent is one digit of the
        index. Any two indices differ in some digit.
        """
        length, limits = probe.shape[axis], torch.finfo(probe.dtype)
        indices = torch.arange(length, device=probe.device)
        indices = indices.view(length, *[1] * (probe.ndim - axis - 1))
        place = 1
        while place < length:
            t = (1 << (indices // place % _LABELS)).to(probe.dtype)
            gap = (self._times(t * probe) / t - image).abs()
            if (gap > LONG_SUM * limits.eps * image.abs() + limits.tiny).any():
                return True
            place *= _LABELS
        return False

    def as_blocks(self, values: Tensor) -> Tensor:
        return values.permute(self._order).reshape(self.count, self.size)

    def from_blocks(self, values: Tensor) -> Tensor:
        permuted = values.reshape([self.like.shape[axis] for axis in self._order])
        return permuted.permute([self._order.index(axis) for axis in range(self.like.ndim)])

    def times(self, v: Tensor) -> Tensor:
        return self.as_blocks(self._times(self.from_blocks(v).to(self.like.dtype)))

    def blocks(self) -> Tensor:
        """Return all blocks, as ``[count, size, size]``."""
        if self.size == 1:
            return self.times(torch.ones_like(self.probe)).unsqueeze(2)
        columns = torch.arange(self.size, device=self.like.device)
        return self.columns(columns[:, None].expand(-1, self.count)).transpose(0, 1)

    def columns(self, indices: Tensor) -> Tensor:
        """Return column ``indices[i, j]`` of block ``j``, as ``[len(indices), count, size]``."""
        result = self.like.new_empty(len(indices), self.count, self.size)
        at_once = max(_VALUES_AT_ONCE // self.like.numel(), 1)
        for some, out in zip(indices.split(at_once), result.split(at_once), strict=True):
            units = torch.zeros_like(out).scatter_(2, some.unsqueeze(2), 1)
            out.copy_(self._products(units))
        return result

    def _products(self, vectors: Tensor) -> Tensor:
        if len(vectors) > _LOOPED:
            with unless_out_of_memory(RuntimeError):
                return vmap_with_joint_solves(self.times, vectors)
        return torch.stack([self.times(v) for v in vectors])
