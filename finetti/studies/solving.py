"""The best policy, and the value of a given one."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from finetti.control import Adaptive, Constant, Policy
from finetti.errors import InputError, suggestion
from finetti.problem import Problem
from finetti.results import Solution, checked_states
from finetti.solvers import Solver
from finetti.solvers.selection import solve_model
from finetti.studies.checks import check_problem, checked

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
    check_problem(problem)
    if strategy is not None:
        problem = problem.replace(policy=_policy_of(problem, strategy))
    states = checked_states(problem.start if at is None else at).ravel()
    if tolerance is not None:
        tolerance = checked("tolerance", tolerance, "a relative error between 0 and 1", 0, 1)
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
    return solve(under(problem, policy), solver=solver, at=at, tolerance=tolerance)


def under(problem: Problem, policy: Mapping[str, Any]) -> Problem:
    """The problem with nothing left to choose."""
    check_problem(problem)
    if not isinstance(policy, Mapping):
        raise InputError("must map control names to policies, as solution.policy does", "policy")
    problem = problem.replace(policy={**problem.policy, **policy})
    if unset := problem.lower().open_controls:
        raise InputError("is not fully given; give its action or rule, or let solve choose it", f"policy.{unset[0]}")
    return problem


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
