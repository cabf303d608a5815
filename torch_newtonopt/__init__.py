"""Newton, quasi-Newton and adaptive-step optimizers for PyTorch."""

from ._methods.regularized_newton import RegularizedNewton
from ._methods.shamanskii import Shamanskii
from ._methods.truncated_newton import TruncatedNewton
from ._minimize import minimize
from ._result import Result, Status

__all__ = ["RegularizedNewton", "Result", "Shamanskii", "Status", "TruncatedNewton", "minimize"]
