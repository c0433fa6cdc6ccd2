"""The best policy, and the value of a given one."""

from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any

from numpy.typing import ArrayLike

from finetti.control import Adaptive, Constant, Deterministic
from finetti.errors import InputError, suggestion
from finetti.problem import Problem
from finetti.results import Solution, checked_states
from finetti.solvers import Solver
from finetti.solvers.selection import solve_model
from finetti.studies.bootstrap import Figures, Resampling, figures_of
from finetti.studies.checks import check_problem, checked
from finetti.studies.stationary_report import LongRunSolution
from finetti.studies.strategies import policy_of
from finetti.vector_results import states_inside


def solve(
    problem: Problem,
    *,
    strategy: str | None = None,
    solver: str | Solver | None = None,
    at: ArrayLike | None = None,
    tolerance: float | None = None,
    bootstrap: int | None = None,
    seed: int = 0,
    executor: Executor | None = None,
) -> Solution:
    """The best policy and its value.

    `strategy` replaces the problem's policies by one family, for the controls that it suits. `solver` forces a solver.
    The relative `tolerance` holds at the start and at every state in `at`. `bootstrap` adds intervals from so many
    resamples of the empirical claims, drawn from `seed` and solved on `executor`.
    """
    check_problem(problem)
    if tolerance is not None:
        tolerance = checked("tolerance", tolerance, "a relative error between 0 and 1", 0, 1)
    if resampling := Resampling.of(problem, bootstrap, seed, executor):
        best = solve(problem, strategy=strategy, solver=solver, at=at, tolerance=tolerance)
        return replace(best, bootstrap=resampling.around(best, partial(_figures, strategy, solver, at)))
    if problem.is_vector:
        return _solve_several(problem, strategy, solver, at, tolerance)
    if strategy is not None:
        problem = problem.replace(policy=policy_of(problem.lower(), strategy))
    states = checked_states(problem.start if at is None else at).ravel()
    best = solve_model(problem.lower(), states, tolerance, solver)
    return LongRunSolution.of(best) if best._model.payoffs.average else best


def _figures(
    strategy: str | None, solver: str | Solver | None, at: ArrayLike | None, problem: Problem, tolerance: float
) -> Figures:
    return figures_of(solve(problem, strategy=strategy, solver=solver, at=at, tolerance=tolerance))


def _solve_several(
    problem: Problem, strategy: str | None, solver: str | Solver | None, at: ArrayLike | None, tolerance: float | None
) -> Solution:
    from finetti.solvers.vector_selection import solve_vector

    model = problem.lower_vector()
    if strategy is not None:
        families = {family.kind: family for family in (Adaptive, Deterministic, Constant)}
        if strategy not in families:
            raise InputError(f"does not suit several states; {suggestion(strategy, families)}", "strategy")
        model = replace(
            model, policy={n: families[strategy if n in model.ranges else "adaptive"]() for n in model.policy}
        )
    states = states_inside(model, model.start if at is None else at).reshape(-1, model.size)
    return solve_vector(model, states, tolerance, solver)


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
    if unset := (problem.lower_vector() if problem.is_vector else problem.lower()).open_controls:
        raise InputError("is not fully given; give its action or rule, or let solve choose it", f"policy.{unset[0]}")
    return problem
