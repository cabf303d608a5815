"""Flags for what the paper leaves open, to try the readings that ``PAPER`` has not taken."""

import argparse
from typing import Any


def add_readings(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--printed", action="store_true", help="Step 5 as printed: recheck=False")
    parser.add_argument("--no-pivoting", action="store_true", help="pivoting=False")


def reading(args: argparse.Namespace) -> dict[str, Any]:
    return {"recheck": not args.printed, "pivoting": not args.no_pivoting}


def reading_note(args: argparse.Namespace) -> str:
    return f"Reading: {', '.join(f'{name}={value}' for name, value in reading(args).items())}."
