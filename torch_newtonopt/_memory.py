"""How much memory the process may still take, and what running out of it looks like."""

import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import torch

_SIGNS = ("can't allocate memory", "not enough memory", "bad_alloc", "out of memory")
_ALWAYS_FITS = 1 << 24  # bytes, for which asking would take longer than taking them
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_VIRTUAL, _DATA = 0, 5  # fields of /proc/self/statm


def is_out_of_memory(error: BaseException) -> bool:
    """Return whether an allocation has failed. On a CPU, torch raises a plain ``RuntimeError``."""
    if isinstance(error, MemoryError | torch.OutOfMemoryError):
        return True
    return isinstance(error, RuntimeError) and any(sign in str(error) for sign in _SIGNS)


def shortage(need: float) -> str | None:
    """Return None if the host can give ``need`` more bytes, or a clause that names the limit."""
    if need > _ALWAYS_FITS:
        room, limit = min(_limits(), default=(1 << 40, "memory"))
        if need > room:
            return f"{need / 1e9:,.3g} GB, and {limit} leaves {max(room, 0) / 1e9:,.3g} GB"
    return None


def _limits() -> Iterator[tuple[int, str]]:
    """Yield the bytes that each limit on the process's memory allows, with the limit's name."""
    if sys.platform == "win32":
        import psutil

        yield psutil.virtual_memory().total, "the machine's memory"
        return
    import resource

    yield os.sysconf("SC_PHYS_PAGES") * resource.getpagesize(), "the machine's memory"
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            yield int(Path(path).read_text()), "the container's limit on memory"
    ulimits = {"v": (resource.RLIMIT_AS, _VIRTUAL), "d": (resource.RLIMIT_DATA, _DATA)}
    for flag, (kind, field) in ulimits.items():
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            with suppress(OSError):
                pages = Path("/proc/self/statm").read_text().split()[field]
                limit -= int(pages) * resource.getpagesize()
            yield limit, f"the process's limit on memory (ulimit -{flag})"
