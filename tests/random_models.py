"""A wide family of well-posed models, drawn from a seed."""

import numpy as np

import hjbfd as hj

EDGES = ["reflect", "constraint", {"value": "0.5*x"}, {"slope": 0.3}]


def consumer(rng, pick):
    """Saving under some utility, perhaps with labour, a risky asset or illiquid savings."""
    gamma, r = pick(0.5, 1, 1.5, 2, 3.3, 6), rng.uniform(-0.02, 0.06)
    reward = pick(f"crra(c, {gamma})", "-exp(-2*c)", f"crra(c, {gamma}) - exp(-c)", "log(c + 0.1)")
    drift, volatility, controls = f"0.5 + 0.3*y + {r}*x - c", 0, {"c": hj.Control(min=0)}
    extra = pick("", "labour", "portfolio", "work or not")
    if extra == "labour":
        drift, reward = f"{drift} + l", f"{reward} - l^{pick(2, 3, 1.7)}"
        controls["l"] = hj.Control(0, pick(1, None))
    elif extra == "portfolio":
        drift, volatility = f"{drift} + 0.04*p*x", "0.2*p*x"
        controls["p"] = hj.Control(0, 1.5)
    elif extra == "work or not":
        drift, reward = f"{drift} + 0.6*l", f"{reward} - 0.4*l"
        controls["l"] = hj.Control(values=[0, 1])
    state = hj.State(
        0, rng.uniform(2, 20), drift, volatility, "constraint", pick("constraint", "reflect")
    )
    return state, controls, reward


def regulator(rng, pick):
    """Steering toward a target, at a cost that may be kinked, fixed or without a closed form."""
    cost = pick(
        "u^2",
        "abs(u) + u^2/4",
        "abs(u)^1.5",
        "u^4 + u^2",
        "u^2 + 0.2*(u > 0)",
        "exp(u) + exp(-2*u)",
    )
    control = pick(
        hj.Control(), hj.Control(-1, 2), hj.Control(max=0.5), hj.Control(values=[-1, 0, 0.7])
    )
    drift = pick("u - 0.3*x + 0.2*y", "u*(1 + x^2/9) + y - 0.5", "tanh(u) + sin(3*x)/4")
    volatility = pick(0, 0.3, "0.1 + 0.2*abs(x)", "0.3 + 0.2*tanh(u)")
    state = hj.State(-2, 3, drift, volatility, pick(*EDGES), pick(*EDGES), focus=pick(None, 0.5))
    return (
        state,
        {"u": control},
        f"-({cost}) - {pick('(x - y)^2', 'abs(x)', 'min(x^2, (x - 2)^2 + 0.3)')}",
    )


def random_model(seed, horizon=None):
    """Return a model over x and y, and a small grid for it."""
    rng = np.random.default_rng(seed)

    def pick(*options):
        return options[rng.integers(len(options))]

    x, controls, reward = pick(consumer, regulator)(rng, pick)
    y = pick(
        hj.Regime([0, 1], [[0, "0.5 + x^2/50"], [rng.uniform(0.1, 3), 0]]),
        hj.State(0, 1, "0.4*(0.6 - y)", rng.uniform(0.05, 0.4)),
        hj.State(0, 1, "-0.2*y"),
    )
    fields = {"discount": pick(0.05, 0.3, "0.1 + 0.1*y"), "events": {}}
    if isinstance(y, hj.State) and rng.random() < 0.4:
        fields["correlations"] = [("x", "y", pick(-1, -0.5, 0.3, 0.9))]
    if rng.random() < 0.3:
        fields["events"]["end"] = hj.Event("0.1 + 0.2*y", "x/3")
    if rng.random() < 0.3:
        fields["events"]["fall"] = hj.Event(0.5, -0.1, {"x": "0.6*x"})
    if rng.random() < 0.3:
        fields["stopping"] = "x/2 - 3"
    if rng.random() < 0.25:
        fields["impulses"] = {
            "move": hj.Impulse({"k": hj.Control(0, 1)}, {"x": "x - k"}, "-0.3 - k^2")
        }
    if rng.random() < 0.2:
        fields["singular"] = {"add": hj.Singular({"x": 1}, -4)}
    grid = {"x": int(rng.integers(20, 60))} | ({"y": 9} if isinstance(y, hj.State) else {})
    if rng.random() < 0.3 if horizon is None else horizon:
        fields |= {
            "horizon": rng.uniform(0.5, 5),
            "terminal": pick(0, "x/4", "-abs(x - 1)/9 + x/8"),
        }
        grid["t"] = 6
    return hj.Model({"x": x, "y": y}, controls, reward=reward, **fields), grid
