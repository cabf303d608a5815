"""``python -m experiments NAME``: run one experiment.

An experiment is a module with ``run(args, report)`` and, if it has flags of its own,
``add_arguments(parser)``. It reads its data first, so that a bad file fails before any long work.
A benchmark also has ``SHORT``, the flags that ``--short`` stands for.
"""

import argparse
import importlib
import sys
from collections.abc import Sequence

# Name: (module, summary). Only the chosen module is imported.
EXPERIMENTS = {
    "demo": ("shamanskii.demo", "train the building network through an ordinary closure"),
    "shamanskii": ("shamanskii.tables", "Hessian reuse on five test functions"),
    "rbf": ("shamanskii.rbf", "Hessian reuse on the building and heart networks"),
    "truncated-newton": ("truncated_newton.tables", "the nonmonotone search on ten test functions"),
    "regularized-newton": (
        "regularized_newton.tables",
        "shifted and unshifted Newton, with their paths",
    ),
    "adaptive-stepsize": ("adaptive_stepsize.tables", "SDAS and GDAM on three test functions"),
    "xor": ("adaptive_stepsize.xor", "SDAS, GDAM and their baselines from 1000 starts on XOR"),
    "texture": (
        "adaptive_stepsize.texture",
        "SDAS, GDAM and their baselines on texture classification",
    ),
    "font": ("adaptive_stepsize.font", "SDAS, GDAM and their baselines on the digits of a font"),
    "low-complexity": ("low_complexity.tables", "LQN and LkQN on five test functions"),
    "ionosphere": ("low_complexity.ionosphere", "LQN, LkQN and L-BFGS on the ionosphere network"),
    "benchmark": ("benchmarks.training", "time to a low loss against the peers"),
    "benchmark-wide": ("benchmarks.wide", "the error at equal time, at 1,000 to 200,000 weights"),
    "benchmark-equations": ("benchmarks.equations", "the hard equations, on new points"),
    "benchmark-batches": (
        "benchmarks.batches",
        "the error on unseen data, trained on small batches",
    ),
    "benchmark-kronecker": ("benchmarks.kronecker", "KroneckerAdam's step, long runs, fine-tuning"),
    "benchmark-starts": ("benchmarks.starts", "1000 starts at once against loops over them"),
    "benchmark-compile": ("benchmarks.compiling", "what compile=True costs and saves"),
    "benchmark-bounds": ("benchmarks.bounded", "problems with bounds against SciPy"),
    "benchmark-constraints": ("benchmarks.constrained", "problems with constraints against SciPy"),
    "benchmark-each": ("benchmarks.many_fits", "5000 curve fits at once against curve_fit"),
    "benchmark-scaling": ("benchmarks.scaling", "time and memory against the problem's size"),
    "benchmark-fits": ("benchmarks.fits", "badly scaled fits against the peers"),
}
PROGRAM = "python -m experiments"


def _choose(argv: Sequence[str]) -> str:
    listing = "\n".join(f"  {name:23}{summary}" for name, (_, summary) in EXPERIMENTS.items())
    parser = argparse.ArgumentParser(
        PROGRAM,
        usage="%(prog)s NAME [options]",
        description="Run an experiment. NAME --help lists its options.",
        epilog=f"experiments:\n{listing}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("name", metavar="NAME", choices=EXPERIMENTS, help="one of those below")
    return parser.parse_args(argv[:1] or ["--help"]).name


def main(argv: Sequence[str]) -> int:
    """Run the experiment that ``argv`` names, and return the exit code."""
    name = _choose(argv)
    # This loads torch, which the list of experiments should not wait for.
    from experiments.common.command import launch

    module = importlib.import_module(f"experiments.{EXPERIMENTS[name][0]}")
    flags = getattr(module, "add_arguments", None)
    return launch(name, module.run, flags, argv[1:], f"{PROGRAM} {name}")


if __name__ == "__main__":
    try:
        sys.exit(main(sys.argv[1:]))
    except ModuleNotFoundError as missing:
        extra = "benchmarks" if sys.argv[1].startswith("benchmark") else "experiments"
        sys.exit(f"error: {missing}; run pip install -e '.[{extra}]'")
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        sys.exit(130)
