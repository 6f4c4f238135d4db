"""Formulas: text to expression graphs, their calculus and their values."""
