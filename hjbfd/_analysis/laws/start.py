"""The ``start`` argument: points of the state space, with a weight each."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from hjbfd._engine.task import Task
from hjbfd._errors import ModelError, suggestion
from hjbfd._improvement.mesh import Mesh
from hjbfd.operators._grids import cell_widths
from hjbfd.operators._interpolation import corners, position_of
from hjbfd.operators._types import Array

#: A point this close to an edge or to a regime's value, as a share of the range, is on it.
_CLOSE = 1e-9


class Start(NamedTuple):
    points: Array  # [state in the working order, point]; a regime is given by its index
    weights: Array | None  # they sum to one; None for points that were listed
    t: float

    def masses(self, mesh: Mesh) -> Array:
        """Return the weights spread over the surrounding nodes, which keeps the mean."""
        count = self.points.shape[1]
        weights = np.full(count, 1 / count) if self.weights is None else self.weights
        positions = [
            x if name in mesh.parsed.regimes else position_of(mesh.axes[name], x)
            for name, x in zip(mesh.order, self.points, strict=True)
        ]
        shares = corners(mesh.shape, positions)
        return np.sum([np.bincount(node, weights * w, mesh.size) for node, w in shares], axis=0)


def read_start(task: Task, start: Any) -> Start:
    if isinstance(start, xr.Dataset) and "mass" in start:
        start = start["mass"]
    if isinstance(start, Mapping) and not isinstance(start, xr.Dataset):
        return Start(_listed(task.mesh, start), None, _time(task, start.get("t", 0.0)))
    axes, masses = _masses(task.mesh, start)
    if not (np.isfinite(masses).all() and masses.min() >= 0 and masses.sum() > 0):
        raise ModelError("start: masses must be finite, 0 or more, and not all zero")
    held = np.nonzero(masses)
    points = {name: x[index] for (name, x), index in zip(axes.items(), held, strict=True)}
    return Start(_listed(task.mesh, points), masses[held] / masses.sum(), 0.0)


def check_names(taken: Iterable[str], results: Iterable[str]) -> None:
    """Raise if a name of the model's is also that of a result, which would hide it."""
    for name in sorted(set(taken) & set(results)):
        raise ModelError(f"{name!r} is the name of a result here; rename it in the model")


def checked_times(times: Any, first: float, last: float) -> Array:
    """Return the ``times`` argument, sorted."""
    wanted = np.unique(_numbers("times", times))
    slack = _CLOSE * min(last, wanted[-1])
    if wanted[0] < first - slack or wanted[-1] > last + slack:
        raise ModelError(f"times: they must lie between {first:.6g} and {last:.6g}")
    return np.unique(np.clip(wanted, first, last))


def _numbers(label: str, given: Any) -> Array:
    try:
        x = np.atleast_1d(np.asarray(given, dtype=float))
    except (TypeError, ValueError):
        x = np.zeros(0)
    if x.ndim != 1 or not x.size or not np.isfinite(x).all():
        raise ModelError(f"{label}: expected a finite number or a list of them, not {given!r}")
    return x


def _time(task: Task, given: Any) -> float:
    t, last = _numbers("start.t", given), 0.0 if task.times is None else task.times[-1]
    if t.size != 1 or not 0 <= t[0] <= last:
        allowed = f"one time from 0 to {last:.6g}" if last else "0, as the model has no horizon"
        raise ModelError(f"start.t: expected {allowed}")
    return float(t[0])


def _listed(mesh: Mesh, start: Mapping[str, Any]) -> Array:
    for name in start:
        if name != "t" and name not in mesh.axes:
            raise ModelError(f"start: unknown state {name!r}{suggestion(name, mesh.axes)}")
    if missing := [name for name in mesh.axes if name not in start]:
        raise ModelError(f"start: give a value for every state; missing: {', '.join(missing)}")
    columns = [_on_axis(mesh, name, _numbers(f"start.{name}", start[name])) for name in mesh.order]
    if len({x.size for x in columns} - {1}) > 1:
        raise ModelError("start: the lists of values must all have the same length")
    return np.array(np.broadcast_arrays(*columns))


def _on_axis(mesh: Mesh, name: str, x: Array) -> Array:
    axis = mesh.axes[name]
    if name in mesh.parsed.regimes:
        index = np.abs(x[:, None] - axis).argmin(axis=1)
        placed, nearest = index.astype(float), axis[index]
        allowed = "one of its values, " + ", ".join(f"{value:.6g}" for value in axis)
    else:
        placed = nearest = np.clip(x, axis[0], axis[-1])
        allowed = f"in its range, {axis[0]:.6g} to {axis[-1]:.6g}"
    if (off := np.abs(x - nearest) > _CLOSE * np.ptp(axis)).any():
        raise ModelError(f"start.{name}: {x[off][0]:.6g} is not {allowed}")
    return placed


def _masses(mesh: Mesh, start: Any) -> tuple[dict[str, Array], Array]:
    if isinstance(start, xr.DataArray):
        return _labelled(mesh, start.isel(t=-1) if "t" in start.dims else start)
    shape = tuple(x.size for x in mesh.axes.values())
    try:
        masses = np.asarray(start, dtype=float)
    except (TypeError, ValueError):
        masses = np.zeros(0)
    if masses.shape != shape:
        example = ", ".join(f"{name!r}: {x[x.size // 2]:.3g}" for name, x in mesh.axes.items())
        raise ModelError(
            f"start: expected a point such as {{{example}}}, an earlier distribution, "
            f"or masses of shape {shape}"
        )
    return mesh.axes, masses


def _labelled(mesh: Mesh, start: xr.DataArray) -> tuple[dict[str, Array], Array]:
    if set(start.dims) != set(mesh.axes):
        raise ModelError(f"start: it must be over the model's states, {', '.join(mesh.axes)}")
    start = start.transpose(*mesh.axes)
    if any(name not in start.coords for name in mesh.axes):
        return _masses(mesh, start.to_numpy())
    if start.name == "density":
        for name in mesh.parsed.continuous:
            start = start * xr.DataArray(cell_widths(start[name]), dims=name)
    return {name: start[name].to_numpy() for name in mesh.axes}, np.asarray(start, dtype=float)
