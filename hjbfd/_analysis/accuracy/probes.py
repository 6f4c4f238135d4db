"""The points at which an answer is wanted, from the ``at`` argument."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from hjbfd._errors import ModelError, place, suggestion
from hjbfd._formulas.values import value_of
from hjbfd._results.grid import make_axes
from hjbfd._spec.model import Model
from hjbfd._spec.names import spelling
from hjbfd.operators._types import Array

#: A point this close to an end or to a regime's value, as a share of their size, is on it.
_CLOSE = 1e-9


class Probes(NamedTuple):
    points: dict[str, Array]  # over ``t``, if there is a horizon, and the states; of one length
    single: bool  # whether they were given as numbers

    def place(self, k: Any) -> str:
        return place({name: x[k] for name, x in self.points.items()})


def extents(model: Model) -> dict[str, Array]:
    """Return the two ends of time and of each range, and each regime's values."""
    parsed = model._parsed
    found = {} if parsed.horizon is None else {"t": np.array([0.0, _number(model, parsed.horizon)])}
    return found | make_axes(model, dict.fromkeys([*found, *parsed.continuous], 2))[0]


def _number(model: Model, formula: Any) -> float:
    return float(value_of(formula, model.parameters))


def checked_probes(model: Model, at: Any) -> Probes:
    ends = extents(model)
    given = _by_name(at, ends)
    lengths = {name: x.size for name, x in given.items() if x.ndim}
    if len(set(lengths.values())) > 1:
        listed = ", ".join(f"{n} for {name}" for name, n in lengths.items())
        raise ModelError(f"at: the arrays must be of one length, not {listed}")
    count, points = max(lengths.values(), default=1), {}
    for name, known in ends.items():
        snap = _on_regime if name in model._parsed.regimes else _in_range
        points[name] = snap(name, np.broadcast_to(given[name], count), known)
    return Probes(points, not lengths)


def _by_name(at: Any, ends: Mapping[str, Array]) -> dict[str, Array]:
    if not isinstance(at, Mapping):
        example = {name: float(x[0]) for name, x in ends.items()}
        raise ModelError(f"at: expected a mapping such as {example}, not {at!r}")
    given = {"t": np.zeros(())} if "t" in ends else {}
    for key, x in at.items():
        name = spelling(str(key), ends)
        if name is None:
            hint = "; the model has no horizon" if key == "t" else suggestion(key, ends)
            raise ModelError(f"at: unknown state {key!r}{hint}")
        given[name] = _numbers(name, x)
    if missing := [name for name in ends if name not in given]:
        raise ModelError(f"at: every state needs a value; missing: {', '.join(missing)}")
    return given


def _numbers(name: str, given: Any) -> Array:
    try:
        x = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        x = np.array(np.nan)
    if x.ndim > 1 or not x.size or not np.isfinite(x).all():
        raise ModelError(f"at.{name}: expected a finite number or a list of them, not {given!r}")
    return x


def _in_range(name: str, x: Array, ends: Array) -> Array:
    inside = np.clip(x, *ends)
    if (outside := np.abs(x - inside) > _CLOSE * (ends[1] - ends[0])).any():
        raise ModelError(
            f"at.{name}: {x[outside][0]:.10g} is outside the range, which is from {ends[0]:.10g} "
            f"to {ends[1]:.10g}; choose a point inside it, or change the model"
        )
    return inside


def _on_regime(name: str, x: Array, values: Array) -> Array:
    nearest = values[np.abs(x[:, None] - values).argmin(axis=1)]
    if (off := np.abs(x - nearest) > _CLOSE * np.abs(values).max()).any():
        listed = ", ".join(f"{value:.10g}" for value in values)
        raise ModelError(f"at.{name}: {x[off][0]:.10g} is not one of the regime's values: {listed}")
    return nearest
