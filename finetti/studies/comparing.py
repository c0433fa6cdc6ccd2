"""The strategies side by side."""

from types import MappingProxyType

from finetti.errors import FinettiError
from finetti.objectives import MeanVariance
from finetti.problem import Problem
from finetti.results import Solution
from finetti.solvers.simulation import simulate_policy
from finetti.studies.checks import check_problem, checked_sampling, is_the_strategys
from finetti.studies.comparison import Comparison, Strategy
from finetti.studies.solving import solve
from finetti.studies.strategies import worth_comparing


def compare(problem: Problem, *, paths: int = 20_000, seed: int = 0) -> Comparison:
    """The best policy of each strategy that makes sense, and the problem's own, each beside a simulation of it."""
    check_problem(problem)
    paths, seed = checked_sampling(paths, seed)
    model = problem.lower()
    policies, solutions, failures = worth_comparing(model), {}, {}
    for name, policy in policies.items():
        try:
            solutions[name] = solve(problem.replace(policy=policy))
        except FinettiError as failure:
            if not is_the_strategys(failure):
                raise
            failures[name] = failure
    # A policy with nothing to choose is valued whatever the target. The others meet it, or were refused.
    given = [name for name, policy in policies.items() if not model.with_policy(policy).open_controls]
    rivals = {name: each for name, each in solutions.items() if name not in given or _meets_target(each)}
    if failures and not rivals:
        raise next(iter(failures.values()))
    best = (max if model.payoffs.maximize else min)(rivals.values(), key=lambda each: each.value, default=None)
    strategies = {
        name: Strategy(each, simulate_policy(each, paths, seed), *_gap(each, best if name in rivals else None))
        for name, each in solutions.items()
    }
    remarks = tuple(f"The {name} strategy is left out: {failure}" for name, failure in failures.items())
    return Comparison(MappingProxyType(strategies), remarks)


def _gap(solution: Solution, best: Solution | None) -> tuple[float | None, float | None]:
    if best is None:
        return None, None
    return abs(solution.value - best.value), 0.0 if solution is best else solution.error + best.error


def _meets_target(solution: Solution) -> bool:
    objective, statistics = solution._model.objective, solution.statistics
    if not isinstance(objective, MeanVariance):
        return True
    if objective.target_mean is not None:
        return statistics["mean"] >= objective.target_mean - solution.tolerance * abs(objective.target_mean)
    cap = objective.target_variance
    return cap is None or statistics["variance"] <= cap * (1 + solution.tolerance)
