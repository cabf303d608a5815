"""Tells curve fits from networks, and holds the settings in which their steps differ.

Each parameter of a fit has a meaning and a unit of its own, and one bold step can send it to a
plateau for good. A network's weights are alike, and others take the place of one that is lost. So
a fit is damped in its own units, however many parameters it has. The linear solver differs too:
``solvers/choice.py`` gives a fit the QR factorisation, and with it more tests of rounding.
"""

from collections.abc import Iterable
from dataclasses import dataclass

from .._autograd.graph import nodes, nodes_under
from .._autograd.tape import Tape
from .squares.nodes import Node, inputs, kind

# A network with fewer weights has none to spare, and does best with the care that a fit gets.
SMALLEST_NETWORK = 49

_LAYERS = {"Addmm", "Baddbmm", "Bmm", "Convolution", "Linear", "Mm", "Mv", "Cdist", "EuclideanDist"}
_ACTIVATIONS = {
    *("Celu", "Cos", "Elu", "Gelu", "Hardswish", "Hardtanh", "LeakyRelu", "Mish", "PreluKernel"),
    *("Relu", "Sigmoid", "Silu", "Sin", "Softmax", "Softplus", "Tanh"),
    *("Exp", "Sqrt"),  # of radial basis functions
}


@dataclass(frozen=True)
class Regime:
    """``v`` is the damped Gauss–Newton step, and ``a`` its geodesic acceleration."""

    scaling: str  # what scaling="auto" stands for
    bend_to_follow: float  # the value of 2‖a‖/‖v‖ above which the acceleration is left out
    bend_to_try: float  # and the value above which the step is not even tried
    straight_if_long: bool  # a step of several times the parameters' size must be all but straight
    least_factor_after_failure: float  # by which a success may lower a λ that a failure has raised
    momentum: float  # the largest share of the last step toward which the damping pulls


FIT = Regime(
    "relative", 1.0, 1.0, straight_if_long=True, least_factor_after_failure=0.0, momentum=0
)
# A network's steps fail below a sharp limit of λ, so it pays to near that limit slowly.
NETWORK = Regime(
    "none", 1.5, 4.0, straight_if_long=False, least_factor_after_failure=0.8, momentum=0.9
)


def is_network(tape: Tape) -> bool:
    """Return whether the loss has a hidden layer: weights times an activation of a product."""
    if tape.x.shape[1] < SMALLEST_NETWORK:
        return False
    return any(kind(node) in _LAYERS and _reads_hidden_layer(node) for node in nodes(tape.roots))


def _reads_hidden_layer(layer: Node) -> bool:
    """Return whether one input of the product is weights, and another a hidden layer."""
    sides = [nodes_under([child]) for child, _ in inputs(layer)]
    if all(map(_has_layer, sides)):
        return False
    activations = [node for side in sides for node in side if kind(node) in _ACTIVATIONS]
    return _has_layer(nodes_under(activations))


def _has_layer(graph: Iterable[Node]) -> bool:
    return any(kind(node) in _LAYERS for node in graph)
