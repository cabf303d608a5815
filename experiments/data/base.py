"""What the readers return and raise."""

from os import PathLike
from typing import NamedTuple

from torch import Tensor

DataPath = str | PathLike[str] | None


class Examples(NamedTuple):
    """Inputs and targets as float64 tensors, one example a row."""

    inputs: Tensor
    targets: Tensor


class DataError(ValueError):
    """A data file is missing or malformed. The message names the file and the place."""
