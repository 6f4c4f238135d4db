"""Formulas made smooth enough for Newton's method.

A switch in calendar time cuts the horizon into phases, within which it is constant. A kink in a
state or a control is rounded off, by an amount that the solver drives to almost nothing.
"""

from collections.abc import Iterable

import numpy as np

from hjbfd._formulas.expression import Expr, apply, ordered, rebuild, substitute, symbol, where
from hjbfd._formulas.primitives import COMPARISONS
from hjbfd._formulas.values import Evaluator

PHASE = "@phase"  # any time inside the current phase
ROUNDING = "@rounding"  # the radius of a rounded kink, relative to the size of its arguments


class Smoother:
    """Rewrites formulas, and remembers the switches and kinks that it met."""

    def __init__(self) -> None:
        self.switches: list[Expr] = []  # comparisons of PHASE
        self.kinks: dict[Expr, str] = {}  # the size of a kink's arguments, and the symbol for it

    def __call__(self, formula: Expr) -> Expr:
        new: dict[Expr, Expr] = {}
        for node in ordered([formula]):
            args = [new[arg] for arg in node.args]
            if node.op in ("abs", "min", "max"):
                a, b = (args[0], -args[0]) if node.op == "abs" else args
                sign = -1 if node.op == "min" else 1
                new[node] = sign * self._maximum(sign * a, sign * b, node)
            elif node.op in COMPARISONS and node.symbols == {"t"}:
                new[node] = self._switch(node)
            else:
                new[node] = rebuild(node, args) if args else node
        return new[formula]

    def _switch(self, comparison: Expr) -> Expr:
        self.switches.append(substitute(comparison, {"t": symbol(PHASE)}))
        return self.switches[-1]

    def _maximum(self, a: Expr, b: Expr, node: Expr) -> Expr:
        if node.symbols == {"t"}:
            return where(self._switch(a >= b), a, b)
        size = self.kinks.setdefault(
            abs(node.args[0]) + abs(node.args[-1]), f"@kink{len(self.kinks)}"
        )
        radius, gap = symbol(ROUNDING) * symbol(size), a - b
        root = apply("sqrt", gap * gap + radius * radius)
        # Both branches are (a + b + root)/2, each written so that nothing cancels.
        excess = radius * radius / 2
        return where(gap >= 0, a + excess / (root + gap), b + excess / (root - gap))


def switching_times(switches: Iterable[Expr], horizon: float) -> np.ndarray:
    """Return the times inside the horizon at which a comparison changes."""
    t = np.linspace(0, horizon, 20001)
    found = [np.empty(0)]
    for switch in set(switches):
        truth = Evaluator([switch])
        (side,) = truth({PHASE: t})
        (k,) = np.nonzero(np.diff(side))
        before, after = t[k], t[k + 1]
        for _ in range(60):
            middle = (before + after) / 2
            same = truth({PHASE: middle})[0] == side[k]
            before, after = np.where(same, middle, before), np.where(same, after, middle)
        found.append(after)
    times = np.sort(np.concatenate(found))
    times = times[times < horizon * (1 - 1e-9)]
    return times[np.diff(times, prepend=0) > 1e-9 * horizon]
