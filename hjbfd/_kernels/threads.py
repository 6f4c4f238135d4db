"""Work shared among the cores. Each part is independent, so no result depends on their number."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

#: Operations that a thread must get to repay waking it and moving the data to its core.
_GRAIN = 20_000_000


@functools.cache
def thread_count() -> int:
    """Return the number of usable cores, or fewer if the environment says so."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    for variable in ("HJBFD_NUM_THREADS", "NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        if os.environ.get(variable, "").isdecimal():
            return max(1, int(os.environ[variable]))
    return min(cores or 1, 8)


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Return this process's pool; the threads of a parent do not survive a fork."""
    return ThreadPoolExecutor(thread_count() - 1, thread_name_prefix="hjbfd")


def in_parts(work: Callable[[int, int], Any], count: int, operations: int) -> None:
    """Call ``work(first, last)`` on ranges that cover ``range(count)``."""
    parts = min(thread_count(), count, operations // _GRAIN)
    if parts < 2:
        work(0, count)
        return
    cuts = [count * k // parts for k in range(parts + 1)]
    others = [_pool(os.getpid()).submit(work, *cuts[k : k + 2]) for k in range(1, parts)]
    try:
        work(*cuts[:2])
    finally:
        for other in others:
            other.result()
