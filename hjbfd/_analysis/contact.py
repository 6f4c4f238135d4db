"""Where the value meets an obstacle, from the gap between them at a few nodes.

Every array has a row for each crossing. Column ``INSIDE`` is the last node in the region, the
columns before it lie deeper in, and those after it outside. NaN marks a node that is not usable.
"""

import numpy as np

from hjbfd.operators._types import Array

#: The nodes used on each side of a crossing, counted from the last one in the region.
OFFSETS = np.arange(-3, 5)
INSIDE = 3
#: A gap whose parabola has its vertex more cells away than this meets zero at an angle.
_SMOOTH_CELLS = 2.5


def _parabola(s: Array, y: Array) -> tuple[Array, Array]:
    """Return the slope at the first of three points and the curvature; 0 if the third is NaN."""
    near, far = ((y[:, k + 1] - y[:, k]) / (s[:, k + 1] - s[:, k]) for k in (0, 1))
    curvature = np.nan_to_num(2 * (far - near) / (s[:, 2] - s[:, 0]))
    return near - curvature * (s[:, 1] - s[:, 0]) / 2, curvature


def beyond_region(s: Array, y: Array, last: int) -> Array:
    """Return y less the continuation of the curve that it follows up to column ``last``."""
    inner = [last, last - 1, last - 2]
    slope, curvature = _parabola(s[:, inner], y[:, inner])
    d = s - s[:, [last]]
    return y - (y[:, [last]] + slope[:, None] * d + curvature[:, None] * d * d / 2)


def contact(s: Array, gap: Array, upwind: Array) -> Array:
    """Return the distance s at which the gap closes, from its four columns from the region on.

    Under smooth fit the grid shifts the gap by a constant as large as the gap itself, but leaves
    its slope accurate: the boundary is the parabola's vertex, not its root. Without smooth fit,
    it is the root of the gap as extended from outside.
    """
    gap = gap * np.sign(gap[:, [2]] - gap[:, [0]])
    cell = s[:, 1] - s[:, 0]
    slope, curvature = _parabola(s[:, :3], gap[:, :3])
    # An upwind difference stands for the slope at the node that uses it, not at the midpoint.
    vertex = s[:, 0] - slope / curvature + np.where(upwind, cell / 2, 0)
    rise, bend = _parabola(s[:, 1:], gap[:, 1:])
    root = s[:, 1] - 2 * gap[:, 1] / (rise + np.sqrt(np.maximum(rise**2 - 2 * bend * gap[:, 1], 0)))
    smooth = (curvature > 0) & (np.isnan(gap[:, 3]) | (rise < _SMOOTH_CELLS * cell * bend))
    return np.where(
        smooth,
        np.clip(vertex, s[:, 0] - cell / 2, s[:, 1]),
        np.where(rise > 0, np.clip(root, s[:, 0], s[:, 1]), np.nan),
    )


def push_contact(s: Array, value: Array, upwind: Array) -> Array:
    """Return where a singular control begins. There it is the slope that fits smoothly."""
    middle, slope = (s[:, 1:] + s[:, :-1]) / 2, np.diff(value) / np.diff(s)
    gap = beyond_region(middle, slope, INSIDE - 1)
    return contact(middle[:, INSIDE:], gap[:, INSIDE:], upwind)
