"""Exact solves by LU factorisation."""

import numpy as np

from hjbfd._linear.system import Stalled, System
from hjbfd.operators._stencil import Links, Stencil
from hjbfd.operators._types import Array, Indices


def sparse_lu(system: System, b: Array, transpose: bool = False) -> Array:
    from scipy.sparse.linalg import splu

    try:
        # The pattern is nearly symmetric and the diagonal dominant, so the fill can be planned.
        factors = splu(system.matrix().tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.01)
    except RuntimeError as error:
        raise Stalled(str(error)) from error
    return factors.solve(b, "T" if transpose else "N")


def _interleaved(stencil: Stencil, node: Indices) -> Indices:
    n = stencil.shape[-1]
    regime, i = np.divmod(node, n)
    return i * (stencil.size // n) + regime


def is_banded(stencil: Stencil) -> bool:
    """Return whether there is at most one continuous axis, and no link moves along it."""
    if len(stencil.dims) != 1:
        return False
    links, n = stencil.jumps, stencil.shape[-1]
    return not links.rate.size or not ((links.target - links.source) % n).any()


def banded_lu(system: System, b: Array, transpose: bool = False) -> Array:
    """Solve a system that `is_banded`, with its regimes interleaved."""
    from scipy.linalg.lapack import dgbsv, dgtsv

    stencil, n = system.stencil, system.stencil.shape[-1]
    (down, up), links = stencil.rates[0], stencil.jumps
    diagonal = system.kill + down + up
    lower, upper = (up[:-1], down[1:]) if transpose else (down[1:], up[:-1])
    if not links.rate.size:
        *_, x, info = dgtsv(-lower, diagonal, -upper, b, 1, 1, 1)
    else:
        width = stencil.size // n
        diagonal += links.outflow(stencil.size)
        band = _link_band(stencil, links, width, transpose)
        columns = band.reshape(n, width, -1).transpose(2, 1, 0)  # [diagonal, regime, node]
        columns[2 * width] = diagonal.reshape(width, n)
        columns[width] = -np.append(0, upper).reshape(width, n)
        columns[3 * width] = -np.append(lower, 0).reshape(width, n)
        *_, x, info = dgbsv(width, width, band.T, b.reshape(width, n).T.flatten(), 1, 1)
        x = x.reshape(n, width).T.ravel()
    if info:
        raise Stalled("the matrix is singular")
    return x


def _link_band(stencil: Stencil, links: Links, width: int, transpose: bool) -> Array:
    """Return the links in LAPACK's band storage, a column of the matrix in each row."""
    row, column = (_interleaved(stencil, node) for node in links[:2])
    if transpose:
        row, column = column, row
    height = 3 * width + 1
    place = column * height + (2 * width + row - column)
    return np.bincount(place, -links.rate, stencil.size * height).reshape(-1, height)
