"""Ways to fill the unit cube with ``[count, n]`` float64 points, from torch's global generator."""

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine


def _random(count: int, n: int) -> Tensor:
    return torch.rand(count, n, dtype=torch.float64)


def _sobol(count: int, n: int) -> Tensor:
    """Return the first points of a scrambled Sobol sequence."""
    if n > SobolEngine.MAXDIM:
        raise ValueError(
            f"sampling='sobol' has at most {SobolEngine.MAXDIM} coordinates, and a start has {n}: "
            "use sampling='latin'"
        )
    engine = SobolEngine(n, scramble=True, seed=int(torch.randint(1 << 62, ())))
    points = engine.draw(count, dtype=torch.float64)
    points[0] = points[0].float()  # torch rounds this one to the default dtype, which may differ
    return points


def _latin(count: int, n: int) -> Tensor:
    """Return a Latin hypercube: each coordinate has one point in each of ``count`` equal parts."""
    parts = _random(count, n).argsort(0)
    return _random(count, n).add_(parts).div_(count)


SAMPLERS = {"random": _random, "sobol": _sobol, "latin": _latin}
