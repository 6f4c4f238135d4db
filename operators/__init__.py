"""Monotone finite differences on rectangular grids: arrays in, sparse matrices out.

This package knows nothing of models and can be used alone.

>>> import numpy as np
>>> from hjbfd import operators
>>> x = operators.axis_points(0, 1, 11)
>>> brownian = operators.assemble([x], volatility=[1], edges=[({"value": 0}, {"value": 0})])
>>> exit_time = brownian.solve(discount=0, reward=1)
>>> bool(np.allclose(exit_time, x * (1 - x)))
True
"""

from hjbfd.operators._assembly import Operator, Regimes, assemble
from hjbfd.operators._checks import is_generator, is_m_matrix
from hjbfd.operators._grids import axis_points, cell_widths
from hjbfd.operators._interpolation import interpolation_matrix

__all__ = [
    "Operator",
    "Regimes",
    "assemble",
    "axis_points",
    "cell_widths",
    "interpolation_matrix",
    "is_generator",
    "is_m_matrix",
]
