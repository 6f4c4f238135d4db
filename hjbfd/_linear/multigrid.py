"""A multigrid cycle on the rate arrays: 2^d aggregation with incomplete-LU smoothing."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from hjbfd._linear import smoothing
from hjbfd._linear.system import System
from hjbfd.operators._grids import along, strides_of
from hjbfd.operators._stencil import NO_LINKS, Links, Stencil
from hjbfd.operators._types import Array

_NO_CSR = np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros(0)
import os

GAMMA = int(os.environ.get("G", 1))


def _csr(links: Links, size: int) -> tuple[Any, Any, Array]:
    if not links.rate.size:
        return _NO_CSR
    matrix = links.matrix(size)
    return matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data


def _transposed(stencil: Stencil) -> tuple[Array, Links]:
    rates, links = np.zeros_like(stencil.rates), stencil.links
    for k, stride in enumerate(stencil.strides):
        rates[k, 0, stride:] = stencil.rates[k, 1, :-stride]
        rates[k, 1, :-stride] = stencil.rates[k, 0, stride:]
    return rates, Links(links.target, links.source, links.rate)


class Level:
    """One grid of the hierarchy, with storage that serves every system on it.

    ``weight`` is each node's volume. Rows are summed with it, which keeps diffusion conservative
    at the edges and on stretched grids.
    """

    def __init__(self, shape: tuple[int, ...], dims: tuple[int, ...], weight: Array) -> None:
        self.shape, self.dims, self.weight = shape, dims, weight
        self.size = size = math.prod(shape)
        self.diagonal, self.inverse, self.r = np.zeros((3, size))
        self.ones = np.ones(size)
        self.coarse: Level | None = None
        coarse = tuple((n + 1) // 2 if k in dims and n > 2 else n for k, n in enumerate(shape))
        if coarse != shape:
            self._aggregate(coarse)

    def _aggregate(self, shape: tuple[int, ...]) -> None:
        size, halved = math.prod(shape), np.not_equal(shape, self.shape)
        parent: Any = 0
        for k, (n, stride) in enumerate(zip(self.shape, strides_of(shape), strict=True)):
            index: Any = np.arange(n, dtype=np.int32) // (2 if halved[k] else 1) * stride
            parent = parent + along(index, k, len(shape))
        self.parent, self.relief = parent.ravel(), 0.5 * halved[list(self.dims)]
        self.rates, self.kill = np.empty((len(self.dims), 2, size)), np.empty(size)
        self.b, self.e = np.zeros((2, size))
        self.coarse = Level(shape, self.dims, np.ones(size))

    def prepare(self, system: System, transpose: bool, deep: bool = True) -> None:
        """Factor this system, and if ``deep`` its coarser versions."""
        stencil, kill = system
        self.matrix = stencil.rates, self.diagonal, stencil.strides, _csr(stencil.links, self.size)
        smoothing.factor(self.matrix, kill, self.inverse)
        self.deep = deep and self.coarse is not None
        if self.coarse and deep:
            sums = self.rates, self.kill
            smoothing.coarsen(self.matrix, kill, self.weight, self.parent, self.relief, *sums)
            links = self._coarse_links(stencil.jumps, 1.0), self._coarse_links(stencil.mixing, 0.5)
            coarse = Stencil(self.coarse.shape, self.dims, self.rates, *links)
            self.coarse.prepare(System(coarse, self.kill), transpose)
        self.gather, self.spread = self.weight, self.ones
        if transpose:
            rates, reversed_links = _transposed(stencil)
            self.matrix = rates, self.diagonal, stencil.strides, _csr(reversed_links, self.size)
            self.gather, self.spread = self.ones, self.weight

    def _coarse_links(self, links: Links, share: float) -> Links:
        if not links.rate.size or not self.coarse:
            return NO_LINKS
        rate = links.rate * self.weight[links.source] * share
        summed = Links.between(self.parent[links.source], self.parent[links.target], rate)
        merged = summed.matrix(self.coarse.size).tocoo()
        return Links(merged.row, merged.col, merged.data)

    def multiply(self, x: Array, out: Array) -> None:
        smoothing.multiply(self.matrix, x, out)

    def cycle(self, b: Array, x: Array) -> None:
        """Set ``x`` to an approximate solution."""
        if not self.deep or not self.coarse:
            smoothing.substitute(self.matrix, self.inverse, b, x)
            return
        level = self.matrix, self.inverse, b, x, self.r
        smoothing.descend(*level, self.gather, self.parent, self.b)
        self.coarse.cycle(self.b, self.e)
        smoothing.ascend(*level, self.spread, self.parent, self.e)
