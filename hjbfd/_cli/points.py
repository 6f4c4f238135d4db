"""The points of ``--at``: checked against the model, and looked up in a solution."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from hjbfd._errors import ModelError
from hjbfd._formulas.values import value_of
from hjbfd._spec.model import Model
from hjbfd._spec.names import member
from hjbfd._spec.parsed import ParsedRegime

Point = dict[str, float]
#: A number typed from a summary's six digits is this close to the one that it stands for.
_TYPED = 5e-6


def named_point(model: Model, given: Mapping[str, float]) -> Point:
    """Return the point in the model's order and spelling, with t = 0 by default."""
    timed = {} if model.horizon is None else {"t": 0.0}
    if "t" in given and not timed:
        raise ModelError("--at: the model has no horizon, so its solution does not depend on t")
    names = [*timed, *model.states]
    point = timed | {member("--at", name, names, "state"): x for name, x in given.items()}
    if missing := [name for name in names if name not in point]:
        raise ModelError(f"--at: give a value for {' and '.join(missing)} too")
    return {name: point[name] for name in names}


def inside(model: Model, point: Point) -> Point:
    """Return the point with its regimes exact, or raise if the model does not cover it."""
    return {name: _coordinate(model, name, x) for name, x in point.items()}


def _coordinate(model: Model, name: str, x: float) -> float:
    def number(formula: Any) -> float:
        return float(value_of(formula, model.parameters))

    state = model._parsed.states.get(name)
    if isinstance(state, ParsedRegime):
        values = [number(value) for value in state.values]
        nearest = min(values, key=lambda value: abs(value - x))
        if abs(nearest - x) > _TYPED * abs(x):
            listed = ", ".join(f"{value:.6g}" for value in values)
            raise ModelError(f"--at: {name}={x:.10g} is not one of the regime's values, {listed}")
        return nearest
    low, high = map(number, (state.min, state.max)) if state else (0, number(model._parsed.horizon))
    nearest = min(max(x, low), high)
    if abs(nearest - x) > _TYPED * min(abs(x), high - low):
        raise ModelError(f"--at: {name}={x:.10g} is outside its range, {low:.6g} to {high:.6g}")
    return nearest


def look_up(model: Model, solution: xr.Dataset, point: Point) -> dict[str, Any]:
    """Return each variable at a point. Choices are the nearest node's; the rest is interpolated."""
    cell, weights = {}, np.ones(())
    for name, x in point.items():
        cell[name], shares = _neighbours(solution[name].to_numpy(), x)
        weights = np.multiply.outer(weights, shares)
    continuous = [name for name, control in model.controls.items() if control.values is None]
    found = {}
    for name in map(str, solution.data_vars):
        variable = solution[name]
        if set(variable.dims) == set(point):
            corners = variable.variable.transpose(*point).to_numpy()[np.ix_(*cell.values())]
            smooth = name in ("value", *continuous) or name.startswith("drift_")
            between = (weights * corners).sum() if smooth else np.nan
            found[name] = corners.flat[weights.argmax()] if np.isnan(between) else between
    return found


def _neighbours(nodes: Any, x: float) -> tuple[list[int], list[float]]:
    if (nodes == x).any() or nodes.size == 1:
        return [int(np.abs(nodes - x).argmin())], [1.0]
    k = int(np.clip(np.searchsorted(nodes, x), 1, nodes.size - 1))
    share = (x - nodes[k - 1]) / (nodes[k] - nodes[k - 1])
    return [k - 1, k], [1 - share, share]
