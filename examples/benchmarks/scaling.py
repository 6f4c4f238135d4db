"""How time and memory grow with the number of nodes."""

import functools
import tracemalloc
from collections.abc import Callable, Iterator

import problems
from timing import Row, timed

import hjbfd as hj


def _megabytes(run: Callable[[], object]) -> float:
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def _residual(model: hj.Model, nodes: int) -> float:
    axes = [name for name, state in model.states.items() if isinstance(state, hj.State)]
    regimes = 2 ** (len(model.states) - len(axes))
    grid = dict.fromkeys(axes, round((nodes / regimes) ** (1 / len(axes))))
    return hj.solve(model, grid).attrs["residual"]


def rows(quick: bool) -> Iterator[Row]:
    cases = {
        "income": (problems.income(), 7),
        "LQ in 2-D": (problems.linear_quadratic(2), 7),
        "stopping": (problems.basket_put(), 6),
        "stretched": (problems.income(stretched=True), 6),
        "regimes": (problems.income(regimes=True), 6),
        "LQ in 4-D": (problems.linear_quadratic(4), 6),
    }
    for name, (model, top) in list(cases.items())[: 1 if quick else None]:
        last = 0.0, 0.0
        for power in range(5, 6 if quick else top + 1):
            solve = functools.partial(_residual, model, 10**power)
            (seconds, residual), memory = timed(solve, 3 if power > 6 else 7), _megabytes(solve)
            other = f"1e{power - 1} nodes" * (power > 5)
            check = f"{memory:.0f} MB" + (f", × {memory / last[1]:.1f}" if other else "")
            ratio = f"× {seconds / last[0]:.1f}" if other else ""
            yield Row(
                f"{name}, 1e{power} nodes", seconds, other, last[0], check, residual <= 1e-8, ratio
            )
            last = seconds, memory
