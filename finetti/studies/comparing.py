"""The strategies side by side."""

from collections.abc import Collection, Mapping
from concurrent.futures import Executor
from types import MappingProxyType
from typing import Any

from finetti.errors import FinettiError, InfiniteValueError, InputError, UnsolvableError
from finetti.objectives import MeanVariance
from finetti.parallel import check_executor
from finetti.problem import Problem
from finetti.results import Simulation, Solution
from finetti.studies.checks import check_problem, checked_sampling, is_the_strategys
from finetti.studies.comparison import Comparison, Strategy
from finetti.studies.simulating import simulated
from finetti.studies.solving import solve
from finetti.studies.strategies import worth_comparing


def compare(
    problem: Problem,
    *,
    policies: Mapping[str, Mapping[str, Any]] | None = None,
    paths: int = 20_000,
    seed: int = 0,
    executor: Executor | None = None,
) -> Comparison:
    """The best policy of each strategy that makes sense, and the problem's own, each beside a simulation of it.

    `policies` adds rows of your own: for each name, what `Problem(policy=…)` takes. What they leave open is optimised.
    """
    check_problem(problem)
    check_executor(executor)
    paths, seed = checked_sampling(paths, seed)
    model = problem.lower_vector() if problem.is_vector else problem.lower()
    rows = worth_comparing(model)
    own = _own_rows(problem, {} if policies is None else policies, rows)
    rows |= {name: dict(each.policy) for name, each in own.items()}
    solutions: dict[str, Solution] = {}
    failures = {}
    for name, policy in rows.items():
        try:
            solutions[name] = solve(problem.replace(policy=policy))
        except FinettiError as failure:
            if is_the_strategys(failure) or (solutions and name not in own):
                failures[name] = failure
            elif name in own and isinstance(failure, InputError):
                raise _in_row(name, failure) from None
            else:
                raise
    # A policy with nothing to choose is valued whatever the target. The others meet it, or were refused.
    given = [name for name, policy in rows.items() if not model.with_policy(policy).open_controls]
    rivals = {name: each for name, each in solutions.items() if name not in given or meets_target(problem, each)}
    # Beside a strategy whose value has no bound, the best of the others would pass for the optimum.
    boundless = [each for each in failures.values() if isinstance(each, InfiniteValueError) and each.favourable]
    if boundless or (failures and not rivals):
        raise next(iter(boundless or failures.values()))
    pick = max if problem.objective.payoffs().maximize else min
    best = pick(rivals.values(), key=lambda each: each.value, default=None)
    remarks = [f"The {name} strategy is left out: {failure}" for name, failure in failures.items()]
    strategies = {}
    for name, each in solutions.items():
        run: Simulation | None = None
        try:
            run = simulated(each, paths, seed, executor)
        except UnsolvableError as refusal:
            remarks.append(f"The {name} strategy is not simulated: {refusal}")
        strategies[name] = Strategy(each, run, *_gap(each, best if name in rivals else None))
    return Comparison(MappingProxyType(strategies), tuple(remarks))


def _own_rows(problem: Problem, policies: Any, taken: Collection[str]) -> dict[str, Problem]:
    """The problem under each of the user's policies, checked before anything is solved."""
    if not isinstance(policies, Mapping) or not all(
        isinstance(name, str) and isinstance(policy, Mapping) for name, policy in policies.items()
    ):
        example = f'{{"mine": {{"{next(iter(problem.controls), "control")}": 0.5}}}}'
        raise InputError(f"must map a name for each row to the controls' policies, like {example}", "policies")
    rows = {}
    for name, policy in policies.items():
        if name in taken:
            raise InputError("is the name of a row that compare adds itself; choose another", f"policies.{name}")
        try:
            rows[name] = problem.replace(policy={**problem.policy, **policy})
        except InputError as error:
            raise _in_row(name, error) from None
    return rows


def _in_row(name: str, error: InputError) -> InputError:
    return InputError(error.message, error.key.removeprefix("policy").lstrip(".")).within(f"policies.{name}")


def _gap(solution: Solution, best: Solution | None) -> tuple[float | None, float | None]:
    if best is None:
        return None, None
    return abs(solution.value - best.value), 0.0 if solution is best else solution.error + best.error


def meets_target(problem: Problem, solution: Solution) -> bool:
    objective, statistics = problem.objective, solution.statistics
    if not isinstance(objective, MeanVariance):
        return True
    if objective.target_mean is not None:
        return statistics["mean"] >= objective.target_mean - solution.tolerance * abs(objective.target_mean)
    cap = objective.target_variance
    return cap is None or statistics["variance"] <= cap * (1 + solution.tolerance)
