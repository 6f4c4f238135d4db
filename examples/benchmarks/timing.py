"""Timing, and the rows that the benchmarks report."""

import statistics
import time
from collections.abc import Callable
from typing import Any, NamedTuple


class Row(NamedTuple):
    problem: str
    seconds: float
    other: str  # what it is compared with
    other_seconds: float
    check: str
    holds: bool  # whether the results agree, or are as accurate as asked
    ratio: str = ""  # if it is not the other's time over ours


def timed(run: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """Return the median wall time and the result. If repeated, a first run warms up."""
    seconds = []
    for _ in range(repeats + (repeats > 1)):
        start = time.perf_counter()
        result = run()
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds[-repeats:]), result
