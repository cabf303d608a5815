"""What the XOR, font and texture studies share: their loss, and the rows of their tables."""

from torch import Tensor

import torch_newtonopt as no
from experiments.common.methods import TORCH_LBFGS, default, paper
from experiments.common.studies import Run

Size = tuple[int, int]  # the number of starts, and the iteration limit

_USUAL: Size = (1000, 2000)


def loss(outputs: Tensor, targets: Tensor) -> Tensor:
    return (outputs - targets).square().sum()


def rows(lr: float, newton_starts: int, sizes: dict[str, Size]) -> dict[str, Run]:
    """``lr`` is the fixed step of steepest descent, and half of it that with momentum.

    ``sizes`` names the rows that do not have the usual one.
    """
    heavy_ball = default(no.SteepestDescent, lr=lr / 2, momentum=0.5)
    newton = (no.Shamanskii, no.RegularizedNewton, no.TruncatedNewton, no.LevenbergMarquardt)
    methods = {
        "SD": default(no.SteepestDescent, lr=lr, line_search=None),
        "SDM": heavy_ball.but(line_search=None),
        "ASD": heavy_ball.but(line_search="vogl"),
        "ALS": default(no.SteepestDescent),
        "FR": paper(no.ConjugateGradient, formula="fr"),
        "PR": paper(no.ConjugateGradient, formula="pr"),
        "PR-FR": paper(no.ConjugateGradient, formula="pr-fr"),
        "SDAS-2": paper(no.SDAS),
        "GDAM-2": paper(no.GDAM),
        "SDAS-default": default(no.SDAS),
        "GDAM-default": default(no.GDAM),
        **{kind.__name__: default(kind) for kind in newton},
        "torch-LBFGS": TORCH_LBFGS,
    }
    sizes = {**{kind.__name__: (newton_starts, 300) for kind in newton}, **sizes}
    return {name: Run(method, *sizes.get(name, _USUAL)) for name, method in methods.items()}
