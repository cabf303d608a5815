"""The operations in which one weight meets many rows.

Backward, such an operation sums over the rows: the weight's gradient is ``Σᵢ δᵢ ⊗ aᵢ``, where ``δ``
comes from the gradient of the operation's output and ``a`` from its input. Each rule here gives the
two factors before that sum.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from torch import Tensor
from torch.nn.functional import unfold

from ..._torch_internals import saved
from ..squares.nodes import Node, inputs, kind, shape_of

Factors = tuple[Tensor, Tensor | None]  # δ as [rows, p], and a as [rows, q] unless it is 1

_BROADCASTING = {
    *("Add", "Addcdiv", "Addcmul", "Atan2", "Div", "Expand", "Hypot"),
    *("Lerp", "Maximum", "Minimum", "Mul", "Pow", "Rsub", "Sub", "Where"),
}
_MATRICES = {"Mm": (0, "self", "mat2"), "Bmm": (0, "self", "mat2"), "Addmm": (1, "mat1", "mat2")}
# With the name of its constant. Results 1 and 2 of each are the mean and the inverse deviation.
_BATCH_NORMS = {"NativeBatchNorm": "eps", "CudnnBatchNorm": "epsilon", "MiopenBatchNorm": "epsilon"}
_MOST_MEMBERS = 1024  # of a batched product, each of which is a layer of its own


def _column(weight: Tensor) -> Tensor:
    return weight.reshape(-1, 1)


class Layer(NamedTuple):
    """One way to see an operand, or a part of it, as a weight."""

    operand: int
    rows: Callable[[Tensor], Tensor]  # a tensor shaped as the output, with the rows first
    factors: Callable[[Node, Tensor], Factors]
    matrix: Callable[[Tensor], Tensor] = _column  # the operand, as [p, q]
    bias: int | None = None  # the operand whose gradient is this layer's δ

    @property
    def has_inputs(self) -> bool:
        return self.matrix is not _column


def layers(node: Node) -> list[Layer]:
    name = kind(node)
    found: list[Layer | None] = []
    if name in _BROADCASTING:
        found = [_broadcast(node, i, _unreduced) for i in range(len(node.next_functions))]
    elif name in _MATRICES:
        found = [*_products(node), _broadcast(node, 0, _bias) if name == "Addmm" else None]
    elif name == "CopySlices":
        found = [_in_place(node, i) for i in range(1, len(node.next_functions))]
    elif name == "Mv":
        found = [Layer(1, lambda delta: delta[:, None], _vector, lambda w: w[None])]
    elif name == "NativeLayerNorm":
        rows = partial(_trailing, len(saved(node, "normalized_shape")))
        found = [Layer(1, rows, partial(_gain, rows)), Layer(2, rows, partial(_shift, rows))]
    elif name in _BATCH_NORMS:
        found = [Layer(1, _channels, partial(_gain, _channels)), _CHANNEL_BIAS]
    elif name == "Convolution":
        plain = saved(node, "groups") == 1 and not saved(node, "transposed")
        small = len(saved(node, "stride")) <= 2
        kernel = Layer(1, _channels, _kernel, lambda w: w.flatten(1), bias=2)
        found = [kernel if plain and small else None, _CHANNEL_BIAS]
    return [layer for layer in found if layer and node.next_functions[layer.operand][0] is not None]


def _trailing(axes: int, delta: Tensor) -> Tensor:
    return delta.reshape(-1, delta.shape[-axes:].numel())


def _last_axis(delta: Tensor) -> Tensor:
    return _trailing(1, delta)


def _channels(delta: Tensor) -> Tensor:
    return _last_axis(delta.movedim(1, -1))


def _broadcast(
    node: Node, operand: int, gradient: Callable[[Node, int, Tensor], Tensor]
) -> Layer | None:
    """The rows are the axes along which the operand was repeated."""
    if node.next_functions[operand] not in inputs(node):
        return None
    full, own = shape_of((node, 0)), shape_of(node.next_functions[operand])
    if own.numel() == full.numel():
        return None
    padded = (1,) * (len(full) - len(own)) + tuple(own)
    order = sorted(range(len(full)), key=lambda axis: padded[axis] == full[axis])

    def rows(delta: Tensor) -> Tensor:
        return delta.permute(order).reshape(-1, own.numel())

    return Layer(operand, rows, lambda node, delta: (rows(gradient(node, operand, delta)), None))


def _in_place(node: Node, operand: int) -> Layer | None:
    """``y += bias`` on a view, whose node hides the operation. It is taken to cover all of it."""
    if node.next_functions[operand][0] is None:
        return None
    size, full = shape_of(node.next_functions[operand]).numel(), shape_of((node, 0)).numel()

    def factors(node: Node, delta: Tensor) -> Factors:
        terms = _unreduced(node, operand, delta)
        return (terms if terms.numel() == full else 0 * delta).reshape(-1, size), None

    repeated = 0 < size < full and full % size == 0
    return Layer(operand, lambda delta: delta.reshape(-1, size), factors) if repeated else None


def _unreduced(node: Node, operand: int, delta: Tensor) -> Tensor:
    # A node that is called by hand leaves the sum over repeats to the engine.
    return delta if kind(node) == "Expand" else _as_tuple(node(delta))[operand]


def _as_tuple(value: Tensor | tuple[Tensor, ...]) -> tuple[Tensor, ...]:
    return value if isinstance(value, tuple) else (value,)


def _times(node: Node, name: str, delta: Tensor) -> Tensor:
    factor = saved(node, name)
    return delta if factor in (None, 1) else factor * delta


def _bias(node: Node, operand: int, delta: Tensor) -> Tensor:
    return _times(node, "beta", delta)


def _products(node: Node) -> list[Layer]:
    """In ``X Y``, the weight ``Y`` meets the rows of ``X``, or ``X`` the columns of ``Y``."""
    first, members = _MATRICES[kind(node)][0], shape_of((node, 0))[:-2].numel()
    biased = (False, False)
    if kind(node) == "Addmm" and node.next_functions[0][0] is not None:
        (rows, columns), bias = shape_of((node, 0)), shape_of(node.next_functions[0])
        if saved(node, "alpha") == saved(node, "beta"):
            biased = bias in ((columns,), (1, columns)), bias == (rows, 1)
    return [
        _product(first + 1 - flipped, member, flipped, 0 if biased[flipped] else None)
        for flipped in (False, True)
        for member in range(members if members <= _MOST_MEMBERS else 0)
    ]


def _product(operand: int, member: int, flipped: bool, bias: int | None) -> Layer:
    def rows(values: Tensor) -> Tensor:
        matrix = values[member] if values.ndim == 3 else values
        return matrix.T if flipped else matrix

    def factors(node: Node, delta: Tensor) -> Factors:
        _, left, right = _MATRICES[kind(node)]
        other = saved(node, right if flipped else left)
        return _times(node, "alpha", rows(delta)), rows(other)

    return Layer(operand, rows, factors, lambda w: rows(w).T, bias)


def _vector(node: Node, delta: Tensor) -> Factors:
    return delta[:, None], saved(node, "self")


def _gain(rows: Callable[[Tensor], Tensor], node: Node, delta: Tensor) -> Factors:
    values, mean, inverse = saved(node, "input"), saved(node, "result1"), saved(node, "result2")
    if kind(node) == "NativeLayerNorm":
        return rows(delta * (values - mean) * inverse), None
    if not saved(node, "training"):
        mean = saved(node, "running_mean")
        inverse = (saved(node, "running_var") + saved(node, _BATCH_NORMS[kind(node)])).rsqrt()
    return rows(delta) * (rows(values) - mean) * inverse, None


def _shift(rows: Callable[[Tensor], Tensor], node: Node, delta: Tensor) -> Factors:
    return rows(delta), None


def _kernel(node: Node, delta: Tensor) -> Factors:
    values, size = saved(node, "input"), tuple(saved(node, "weight").shape[2:])
    dilation, padding, stride = (saved(node, name) for name in ("dilation", "padding", "stride"))
    if len(size) == 1:
        values, size = values.unsqueeze(2), (1, *size)
        dilation, padding, stride = (1, *dilation), (0, *padding), (1, *stride)
    return _channels(delta), _channels(unfold(values, size, dilation, padding, stride))


_CHANNEL_BIAS = Layer(2, _channels, partial(_shift, _channels))
