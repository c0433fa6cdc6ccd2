"""A policy run on random paths."""

from collections.abc import Mapping
from typing import Any

from finetti.problem import Problem
from finetti.results import Simulation
from finetti.solvers.simulation import simulate_policy
from finetti.studies.checks import checked_sampling
from finetti.studies.solving import solve, under


def simulate(
    problem: Problem, policy: Mapping[str, Any] | None = None, *, paths: int = 100_000, seed: int = 0
) -> Simulation:
    """Run a policy, by default the best one, on random paths. The same seed gives the same result."""
    paths, seed = checked_sampling(paths, seed)
    # A given policy is valued only roughly: the simulator asks that value no more than where paths are safe.
    solved = solve(problem) if policy is None else solve(under(problem, policy), tolerance=1e-2)
    return simulate_policy(solved, paths, seed)
