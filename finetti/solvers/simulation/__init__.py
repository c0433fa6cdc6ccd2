"""Monte Carlo simulation of a policy: the independent witness of the other solvers."""

from finetti.solvers.simulation.estimate import simulate_policy

__all__ = ["simulate_policy"]
