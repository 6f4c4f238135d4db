"""One model solved on finer and finer grids, within a budget."""

import time
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from hjbfd._analysis.probes import Probes
from hjbfd._analysis.readings import Reader, Reading
from hjbfd._analysis.refinement import Refinement
from hjbfd._analysis.richardson import Estimate, extrapolate
from hjbfd._formulas.expression import ZERO
from hjbfd._formulas.values import value_of
from hjbfd._results.grid import memory_needed
from hjbfd._results.solve import solve
from hjbfd._spec.model import Model
from hjbfd.operators._grids import along
from hjbfd.operators._types import Array


class Clock:
    """Seconds of work: neither waiting for a busy processor nor a second thread adds to them."""

    def __init__(self) -> None:
        self._start = time.perf_counter(), time.process_time()

    def __call__(self) -> float:
        return min(time.perf_counter() - self._start[0], time.process_time() - self._start[1])


class Rung(NamedTuple):
    level: int
    readings: dict[str, Reading]
    seconds: float
    smeared: bool
    warnings: list[warnings.WarningMessage]


class Ladder:
    """``options`` go to `solve`, and hold at least ``scheme`` and ``tol``."""

    def __init__(
        self, model: Model, probes: Probes, grids: Refinement, options: Mapping[str, Any]
    ) -> None:
        self.model, self.probes, self.grids, self.options = model, probes, grids, options
        self.rungs: list[Rung] = []

    def solve(self, model: Model, grid: Mapping[str, Array]) -> xr.Dataset:
        return solve(model, grid, times=self.grids.times, progress=False, **self.options)

    def read(self, solution: xr.Dataset) -> dict[str, Reading]:
        return Reader(self.model, solution, self.probes.points).readings()

    def climb(self, level: int) -> None:
        clock = Clock()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            solution = self.solve(self.model, self.grids.grid(level))
        smeared = self.options["scheme"] == "auto" and is_smeared(self.model, solution)
        self.rungs.append(Rung(level, self.read(solution), clock(), smeared, caught))

    def memory(self, level: int) -> int:
        kept = 1 if self.grids.times is None else self.grids.times.size
        return memory_needed(self.model, self.grids.sizes(level), kept)

    def next_seconds(self) -> float:
        """Return a guess at the next solve's time. Searching an impulse adds a dimension."""
        most = 2.0 ** (self.grids.dimensions + bool(self.model.impulses)) * 1.3
        before, last = (rung.seconds for rung in self.rungs[-2:])
        # The first solves pay for compiling, which hides how the cost grows.
        return last * float(np.clip(1.5 * last / max(before, 1e-9), 2**self.grids.dimensions, most))

    @property
    def smeared(self) -> bool:
        return any(rung.smeared for rung in self.rungs[-3:])

    def answers(self, name: str) -> Array:
        return np.array([rung.readings[name].value for rung in self.rungs])

    def noise(self, name: str) -> Array:
        """Return what the iteration's tolerance leaves. A control, made of slopes, has more."""
        last = self.rungs[-1].readings[name]
        size = np.abs(last.value) + last.typical
        return self.options["tol"] * size * (1 if name == "value" else 100)

    def estimate(self, name: str) -> Estimate:
        estimate = extrapolate(self.answers(name), self.noise(name), self.smeared)
        return estimate._replace(error=estimate.error + self.rungs[-1].readings[name].doubt)


def is_smeared(model: Model, solution: xr.Dataset) -> bool:
    """Return whether the scheme ``"auto"`` put its own diffusion in place of the model's somewhere.

    The answers then head for those of the model without that noise, at a steady first order, until
    the cells are small enough. The upwind scheme adds to the noise, and has no such false limit.
    """
    dims = list(solution["value"].dims)
    scope = {**model.parameters, **{name: solution[name].to_numpy() for name in model.controls}}
    for k, dim in enumerate(dims):
        scope[str(dim)] = along(solution[dim].to_numpy(), k, len(dims))
    for name, state in model._parsed.continuous.items():
        if state.volatility is ZERO:
            continue
        h = np.diff(solution[name].to_numpy())[:-1], np.diff(solution[name].to_numpy())[1:]
        below, above = (along(np.pad(x, 1), dims.index(name), len(dims)) for x in h)
        drift, variance = solution[f"drift_{name}"].to_numpy(), value_of(state.volatility, scope)
        least, variance = np.maximum(drift * above, -drift * below), np.square(variance)
        if ((variance > 0) & (variance < 0.999 * least)).any():
            return True
    return False
