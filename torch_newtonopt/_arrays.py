"""The one way in for data: NumPy and pandas arrays, lists and tensors, for args, data and each.

Only the user's code can tell whether integers are indices or numbers, and whether it can take
float64 data beside float32 parameters. ``forms`` gives the choices, and the first that runs wins.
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

_MOST_CHOICES = 16  # of which integer data are indices
_OF_TYPES = re.compile(r"type|\b(long|float|double)\b", re.IGNORECASE)
_VISIBLE = 1e-4  # of the spread of some values: a rounding that a fit's digits would show


def from_array(values: Any, name: str) -> Tensor:
    """A copy with the same values. ``TypeError`` means that they are not numbers."""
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
    """One way to make tensors on the device of ``like``, the parameters."""

    like: Tensor
    name: str
    tensors: bool  # the dtype of a tensor may change too
    narrow: bool  # so may data that are wider than the parameters
    warning: str | None = None  # that digits were lost
    dtypes: list[torch.dtype] = field(default_factory=list)  # of the results

    def __call__(self, item: Any, indices: bool) -> Any:
        if isinstance(item, Tensor):
            refuse_masked(item, self.name)
            return self._cast(item, self._dtype(item, indices) if self.tensors else item.dtype)
        if _is_array(item):
            try:
                tensor = from_array(item, self.name)
            except TypeError:
                return item
            return self._cast(tensor, self._dtype(tensor, indices))
        return _within(partial(self, indices=indices), item)

    def _dtype(self, data: Tensor, indices: bool) -> torch.dtype:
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
        if dtype == torch.float32 != data.dtype and _is_blurred(compact(data.detach())):
            self.warning = (
                f"{self.name} is rounded to float32, as the parameters are, which visibly changes "
                "its values: subtract their offset, or give the parameters in float64"
            )
        if (data.device, data.dtype) == (self.like.device, dtype):
            return data
        return mapped(lambda values: values.to(self.like.device, dtype), data)


def _is_blurred(data: Tensor) -> bool:
    """Whether float32 changes all the values, or one column of them, by a share of their spread."""
    if data.layout != torch.strided or not data.numel():
        return False
    exact = data.cpu().double().nan_to_num(0.0, 0.0, 0.0)
    tables = [exact.reshape(-1, 1), exact.reshape(-1, *exact.shape[-1:] or (1,))]
    spreads = (table.amax(0) - table.amin(0) for table in tables)
    errors = ((table.float() - table).abs().amax(0) for table in tables)
    return any(
        ((e > _VISIBLE * s) & (s > _VISIBLE * e)).any()
        for e, s in zip(errors, spreads, strict=True)
    )


def _is_array(item: Any) -> bool:
    if isinstance(item, list):
        return bool(item) and _numeric(item)
    return hasattr(item, "__array__") and not isinstance(item, Number)


def _numeric(item: Any) -> bool:
    return all(map(_numeric, item)) if isinstance(item, list | tuple) else isinstance(item, Number)


def _within(convert: Callable[[Any], Any], item: Any) -> Any:
    if type(item) is dict:
        return {key: convert(value) for key, value in item.items()}
    return type(item)(map(convert, item)) if type(item) in (tuple, list) else item


def forms(
    items: Sequence[Any], like: Tensor, name: str, keep_tensors: bool = True
) -> Iterator[tuple[tuple[Any, ...], str | None]]:
    """The distinct ways to give the items as tensors, the most exact first, each with its warning.

    Integer arrays are numbers before they are indices, since torch divides integers in float32.
    """
    seen, ways = set(), [(False, False)] * keep_tensors + [(True, False), (True, True)]
    choices = [
        _choices(item, Conversion(like.new_empty(0, device="meta"), name, True, True))
        for item in items
    ]
    for tensors, narrow in ways[-1:] if like.is_mps else ways:
        for flags in islice(product(*choices), _MOST_CHOICES):
            convert = Conversion(like, name, tensors, narrow)
            converted = tuple(map(convert, items, flags))
            if (key := tuple(convert.dtypes)) not in seen:
                seen.add(key)
                yield converted, convert.warning


def _choices(item: Any, trial: Conversion) -> tuple[bool, ...]:
    """Whether to take an item's integers as indices. Truth values are masks first."""
    trial(item, True)
    if torch.bool in trial.dtypes:
        return True, False
    return (False, True) if torch.long in trial.dtypes else (False,)


def likeliest_cause(errors: Sequence[Exception]) -> Exception:
    """Of the errors of all forms, the first that does not blame the type of the data."""
    converted = errors[1:] or errors
    return next((error for error in converted if not _OF_TYPES.search(str(error))), converted[0])
