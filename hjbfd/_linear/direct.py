"""Exact solves by LU factorisation."""

import numpy as np

from hjbfd._linear.system import Stalled, System
from hjbfd.operators._stencil import NO_LINKS, Links, Stencil
from hjbfd.operators._types import Array, Indices

_FEW_TARGETS = 12
#: Nodes times the square of the bandwidth.
_NARROW = 400_000


def sparse_lu(system: System, b: Array, transpose: bool = False) -> Array:
    from scipy.sparse.linalg import splu

    try:
        # The pattern is nearly symmetric and the diagonal dominant, so the fill can be planned.
        factors = splu(system.matrix().tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.01)
    except RuntimeError as error:
        raise Stalled(str(error)) from error
    return factors.solve(b, "T" if transpose else "N")


def is_narrow(stencil: Stencil) -> bool:
    """Return whether a grid is so small that LU within its band beats any other method."""
    width = stencil.strides[0] if stencil.dims else 0
    return 0 < stencil.size * width**2 <= _NARROW and not stencil.links.rate.size


def narrow_lu(system: System, b: Array, transpose: bool) -> Array:
    from scipy.linalg.lapack import dgbtrf, dgbtrs

    stencil, width = system.stencil, system.stencil.strides[0]
    band = np.zeros((3 * width + 1, stencil.size), order="F")
    band[2 * width] = system.kill + stencil.rates.sum(axis=(0, 1))
    for stride, (down, up) in zip(stencil.strides, stencil.rates, strict=True):
        band[2 * width + stride, :-stride] = -down[stride:]
        band[2 * width - stride, stride:] = -up[:-stride]
    factors, pivots, info = dgbtrf(band, width, width, overwrite_ab=1)
    if info:
        raise Stalled("the matrix is singular")
    return dgbtrs(factors, width, width, b, pivots, trans=int(transpose))[0]


def _interleaved(stencil: Stencil, node: Indices) -> Indices:
    n = stencil.shape[-1]
    regime, i = np.divmod(node, n)
    return i * (stencil.size // n) + regime


def banded_parts(stencil: Stencil) -> tuple[Links, Links] | None:
    """With one continuous axis, split the links into those within the band and those beyond it.

    Return None unless the latter end on a few nodes, as those of an impulse to a target do.
    """
    if len(stencil.dims) != 1:
        return None
    links = stencil.jumps
    beyond = (
        (links.target - links.source) % stencil.shape[-1] != 0 if links.rate.size else np.False_
    )
    if not beyond.any():
        return links, NO_LINKS
    near, far = (Links(*(column[mask] for column in links)) for mask in (~beyond, beyond))
    return (near, far) if np.count_nonzero(np.bincount(far.target)) <= _FEW_TARGETS else None


def banded_lu(system: System, b: Array, transpose: bool, near: Links, far: Links) -> Array:
    """Solve with the regimes interleaved, and the far links by Woodbury's formula."""
    size = system.stencil.size
    if not far.rate.size:
        return _band_solve(system, near, b[None], transpose)[0]
    targets, column = np.unique(far.target, return_inverse=True)
    inflow = np.bincount(column * size + far.source, far.rate, targets.size * size).reshape(
        -1, size
    )
    arrival = (np.arange(size) == targets[:, None]) * 1.0
    u, v = (arrival, inflow) if transpose else (inflow, arrival)
    band = System(system.stencil, system.kill + inflow.sum(axis=0))
    solved = _band_solve(band, near, np.vstack([b, u]), transpose)
    reached = np.einsum("in,jn->ij", v, solved)
    try:
        weights = np.linalg.solve(np.eye(targets.size) - reached[:, 1:], reached[:, 0])
    except np.linalg.LinAlgError as error:
        raise Stalled(str(error)) from error
    return solved[0] + np.einsum("j,jn->n", weights, solved[1:])


def _band_solve(system: System, links: Links, b: Array, transpose: bool) -> Array:
    """Solve for each row of ``b``."""
    from scipy.linalg.lapack import dgbsv, dgtsv

    stencil, n = system.stencil, system.stencil.shape[-1]
    down, up = stencil.rates[0]
    diagonal = system.kill + down + up
    lower, upper = (up[:-1], down[1:]) if transpose else (down[1:], up[:-1])
    if not links.rate.size:
        *_, x, info = dgtsv(-lower, diagonal, -upper, b.T, 1, 1, 1)
        x = x.T
    else:
        width = stencil.size // n
        diagonal += links.outflow(stencil.size)
        band = _link_band(stencil, links, width, transpose)
        columns = band.reshape(n, width, -1).transpose(2, 1, 0)  # [diagonal, regime, node]
        columns[2 * width] = diagonal.reshape(width, n)
        columns[width] = -np.append(0, upper).reshape(width, n)
        columns[3 * width] = -np.append(lower, 0).reshape(width, n)
        mixed = b.reshape(-1, width, n).transpose(0, 2, 1).reshape(b.shape)
        *_, x, info = dgbsv(width, width, band.T, mixed.T, 1)
        x = x.T.reshape(-1, n, width).transpose(0, 2, 1).reshape(b.shape)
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
