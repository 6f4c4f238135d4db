"""The capital stock at which households save what firms want to use (Aiyagari's economy)."""

from pathlib import Path

import numpy as np
import xarray as xr
from _report import panels, run, save
from scipy.optimize import brentq

import hjbfd as hj

ALPHA, DELTA = 0.35, 0.1


def prices(K: float) -> dict[str, float]:
    return {"r": ALPHA * K ** (ALPHA - 1) - DELTA, "w": (1 - ALPHA) * K**ALPHA}


def main(output: Path, quick: bool = False) -> dict[str, float]:
    economy = hj.load("income_diffusion").with_parameters(sigma=0.1, a_min=-1)
    # The points crowd toward the borrowing limit, where the policy bends most.
    grid = {"a": -1 + 31 * np.linspace(0, 1, 150 if quick else 500) ** 2, "z": 21 if quick else 41}
    solution = None

    def households(K: float) -> xr.Dataset:
        nonlocal solution
        model = economy.with_parameters(prices(K))
        solution = hj.solve(model, grid, guess=solution)  # start from the last prices' solution
        return hj.distribution(model, solution)

    def excess_saving(K: float) -> float:
        law = households(K)
        return float((law.mass * law.a).sum()) - K

    K = brentq(excess_saving, 3.71, 4.0, xtol=1e-5)
    law, result = households(K), {"K": K, **prices(K)}
    print(", ".join(f"{name} = {x:.5f}" for name, x in result.items()))

    figure, (axes,) = panels(1, 1)
    law.density.integrate("z").isel(a=slice(1, None)).plot.line(ax=axes)
    axes.set(title=f"Wealth above the limit at K = {K:.3f}", ylim=(0, 0.3))
    save(figure, output / "aiyagari_equilibrium.png")
    return result


if __name__ == "__main__":
    run(main)
