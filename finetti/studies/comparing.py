"""The strategies side by side."""

from types import MappingProxyType

from finetti.errors import UnsolvableError
from finetti.problem import Problem
from finetti.results import Comparison, Strategy
from finetti.solvers.simulation import simulate_policy
from finetti.studies.checks import check_problem, checked_sampling
from finetti.studies.solving import STRATEGIES, solve


def compare(problem: Problem, *, paths: int = 20_000, seed: int = 0) -> Comparison:
    """The best policy of each strategy that makes sense, each beside a simulation of it."""
    check_problem(problem)
    paths, seed = checked_sampling(paths, seed)
    strategies, failures = {}, {}
    for name in _strategies_for(problem):
        try:
            best = solve(problem, strategy=name)
        except UnsolvableError as failure:
            failures[name] = failure
        else:
            strategies[name] = Strategy(best, simulate_policy(best, paths, seed))
    if not strategies:
        raise next(iter(failures.values()))
    remarks = tuple(f"The {name} strategy is left out: {failure}" for name, failure in failures.items())
    return Comparison(MappingProxyType(strategies), remarks)


def _strategies_for(problem: Problem) -> list[str]:
    if not problem.controls:
        return ["none"]
    model = problem.lower()
    can_idle = all(part.idle is not None for name in model.controls for part in model.parts(name))
    return [name for name in STRATEGIES if name != "none" or can_idle]
