"""Which models and arguments the maximum principle takes."""

import math
from collections.abc import Mapping
from numbers import Integral, Real

from hjbfd._errors import ModelError, suggestion
from hjbfd._formulas.expression import ZERO
from hjbfd._spec.parsed import Parsed


def check_model(parsed: Parsed) -> None:
    """Refuse a model that has no single optimal path. Its parameters are already numbers."""
    noise = [
        f"state {n!r} has a volatility"
        for n, s in parsed.continuous.items()
        if s.volatility is not ZERO
    ]
    noise += [f"state {name!r} is a regime" for name in parsed.regimes]
    noise += [
        f"event {n!r} jumps at random"
        for n, e in parsed.events.items()
        if e.jump is not None and e.rate is not ZERO
    ]
    if noise:
        raise ModelError(
            f"optimal_path needs a deterministic model, but this one is stochastic: {noise[0]}. "
            "Use solve and simulate"
        )
    if parsed.horizon is None:
        raise ModelError(
            "optimal_path needs a horizon. Give one with model.replace(horizon=...), "
            "or use solve for the stationary problem"
        )
    if parsed.stopping is not None:
        raise ModelError("optimal_path does not handle stopping. Use solve")
    if parsed.singular:
        raise ModelError(
            f"optimal_path does not handle the singular control {next(iter(parsed.singular))!r}. "
            "Use solve, or declare it as an impulse or a bounded control"
        )


def checked_start(parsed: Parsed, start: Mapping[str, float]) -> list[float]:
    """Return the start in the order of the states."""
    states = parsed.continuous
    if not isinstance(start, Mapping):
        raise ModelError(f"start must map each state ({', '.join(states)}) to a number")
    for name in start:
        if name not in states:
            raise ModelError(f"start names the unknown state {name!r}{suggestion(name, states)}")
    return [_coordinate(name, start, s.min.data, s.max.data) for name, s in states.items()]


def _coordinate(name: str, start: Mapping[str, float], low: float, high: float) -> float:
    if name not in start:
        raise ModelError(f"start lacks the state {name!r}")
    x = start[name]
    number = isinstance(x, Real) or getattr(x, "shape", None) == () and not isinstance(x, str)
    if not number or not math.isfinite(x):
        raise ModelError(f"start[{name!r}] must be a finite number, not {x!r}")
    rounding = 1e-12 * (high - low)
    if not low - rounding <= x <= high + rounding:
        raise ModelError(f"start has {name}={float(x):g}, outside its range [{low:g}, {high:g}]")
    return min(max(float(x), low), high)


def check_count(parsed: Parsed, impulses: int | None) -> None:
    """Refuse a number of impulses that no path can have."""
    if impulses is None:
        return
    if isinstance(impulses, bool) or not isinstance(impulses, Integral) or impulses < 0:
        raise ModelError(f"impulses must be None or a whole number from 0 up, not {impulses!r}")
    if impulses and not parsed.impulses:
        raise ModelError(f"impulses={impulses} was asked for, but the model declares no impulse")
