"""The course of a convergence study: which grid to solve next, and when to stop."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from hjbfd._analysis.cut_edges import Cut
from hjbfd._analysis.ladder import Clock, Ladder
from hjbfd._analysis.probes import Probes
from hjbfd._analysis.refinement import Refinement
from hjbfd._analysis.richardson import Estimate
from hjbfd._analysis.widening import Widening, widened
from hjbfd._engine.progress import Progress
from hjbfd._errors import ConvergenceError, ModelError
from hjbfd._spec.model import Model
from hjbfd.operators._types import Array, Mask

#: Four answers give the order twice, which is the least that can show it to be steady.
_FEWEST_RUNGS = 4
#: An erratic value that meets the tolerance gets this many more cheap grids to settle on.
_SECOND_CHANCES = 3
#: Below this share of the tolerance, an error needs no closer look.
_NEGLIGIBLE = 0.1
#: The wider range is still finite, so it shows only most of a truncation's effect.
_DOMAIN_SAFETY = 1.5
#: The share of the time that refining may use before the ranges have been checked.
_REFINING_SHARE = 0.8


class Targets(NamedTuple):
    rtol: float
    atol: float
    seconds: float
    memory: float  # bytes


class Study:
    """A ``scheme`` of None among the options leaves the choice to the study."""

    def __init__(
        self,
        model: Model,
        probes: Probes,
        grids: Refinement,
        options: Mapping[str, Any],
        targets: Targets,
        progress: Progress,
    ) -> None:
        self._may_switch = options["scheme"] is None
        self.ladder = Ladder(
            model, probes, grids, {**options, "scheme": options["scheme"] or "auto"}
        )
        self.targets, self._progress, self._clock = targets, progress, Clock()
        self.widenings: list[Widening] = []
        self.obstacle = ""  # what ended the refinement early, with the remedy

    def run(self, cuts: list[Cut]) -> None:
        self._fit()
        self._start()
        self._refine(self.targets.seconds * (_REFINING_SHARE if cuts else 1))
        self.widenings = [self._widening(cut) for cut in cuts]
        if cuts:
            self._refine(self.targets.seconds)

    def estimate(self, name: str = "value") -> Estimate:
        """Return the limit on the model's own ranges, with the error of the grid alone."""
        return self.ladder.estimate(name)

    def domain_error(self, name: str = "value") -> Any:
        return _DOMAIN_SAFETY * sum(np.abs(widening.moves[name]) for widening in self.widenings)

    def tolerance(self) -> Array:
        """Return the error allowed in the value. One that may be zero has no relative error."""
        value, error = self.estimate()[:2]
        small = 0.01 * self.ladder.rungs[-1].readings["value"].typical
        size = np.where(np.abs(value) <= error, np.maximum(np.abs(value), small), np.abs(value))
        return np.maximum(self.targets.rtol * size, self.targets.atol)

    def domain_decides(self) -> Mask:
        """Return where truncation leaves so little of the tolerance that refining cannot meet it."""
        return self.domain_error() > 0.8 * self.tolerance()

    def unmet(self) -> Mask:
        """Return where a finer grid is needed."""
        others = np.where(self.domain_decides(), 0, self.domain_error())
        return self.estimate().error + others > self.tolerance()

    def erratic(self) -> Mask:
        """Return where the value has no steady order, and still moves enough to matter."""
        estimate = self.estimate()
        return estimate.erratic & (estimate.error > _NEGLIGIBLE * self.tolerance())

    def _fit(self) -> None:
        """Start coarser, if the memory leaves no room for an order to be measured."""
        ladder, memory = self.ladder, self.targets.memory
        while ladder.memory(_FEWEST_RUNGS - 1) > memory and ladder.grids.coarsen():
            pass
        if ladder.memory(1) > memory:
            raise ModelError(
                f"converge: even the first two grids need about {ladder.memory(1) / 1e9:.3g} GB of "
                f"memory, and the limit is {memory / 1e9:.3g} GB; start from a smaller grid, or "
                "raise max_memory_gb or HJBFD_MEMORY_GB"
            )

    def _start(self, level: int = 0) -> None:
        """Solve on two grids in a row, passing over any that is too coarse to be solved."""
        try:
            self.ladder.rungs.clear()
            self._climb(level)
            self._climb(level + 1)
        except (ModelError, ConvergenceError):
            spent = self._clock() > _NEGLIGIBLE * self.targets.seconds
            if level == 2 or spent or self.ladder.memory(level + 2) > self.targets.memory:
                raise
        else:
            return
        self._start(level + 1)

    def _climb(self, level: int) -> None:
        self.ladder.climb(level)
        sizes = self.ladder.grids.sizes(level)
        self._progress.advance(" x ".join(map(str, sizes.values())))

    def _refine(self, seconds: float) -> None:
        chances = _SECOND_CHANCES
        while True:
            if self._should_switch():
                self._switch()
            if len(self.ladder.rungs) >= _FEWEST_RUNGS and not self.unmet().any():
                cheap = self.ladder.next_seconds() < _NEGLIGIBLE * self.targets.seconds
                if not (self.erratic().any() and chances and cheap):
                    return
                chances -= 1
            self.obstacle = self._obstacle(seconds) or self._try_finer()
            if self.obstacle:
                return

    def _obstacle(self, seconds: float) -> str:
        if self.ladder.memory(self.ladder.rungs[-1].level + 1) > self.targets.memory:
            limit = f"{self.targets.memory / 1e9:.3g} GB"
            return f"a finer grid would pass the memory budget of {limit}; raise max_memory_gb"
        if self._clock() + self.ladder.next_seconds() > seconds:
            limit = f"{self.targets.seconds:g} s"
            return f"a finer grid would pass the time budget of {limit}; raise max_seconds"
        return ""

    def _try_finer(self) -> str:
        try:
            self._climb(self.ladder.rungs[-1].level + 1)
        except ConvergenceError as error:
            if isinstance(error, ModelError):
                raise
            return f"a finer grid could not be solved ({error})"
        return ""

    def _should_switch(self) -> bool:
        """Return whether smearing holds the value to first order, which upwinding gives cleanly."""
        if not (self._may_switch and self.ladder.rungs[-1].smeared):
            return False
        first_order = (self.estimate().order < 1.5) & self.unmet()
        return bool(first_order.any()) and 2 * self._clock() < self.targets.seconds

    def _switch(self) -> None:
        old, self._may_switch = self.ladder, False
        self.ladder = Ladder(old.model, old.probes, old.grids, {**old.options, "scheme": "upwind"})
        for rung in old.rungs[-_FEWEST_RUNGS:]:
            self._climb(rung.level)

    def _widening(self, cut: Cut) -> Widening:
        """Widen on a coarse grid, and again on a finer one if that shows any effect."""
        rungs = self.ladder.rungs
        coarse = min(max(len(rungs) - 3, 0), 2)
        found = widened(self.ladder, rungs[coarse], cut)
        if (np.abs(found.moves["value"]) <= _NEGLIGIBLE * self.tolerance()).all():
            return found
        allowed = (self.targets.seconds - self._clock()) / 2
        for rung in reversed(rungs[coarse + 1 :]):
            fits = 1.6 * self.ladder.memory(rung.level) <= self.targets.memory
            if fits and 2 * rung.seconds <= allowed:
                return widened(self.ladder, rung, cut)
        return found
