"""The rules that give per-sample gradients for each operation in which a weight meets many rows.

A *row* is one sample as the operation sees it: a point, a token or a pixel. The backward pass sums
over the rows, so that the gradient of a ``[p, q]`` weight is ``Σᵢ δᵢ ⊗ aᵢ``. Here ``δᵢ`` comes from
the gradient of the operation's output, and ``aᵢ`` from its input. A rule, which is a ``Layer``,
gives these two *factors* before the sum. A bias or a gain has ``q = 1`` and ``aᵢ = 1``.

To support another operation, add its kind to ``layers``. A wrong rule costs only speed, since its
columns fail the check in ``choice.py`` and are computed in another way.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from torch import Tensor
from torch.nn.functional import unfold

from ..._torch_internals import saved
from ..squares.nodes import Node, kind, shape_of

Factors = tuple[Tensor, Tensor | None]  # δ as [rows, p], and a as [rows, q] or None for ones

_BROADCASTING = {
    *("Add", "Addcdiv", "Addcmul", "Atan2", "Div", "Expand", "Hypot"),
    *("Lerp", "Maximum", "Minimum", "Mul", "Pow", "Rsub", "Sub", "Where"),
}
# For each product X Y: the position of X among the operands, and the saved names of X and Y.
_MATRICES = {"Mm": (0, "self", "mat2"), "Bmm": (0, "self", "mat2"), "Addmm": (1, "mat1", "mat2")}
# For each kind of batch normalisation: the name under which it saves ε.
_BATCH_NORMS = {"NativeBatchNorm": "eps", "CudnnBatchNorm": "epsilon", "MiopenBatchNorm": "epsilon"}
_MOST_MEMBERS = 1024  # of a batched product, beyond which a layer for each is too slow


def _column(weight: Tensor) -> Tensor:
    return weight.reshape(-1, 1)


class Layer(NamedTuple):
    """The rule for one operand of a node, or for a part of it, if that operand is a weight."""

    operand: int  # the position of the weight in the node's `next_functions`
    rows: Callable[[Tensor], Tensor]  # reshapes a tensor like the output to [rows, p]
    factors: Callable[[Node, Tensor], Factors]  # gives δ and a, from the gradient of the output
    matrix: Callable[[Tensor], Tensor] = _column  # reshapes a tensor like the operand to [p, q]
    bias: int | None = None  # the position of an operand whose gradient is Σᵢ δᵢ

    @property
    def has_inputs(self) -> bool:
        """Return whether the weight is a matrix with a factor ``a``, unlike a bias or a gain."""
        return self.matrix is not _column


def layers(node: Node) -> list[Layer]:
    """Return a rule for each operand of ``node`` that needs a gradient and could be a weight."""
    name = kind(node)
    learned = [i for i, (child, _) in enumerate(node.next_functions) if child is not None]
    found: list[Layer | None] = []
    if name in _BROADCASTING:
        found = [_broadcast_layer(node, i) for i in learned]
    elif name in _MATRICES:
        has_bias = name == "Addmm" and 0 in learned
        found = [*_product_layers(node, has_bias), _broadcast_layer(node, 0) if has_bias else None]
    elif name == "Linear":  # a node of its own only where it has a kernel, as on MPS
        found = [_LINEAR_INPUT, _LINEAR_WEIGHT, _LINEAR_BIAS]
    elif name == "LinearBackward":
        found = [_LINEAR_WEIGHT_IN_DERIVATIVE]
    elif name == "CopySlices":
        found = [_in_place_layer(node, i) for i in learned if i > 0]
    elif name == "Mv":
        found = [Layer(1, lambda delta: delta[:, None], _vector_factors, lambda w: w[None])]
    elif name == "NativeLayerNorm":
        rows = partial(_trailing_rows, len(saved(node, "normalized_shape")))
        gain = Layer(1, rows, partial(_gain_factors, rows))
        found = [gain, Layer(2, rows, partial(_shift_factors, rows))]
    elif name in _BATCH_NORMS:
        found = [Layer(1, _channel_rows, partial(_gain_factors, _channel_rows)), _CHANNEL_BIAS]
    elif name == "Convolution":
        plain = saved(node, "groups") == 1 and not saved(node, "transposed")
        small = len(saved(node, "stride")) <= 2
        kernel = Layer(1, _channel_rows, _kernel_factors, lambda w: w.flatten(1), bias=2)
        found = [kernel if plain and small else None, _CHANNEL_BIAS]
    return [layer for layer in found if layer and layer.operand in learned]


def _trailing_rows(axes: int, delta: Tensor) -> Tensor:
    """Return ``delta`` as a matrix whose columns are its last ``axes`` axes."""
    return delta.reshape(-1, delta.shape[-axes:].numel())


def _last_axis(values: Tensor) -> Tensor:
    return _trailing_rows(1, values)


def _channel_rows(delta: Tensor) -> Tensor:
    """Return ``[batch, channels, ...]`` values as ``[rows, channels]``."""
    return _trailing_rows(1, delta.movedim(1, -1))


def _broadcast_layer(node: Node, operand: int) -> Layer | None:
    """Return the rule for an operand that is broadcast, with a row for each of its repeats."""
    full, own = shape_of((node, 0)), shape_of(node.next_functions[operand])
    if own.numel() == full.numel():
        return None
    padded = (1,) * (len(full) - len(own)) + tuple(own)
    # The axes of the repeats come first.
    order = sorted(range(len(full)), key=lambda axis: padded[axis] == full[axis])

    def rows(delta: Tensor) -> Tensor:
        return delta.permute(order).reshape(-1, own.numel())

    return Layer(operand, rows, lambda node, delta: (rows(unreduced(node, operand, delta)), None))


def _in_place_layer(node: Node, operand: int) -> Layer | None:
    """Return the rule for ``y += bias`` on a view ``y``, whose node hides the operation.

    The rule assumes that the view covers all of its base. If not, it gives zeros, which fail the
    check.
    """
    size, full = shape_of(node.next_functions[operand]).numel(), shape_of((node, 0)).numel()
    if not 0 < size < full or full % size:
        return None

    def factors(node: Node, delta: Tensor) -> Factors:
        terms = unreduced(node, operand, delta)
        return (terms if terms.numel() == full else 0 * delta).reshape(-1, size), None

    return Layer(operand, lambda delta: delta.reshape(-1, size), factors)


def unreduced(node: Node, operand: int, delta: Tensor) -> Tensor:
    """Return the gradient of a broadcast operand in the output's shape, before its sum."""
    if kind(node) == "Expand":
        return delta
    if kind(node) == "Addmm":
        return _times_saved(node, "beta", delta)
    # A node that is called directly leaves the sum over the repeats to autograd's engine.
    gradients = node(delta)
    return gradients[operand] if isinstance(gradients, tuple) else gradients


