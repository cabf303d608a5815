"""Errors that say what is wrong with a closure or a function, in place of autograd's own."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

# At a trial point these errors only show that the step was too long.
UNDEFINED = (torch.linalg.LinAlgError, np.linalg.LinAlgError)  # type: ignore[attr-defined]
# So do torch's checks of a function's domain, which differ from other errors only in their text.
_OUTSIDE_DOMAIN = (
    "all elements of input should be between 0 and 1",  # binary_cross_entropy
    "all elements of target should be between 0 and 1",
    "var has negative entry",  # gaussian_nll_loss
    "to satisfy the constraint",  # a parameter of one of torch.distributions
    "to be within the support",  # the argument of its log_prob
)

FORWARD_OUTSIDE = (
    "the closure uses a graph that an earlier call has used, or that was built from earlier "
    "weights. It is called at many points, so it must compute the whole forward pass itself: move "
    "that inside the closure, and detach what it takes from outside"
)


def is_undefined(error: BaseException) -> bool:
    """Return whether ``error`` says that the loss has no value at the point where it was called."""
    return isinstance(error, UNDEFINED) or is_outside_domain(error)


def is_outside_domain(error: BaseException) -> bool:
    """Return whether ``error`` comes from one of torch's checks of a function's arguments."""
    is_check = isinstance(error, RuntimeError | ValueError)
    return is_check and any(text in str(error) for text in _OUTSIDE_DOMAIN)


def lacks_graph(error: BaseException) -> bool:
    """Return whether ``error`` says that ``backward`` was called on a constant."""
    return isinstance(error, RuntimeError) and "does not require grad and does not" in str(error)


def explain(error: Exception) -> None:
    """Raise a clearer error if ``error`` is one of autograd's that a common mistake causes."""
    if not isinstance(error, RuntimeError):
        return
    if "through the graph a second time" in str(error):
        raise RuntimeError(FORWARD_OUTSIDE) from error
    if "modified by an inplace operation" in str(error):
        raise RuntimeError(
            f"either the closure overwrites a tensor that backward needs, or {FORWARD_OUTSIDE} "
            f"({error})"
        ) from error
    if lacks_graph(error):
        raise RuntimeError(
            "the closure differentiates a loss that has no graph: compute it from the parameters, "
            f"outside torch.no_grad() and torch.inference_mode() ({error})"
        ) from error


def check_loss(loss: Tensor, source: str) -> None:
    """Refuse a loss that is not one real number."""
    if loss.numel() != 1:
        raise ValueError(
            f"the {source} returned a loss of shape {tuple(loss.shape)}, but the loss must be a "
            "scalar: reduce it with .sum() or .mean()"
        )
    if not loss.is_floating_point():
        raise TypeError(
            f"the {source} returned a loss of dtype {loss.dtype}, but the loss must be a real "
            "floating-point scalar: for complex residuals use .abs().square().sum()"
        )


def loss_value(returned: Any) -> float:
    """Return a closure's result as a float, with NaN for None."""
    if isinstance(returned, Tensor):
        check_loss(returned, "closure")
        return returned.item()
    try:
        return math.nan if returned is None else float(returned)
    except (TypeError, ValueError):
        raise TypeError(
            f"the closure returned {type(returned).__name__}, but it must return the loss alone, "
            "as a scalar tensor or a float"
        ) from None
