"""Converts the user's data (NumPy and pandas arrays, lists, tensors) to tensors.

Only the user's code can tell whether integers are indices or numbers, and whether it can take
float64 data beside float32 parameters. So ``forms`` yields the possible conversions, and the caller
keeps the first on which that code runs.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import islice, product
from numbers import Number
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._batch.expanded import compact, mapped

_MOST_CHOICES = 16  # combinations to try, of which integer arrays are indices
_OF_TYPES = re.compile(r"type|\b(long|float|double)\b", re.IGNORECASE)
_VISIBLE = 1e-4  # a rounding of this share of the data's spread would show in a fit's digits


def from_array(values: Any, name: str) -> Tensor:
    """Return a tensor with a copy of the values. Raise ``TypeError`` if they are not numbers.

    Integers become int64, and an axis that is only broadcast stays so. Errors call the data
    ``name``.
    """
    refuse_masked(values, name)
    try:
        array = np.asarray(values)
        if array.dtype.kind == "O" and hasattr(values, "to_numpy"):  # nullable or mixed columns
            array = values.to_numpy(dtype=float, na_value=np.nan)
    except ValueError as error:
        raise TypeError(error) from None
    if (kind := array.dtype.kind) not in "biufc":
        raise TypeError(f"{name} holds values of dtype {array.dtype}")
    widest = {"f": np.float64, "c": np.complex128}.get(kind)
    dtype = array.dtype.newbyteorder("=")
    if kind in "iu":
        dtype = np.dtype(np.int64 if array.max(initial=0) < 2**63 else np.float64)
    elif widest is not None and dtype.itemsize > np.dtype(widest).itemsize:
        dtype = np.dtype(widest)
    distinct = array[tuple(slice(None if stride else 1) for stride in array.strides)]
    return torch.from_numpy(np.array(distinct, dtype, order="C")).expand(array.shape)


def refuse_masked(values: Any, name: str) -> None:
    if np.ma.is_masked(values) or isinstance(values, torch.masked.MaskedTensor):
        raise ValueError(
            f"{name} is a masked array, whose hidden values a tensor would use: drop those "
            "entries, or pass array.filled(0), and ~array.mask as weights of the residuals"
        )


@dataclass
class Conversion:
    """One way to convert data to tensors on the device of ``like``, the parameters."""

    like: Tensor
    name: str
    tensors: bool  # whether the dtype of a tensor may change, as that of an array does
    narrow: bool  # whether data that are wider than the parameters are rounded to their dtype
    warning: str | None = None  # set if digits were lost
    dtypes: list[torch.dtype] = field(default_factory=list)  # of the results

    def __call__(self, item: Any, indices: bool) -> Any:
        """Convert the arrays in ``item``. With ``indices``, integers and masks stay such."""
        if isinstance(item, Tensor):
            refuse_masked(item, self.name)
            return self._cast(item, self._dtype(item, indices) if self.tensors else item.dtype)
        if _is_array(item):
            try:
                tensor = from_array(item, self.name)
            except TypeError:
                return item
            return self._cast(tensor, self._dtype(tensor, indices))
        return _map_container(partial(self, indices=indices), item)

    def _dtype(self, data: Tensor, indices: bool) -> torch.dtype:
        """Return the dtype to convert ``data`` to. Only with ``narrow`` may it lose digits."""
        own = self.like.dtype
        if not (data.is_floating_point() or data.is_complex()):
            if indices:
                return torch.bool if data.dtype == torch.bool else torch.long
            exact = not data.numel() or compact(data).long().abs().max() < 1 / torch.finfo(own).eps
            return own if self.narrow or exact else torch.float64
        own = own.to_complex() if data.is_complex() else own
        return own if self.narrow else torch.promote_types(own, data.dtype)

    def _cast(self, data: Tensor, dtype: torch.dtype) -> Tensor:
        self.dtypes.append(dtype)
        if dtype == torch.float32 != data.dtype and _loses_digits(compact(data.detach())):
            self.warning = (
                f"{self.name} is rounded to float32, as the parameters are, which visibly changes "
                "its values: subtract their offset, or give the parameters in float64"
            )
        if (data.device, data.dtype) == (self.like.device, dtype):
            return data
        return mapped(lambda values: values.to(self.like.device, dtype), data)


def _loses_digits(data: Tensor) -> bool:
    """Return whether float32 changes the data, or a column, by a visible share of their spread."""
    if data.layout != torch.strided or not data.numel():
        return False
    exact = data.cpu().double().nan_to_num(0.0, 0.0, 0.0)
    for table in (exact.reshape(-1, 1), exact.reshape(-1, *exact.shape[-1:] or (1,))):
        spread = table.amax(0) - table.amin(0)
        error = (table.float() - table).abs().amax(0)
        # A spread far below the error is that of a constant, which has no digits to lose.
        if ((error > _VISIBLE * spread) & (spread > _VISIBLE * error)).any():
            return True
    return False


def _is_array(item: Any) -> bool:
    if isinstance(item, list):
        return bool(item) and _numeric(item)
    return hasattr(item, "__array__") and not isinstance(item, Number)


def _numeric(item: Any) -> bool:
    return all(map(_numeric, item)) if isinstance(item, list | tuple) else isinstance(item, Number)


def _map_container(convert: Callable[[Any], Any], item: Any) -> Any:
    if type(item) is dict:
        return {key: convert(value) for key, value in item.items()}
    return type(item)(map(convert, item)) if type(item) in (tuple, list) else item


def forms(
    items: Sequence[Any], like: Tensor, name: str, keep_tensors: bool = True
) -> Iterator[tuple[tuple[Any, ...], str | None]]:
    """Yield each distinct conversion of the items, the most exact first, with its warning or None.

    Integer arrays are tried as numbers before indices, since torch divides integers in float32.
    With ``keep_tensors``, the first conversions leave the dtypes of tensors as they are.
    """
    seen = set()
    # Each way is the pair of a Conversion's fields ``tensors`` and ``narrow``.
    ways = [(False, False), (True, False), (True, True)][0 if keep_tensors else 1 :]
    choices = [_index_choices(item, like, name) for item in items]
    for tensors, narrow in ways[-1:] if like.is_mps else ways:
        for flags in islice(product(*choices), _MOST_CHOICES):
            convert = Conversion(like, name, tensors, narrow)
            converted = tuple(map(convert, items, flags))
            if (key := tuple(convert.dtypes)) not in seen:
                seen.add(key)
                yield converted, convert.warning


def _index_choices(item: Any, like: Tensor, name: str) -> tuple[bool, ...]:
    """Return the values of ``indices`` to try for an item. Booleans are tried as masks first."""
    trial = Conversion(like.new_empty(0, device="meta"), name, True, True)
    trial(item, True)
    if torch.bool in trial.dtypes:
        return True, False
    return (False, True) if torch.long in trial.dtypes else (False,)


def likeliest_cause(errors: Sequence[Exception]) -> Exception:
    """Return the error to show when every form has failed: the first that blames no dtype."""
    converted = errors[1:] or errors
    return next((error for error in converted if not _OF_TYPES.search(str(error))), converted[0])
