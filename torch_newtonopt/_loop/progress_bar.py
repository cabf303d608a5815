"""The progress bar of a single run."""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

from tqdm.auto import tqdm

from .._result import Result
from .method import Method

Advance = Callable[[Result], None]


def progress_bar(method: Method, shown: bool) -> AbstractContextManager[Advance | None]:
    """Give a function to call with each iteration's result, or None if no bar is shown."""
    return bar_of_iterations(method.name, method.limits.max_iter, shown, one_by_one=True)


@contextmanager
def bar_of_iterations(
    name: str, total: int, shown: bool, one_by_one: bool = False
) -> Iterator[Advance | None]:
    """Give a function that moves the bar to a result's ``n_iter``, or else on by one."""
    if not shown:
        yield None
        return
    with tqdm(total=total, desc=name) as bar:

        def advance(result: Result) -> None:
            # A narrow terminal cuts off the end of the line, so what matters most comes first.
            names = ["loss", "violation"] if result.multipliers else ["loss"]
            names += ["validation", "grad_norm", "damping"]
            values = {field: getattr(result, field) for field in names}
            known = {field: value for field, value in values.items() if not math.isnan(value)}
            bar.set_postfix(known, refresh=False)
            bar.update(1 if one_by_one else result.n_iter - bar.n)

        yield advance
