"""The benchmarks' models that are not built in."""

import hjbfd as hj


def linear_quadratic(ndim: int) -> hj.Model:
    """Return a regulator with rotation and noise on every axis."""
    axes = range(1, ndim + 1)

    def x(i: int) -> str:
        return f"x{i}" if i in axes else "0"

    return hj.Model(
        {x(i): hj.State(-2, 2, f"u{i} + ({x(i + 1)} - {x(i - 1)})/2", 0.4) for i in axes},
        {f"u{i}": hj.Control() for i in axes},
        reward=f"-({' + '.join(f'x{i}^2 + u{i}^2' for i in axes)})/2",
        discount=0.05,
    )


def income(stretched: bool = False, regimes: bool = False) -> hj.Model:
    """Return the saving problem with diffusing income, and perhaps spells of lower pay."""
    states: dict[str, hj.State | hj.Regime] = {
        "a": hj.State(
            0, 30, f"{'e*z' if regimes else 'z'} + 0.03*a - c", focus=0 if stretched else None
        ),
        "z": hj.State(0.5, 1.5, "0.3*(1 - z)", 0.15, spacing="log" if stretched else "uniform"),
    }
    if regimes:
        states["e"] = hj.Regime([0.7, 1.1], [[0, 1], [0.3, 0]])
    return hj.Model(states, {"c": hj.Control(min=0)}, reward="-1/c", discount=0.05)


def basket_put() -> hj.Model:
    """Return a perpetual American put on the sum of two prices."""
    states = {"x": hj.State(0, 4, "0.01*x", "0.3*x"), "y": hj.State(0, 4, "0.02*y", "0.2*y")}
    return hj.Model(states, discount=0.08, stopping="max(2 - x - y, 0)")


def american_put() -> hj.Model:
    price = hj.State(0, 400, 0, "0.25*S", focus=100)
    payoff = "max(100 - S, 0)"
    return hj.Model({"S": price}, discount=0.05, horizon=1, terminal=payoff, stopping=payoff)


def heston_put() -> hj.Model:
    states = {
        "S": hj.State(0, 20, "0.1*S", "sqrt(v)*S", focus=10),
        "v": hj.State(0, 1, "5*(0.16 - v)", "0.9*sqrt(v)", focus=0.0625),
    }
    payoff = "max(10 - S, 0)"
    fields = {"horizon": 0.25, "terminal": payoff, "stopping": payoff}
    return hj.Model(states, discount=0.1, correlations=[("S", "v", 0.1)], **fields)
