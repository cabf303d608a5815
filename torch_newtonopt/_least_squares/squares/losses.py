"""The Gauss–Newton curvature of each known loss operation, as residuals ``r`` with weights ``c``.

A *finder* takes an autograd node, and returns None if the node is not the loss that it looks for.
Otherwise it returns a *reader*. The reader takes ``u``, the derivative of the whole loss by the
node's output, and returns pairs ``(r, c)`` that give the node's share of the matrix as
``Σ c ∇r ∇rᵀ``. To support another loss, write its finder and list it in ``FINDERS``.

For an even function ``ρ(r)`` the weight is ``c = u ρ'(r)/r``, as in iteratively reweighted least
squares. For a likelihood, ``c`` is ``u`` times the Fisher information.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ..._torch_internals import saved
from .nodes import RESHAPES, Node, inputs, kind

_LEAST_VARIANCE = 1e-12  # torch's own floor, in the gradient of the binary cross-entropy
Reader = Callable[[Tensor], list[tuple[Tensor, Tensor]]]
Finder = Callable[[Node], Reader | None]

_MEAN = 1  # torch's code for reduction="mean"
# Operations that may stand between a sigmoid or softmax and its logarithm, as in log(1 − p[i]).
_PICKS = RESHAPES | {"Add", "Clamp", "ClampMin", "Gather", "Index", "Neg", "Rsub", "Select", "Sub"}


class PartlyRead(Exception):
    """A reader raises this if its node is the squares ``pairs`` plus something else."""

    def __init__(self, pairs: list[tuple[Tensor, Tensor]]) -> None:
        super().__init__()
        self.pairs = pairs


def _power(node: Node) -> Reader | None:
    """Return the reader of ``rᵖ`` for an even constant ``p``, with ``c = u p rᵖ⁻²``."""
    if node.next_functions[0][0] is None or len(inputs(node)) > 1:
        return None
    r, p = saved(node, "self"), saved(node, "exponent")
    if not isinstance(r, Tensor):  # a number to the power of a tensor
        return None
    p = p.item() if isinstance(p, Tensor) and p.numel() == 1 else p
    if not isinstance(p, int | float) or p < 2 or p % 2 or r.is_complex():
        return None
    return lambda u: [(r, 2 * u if p == 2 else p * u * r.detach() ** (p - 2))]


def _broadcastable(node: Node, values: Tensor) -> Tensor:
    """Reshape ``values``, shaped as the output of a reduction, to broadcast to its input."""
    dims, ndim = saved(node, "dim"), saved(node, "self").ndim
    if dims and ndim and not saved(node, "keepdim"):
        for dim in sorted(_axis(dim, ndim) for dim in dims):
            values = values.unsqueeze(dim)
    return values


def _axis(dim: int, ndim: int) -> int:
    return (dim - 2**64 if dim >= 2**63 else dim) % ndim  # a node holds −1 as an unsigned number


def length(node: Node) -> Tensor:
    """Return the result of a norm's node, with a tiny number in place of zero."""
    result = saved(node, "result").detach()
    return result.where(result != 0, torch.finfo(result.dtype).tiny ** 0.5)


def _norm(node: Node) -> Reader | None:
    """Return the reader of a Euclidean norm or distance ``‖r‖``, with ``c = u/‖r‖``."""
    if saved(node, "ord" if kind(node) == "LinalgVectorNorm" else "p") not in (2, None):
        return None
    r = saved(node, "self")
    r = r - saved(node, "other") if kind(node) == "Dist" else r
    return lambda u: [(r, _broadcastable(node, u / length(node)))]


def _hypot(node: Node) -> Reader:
    """Return the reader of ``√(a² + b²)``, whose residuals are ``a`` and ``b``."""
    size = length(node)
    sides = [saved(node, name) for name in ("self", "other")]
    return lambda u: [(side.expand_as(size), u / size) for side in sides if side.requires_grad]


def _variance(node: Node) -> Reader:
    """Return the reader of a variance or standard deviation, with the residuals ``x − mean x``."""

    def read(u: Tensor) -> list[tuple[Tensor, Tensor]]:
        values, correction = saved(node, "self"), saved(node, "correction")
        dims = [_axis(dim, values.ndim) for dim in saved(node, "dim") or ()]
        count = values.numel() // u.numel() - (1 if correction is None else correction)
        u = u / length(node) if kind(node) == "Std" else 2 * u
        return [(values - values.mean(dims or None, keepdim=True), _broadcastable(node, u) / count)]

    return read


def _per_element(node: Node, u: Tensor, like: Tensor) -> Tensor:
    """Return ``u`` for each element of ``like``, after a loss's ``reduction=`` and ``weight=``."""
    u = u / like.numel() if saved(node, "reduction") == _MEAN else u
    weight = saved(node, "weight")
    return u if weight is None else u * weight


def _loss_of_difference(weight: Callable[[Node, Tensor], Tensor | float]) -> Finder:
    """Return the finder of ``ρ(input − target)``, given ``weight(node, r) = ρ'(r)/r``."""

    def find(node: Node) -> Reader:
        r = saved(node, "self") - saved(node, "target")
        return lambda u: [(r, _per_element(node, u, r) * weight(node, r.detach()))]

    return find


