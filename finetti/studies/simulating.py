"""A policy run on random paths."""

from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any

from finetti.parallel import check_executor
from finetti.problem import Problem
from finetti.results import Simulation, Solution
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
    from finetti.solvers.gradient.paths_value import simulate_vector_model
    from finetti.solvers.simulation.cutoff import needs_no_solver
    from finetti.solvers.simulation.estimate import simulate_model

    paths, seed = checked_sampling(paths, seed)
    check_problem(problem)
    check_executor(executor)
    if policy is not None:
        problem = under(problem, policy)
    if problem.is_vector:
        if not (several := problem.lower_vector()).open_controls:
            return simulate_vector_model(several, paths, seed)
    elif not (model := problem.lower()).open_controls and needs_no_solver(model, paths):
        return simulate_model(model, paths, seed, executor=executor)
    # A given policy is valued only roughly: the simulator asks that value no more than where paths are safe.
    return simulated(solve(problem, tolerance=None if policy is None else 1e-2), paths, seed, executor)


def simulated(solution: Solution, paths: int, seed: int, executor: Executor | None = None) -> Simulation:
    """The solution's policy on random paths, with one state or several."""
    from finetti.solvers.gradient.paths_value import simulate_vector
    from finetti.solvers.simulation.estimate import simulate_policy

    if isinstance(solution, VectorSolution):
        return simulate_vector(solution, paths, seed)
    return simulate_policy(solution, paths, seed, executor)
