"""The questions that a user asks of a problem. Each command is the function of the same name."""

import math
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from finetti.component import number
from finetti.control import Adaptive, Constant, Policy
from finetti.errors import InputError, UnsolvableError, suggestion
from finetti.problem import Problem
from finetti.results import Comparison, Simulation, Solution, Strategy, checked_states
from finetti.solvers import Solver
from finetti.solvers.selection import solve_model
from finetti.solvers.simulation import simulate_policy

STRATEGIES = ("adaptive", "constant", "none")


def solve(
    problem: Problem,
    *,
    strategy: str | None = None,
    solver: str | Solver | None = None,
    at: ArrayLike | None = None,
    tolerance: float | None = None,
) -> Solution:
    """The best policy and its value.

    `strategy` replaces the problem's policies by one family for all controls. `solver` forces a solver.
    The relative `tolerance` holds at the start and at every state in `at`.
    """
    _check_problem(problem)
    if strategy is not None:
        problem = problem.replace(policy=_policy_of(problem, strategy))
    states = checked_states(problem.start if at is None else at).ravel()
    if tolerance is not None:
        tolerance = _checked("tolerance", tolerance, "a relative error between 0 and 1", 0, 1)
    return solve_model(problem.lower(), states, tolerance, solver)


def evaluate(
    problem: Problem,
    policy: Mapping[str, Any],
    *,
    solver: str | Solver | None = None,
    at: ArrayLike | None = None,
    tolerance: float | None = None,
) -> Solution:
    """The value of a given policy: for each control a Policy, a constant action, or a function of (t, x)."""
    return solve(_under(problem, policy), solver=solver, at=at, tolerance=tolerance)


def simulate(
    problem: Problem, policy: Mapping[str, Any] | None = None, *, paths: int = 100_000, seed: int = 0
) -> Simulation:
    """Run a policy, by default the best one, on random paths. The same seed gives the same result."""
    paths, seed = _checked_sampling(paths, seed)
    return simulate_policy(solve(problem if policy is None else _under(problem, policy)), paths, seed)


def compare(problem: Problem, *, paths: int = 20_000, seed: int = 0) -> Comparison:
    """The best policy of each strategy that makes sense, each beside a simulation of it."""
    _check_problem(problem)
    paths, seed = _checked_sampling(paths, seed)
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


def _policy_of(problem: Problem, strategy: str) -> dict[str, Policy]:
    if strategy not in STRATEGIES:
        raise InputError(f"there is no strategy {strategy!r}; {suggestion(strategy, STRATEGIES)}", "strategy")
    if strategy != "none":
        return {name: Adaptive() if strategy == "adaptive" else Constant() for name in problem.controls}
    policy: dict[str, Policy] = {}
    for name, ranges in problem.lower().ranges.items():
        idle: Any = tuple(part.idle for part in ranges) if isinstance(ranges, tuple) else ranges.idle
        if None in np.atleast_1d(idle):
            raise InputError(f"no action of {name!r} means doing nothing; evaluate a constant instead", "strategy")
        policy[name] = Constant(value=idle)
    return policy


def _under(problem: Problem, policy: Mapping[str, Any]) -> Problem:
    """The problem with nothing left to choose."""
    _check_problem(problem)
    if not isinstance(policy, Mapping):
        raise InputError("must map control names to policies, as solution.policy does", "policy")
    problem = problem.replace(policy={**problem.policy, **policy})
    if unset := problem.lower().open_controls:
        raise InputError("is not fully given; give its action or rule, or let solve choose it", f"policy.{unset[0]}")
    return problem


def _check_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise InputError(f"must be a Problem, not {problem!r:.60}; load(path) reads one from a file", "problem")


def _checked(key: str, value: Any, description: str, above: float, below: float, whole: bool = False) -> float:
    try:
        return number(description, lambda x: above < x < below and not (whole and x % 1))(value)
    except InputError as error:
        raise error.within(key) from None


def _checked_sampling(paths: Any, seed: Any) -> tuple[int, int]:
    _checked("paths", paths, "a whole number of at least 2", 1, math.inf, whole=True)
    _checked("seed", seed, "a whole number, zero or more", -1, math.inf, whole=True)
    return int(paths), int(seed)
