"""The refusals of ``uncertainty``, each with a remedy that its own arguments allow."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from .._autograd.tape import Tape
from .._least_squares.audit import is_reentrant
from .._memory import is_out_of_memory, shortage

_MOST_PARAMETERS = 10_000  # beyond this, decomposing one n × n matrix takes hours
# The float64 copies that are held at once: of a covariance while it is decomposed, and of a
# Jacobian while it is scaled and factored.
_COVARIANCE_COPIES, _JACOBIAN_COPIES = 6, 4
_FEWER_PARAMETERS = (
    "pass only the parameters whose errors you need, with the others as constants of the function "
    "or with requires_grad=False in a module"
)
_LESS_MEMORY = f"use fewer data points, or {_FEWER_PARAMETERS}"
REFUTED = (
    "the curvature that autograd gives disagrees with real evaluations of the loss{fits}, as when "
    "a part of it is detached, a custom backward is wrong or its squares are misread"
)


class NotSquares(ValueError):
    def __init__(self, cause: str, remedy: str = "pass the squares alone") -> None:
        super().__init__(
            f"uncertainty takes the loss for a sum of squares with unknown noise, but {cause}: "
            f"{remedy}, or pass kind='nll' if the loss is a negative log-likelihood"
        )


def refuted(kind: str) -> ValueError:
    """Return the error for a loss whose curvature could be confirmed in no fit."""
    remedy = "compute all of the loss with differentiable torch operations"
    if kind == "squares":
        remedy += (
            ", and write it as r.square().sum() of the weighted residuals r. If the noise is "
            "known, kind='chi2' or kind='nll' takes any smooth loss"
        )
    return ValueError(f"uncertainty can give no errors, since {REFUTED.format(fits='')}: {remedy}")


def no_jacobian(tape: Tape, cause: BaseException | None) -> RuntimeError:
    """Return the error for residuals that autograd cannot differentiate one at a time."""
    if is_reentrant(tape):
        return RuntimeError(
            "uncertainty cannot differentiate the residuals one at a time through "
            "checkpoint(use_reentrant=True): pass use_reentrant=False"
        )
    return RuntimeError(
        f"uncertainty cannot differentiate the residuals one at a time ({cause}): compute them "
        "with operations whose backward pass can run more than once"
    )


def check_covariance_size(n: int) -> None:
    if n > _MOST_PARAMETERS:
        raise ValueError(
            f"uncertainty forms the whole covariance, for at most {_MOST_PARAMETERS} parameters, "
            f"and x has {n}: {_FEWER_PARAMETERS}"
        )
    if lack := shortage(8 * _COVARIANCE_COPIES * n**2):
        raise ValueError(
            f"uncertainty lacks the memory for a {n} × {n} covariance, whose work space is {lack}: "
            f"{_FEWER_PARAMETERS}"
        )


def check_jacobian_size(m: int, x: Tensor) -> None:
    """Refuse ``m`` residuals in all, for the fits ``x``, if their Jacobian cannot be held."""
    n = x.shape[1]
    if x.is_cpu and (lack := shortage(8 * _JACOBIAN_COPIES * m * n)):
        raise ValueError(
            f"uncertainty lacks the memory for a {m} × {n} Jacobian, whose work space is {lack}: "
            f"{_LESS_MEMORY}"
        )


@contextmanager
def naming_lack_of_memory() -> Iterator[None]:
    """Turn an allocation that fails within the block into an error that names the remedy."""
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_memory(error):
            raise
        message = f"uncertainty ran out of memory: {_LESS_MEMORY} ({error})"
        raise torch.OutOfMemoryError(message) from error
