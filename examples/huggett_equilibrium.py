"""The interest rate at which households' bonds are in zero net supply (Huggett's economy)."""

from pathlib import Path

import xarray as xr
from _report import panels, run, save
from scipy.optimize import brentq

import hjbfd as hj


def main(output: Path, quick: bool = False) -> dict[str, float]:
    economy = hj.load("huggett").with_parameters(gamma=2, up=1.2, down=1.2, a_min=-0.15, a_max=5)
    grid, solution = {"a": 4_000 if quick else 32_000}, None

    def households(r: float) -> xr.Dataset:
        nonlocal solution
        model = economy.with_parameters(r=r)
        solution = hj.solve(model, grid, guess=solution)  # start from the last rate's solution
        return hj.distribution(model, solution)

    def bonds(r: float) -> float:
        law = households(r)
        return float((law.mass * law.a).sum())

    r = brentq(bonds, 0.01, 0.045, xtol=1e-8)
    law = households(r)
    at_limit = float(law.mass.isel(a=0).sum())
    print(f"r = {r:.6f}, with {at_limit:.2%} of households at the borrowing limit")

    figure, (axes,) = panels(1, 1)
    law.density.isel(a=slice(1, None)).sel(a=slice(None, 0.6)).plot.line(x="a", ax=axes)
    axes.set(title=f"Wealth above the limit at r = {r:.4f}", ylim=(0, 3))
    save(figure, output / "huggett_equilibrium.png")
    return {"r": r, "at_limit": at_limit}


if __name__ == "__main__":
    run(main)
