"""Warns of a model whose values are divided by their own spread or length.

Data that were normalised in the same way have lost degrees of freedom, and other data have not. The
graph does not show which they are, and the residuals are confined to no linear space either way.
"""

from .._least_squares.squares.nodes import Edge, inputs, kind, shape_of
from .._warn import warn

_LAYERS = ("LayerNorm", "GroupNorm", "BatchNorm", "RmsNorm")  # the ends of their nodes' names
_LENGTHS = {"LinalgVectorNorm", "Norm", "Std", "StdMean", "Var", "VarMean"}
_SQUARES, _SUMS = {"Pow", "Mul"}, {"Mean", "Sum"}


def warn_if_normalised(outputs: list[Edge], parameters: int) -> None:
    """Warn if one of the model's ``outputs`` normalises more values than ``parameters``."""
    for edge in outputs:
        name, size = kind(edge[0]), shape_of(edge).numel()
        scaled = name in ("Div", "Mul") and len(operands := inputs(edge[0])) > 1
        by_hand = scaled and any(_is_length(operand, size) for operand in operands)
        if size > parameters and (by_hand or name.endswith(_LAYERS)):
            warn(
                "the model's values are normalised by their own spread or length, as in "
                "layer_norm. If the data were normalised too, they have lost degrees of freedom "
                "that are not counted, and the errors are too small: fit the raw data with "
                "parameters for the scale and the offset, or divide the residuals by their known "
                "errors and pass kind='chi2'"
            )
            return


def _is_length(edge: Edge, size: int) -> bool:
    """Return whether ``edge`` is a function of the lengths or spreads of ``size`` values alone."""
    while len(below := set(inputs(edge[0]))) == 1:
        name, (operand,) = kind(edge[0]), below
        if name in _LENGTHS or (name in _SUMS and kind(operand[0]) in _SQUARES):
            return shape_of(operand).numel() == size
        edge = operand
    return False
