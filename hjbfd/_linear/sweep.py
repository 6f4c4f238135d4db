"""One ordered sweep of line solves, which is exact if at most one axis carries two-way traffic."""

import functools
from typing import Any

import numpy as np

from hjbfd._linear.system import Stalled, System
from hjbfd.operators._jit import Kernel
from hjbfd.operators._stencil import Stencil
from hjbfd.operators._types import Array, Indices

#: Lines are factored in groups, so that the divisions of one hide the latency of another's.
_GROUP = 8


def sweep_plan(stencil: Stencil) -> tuple[int, tuple[int, ...]] | None:
    """Return the axis of the lines, and the side that each axis draws on; None if there is none."""
    if stencil.jumps.rate.size or stencil.mixing.rate.size:
        return None
    used = _directions(stencil.rates)
    two_way = [k for k, (down, up) in enumerate(used) if down and up]
    if len(two_way) > 1:
        return None
    return two_way[0] if two_way else len(used) - 1, tuple(int(up) for _, up in used)


def sweep(system: System, b: Array, plan: tuple[int, tuple[int, ...]]) -> Array:
    stencil, (line, sides) = system.stencil, plan
    starts = _line_starts(stencil.shape, stencil.dims, line, sides)
    x, n = np.zeros(b.size), stencil.shape[stencil.dims[line]]
    if not _sweep(stencil.rates, system.kill, b, x, starts, stencil.strides, sides, line, n):
        raise Stalled("a pivot vanished")
    return x


@functools.lru_cache(maxsize=16)
def _line_starts(
    shape: tuple[int, ...], dims: tuple[int, ...], line: int, sides: tuple[int, ...]
) -> Indices:
    """Return the first node of each line, every line after those that it draws on."""
    index = [slice(None)] * len(shape)
    for dim, side in zip(dims, sides, strict=True):
        index[dim] = slice(None, None, -1 if side else 1)
    index[dims[line]] = slice(0, 1)
    return np.arange(np.prod(shape)).reshape(shape)[tuple(index)].flatten()


@Kernel
def _directions(rates: Array) -> Any:
    used = np.zeros(rates.shape[:2], np.bool_)
    for k in range(rates.shape[0]):
        for side in range(2):
            for start in range(0, rates.shape[2], 512):
                block, count = rates[k, side, start : start + 512], 0
                for i in range(block.size):
                    count += block[i] != 0
                if count:
                    used[k, side] = True
                    break
    return used


@Kernel
def _sweep(
    rates: Array,
    kill: Array,
    b: Array,
    x: Array,
    starts: Indices,
    strides: Any,
    sides: Any,
    line: int,
    n: int,
) -> bool:
    down, up, step, last = rates[line, 0], rates[line, 1], strides[line], b.size - 1
    inverse, slack, y = np.empty((_GROUP, n)), np.empty(_GROUP), np.empty(n)
    for first in range(0, starts.size, _GROUP):
        count = min(_GROUP, starts.size - first)
        slack[:] = 0.0
        for j in range(n):
            for g in range(count):
                i = np.uint64(starts[first + g] + j * step)
                # The pivot is built from what leaks out of the line, so nothing cancels.
                leak = kill[i] + down[i] * slack[g]
                for k in range(len(strides)):
                    if k != line:
                        leak += rates[k, np.uint64(sides[k]), i]
                inverse[g, j] = 1 / (leak + up[i])
                slack[g] = leak * inverse[g, j]
        for g in range(count):
            start, carried = starts[first + g], 0.0
            for j in range(n):
                at = start + j * step
                i = np.uint64(at)
                total = b[i]
                for k in range(len(strides)):
                    if k != line:
                        source = min(at + strides[k], last) if sides[k] else max(at - strides[k], 0)
                        total += rates[k, np.uint64(sides[k]), i] * x[np.uint64(source)]
                y[j] = carried = total * inverse[g, j] + down[i] * inverse[g, j] * carried
            carried = 0.0
            for j in range(n - 1, -1, -1):
                i = np.uint64(start + j * step)
                x[i] = carried = y[np.uint64(j)] + up[i] * inverse[g, np.uint64(j)] * carried
            if not abs(carried) < np.inf:
                return False
    return True
