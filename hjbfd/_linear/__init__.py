"""Linear solvers for the value of a policy."""
