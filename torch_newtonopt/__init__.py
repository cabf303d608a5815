"""Newton, quasi-Newton and adaptive-step optimizers for PyTorch."""

from ._constraints.constraint import Constraint
from ._kronecker.optimizer import KroneckerAdam
from ._methods.bfgs import BFGS, DFP
from ._methods.broyden import Broyden
from ._methods.conjugate_gradient import ConjugateGradient
from ._methods.gdam import GDAM
from ._methods.lbfgs import LBFGS
from ._methods.levenberg_marquardt import LevenbergMarquardt
from ._methods.lkqn import LkQN
from ._methods.lqn import LQN
from ._methods.regularized_newton import RegularizedNewton
from ._methods.sdas import SDAS
from ._methods.shamanskii import Shamanskii
from ._methods.steepest_descent import SteepestDescent
from ._methods.truncated_newton import TruncatedNewton
from ._minimize import minimize
from ._result import Result, Status
from ._studies.multistart import multistart
from ._studies.results.comparison import Comparison, compare
from ._studies.results.study import Study
from ._uncertainty.errors import Uncertainty
from ._uncertainty.run import uncertainty

__all__ = [
    "BFGS",
    "DFP",
    "GDAM",
    "LBFGS",
    "LQN",
    "SDAS",
    "Broyden",
    "Comparison",
    "ConjugateGradient",
    "Constraint",
    "KroneckerAdam",
    "LevenbergMarquardt",
    "LkQN",
    "RegularizedNewton",
    "Result",
    "Shamanskii",
    "Status",
    "SteepestDescent",
    "Study",
    "TruncatedNewton",
    "Uncertainty",
    "compare",
    "minimize",
    "multistart",
    "uncertainty",
]
