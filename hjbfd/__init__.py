"""Solve continuous-time stochastic control problems from a declared model.

The names in ``__all__``, ``hjbfd.operators`` and ``hjbfd.models`` are public. The rest is private.
"""

import importlib
import pkgutil
from typing import TYPE_CHECKING, Any

# Started in the checkout, Python finds this folder first; the installed one has the subpackages.
__path__ = pkgutil.extend_path(__path__, __name__)

from hjbfd._errors import ConvergenceError, DomainWarning, ModelError
from hjbfd._version import __version__

if TYPE_CHECKING:
    from hjbfd._analysis.accuracy.converge import converge
    from hjbfd._analysis.boundary.free_boundary import free_boundary
    from hjbfd._analysis.derivatives.sensitivity import sensitivity
    from hjbfd._analysis.figures.plot import plot
    from hjbfd._analysis.laws.distribution import distribution
    from hjbfd._analysis.paths.simulate import simulate
    from hjbfd._analysis.policy.evaluate import evaluate
    from hjbfd._analysis.policy.generator import generator
    from hjbfd._analysis.sweeps.sweep import sweep
    from hjbfd._pontryagin.optimal_path import optimal_path
    from hjbfd._results.solve import solve
    from hjbfd._spec.load import load
    from hjbfd._spec.model import Model
    from hjbfd._spec.parts import Control, Event, Impulse, Regime, Singular, State

__all__ = [
    "Control",
    "ConvergenceError",
    "DomainWarning",
    "Event",
    "Impulse",
    "Model",
    "ModelError",
    "Regime",
    "Singular",
    "State",
    "__version__",
    "converge",
    "distribution",
    "evaluate",
    "free_boundary",
    "generator",
    "load",
    "optimal_path",
    "plot",
    "sensitivity",
    "simulate",
    "solve",
    "sweep",
]

# xarray and numba take a third of a second each to import, so names load on first use.
_HOMES = {
    **dict.fromkeys(("Control", "Event", "Impulse", "Regime", "Singular", "State"), "_spec.parts"),
    "Model": "_spec.model",
    "converge": "_analysis.accuracy.converge",
    "distribution": "_analysis.laws.distribution",
    "evaluate": "_analysis.policy.evaluate",
    "free_boundary": "_analysis.boundary.free_boundary",
    "generator": "_analysis.policy.generator",
    "plot": "_analysis.figures.plot",
    "sensitivity": "_analysis.derivatives.sensitivity",
    "simulate": "_analysis.paths.simulate",
    "sweep": "_analysis.sweeps.sweep",
    "load": "_spec.load",
    "optimal_path": "_pontryagin.optimal_path",
    "solve": "_results.solve",
}


def __getattr__(name: str) -> Any:
    if name in ("models", "operators"):
        return importlib.import_module(f"hjbfd.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'hjbfd' has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"hjbfd.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "models", "operators"]
