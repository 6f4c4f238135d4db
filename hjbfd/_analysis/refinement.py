"""Grids whose cells halve from one level to the next."""

import math
from itertools import pairwise
from typing import Any

import numpy as np

from hjbfd._analysis.probes import Probes, extents
from hjbfd._results.grid import Grid, grid_sizes, make_axes
from hjbfd._spec.model import Model
from hjbfd.operators._grids import resampled
from hjbfd.operators._types import Array

#: The first grid's cells per state and in time, by the number of continuous states. Multiples of
#: ten put the round numbers at which payoffs have their kinks on nodes.
_STATIONARY_CELLS = {1: 160, 2: 20, 3: 10, 4: 4}
_HORIZON_CELLS = {0: (0, 40), 1: (40, 20), 2: (20, 10), 3: (5, 5), 4: (3, 4)}


class Refinement:
    """Level 0 is the first grid."""

    def __init__(self, model: Model, grid: Grid | None, probes: Probes) -> None:
        self._model, given = model, grid_sizes(model, grid)
        self._fixed = {name: len(r.values) for name, r in model._parsed.regimes.items()}
        self._cells = _default_cells(model)
        self._free = set(self._cells) - set(grid or {})
        self._cells |= {name: given[name] - 1 for name in grid or {} if name in self._cells}
        shaped = {name: x for name, x in (grid or {}).items() if np.ndim(x) and name in self._cells}
        axes, times = make_axes(model, dict.fromkeys(self._cells, 2) | shaped)
        self._shaped = {name: axes.get(name, times) for name in shaped}
        self.times = np.unique(probes.points["t"]) if times is not None else None

    @property
    def dimensions(self) -> int:
        return len(self._cells)

    def coarsen(self) -> bool:
        """Halve the numbers of cells that were not given, and return whether any could be."""
        fewer = {name: n // 2 for name, n in self._cells.items() if n >= 8 and name in self._free}
        self._cells |= fewer
        return bool(fewer)

    def sizes(self, level: int) -> dict[str, int]:
        sizes = {name: _doubled(n, level) + 1 for name, n in self._cells.items()} | self._fixed
        return sizes | ({} if self.times is None else {"t": self._time_axis(level).size})

    def grid(self, level: int) -> dict[str, Array]:
        sizes = self.sizes(level)
        shaped = {name: resampled(x, sizes[name]) for name, x in self._shaped.items()}
        axes = make_axes(self._model, sizes | shaped)[0]
        grid = {name: axes[name] for name in self._model._parsed.continuous}
        return grid | ({} if self.times is None else {"t": self._time_axis(level)})

    def _time_axis(self, level: int) -> Array:
        """Return times that include the probes', with every step after the first of them halved."""
        assert self.times is not None
        horizon, cells = extents(self._model)["t"][1], self._cells["t"]
        if "t" in self._shaped:
            first = _merged(self._shaped["t"], self.times)
        else:
            first = _evenly_between(np.union1d(self.times, [0, horizon]), cells)
        # Time runs backward, so what comes before the first probe cannot affect the answer.
        before, after = first[first < self.times[0]], first[first >= self.times[0]]
        return np.union1d(before, resampled(after, _doubled(after.size - 1, level) + 1))


def _doubled(cells: int, level: int) -> int:
    return cells * 2**level if level >= 0 else max(cells // 2**-level, 2)


def _merged(points: Array, wanted: Array) -> Array:
    """Return both sets of times, without the points that differ from a wanted one by rounding."""
    apart = np.abs(points[:, None] - wanted).min(axis=1) > 1e-9 * points[-1]
    return np.union1d(points[apart], wanted)


def _evenly_between(knots: Array, cells: int) -> Array:
    """Return points on every knot, with steps small enough for so many to span the rest."""

    def count(a: float, b: float) -> int:
        return max(math.ceil(cells * (b - a) / (knots[-1] - a) - 1e-9), 1)

    return np.unique(
        np.concatenate([np.linspace(a, b, count(a, b) + 1) for a, b in pairwise(knots)])
    )


def _default_cells(model: Model) -> dict[str, int]:
    """Return a small grid, in the proportions of the model's own ``points``."""
    parsed = model._parsed
    count = len(parsed.continuous)
    if parsed.horizon is None:
        cells = dict.fromkeys(parsed.continuous, _STATIONARY_CELLS.get(count, 2))
    else:
        per_state, steps = _HORIZON_CELLS.get(count, (2, 2))
        cells = dict.fromkeys(parsed.continuous, per_state) | {"t": steps}
    if count < 2:
        return cells
    sizes = grid_sizes(model, None)
    logs: dict[str, Any] = {name: math.log2(sizes[name] - 1) for name in parsed.continuous}
    mean = sum(logs.values()) / count
    return cells | {name: _doubled(cells[name], int(x - mean)) for name, x in logs.items()}
