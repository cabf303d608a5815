"""The Gauss–Newton model that a step is computed from: a linearization with a linear solver.

The sizes of the problem decide the solver, and the solver decides the form in which it wants the
Jacobian. ``Request.storage`` tells that form before the Jacobian is built, and ``with_solver``
hands the finished Jacobian to the solver.
"""

from dataclasses import dataclass

from torch import Tensor

from .._batch.rows import Number
from .assembly import Storage
from .jacobians.factored import FactoredJacobian
from .jacobians.routes import Backward
from .linearization import DenseJacobian, Linearization, Terms
from .regimes import FIT, NETWORK, Regime
from .solvers.base import SolverState, System
from .solvers.basis import rotation_work
from .solvers.choice import Size, choose_solver, exact_system, factored_system
from .solvers.principal import PrincipalColumns

# An exact solver gets a dense Jacobian of up to this many values, or of up to four times those of
# JᵀJ. A larger one is kept as factors, and multiplied out a panel at a time.
_DENSE_VALUES = 1 << 22


@dataclass(frozen=True, kw_only=True)
class Model(Linearization):
    """A linearization with its solver. An exact solver has also made ``columns`` exact."""

    system: System
    regime: Regime
    side: int  # of the square matrix that an exact solver would factor
    lasting: bool = True  # it needs no graph, and so outlives the next call of the loss

    @classmethod
    def of(cls, linearization: Linearization, system: System, size: Size) -> "Model":
        fields = dict(vars(linearization))
        if system.exact or size.shared:
            fields["columns"] = system.diagonal() + linearization.diagonal
        # Layers that are too large for QR need their rotation, which a fit's scaling rules out.
        like_network = size.network or (not size.takes_qr and linearization.terms.weights)
        regime = NETWORK if like_network else FIT
        return cls(**fields, system=system, regime=regime, side=size.side, lasting=not size.coupled)


@dataclass(frozen=True)
class Request:
    """What a run asks of its models."""

    sign: float  # −1 if the loss is maximized, and otherwise 1
    max_size: int  # no matrix may have more values than its square
    solver_state: SolverState
    shared: bool = False  # each of several ranks holds some of the residuals
    rescales: bool = False  # the solver may scale the damping
    # These two have a row for each start of the tape (see reweighting.py).
    last_decrease: Number = 0.0  # as the last proposal predicted it
    term_weights: Tensor | None = None

    def size(self, terms: Terms, n: int, batched: bool, network: bool) -> Size:
        rotation = rotation_work(place for place, _ in terms.weights)
        kinds = self.shared, batched, terms.coupled
        return Size(terms.m, n, self.max_size, *kinds, rotation, network)

    def storage(self, terms: Terms, n: int, batched: bool, network: bool) -> Storage:
        """Return the form in which the cheapest solver wants the Jacobian of these terms."""
        size = self.size(terms, n, batched, network)
        kind = choose_solver(size, self.solver_state)
        small = kind.exact and terms.m * n <= max(_DENSE_VALUES, 4 * n * n)
        if batched or (small and not self.shared):
            return Storage.DENSE
        for term in terms:
            if isinstance(term.route, Backward) and not small:  # its rows have no factors
                size.check_matrix(term.size, n)
        if kind is PrincipalColumns and not self.solver_state.needs_double:
            return Storage.FLOAT32_FACTORS
        return Storage.FACTORS


def with_solver(linearization: Linearization, request: Request, batched: bool) -> Model:
    """Return the model of one process, from a linearization in the form that was requested."""
    jacobian, like = linearization.jacobian, linearization.diagonal
    size = request.size(linearization.terms, like.shape[1], batched, linearization.network)
    kind = choose_solver(size, request.solver_state)
    if isinstance(jacobian, DenseJacobian):
        return Model.of(linearization, exact_system(kind, [jacobian.matrix], like), size)
    assert isinstance(jacobian, FactoredJacobian)
    allowance = size.allowance(
        request.solver_state, jacobian.numel, jacobian.work, request.rescales
    )
    return Model.of(linearization, factored_system(kind, jacobian, allowance), size)
