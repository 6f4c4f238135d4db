"""The iterative solver for grids of two or more dimensions."""

import dataclasses

import numpy as np

from hjbfd._linear import smoothing
from hjbfd._linear.krylov import GCR
from hjbfd._linear.levels import Apart, Level, compiled_form
from hjbfd._linear.system import Stalled, System
from hjbfd.operators._stencil import Stencil
from hjbfd.operators._types import Array

_INNER_RTOL = 0.05
#: Smoothing alone is worth going on with if it ends within this many steps.
_SHALLOW_STEPS = 8


class Multigrid:
    """GCR, preconditioned by a V-cycle.

    A short time step may need no coarser levels. If ``shallow``, they are left out until it does.
    """

    def __init__(self, stencil: Stencil, volumes: Array, shallow: bool) -> None:
        self._level = Level(stencil.shape, stencil.dims, volumes, _loose_edges(stencil))
        self._krylov, self._outer = GCR(stencil.size), GCR(stencil.size)
        self._shallow = shallow

    def solve(self, system: System, b: Array, rtol: float, transpose: bool) -> Array:
        if _has_negative_rates(system.stencil):
            return self._nested(system, b, rtol, transpose)
        level = self._level
        if self._shallow:
            level.prepare(system, transpose, deep=False)
            try:
                return self._krylov.solve(level.multiply, level.cycle, b, rtol, _SHALLOW_STEPS)
            except Stalled:
                self._shallow = False
        level.prepare(system, transpose)
        return self._krylov.solve(level.multiply, level.cycle, b, rtol)

    def _nested(self, system: System, b: Array, rtol: float, transpose: bool) -> Array:
        """A negative rate would wreck the cycle, so the system without it is the preconditioner."""
        (stencil, kill), level = system, self._level
        monotone = dataclasses.replace(stencil, rates=np.maximum(stencil.rates, 0))
        level.prepare(System(monotone, kill), transpose)
        diagonal = kill + stencil.rates.sum(axis=(0, 1)) + stencil.links.outflow(kill.size)
        matrix = compiled_form(stencil, diagonal, transpose)

        def precondition(r: Array, out: Array) -> None:
            out[:] = self._krylov.solve(level.multiply, level.cycle, r, _INNER_RTOL)

        return self._outer.solve(
            lambda x, out: smoothing.multiply(matrix, x, out, 0, x.size), precondition, b, rtol
        )


def _has_negative_rates(stencil: Stencil) -> bool:
    """Only a linear edge can have one, on the way inward."""
    rates = stencil.rates.reshape(-1, 2, *stencil.shape)
    faces = (
        rates[(k, side, *[slice(None)] * dim, side - 1)]
        for k, dim in enumerate(stencil.dims)
        for side in (0, 1)
    )
    return any(face.min() < 0 for face in faces)


def _loose_edges(stencil: Stencil) -> Apart:
    """Find the edges that diffusion reaches but does not leave, as linear and absorbing ones.

    Their rows are far weaker than their neighbours', and would be lost in a sum with them.
    """

    def loose(inward: Array, outward: Array, dim: int, edge: int, inner: int) -> bool:
        diffusion = np.minimum(inward.take(inner, dim), outward.take(inner, dim))
        return bool(inward.take(edge, dim).sum() < 0.1 * diffusion.sum())

    rates = stencil.rates.reshape(-1, 2, *stencil.shape)
    return tuple(
        (loose(up, down, dim, 0, 1), loose(down, up, dim, -1, -2))
        for dim, (down, up) in zip(stencil.dims, rates, strict=True)
    )
