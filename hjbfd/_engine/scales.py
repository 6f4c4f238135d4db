"""The model's own units of time and of control, so that nothing depends on the user's."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hjbfd._formulas.expression import Expr, substitute, symbol
from hjbfd._formulas.values import Evaluator
from hjbfd._improvement.problem import Problem
from hjbfd.operators._types import Array

#: An unbounded control may first go this many times the size at which it starts to dominate.
_HEADROOM = 100.0
_SIZES = np.append(0, np.geomspace(1e-30, 1e30, 121))[:, None]
#: Places spread over the grid, as fractions of each axis: a Kronecker sequence.
_PLACES = (0.5 + np.arange(9) * np.sqrt([2, 3, 5, 7, 11, 13])[:, None]) % 1


def natural_scales(
    problem: Problem,
    parameters: Mapping[str, float],
    axes: Mapping[str, Array],
    times: Array | None,
) -> tuple[float, dict[str, float]]:
    """Return a typical rate, and how far each unbounded control may go to begin with."""
    scope: dict[str, Any] = {**parameters, "t": 0.0}
    for k, (name, x) in enumerate(axes.items()):
        scope[name] = x[(_PLACES[k % len(_PLACES)] * x.size).astype(int)]
    scope |= dict.fromkeys(problem.parsed.controls, 0.0)
    lengths = [axes[name][-1] - axes[name][0] for name in problem.parsed.continuous]
    units = np.array([*lengths, *np.square(lengths)])
    with np.errstate(all="ignore"):
        at_rest = _rates(problem, scope, units)[:, 0]
        pace = 1 / times[-1] if times is not None else _pace(np.abs(at_rest))
        fastest = pace if times is None else pace * (times.size - 1)
        reach = {
            name: _HEADROOM * _dominant_size(problem, scope, units, name, fastest)
            for name in problem.unbounded
        }
    return float(pace), reach


def _rates(problem: Problem, scope: Mapping[str, Any], units: Array) -> Array:
    """Return [rate, size of a control, place]: drifts and variances per range, then the others."""
    cache = problem.parsed.cache
    if "rates" not in cache:
        cache["rates"] = Evaluator(_rate_formulas(problem))
    values = cache["rates"](scope)
    rates = np.empty(
        (
            len(values),
            max(np.size(scope[name]) for name in [*problem.parsed.controls, "t"]),
            _PLACES.shape[1],
        )
    )
    for k, value in enumerate(values):
        rates[k] = value / units[k] if k < units.size else value
    return rates


def _rate_formulas(problem: Problem) -> list[Expr]:
    """Return the rates, each control standing for its distance from a place that it may take."""
    parsed = problem.parsed
    formulas = [state.drift for state in parsed.continuous.values()]
    formulas += [state.volatility * state.volatility for state in parsed.continuous.values()]
    formulas += [rate for regime in parsed.regimes.values() for row in regime.rates for rate in row]
    formulas += [*(event.rate for event in parsed.events.values()), parsed.discount]
    controls = {}
    for name, c in parsed.controls.items():
        if c.min is None and c.max is not None:
            controls[name] = c.max - symbol(name)
        else:
            controls[name] = (c.values[0] if c.values else c.min or 0) + symbol(name)
    return [substitute(formula, controls) for formula in formulas]


def _middle(x: Array) -> float:
    finite = np.sort(x[x < np.inf])
    return float(finite[finite.size // 2]) if finite.size else 0.0


def _pace(rates: Array) -> float:
    return _middle(rates[-1]) or _middle(rates.sum(axis=0)) or 1.0


def _dominant_size(
    problem: Problem, scope: dict[str, Any], units: Array, name: str, fastest: float
) -> float:
    """Return the least size at which a control changes some rate by more than that rate was."""
    rates = _rates(problem, scope | {name: _SIZES}, units)
    dominant = (np.abs(rates - rates[:, :1]) > np.abs(rates[:, :1]) + fastest).any(axis=0)
    enough = np.flatnonzero(dominant.mean(axis=1) > 0.5)
    if not enough.size:  # it acts through other controls, or on the payoffs alone
        enough = np.flatnonzero(dominant.any(axis=1))
    return float(_SIZES[enough[0], 0]) if enough.size else 1.0
