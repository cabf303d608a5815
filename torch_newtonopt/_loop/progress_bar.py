"""The progress bar of a single run."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm.auto import tqdm

from .._result import Result
from .method import Method


@contextmanager
def progress_bar(method: Method, shown: bool) -> Iterator[Callable[[Result], None] | None]:
    """Give a function to call with each iteration's result, or None if no bar is shown."""
    if not shown:
        yield None
        return
    with tqdm(total=method.limits.max_iter, desc=method.name) as bar:

        def advance(result: Result) -> None:
            names = ("loss", "validation", "grad_norm", "damping")
            values = {name: getattr(result, name) for name in names}
            known = {name: value for name, value in values.items() if not math.isnan(value)}
            bar.set_postfix(known, refresh=False)
            bar.update()

        yield advance
