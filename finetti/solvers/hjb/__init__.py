"""The Hamilton–Jacobi–Bellman equation in one state, by finite differences and policy iteration."""

import math

import numpy as np

from finetti.arrays import Array
from finetti.control import Constant
from finetti.model import Model
from finetti.results import NEGLIGIBLE, Point, Solution
from finetti.solvers.base import Solver, formula_curve, solution
from finetti.solvers.hjb.escape import can_escape, can_rest
from finetti.solvers.hjb.iteration import Goal
from finetti.solvers.hjb.refinement import refine
from finetti.solvers.hjb.scheme import first_actions
from finetti.solvers.hjb.table import tabulated_policy

DEFAULT_TOLERANCE = 1e-5


class HJB(Solver):
    """Optimises every adaptive control and evaluates the others."""

    name = "hjb"

    def refusal(self, model: Model) -> str | None:
        payoffs = model.payoffs
        if math.isfinite(payoffs.horizon):
            return "it needs an infinite horizon; leave the horizon out"
        if model.parametric_controls:
            return f"it does not choose the parameters of {model.parametric_controls[0]!r}; give them"
        if model.varies_with("t"):
            return "the problem changes with time, as it does with both interest and a rising floor; remove one cause"
        if payoffs.is_exit_probability and not can_escape(model) and can_rest(model):
            return "the state can neither escape upward nor surely reach the floor; give the objective a horizon"
        return None

    def solve(self, model: Model, states: Array, tolerance: float | None) -> Solution:
        tolerance = tolerance or DEFAULT_TOLERANCE
        if model.payoffs.is_exit_probability and not can_escape(model):
            return _certain_ruin(model, states, tolerance)
        curve = _Curve(model, np.append(states, model.start), tolerance)
        method = f"hjb ({len(curve.refined.levels[-1].nodes):,} nodes)"
        return solution(curve.solved, curve, states, tolerance, method)


class _Curve:
    """The answer on the meshes made for some states. For others that these do not serve, it makes new ones."""

    def __init__(self, model: Model, states: Array, tolerance: float) -> None:
        states = np.unique(np.clip(states, model.lower, model.upper))
        self._model = model
        self._goal = Goal(states, tolerance, not model.payoffs.is_exit_probability, model.scale)
        self.refined = refine(model, self._goal)
        self.solved = model.with_policy(tabulated_policy(model, self.refined, states) if model.open_controls else {})

    def __call__(self, x: Array, tolerance: float) -> Point:
        cost, error = self.refined.estimate(x)
        tried = np.isin(x, self._goal.states) & (tolerance >= self._goal.tolerance)
        if np.any((error > tolerance * np.abs(cost) + NEGLIGIBLE) & ~tried):
            return _Curve(self._model, x, tolerance)(x, tolerance)
        value = 0.0 - cost if self._model.payoffs.maximize else cost
        if self._model.payoffs.is_exit_probability:
            value, error = np.clip(value, 0.0, 1.0), np.minimum(error, 1.0)
        return Point(x, value, error, self.solved.actions(0.0, x))


def _certain_ruin(model: Model, states: Array, tolerance: float) -> Solution:
    actions = model.named(first_actions(model, 1)[:, 0])
    solved = model.with_policy({name: Constant(value=action.tolist()) for name, action in actions.items()})
    curve = formula_curve(solved, lambda x: (np.ones_like(x), np.zeros_like(x)))
    remark = "Ruin is certain: whatever is done, a large surplus does not grow for good."
    return solution(solved, curve, states, tolerance, "hjb", (remark,))
