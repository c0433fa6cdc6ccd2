"""A policy run on random paths."""

from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any

from finetti.parallel import check_executor
from finetti.problem import Problem
from finetti.results import Simulation, Solution
from finetti.solvers.gradient.paths_value import simulate_vector, simulate_vector_model
from finetti.solvers.simulation import simulate_policy
from finetti.studies.checks import check_problem, checked_sampling
from finetti.studies.solving import solve, under
from finetti.vector_results import VectorSolution


def simulate(
    problem: Problem,
    policy: Mapping[str, Any] | None = None,
    *,
    paths: int = 100_000,
    seed: int = 0,
    executor: Executor | None = None,
) -> Simulation:
    """Run a policy, by default the best one, on random paths. A seed gives the same result on any `executor`."""
    paths, seed = checked_sampling(paths, seed)
    check_problem(problem)
    check_executor(executor)
    if policy is None and problem.is_vector and not problem.lower_vector().open_controls:
        policy = {}
    if policy is None:
        return simulated(solve(problem), paths, seed, executor)
    if (problem := under(problem, policy)).is_vector:
        return simulate_vector_model(problem.lower_vector(), paths, seed)
    # A given policy is valued only roughly: the simulator asks that value no more than where paths are safe.
    return simulated(solve(problem, tolerance=1e-2), paths, seed, executor)


def simulated(solution: Solution, paths: int, seed: int, executor: Executor | None = None) -> Simulation:
    """The solution's policy on random paths, with one state or several."""
    if isinstance(solution, VectorSolution):
        return simulate_vector(solution, paths, seed)
    return simulate_policy(solution, paths, seed, executor)
