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
        end is a constraint of the problem, as a borrowing limit is.

    Examples
    --------
    >>> import hjbfd as hj
    >>> rest = hj.models.steady_states(hj.solve(hj.load("growth")))
    >>> round(rest.k.item(), 2), round(rest.c.item(), 2)
    (4.8, 1.36)
    """
    name = _only_state(solution)
    actions = [n for n, variable in solution.data_vars.items() if variable.dtype == bool]
    drift = solution[f"drift_{name}"].to_numpy().copy()
    for action in actions:  # the state does not wait where it is stopped or moved
        drift[solution[action].to_numpy()] = np.nan
    x = solution[name].to_numpy()
    points = _attracting_zeros(x, drift)
    numbers = solution.drop_vars([*actions, f"drift_{name}"])
    columns = {name: points} | {n: np.interp(points, x, y) for n, y in numbers.data_vars.items()}
    columns["at_edge"] = np.isin(points, x[[0, -1]])
    return xr.Dataset({n: ("steady_state", y) for n, y in columns.items()})


def _only_state(solution: xr.Dataset) -> str:
    dims = [str(dim) for dim in solution.dims] if isinstance(solution, xr.Dataset) else []
    if len(dims) != 1 or f"drift_{dims[0]}" not in solution or "t" in solution.coords:
        raise hj.ModelError(
            "solution: steady_states needs the solution of a model with one continuous state and "
            "no horizon; select one point of any other dimension"
        )
    return dims[0]


def _attracting_zeros(x: np.ndarray, drift: np.ndarray) -> np.ndarray:
    noise = _ROUNDING * np.nanmax(np.abs(drift), initial=0)
    drift = np.where(np.abs(drift) <= noise, 0, drift)
    drift[0], drift[-1] = np.maximum(drift[0], 0), np.minimum(drift[-1], 0)  # edges hold the state
    padded = np.pad(drift, 1)
    on_node = (drift == 0) & ~(padded[:-2] < 0) & ~(padded[2:] > 0)
    k = np.flatnonzero((drift[:-1] > 0) & (drift[1:] < 0))
    between = x[k] + (x[k + 1] - x[k]) * drift[k] / (drift[k] - drift[k + 1])
    return np.union1d(x[on_node], between)
