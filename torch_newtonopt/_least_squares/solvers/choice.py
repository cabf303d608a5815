"""Picks the linear solver by its cost, counted in floating-point operations."""

from collections.abc import Iterable
from dataclasses import dataclass

from torch import Tensor

from ..._closures.ranks import Share, unshared
from ..jacobians.factored import FactoredJacobian
from .base import SolverState, System
from .direct import Direct, Dual, Normal, Triangular
from .principal import Allowance, MatrixFree, PrincipalColumns

LEAST_BLOCK = 100  # principal columns
# An exact solver is chosen if it takes no more than these operations, which is what the principal
# columns' own bookkeeping costs, plus this many times those of their rotation and Gram matrix.
_OVERHEAD, _WORTH_OF_EXACTNESS = 2e8, 3
# The chosen columns, and the directions, may hold this many values, or half those of the factors.
_WORK_SPACE = 1 << 24
_MOST_QR_WORK = 2e10  # about a second for each iteration
_LEAST_DIRECTIONS, _MOST_DIRECTIONS = 20, 300


@dataclass(frozen=True)
class Size:
    """The sizes of a linear problem, which are the same on every rank."""

    m: int  # residuals, on one rank
    n: int  # parameters
    max_size: int  # no matrix may have more values than its square
    shared: bool = False  # the ranks can add up JᵀJ, but neither Q nor JJᵀ
    batched: bool = False  # only exact solvers take a batch of starts
    coupled: bool = False  # some rows cannot be formed
    rotation_work: float = 0.0  # that of the layers' eigenvectors
    network: bool = False  # the loss has hidden layers

    @property
    def side(self) -> int:
        """The side of the square matrix that an exact solver factors."""
        return self.n if self.shared else min(self.m, self.n)

    @property
    def exact_work(self) -> float:
        return self.side * self.m * self.n + self.side**3 / 3

    @property
    def exact_fits(self) -> bool:
        return self.side * self.n <= self.max_size**2

    @property
    def takes_qr(self) -> bool:
        """Whether this is a fit that can afford QR, which keeps the digits that JᵀJ loses."""
        affordable = self.exact_fits and (self.m + 2 * self.n) * self.n**2 <= _MOST_QR_WORK
        return affordable and not (self.network or self.coupled)

    def block_work(self, k: int) -> float:
        """Return the work up to which an exact solver is preferred to ``k`` principal columns."""
        return _OVERHEAD + _WORTH_OF_EXACTNESS * (self.m * k * k + k**3 / 3 + self.rotation_work)

    def check(self) -> None:
        """Refuse what no solver can do within ``max_size``."""
        needs = [] if self.coupled else [(self.side, self.n)]  # each solver's largest matrix
        if not self.batched:
            block = self.m, 0 if self.coupled else min(self.n, LEAST_BLOCK)
            needs.append(max(block, (_LEAST_DIRECTIONS, max(self.m, self.n)), key=_area))
        self.check_matrix(*min(needs, key=_area))

    def check_matrix(self, rows: int, columns: int) -> None:
        if rows * columns > self.max_size**2:
            raise ValueError(
                f"LevenbergMarquardt needs a {rows} × {columns} matrix for {self.m} residuals "
                f"and {self.n} parameters ({8e-9 * rows * columns:.2g} GB), which is more than "
                f"max_size={self.max_size} squared: raise max_size, or use LBFGS or TruncatedNewton"
            )

    def wanted(self, solver_state: SolverState) -> int:
        """Return how many principal columns to use. More than the rank of ``J`` gain little."""
        return max(min(round(float(solver_state.block_size)), self.side), LEAST_BLOCK)

    def allowance(
        self, solver_state: SolverState, values: float, work: float, rescales: bool
    ) -> Allowance:
        """Return a solver's limits, from the Jacobian's ``values`` and product ``work``."""
        room = int(min(max(_WORK_SPACE, values / 2), self.max_size**2))
        m = max(self.m, 1)
        most = 0 if self.coupled else min(room // m, int(room**0.5), self.n)
        directions = min(max(room // max(m, self.n), _LEAST_DIRECTIONS), _MOST_DIRECTIONS)
        wanted = self.wanted(solver_state)
        return Allowance(wanted, min(wanted, most), directions, work / m, rescales)


def _area(shape: tuple[int, int]) -> int:
    return shape[0] * shape[1]


def choose_solver(size: Size, solver_state: SolverState) -> type[System]:
    """Return the cheapest solver. An exact one takes over once a run needs many columns."""
    size.check()
    if size.coupled:
        return MatrixFree
    orthogonal = size.takes_qr
    cheap = size.exact_work <= size.block_work(size.wanted(solver_state))
    if not (size.exact_fits and (orthogonal or cheap or size.batched)):
        return PrincipalColumns
    if orthogonal and not size.shared:
        return Triangular
    return Normal if size.side == size.n else Dual


def exact_system(kind: type[System], pieces: Iterable[Tensor], like: Tensor) -> Direct:
    """Return the solver for ``[starts, some, n]`` pieces of ``J``. ``Dual`` takes one piece."""
    if kind is Dual:
        return Dual(*pieces)
    assert issubclass(kind, Normal | Triangular)
    system = kind(like.new_zeros(*like.shape, like.shape[1]))
    for piece in pieces:
        system.add(piece)
    return system


def factored_system(
    kind: type[System], jacobian: FactoredJacobian, allowance: Allowance, share: Share = unshared
) -> System:
    """Return the solver for a factored Jacobian. ``share`` averages over the ranks."""
    if issubclass(kind, PrincipalColumns):
        return kind(jacobian, allowance, share)

    assert issubclass(kind, Direct)

    def matrix() -> Tensor:
        return exact_system(kind, jacobian.rows(), jacobian.like).matrix

    return kind(share(matrix, jacobian.n**2, jacobian.like.dtype))
