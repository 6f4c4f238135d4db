"""Where a deterministic model with one state comes to rest."""

import numpy as np
import xarray as xr

import hjbfd as hj

#: A drift below this share of the largest is rounding error.
_ROUNDING = 1e-10


def steady_states(solution: xr.Dataset) -> xr.Dataset:
    """Return the stable steady states of a stationary solution with one state.

    They are the points at which the optimal drift vanishes and from which it does not lead away.
    Each is accurate to about one grid cell. With noise the state only moves around such a point.

    Parameters
    ----------
    solution
        Of a model such as ``growth``, ``saving`` or ``investment``.

    Returns
    -------
    xarray.Dataset
        The state, the value and the controls along ``steady_state``, in increasing order of the
        state. ``at_edge`` marks an end of the range, which is a true steady state only if that
        end is a constraint of the problem, as a borrowing limit is. Where the state rests on
        a whole interval, its middle is given and ``rest_width`` is its length.

    Examples
    --------
    >>> import hjbfd as hj
    >>> rest = hj.models.steady_states(hj.solve(hj.load("growth")))
    >>> round(rest.k.item(), 2), round(rest.c.item(), 2)
    (4.8, 1.36)
    """
    name = _only_state(solution)
    fields = {n: y.to_numpy() for n, y in solution.data_vars.items() if y.dims}
    x, drift = solution[name].to_numpy(), fields.pop(f"drift_{name}")
    for action in [n for n, y in fields.items() if y.dtype == bool]:
        drift = np.where(fields.pop(action), np.nan, drift)  # stopped or moved, so not at rest
    low, high = _resting_places(x, drift)
    points = (low + high) / 2
    columns = {n: np.interp(points, x, y) for n, y in fields.items()}
    marks = {"rest_width": high - low, "at_edge": (low == x[0]) | (high == x[-1])}
    found = {name: points, **columns, **marks}
    return xr.Dataset({n: ("steady_state", y) for n, y in found.items()})


def _only_state(solution: xr.Dataset) -> str:
    dims = [str(dim) for dim in solution.dims] if isinstance(solution, xr.Dataset) else []
    if len(dims) != 1 or f"drift_{dims[0]}" not in solution or "t" in solution.coords:
        raise hj.ModelError(
            "solution: steady_states needs the solution of a model with one continuous state and "
            "no horizon; select one point of any other dimension"
        )
    if solution["value"].isnull().any():
        raise hj.ModelError("solution: its value is NaN; is it a failed point of a sweep?")
    return dims[0]


def _resting_places(x: np.ndarray, drift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the ends of each interval, usually one point, on which the state stays."""
    noise = _ROUNDING * np.nanmax(np.abs(drift), initial=0)
    drift = np.where(np.abs(drift) <= noise, 0, drift)
    drift[0], drift[-1] = np.maximum(drift[0], 0), np.minimum(drift[-1], 0)  # edges hold the state
    first, after = np.flatnonzero(np.diff(drift == 0, prepend=False, append=False)).reshape(-1, 2).T
    beside = np.pad(drift, 1)
    stable = ~(beside[first] < 0) & ~(beside[after + 1] > 0)
    k = np.flatnonzero((drift[:-1] > 0) & (drift[1:] < 0))
    between = x[k] + (x[k + 1] - x[k]) * drift[k] / (drift[k] - drift[k + 1])
    return np.union1d(x[first[stable]], between), np.union1d(x[after[stable] - 1], between)
