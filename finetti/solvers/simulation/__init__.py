"""Monte Carlo simulation of a policy: the independent witness of the other solvers."""

from finetti.solvers.simulation.estimate import simulate_policy
from finetti.solvers.simulation.solver import SimulationSolver

__all__ = ["SimulationSolver", "simulate_policy"]
