"""The typical size of everything on a path, which makes the solver independent of units."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hjbfd._formulas.calculus import derivative
from hjbfd._formulas.expression import Expr
from hjbfd._pontryagin.controls import Box
from hjbfd._pontryagin.path import Path
from hjbfd._pontryagin.problem import Problem
from hjbfd._pontryagin.radau import Array


def state_sizes(problem: Problem, x: Array) -> Array:
    """Return each state's largest size, or the width of its range if that says more."""
    width = problem.high - problem.low
    size = np.abs(x).reshape(-1, len(width)).max(axis=0)
    return np.where(
        np.isinf(width), 1, np.where(size > 1e-9 * width, np.minimum(size, width), width)
    )


def control_sizes(
    problem: Problem, box: Box, motions: Sequence[Expr], reach: Array, scope: dict[str, Any]
) -> Array:
    """Return each variable's largest size, or a part of what would move a state by ``reach``."""
    sizes = []
    for name, (low, high) in box.bounds.items():
        slopes = np.abs(problem.values([derivative(f, name) for f in motions], scope)) / reach
        effect = np.median(np.nan_to_num(slopes).max(axis=-1))
        needed = min(1 / effect if effect > 0 else np.inf, high - low)
        size = np.abs(scope[name]).max()
        if size < 1e-3 * needed:
            size = 0.1 * needed if needed < np.inf else size if size > 1e-9 else 1.0
        sizes.append(min(size, high - low))
    return np.array(sizes)


def kink_sizes(problem: Problem, path: Path) -> dict[str, float]:
    """Return the size of the arguments of each kink, under the name that its formula uses."""
    scopes = [problem.scope(path.t[:, 1:], path.x[:, 1:], path.u)]
    for junction, k in zip(path.junctions, path.last, strict=False):
        if junction in path.impulses and problem.smooth.kinks:
            box = problem.kinds[junction.kind].box
            scopes.append(problem.scope(junction.time, path.x[k, -1], junction.v, box))
    sizes = {}
    for size, name in problem.smooth.kinks.items():
        found = [problem.value(size, s).ravel() for s in scopes if size.symbols <= s.keys()]
        values = np.concatenate([[0.0], *found])
        largest = values[np.isfinite(values)].max()
        sizes[name] = float(largest) if largest > 1e-9 else 1.0
    return sizes
