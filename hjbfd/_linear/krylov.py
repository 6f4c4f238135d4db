"""The generalised conjugate residual method, which accepts any preconditioner."""

import math
from collections.abc import Callable

import numpy as np

from hjbfd._linear.system import Stalled
from hjbfd.operators._jit import Kernel
from hjbfd.operators._types import Array

Apply = Callable[[Array, Array], None]
_RESTART = 20
#: A run of directions between restarts must shrink the residual at least this much.
_LEAST_PROGRESS = 0.5


class GCR:
    """Keeps its vectors from one solve to the next. Those never reached take no memory."""

    def __init__(self, size: int) -> None:
        self._r = np.empty(size)
        self._z: list[Array] = []
        self._q: list[Array] = []
        self.steps = 0

    def solve(
        self, multiply: Apply, precondition: Apply, b: Array, rtol: float, limit: int = 0
    ) -> Array:
        """Return x with ``rtol`` times the residual of zero, in at most ``limit`` steps if given."""
        r, x = self._r, np.zeros(b.size)
        scale = max(b.max(), -b.min()) or 1.0  # so that squares neither overflow nor underflow
        np.multiply(b, 1 / scale, r)
        norm = math.sqrt(_dot(r, r))
        goal = rtol * norm
        while norm > goal:
            before, norm = (
                norm,
                self._run(multiply, precondition, x, scale, goal, limit or _RESTART),
            )
            if not norm <= max(goal, 0 if limit else _LEAST_PROGRESS * before):
                raise Stalled("the residual stopped falling")
        return x

    def _run(
        self, multiply: Apply, precondition: Apply, x: Array, scale: float, goal: float, steps: int
    ) -> float:
        r, squares, norm = self._r, [], math.inf
        for k in range(steps):
            if k == len(self._z):
                self._z.append(np.zeros(r.size))
                self._q.append(np.zeros(r.size))
            z, q = self._z[k], self._q[k]
            precondition(r, z)
            multiply(z, q)
            for j, square in enumerate(squares):
                _orthogonalise(z, q, self._z[j], self._q[j], square)
            square, norm = _advance(x, r, z, q, scale)
            squares.append(square)
            self.steps += 1
            if not math.isfinite(norm):
                z[:] = 0.0  # the smoother reads old entries at rate zero
            if not norm > goal:
                break
        return norm


@Kernel
def _dot(a: Array, b: Array) -> float:
    """Sum in a fixed order, unlike BLAS, whose threads also cost more than they save here."""
    lanes, whole = np.zeros(16), a.size - a.size % 16
    for start in range(0, whole, 16):
        for j in range(16):
            lanes[j] += a[np.uint64(start + j)] * b[np.uint64(start + j)]
    for i in range(whole, a.size):
        lanes[0] += a[i] * b[i]
    return lanes.sum()


@Kernel
def _orthogonalise(z: Array, q: Array, z_old: Array, q_old: Array, square: float) -> None:
    beta = _dot(q, q_old) / square
    for i in range(z.size):
        z[i] -= beta * z_old[i]
        q[i] -= beta * q_old[i]


@Kernel
def _advance(x: Array, r: Array, z: Array, q: Array, scale: float) -> tuple[float, float]:
    square = _dot(q, q)
    alpha = _dot(q, r) / square
    for i in range(x.size):
        x[i] += alpha * scale * z[i]
        r[i] -= alpha * q[i]
    return square, math.sqrt(_dot(r, r))