def _huber_weight(node: Node, r: Tensor) -> Tensor:
    return saved(node, "delta") / r.abs().clamp_min(saved(node, "delta"))


def _smooth_l1_weight(node: Node, r: Tensor) -> Tensor:
    return 1 / r.abs().clamp_min(saved(node, "beta"))


def _categorical(log_p: Tensor, by_log_p: Tensor, dims: list[int]) -> list[tuple[Tensor, Tensor]]:
    """Return the residuals ``log p`` and the weights ``s p`` of a cross-entropy over ``dims``.

    ``by_log_p`` is the derivative of the loss by ``log p``, and ``s`` is minus its sum over the
    classes. The Hessian in the logits is ``s (diag p − p pᵀ) = Σ s p ∇log p ∇log pᵀ``.
    """
    axes = [_axis(dim, log_p.ndim) for dim in dims]
    return [(log_p, -by_log_p.sum(axes, keepdim=True) * log_p.detach().exp())]


def _log_softmax(node: Node) -> Reader:
    return lambda u: _categorical(saved(node, "result"), u, [saved(node, "dim")])


def _logsumexp(node: Node) -> Reader:
    """Return the reader of ``log Σ exp z``, whose Hessian is ``diag p − p pᵀ``."""
    log_p = saved(node, "self") - _broadcastable(node, saved(node, "result"))
    return lambda u: [(log_p, _broadcastable(node, u) * log_p.detach().exp())]


def _bernoulli_variance(z: Tensor) -> Tensor:
    """Return ``p (1 − p)`` for ``p = sigmoid(z)``: the Fisher information of the logit ``z``."""
    return z.detach().sigmoid() * (-z.detach()).sigmoid()


def _inverse_variance(p: Tensor) -> Tensor:
    """Return ``1/(p (1 − p))``: the Fisher information of the probability ``p``."""
    return 1 / (p.detach() * (1 - p.detach())).clamp_min(_LEAST_VARIANCE)


def _binary_cross_entropy(node: Node) -> Reader:
    p = saved(node, "self")
    return lambda u: [(p, _per_element(node, u, p) * _inverse_variance(p))]


def _binary_logits(node: Node) -> Reader:
    z, positive = saved(node, "self"), saved(node, "pos_weight")
    extra = 1 if positive is None else 1 + (positive - 1) * saved(node, "target").detach()
    return lambda u: [(z, _per_element(node, u, z) * extra * _bernoulli_variance(z))]


def _of_fixed_target(find: Callable[[Node], Reader]) -> Finder:
    """Return the finder of a likelihood, whose terms leave out a target that is learned too."""

    def find_with_target(node: Node) -> Reader:
        def read_partly(u: Tensor) -> list[tuple[Tensor, Tensor]]:
            raise PartlyRead(find(node)(u))

        return read_partly if saved(node, "target").requires_grad else find(node)

    return find_with_target


def _log_sigmoid(node: Node) -> Reader:
    z = saved(node, "self")
    return lambda u: [(z, -u * _bernoulli_variance(z))]


def _logarithm(node: Node) -> Reader | None:
    """Return the reader of ``log cosh r``, or of the logarithm of a sigmoid or a softmax."""
    below, q = inputs(node)[0][0], saved(node, "self")
    if kind(below) == "Cosh":
        r = saved(below, "self")
        return lambda u: [(r, u * (r.detach().tanh() / r.detach()).nan_to_num(1.0))]
    while kind(below) in _PICKS and len(inputs(below)) == 1:
        below = inputs(below)[0][0]
    if kind(below) == "Sigmoid":
        return lambda u: [(q, -u * _inverse_variance(q))]
    if kind(below) != "Softmax":
        return None

    def read(u: Tensor) -> list[tuple[Tensor, Tensor]]:
        p = saved(below, "result")
        (by_p,) = torch.autograd.grad(q, p, u / q.detach(), retain_graph=True)
        log_p = p.clamp_min(torch.finfo(p.dtype).tiny).log()
        return _categorical(log_p, by_p * p.detach(), [saved(below, "dim")])

    return read


# For each kind of node: the kind of term, as `Result.terms` shows it, and its finder.
FINDERS: dict[str, tuple[str, Finder]] = {
    "Pow": ("square", _power),
    "MseLoss": ("square", _loss_of_difference(lambda node, r: 2.0)),
    **dict.fromkeys(("LinalgVectorNorm", "Norm", "Dist"), ("norm", _norm)),
    "Hypot": ("norm", _hypot),
    **dict.fromkeys(("Var", "Std"), ("variance", _variance)),
    "HuberLoss": ("Huber", _loss_of_difference(_huber_weight)),
    "SmoothL1Loss": ("Huber", _loss_of_difference(_smooth_l1_weight)),
    "LogSoftmax": ("cross-entropy", _log_softmax),
    "Logsumexp": ("cross-entropy", _logsumexp),
    "BinaryCrossEntropy": ("binary cross-entropy", _of_fixed_target(_binary_cross_entropy)),
    "BinaryCrossEntropyWithLogits": ("binary cross-entropy", _of_fixed_target(_binary_logits)),
    "LogSigmoid": ("binary cross-entropy", _log_sigmoid),
    "Log": ("log-likelihood", _logarithm),
}
