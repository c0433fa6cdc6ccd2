"""Monte Carlo simulation of a policy: the independent witness of the other solvers."""

from finetti.solvers.simulation.estimate import simulate_policy
from finetti.solvers.simulation.fan import sample_paths
from finetti.solvers.simulation.solver import SimulationSolver

__all__ = ["SimulationSolver", "sample_paths", "simulate_policy"]