def _times_saved(node: Node, name: str, delta: Tensor) -> Tensor:
    """Return ``delta`` times the node's constant ``alpha`` or ``beta``, if it has one."""
    factor = saved(node, name)
    return delta if factor in (None, 1) else factor * delta


def _product_layers(node: Node, has_bias: bool) -> list[Layer]:
    """Return the layers of ``X Y``, in which either operand may be the weight.

    ``Y`` meets the rows of ``X``, and ``X`` the columns of ``Y``. Each member of a batched product
    is a layer of its own.
    """
    shape = shape_of((node, 0))
    members = shape[:-2].numel()
    if members > _MOST_MEMBERS:
        return []
    per_column = has_bias and shape_of(node.next_functions[0]) in ((shape[1],), (1, shape[1]))
    bias = 0 if per_column and saved(node, "alpha") == saved(node, "beta") else None
    x = _MATRICES[kind(node)][0]
    on_the_right = [_product_layer(x + 1, member, False, bias) for member in range(members)]
    return on_the_right + [_product_layer(x, member, True, None) for member in range(members)]


def _product_layer(operand: int, member: int, on_the_left: bool, bias: int | None) -> Layer:
    """Return the rule for one member of ``X Y``. The weight is ``X`` if ``on_the_left``."""

    def rows(values: Tensor) -> Tensor:
        matrix = values[member] if values.ndim == 3 else values
        return matrix.T if on_the_left else matrix

    def factors(node: Node, delta: Tensor) -> Factors:
        _, left, right = _MATRICES[kind(node)]
        other = saved(node, right if on_the_left else left)
        return _times_saved(node, "alpha", rows(delta)), rows(other)

    return Layer(operand, rows, factors, lambda w: rows(w).T, bias)


def _linear_factors(other: str, node: Node, delta: Tensor) -> Factors:
    """Return the factors of a linear layer's weight, which meets the saved tensor ``other``."""
    return _last_axis(delta), _last_axis(saved(node, other))


def _linear_input_factors(node: Node, delta: Tensor) -> Factors:
    return _last_axis(delta).T, saved(node, "weight")


def _vector_factors(node: Node, delta: Tensor) -> Factors:
    return delta[:, None], saved(node, "self")


def _gain_factors(rows: Callable[[Tensor], Tensor], node: Node, delta: Tensor) -> Factors:
    """Return the factor of a normalisation's gain: ``delta`` times the normalised input."""
    values = saved(node, "input")
    mean, inverse = saved(node, "result1"), saved(node, "result2")  # the second is 1/√(var + ε)
    if kind(node) == "NativeLayerNorm":
        return rows(delta * (values - mean) * inverse), None
    if not saved(node, "training"):
        mean = saved(node, "running_mean")
        inverse = (saved(node, "running_var") + saved(node, _BATCH_NORMS[kind(node)])).rsqrt()
    return rows(delta) * (rows(values) - mean) * inverse, None


def _shift_factors(rows: Callable[[Tensor], Tensor], node: Node, delta: Tensor) -> Factors:
    return rows(delta), None


def _kernel_factors(node: Node, delta: Tensor) -> Factors:
    """Return a convolution's factors, with a row for each output pixel and its patch as ``a``."""
    values, size = saved(node, "input"), tuple(saved(node, "weight").shape[2:])
    dilation, padding, stride = (saved(node, name) for name in ("dilation", "padding", "stride"))
    if len(size) == 1:  # unfold takes only images
        values, size = values.unsqueeze(2), (1, *size)
        dilation, padding, stride = (1, *dilation), (0, *padding), (1, *stride)
    return _channel_rows(delta), _channel_rows(unfold(values, size, dilation, padding, stride))


_CHANNEL_BIAS = Layer(2, _channel_rows, partial(_shift_factors, _channel_rows))
# y = x Wᵀ + b, in which x may be the weight too, and its derivative by x, which is (∂L/∂y) W.
_LINEAR_INPUT = Layer(0, lambda delta: _last_axis(delta).T, _linear_input_factors, _last_axis)
_LINEAR_WEIGHT = Layer(1, _last_axis, partial(_linear_factors, "input"), _last_axis, bias=2)
_LINEAR_BIAS = Layer(2, _last_axis, partial(_shift_factors, _last_axis))
_LINEAR_WEIGHT_IN_DERIVATIVE = Layer(
    2, _last_axis, partial(_linear_factors, "grad_output"), lambda w: _last_axis(w).T
)
