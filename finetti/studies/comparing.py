"""The strategies side by side."""

from types import MappingProxyType

from finetti.errors import UnsolvableError
from finetti.problem import Problem
from finetti.solvers.simulation import simulate_policy
from finetti.studies.checks import check_problem, checked_sampling
from finetti.studies.comparison import Comparison, Strategy
from finetti.studies.solving import solve
from finetti.studies.strategies import worth_comparing


def compare(problem: Problem, *, paths: int = 20_000, seed: int = 0) -> Comparison:
    """The best policy of each strategy that makes sense, and the problem's own, each beside a simulation of it."""
    check_problem(problem)
    paths, seed = checked_sampling(paths, seed)
    strategies, failures = {}, {}
    for name, policy in worth_comparing(problem.lower()).items():
        try:
            best = solve(problem.replace(policy=policy))
        except UnsolvableError as failure:
            failures[name] = failure
        else:
            strategies[name] = Strategy(best, simulate_policy(best, paths, seed))
    if not strategies:
        raise next(iter(failures.values()))
    remarks = tuple(f"The {name} strategy is left out: {failure}" for name, failure in failures.items())
    return Comparison(MappingProxyType(strategies), remarks)
