"""Runs a script from the command line."""

import argparse
import io
import shlex
import sys
from collections.abc import Callable, Sequence

from experiments.common.arguments import common_parser
from experiments.common.report import OutputError, Report
from experiments.data import DataError


def launch(
    name: str,
    run: Callable[[argparse.Namespace, Report], None],
    add_arguments: Callable[[argparse.ArgumentParser], None] | None = None,
    argv: Sequence[str] | None = None,
    program: str | None = None,
) -> int:
    """Call ``run`` with the flags and with a report whose files begin with ``name``.

    If the module of ``run`` has a string of flags named ``SHORT``, then ``--short`` stands for
    them. Returns the exit code.
    """
    # On Windows a pipe or a file is in a code page such as cp1252, which has no Greek letters.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    summary = (run.__globals__.get("__doc__") or "").partition("\n\n")[0]
    parser = common_parser(program, summary)
    if add_arguments is not None:
        add_arguments(parser)
    args = _parse(parser, sys.argv[1:] if argv is None else argv, run.__globals__.get("SHORT"))
    try:
        run(args, Report(args.out, name, args.quick, args.short))
    except (DataError, OutputError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return 130
    return 0


def _parse(
    parser: argparse.ArgumentParser, argv: Sequence[str], short: str | None
) -> argparse.Namespace:
    """Parse ``argv``. ``--short`` puts the flags ``short`` first, so that the user's own win."""
    parser.set_defaults(short=False)
    if short is not None:
        text = f"real figures for a part, in a few minutes: the same as {short}"
        parser.add_argument("--short", action="store_true", help=text)
    args = parser.parse_args(argv)
    if short is None or not args.short:
        return args
    if args.quick:
        parser.error("--quick only checks that the benchmark runs, and --short measures: give one")
    return parser.parse_args([*shlex.split(short), *argv])
