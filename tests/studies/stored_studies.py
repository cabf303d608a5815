"""The studies in tests/stored. Run as a script, it stores them with the importable package."""

import pickle
import sys
from pathlib import Path

import torch

import torch_newtonopt as no

STARTS = torch.linspace(-2, 2, 12, dtype=torch.float64).view(6, 2)


def wells(x):
    return ((x * x - 1) ** 2 + x / 2).sum()


def with_success(level=-0.5, **options):
    options = {"lr": 0.02, "line_search": "armijo", "chunk_size": 3, **options}
    return no.multistart(
        wells, STARTS, no.SteepestDescent, success=lambda x: wells(x) < level, **options
    )


def ascent(**options):
    options = {"lr": 0.05, "max_iter": 20, "maximize": True, **options}
    return no.multistart(lambda x: -wells(x), STARTS, torch.optim.Adam, **options)


def with_curves(**options):
    return no.multistart(wells, STARTS, no.SDAS, chunk_size=3, **options)


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    study = with_success(checkpoint=folder / "study-success-v1.pt")
    ascent(checkpoint=folder / "study-ascent-v1.pt")
    with_curves(checkpoint=folder / "study-curves-v1.pt").save(folder / "whole-study-curves-v1.pt")
    at_zero = no.compare(with_curves(), with_curves(max_iter=2)).at_target(0.0)
    (folder / "study-objects-v3.pickle").write_bytes(pickle.dumps((at_zero, str(at_zero))))
    newton = no.multistart(wells, STARTS, no.TruncatedNewton)
    objects = study, no.compare(study, newton), newton.best, study.summary()
    (folder / "study-objects-v1.pickle").write_bytes(pickle.dumps(objects))
