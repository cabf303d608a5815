"""The progress bar of a single run."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm.auto import tqdm

from .._objectives.point import Point
from .method import Method


@contextmanager
def progress_bar(method: Method, shown: bool) -> Iterator[Callable[[Point], None] | None]:
    """Give a function to call with each new point, or None if no bar is shown."""
    if not shown:
        yield None
        return
    with tqdm(total=method.limits.max_iter, desc=method.name) as bar:

        def advance(point: Point) -> None:
            loss = -point.loss if method.maximize else point.loss
            bar.set_postfix(loss=loss, grad_norm=point.grad_norm, refresh=False)
            bar.update()

        yield advance
