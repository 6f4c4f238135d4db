"""The policies of the built-in models of precautionary saving, exchange rates and cash."""

from pathlib import Path

import numpy as np
import xarray as xr
from _report import panels, print_table, run, save

import hjbfd as hj


def household(output: Path, name: str, shown: xr.Dataset) -> None:
    figure, (left, right) = panels(1, 2)
    for z in shown.z.values:
        left.plot(shown.a, shown.c.sel(z=z), label=f"income $z = {z}$")
        right.plot(shown.a, shown.drift_a.sel(z=z))
    right.axhline(0, color="grey", linewidth=0.5)
    left.set(xlabel="assets $a$", ylabel="$c$", title="Consumption")
    right.set(xlabel="assets $a$", ylabel="$da/dt$", title="Saving")
    save(figure, output / f"{name}.png")


def huggett(output: Path) -> dict[str, float]:
    solution = hj.solve(hj.load("huggett"))
    household(output, "huggett", solution.sel(a=slice(None, 1)))
    return {"huggett: V(0, 0.1)": float(solution.value.sel(z=0.1).interp(a=0))}


def income_diffusion(output: Path) -> dict[str, float]:
    solution = hj.solve(hj.load("income_diffusion"))
    household(output, "income_diffusion", solution.sel(a=slice(None, 10)).interp(z=[0.6, 1, 1.4]))
    return {"income_diffusion: c(0, 0.5)": float(solution.c.sel(a=0, z=0.5))}


def exchange_rate(output: Path, points: int) -> dict[str, float]:
    model = hj.load("exchange_rate")
    now = hj.solve(model, {"x": points, "t": points}, times=[0]).sel(t=0)
    figure, (left, right) = panels(1, 2)
    left.plot(now.x, now.value, label="wait")
    left.plot(now.x, now.value.where(now.intervene), label="intervene")
    right.plot(now.x, now.q.where(~now.intervene), label="interest rate gap $q$")
    right.plot(now.x, now.target, label="target of the intervention")
    left.set(xlabel="exchange rate $x$", ylabel="$V$", title="Value at $t = 0$")
    right.set(xlabel="exchange rate $x$", title="Policy at $t = 0$")
    save(figure, output / "exchange_rate.png")
    trigger = hj.free_boundary(model, now, "x", "intervene", crossing="last")
    return {
        "exchange_rate: V(0)": float(now.value.interp(x=0)),
        "exchange_rate: trigger": trigger.item(),
        "exchange_rate: target": float(now.target.interp(x=1)),
    }


def cash_management(output: Path) -> dict[str, float]:
    model = hj.load("cash_management")
    solution = hj.solve(model)
    boundary = hj.free_boundary(model, solution, "w", region="payout").item()
    figure, (left, right) = panels(1, 2)
    left.plot(solution.w, solution.value)
    right.plot(solution.w, solution.i.where(~solution.payout & (solution.w > 0)))
    for axes, name, title in ((left, "$V$", "Value"), (right, "$i$", "Investment")):
        axes.axvline(boundary, color="grey", linestyle="--", label="payout boundary")
        axes.set(
            xlabel="cash $w$", ylabel=name, xlim=(0, 0.3), title=f"{title} per unit of capital"
        )
    save(figure, output / "cash_management.png")
    return {"cash_management: payout boundary": boundary}


def main(output: Path, quick: bool = False) -> dict:
    """Draw a figure for each model, on coarser grids if ``quick``, and return key numbers."""
    found = huggett(output) | income_diffusion(output)
    found |= exchange_rate(output, 101 if quick else 401) | cash_management(output)
    print_table("Key numbers", {"quantity": list(found), "value": np.array(list(found.values()))})
    return found


if __name__ == "__main__":
    run(main)
