"""The numerical search over controls that have no closed form."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from hjbfd._formulas.values import Evaluator
from hjbfd._improvement.plan import Group, Range, Ridge
from hjbfd._improvement.search import maximise
from hjbfd._kernels.program import Run
from hjbfd._spec.parsed import ParsedControl
from hjbfd.operators._types import Array

Controls = dict[str, Array]
_EVEN = np.linspace(0, 1, 17)
_DECADES = np.geomspace(1e-9, 1, 28)
_NEARBY = (-0.3, -0.1, 0.1, 0.3)
#: The steps tried along a direction of past progress.
_STRIDES = np.array([-64.0, -4, -1, 0, 1, 4, 64, 4096])


def scan_points(control: ParsedControl, lower: Any, upper: Any, base: Any) -> Iterator[Any]:
    """Yield increasing points: evenly spaced between bounds, by ratios toward infinity."""
    if control.min is not None and control.max is not None:
        yield from (np.minimum(lower + s * (upper - lower), upper) for s in _EVEN)
        return
    if control.min is None:
        yield from (base + s * (lower - base) for s in _DECADES[::-1])
    yield base
    if control.max is None:
        yield from (base + s * (upper - base) for s in _DECADES)


class OuterSearch:
    """Keeps a group's controls in the scope, and never makes them worse."""

    def __init__(
        self,
        group: Group,
        controls: Mapping[str, ParsedControl],
        ranges: Mapping[str, Range],
        shape: tuple[int, ...],
    ) -> None:
        self._group, self._controls, self._shape = group, controls, shape
        self._smooth = list(group.seeds)
        self._discrete = [name for name in group.controls if name not in group.seeds]
        self._limits = {n: Evaluator(controls[n].values or ranges[n]) for n in group.controls}
        self._out = list(np.empty((3, *shape)))
        self._run = Run(group.program, self._out[:2])
        self._ridges = [(ridge, Run(ridge.program, self._out)) for ridge in group.ridges]
        self._starts: dict[tuple[int, ...], Controls] = {}

    def __call__(self, scope: dict[str, Any]) -> None:
        self._scope = scope
        self._limit = {name: evaluate(scope) for name, evaluate in self._limits.items()}
        best: Controls = {}
        for choice in itertools.product(*(range(len(self._limit[n])) for n in self._discrete)):
            u = self._clipped(self._starts.get(choice, {}))
            u |= {
                n: self._full(self._limit[n][k])
                for n, k in zip(self._discrete, choice, strict=True)
            }
            self._starts[choice] = u = self._ascend(u)
            best = self._better(best, u) if best else u
        scope.update(best)

    def _full(self, x: Any) -> Array:
        return np.full(self._shape, x, dtype=float)

    def _clipped(self, u: Controls) -> Controls:
        limits = {name: self._limit[name] for name in self._smooth}
        return {n: self._full(np.clip(u.get(n, base), a, b)) for n, (a, b, base) in limits.items()}

    def _score(self, u: Controls, run: Run | None = None) -> Sequence[Array]:
        self._scope.update(u)
        return (run or self._run)(self._scope)

    def _better(self, old: Controls, new: Controls) -> Controls:
        height, violation = (x.copy() for x in self._score(old))
        h, v = self._score(new)
        wins = np.where(v == violation, h > height, v < violation)
        return {name: np.where(wins, new[name], old[name]) for name in old}

    def _ascend(self, u: Controls) -> Controls:
        """Run Powell's method, whose conjugate directions finish a quadratic in a few rounds."""
        if self._smooth:
            u = self._along_control(u, self._smooth[-1])
        directions: list[Controls] = []
        for _ in self._smooth[1:]:
            start = u
            for name in self._smooth:
                u = self._along_control(u, name)
            for direction in directions:
                u = self._along_direction(u, direction)
            directions.append({name: u[name] - start[name] for name in self._smooth})
            u = self._along_direction(u, directions[-1])
        for ridge, run in self._ridges:
            u = self._along_ridge(u, ridge, run)
        return u

    def _along_control(self, u: Controls, name: str, run: Run | None = None) -> Controls:
        self._scope.update(u)
        seeds = [u[name], *map(self._full, self._group.seeds[name].values(self._scope))]
        lower, upper, base = self._limit[name]
        points = [*scan_points(self._controls[name], lower, upper, base)]
        # A kink that points down has a peak on either side, too close together for the scan.
        size = np.maximum(np.abs(u[name]), np.abs(u[name] - base))
        points += [u[name] + s * size for s in _NEARBY]
        points += [x + s * (np.abs(x) + size) for x in seeds[1:] for s in (-1e-6, 0, 1e-6)]
        table = np.sort(np.clip(np.broadcast_arrays(*points), lower, upper), axis=0)
        return u | {name: self._line(lambda x: self._score(u | {name: x}, run), table, seeds)}

    def _along_direction(self, u: Controls, direction: Controls) -> Controls:
        def moved(s: Array) -> Controls:
            return u | self._clipped({name: u[name] + s * d for name, d in direction.items()})

        return moved(self._line(lambda s: self._score(moved(s)), _STRIDES, [self._full(0)]))

    def _along_ridge(self, u: Controls, ridge: Ridge, run: Run) -> Controls:
        new = u
        for name in ridge.others:
            new = self._along_control(new, name, run)
            new[ridge.pivot] = self._score(new, run)[2].copy()
        return self._better(u, new)

    def _line(
        self, score: Callable[[Array], Sequence[Array]], points: Any, seeds: list[Array]
    ) -> Array:
        """Maximise among the points that break the constraints least."""
        least = self._full(np.inf)

        def f(x: Array) -> Array:
            height, violation = score(x)[:2]
            np.minimum(least, violation, out=least)
            return np.where(violation > allowed, -np.inf, height)

        allowed = least.copy()
        while True:
            known = [(x, f(x)) for x in seeds]
            if np.array_equal(allowed, least):
                scan = ((x, f(x)) for x in map(self._full, points))
                best, _ = maximise(f, self._shape, scan, known)
                if np.array_equal(allowed, least):
                    return best
            allowed = least.copy()
