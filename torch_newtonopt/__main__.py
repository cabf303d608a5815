"""``python -m torch_newtonopt [DEVICE]``: check every method there, and time it beside torch's."""

import argparse
import sys
from collections.abc import Callable, Sequence
from functools import partial
from time import perf_counter
from typing import Any

import torch
from tabulate import tabulate
from torch import nn

import torch_newtonopt as no

from ._devices import widest

_METHODS = [getattr(no, name) for name in no.__all__ if hasattr(getattr(no, name), "PAPER")]
_TORCH_LBFGS = partial(torch.optim.LBFGS, line_search_fn="strong_wolfe", tolerance_change=0)
# The relative difference that rounding may make to the loss, after two steps on two devices.
_LOSS_RTOL = {torch.float32: 5e-2, torch.float64: 1e-6}
_WIDEST_FOR_HESSIANS = 32  # units in a layer, so that a dense Hessian takes only a moment


def _default_device() -> torch.device | str:
    gpu = torch.accelerator.current_accelerator() if torch.accelerator.is_available() else None
    return gpu or "cpu"


def _regression(
    make: Callable[..., Any], like: torch.Tensor, width: int, points: int
) -> tuple[Callable[[], Any], Callable[[], float]]:
    """Set up a seeded regression by a tanh network, on the device and in the dtype of ``like``.

    ``make`` builds the optimizer from the parameters. Of the two functions returned, the first
    takes one ``step``, and the second gives the present loss.
    """
    torch.manual_seed(0)
    layers = nn.Linear(2, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh(), nn.Linear(width, 1)
    model = nn.Sequential(*layers).to(like)
    x = (2 * torch.rand(points, 2) - 1).to(like)
    y = (3 * x[:, :1]).sin() * (2 * x[:, 1:]).cos()
    optimizer = make(model.parameters())

    def closure() -> torch.Tensor:
        optimizer.zero_grad()
        loss = nn.functional.mse_loss(model(x), y)
        loss.backward()
        return loss

    return partial(optimizer.step, closure), lambda: closure().item()


def _find_fault(method: Any, like: torch.Tensor) -> str | None:
    """Return what goes wrong with ``method`` on the device of ``like``, or None.

    Two steps must give the loss that they give on the CPU, and a study with bounds must find its
    known minimum.
    """
    losses = []
    for place in (like, like.cpu()):
        step, loss = _regression(partial(method, max_iter=2), place, 4, 50)
        step()
        losses.append(loss())
    if not abs(losses[0] - losses[1]) <= _LOSS_RTOL[like.dtype] * losses[1]:
        return f"two steps give the loss {losses[0]:g}, and {losses[1]:g} on the CPU"
    goal = torch.tensor([0.3, 2.0]).to(like)
    starts = torch.linspace(-1, 1, 16).view(8, 2).to(like)
    study = no.multistart(lambda x: (x - goal).square().sum(), starts, method, bounds=(-1, 1))
    if not (study.success.all() and (study.x - goal.cpu().clamp(-1, 1)).abs().max() < 1e-3):
        return "a study with bounds misses its minimum"
    return None


def _time_step(make: Callable[..., Any], like: torch.Tensor, width: int, args: Any) -> list[Any]:
    """Return ``[width, seconds, final loss]`` for one ``step`` of ``args.iterations``."""
    warm_up, _ = _regression(partial(make, max_iter=1), like, width, args.points)
    warm_up()
    step, loss = _regression(partial(make, max_iter=args.iterations), like, width, args.points)
    loss()  # reading the loss waits for the device, here and after the step
    began = perf_counter()
    step()
    last = loss()
    return [width, perf_counter() - began, last]


def main(argv: Sequence[str] | None = None) -> int:
    """Print the table of checks and times. Return the exit code, which is 1 if a check fails."""
    parser = argparse.ArgumentParser("python -m torch_newtonopt", description=__doc__)
    parser.add_argument("device", nargs="?", help="default: the GPU, if there is one")
    sizes = {"width": 128, "points": 4096, "iterations": 20}
    for name, default in sizes.items():
        parser.add_argument(f"--{name}", type=int, default=default, help=f"default: {default}")
    parser.add_argument("--float32", action="store_true", help="default: float64, except on MPS")
    args = parser.parse_args(argv)
    if min(getattr(args, name) for name in sizes) < 1:
        parser.error("--width, --points and --iterations must be at least 1")
    try:
        device = args.device or _default_device()
        like = torch.zeros(0, dtype=torch.float32, device=device)
        like = like if args.float32 else like.to(widest(like))
    except (AssertionError, ImportError, RuntimeError) as error:
        parser.error(f"torch cannot use the device {args.device}: {str(error).splitlines()[0]}")
    narrow = min(args.width, _WIDEST_FOR_HESSIANS)
    rows = []
    for width in sorted({args.width, narrow}, reverse=True):
        rows.append(["torch.optim.LBFGS", "", *_time_step(_TORCH_LBFGS, like, width, args)])
    for method in _METHODS:
        dense = "max_size" in method([torch.ones(1)]).defaults
        width = narrow if dense and method is not no.LevenbergMarquardt else args.width
        try:
            check = _find_fault(method, like) or "ok"
            rows.append([method.__name__, check, *_time_step(method, like, width, args)])
        except Exception as error:  # one method's failure should not hide the others' results
            rows.append([method.__name__, f"{type(error).__name__}: {error!s:.200}"])
    print(f"torch {torch.__version__}, {like.device}, {like.dtype}, {args.iterations} iterations")
    print(tabulate(rows, ["optimizer", "check", "width", "seconds", "loss"], floatfmt=".3g"))
    return int(any(row[1] not in ("", "ok") for row in rows))


if __name__ == "__main__":
    sys.exit(main())
