"""Helpers for the built-in models, which `hjbfd.load` finds by name."""

from hjbfd.models._duopoly import public_effort, welfare
from hjbfd.models._steady import steady_states

__all__ = ["public_effort", "steady_states", "welfare"]
