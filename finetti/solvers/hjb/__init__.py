"""The Hamilton–Jacobi–Bellman equation in one state, by finite differences and policy iteration."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from finetti.arrays import Array, floats
from finetti.control import Adaptive, Constant
from finetti.control.policies import BandRule
from finetti.model import Model
from finetti.results import NEGLIGIBLE, Point, Solution
from finetti.solvers.base import Solver, formula_curve, solution
from finetti.solvers.hjb.bands import band_policy
from finetti.solvers.hjb.escape import can_escape, can_rest
from finetti.solvers.hjb.frontier import Frame, Frontier, frame_of
from finetti.solvers.hjb.horizon import Evolving, History, final_values
from finetti.solvers.hjb.iteration import Discrete, Goal, Steady
from finetti.solvers.hjb.refinement import Refined, refine
from finetti.solvers.hjb.scheme import first_actions
from finetti.solvers.hjb.table import own_frame, tabulated_policy


class HJB(Solver):
    """Optimises every adaptive control and evaluates the others."""

    name = "hjb"

    def refusal(self, model: Model) -> str | None:
        payoffs = model.payoffs
        if model.uncontrolled.waiting is not None:
            return "it needs Poisson arrivals, under which the time since the last claim does not matter"
        if math.isfinite(payoffs.horizon) and payoffs.outflow_value and model.open_controls != model.steered_controls:
            return "it chooses amounts that move at once only without a horizon; give their policy"
        if payoffs.final is not None:
            return "it does not take this objective"
        if others := [name for name in model.open_controls if name not in model.adaptive_controls]:
            return f"it chooses adaptive policies, and that of {others[0]!r} is {model.policy[others[0]].kind}"
        if math.isfinite(payoffs.horizon):
            return None
        if model.varies_with("t"):
            return "the problem changes with time, as it does with both interest and a rising floor; give it a horizon"
        if payoffs.is_exit_probability and not can_escape(model):
            if can_rest(model, faintly=any(map(model.bands, model.interventions))):
                return "the state can neither escape upward nor surely reach the floor; give the objective a horizon"
            if payoffs.deficit is not None:
                return "it does not give the deficit where ruin is certain; give the objective a horizon"
        return None

    def solve(self, model: Model, states: Array, tolerance: float | None) -> Solution:
        tolerance = tolerance or _default_tolerance(model)
        if model.payoffs.outflow_value is None:  # Money moved out then earns nothing.
            unused = set(model.open_controls) - set(model.steered_controls)
            model = model.with_policy({name: Adaptive(rule=BandRule(())) for name in unused})
        if model.payoffs.horizon == 0:
            return _foregone(model, states, tolerance, partial(final_values, model))
        if math.isinf(model.payoffs.horizon) and model.payoffs.is_exit_probability and not can_escape(model):
            remark = "Ruin is certain: whatever is done, a large surplus does not grow for good."
            return _foregone(model, states, tolerance, np.ones_like, (remark,))
        frame = own_frame(model) or frame_of(model)
        if isinstance(frame, Frontier) and frame.top == model.lower:
            remark = "Ruin can be avoided altogether: all risk can be ceded at a price that the income covers."
            return _foregone(model, states, tolerance, np.zeros_like, (remark,), frame.action)
        curve = _Curve(model, frame, np.append(states, model.start), tolerance)
        finest = curve.refined.levels[-1]
        steps = f", {len(finest.rows):,} steps" if isinstance(finest, History) else ""
        method = f"hjb ({len(finest.profile.nodes):,} nodes{steps})"
        remarks = []
        if isinstance(frame, Frontier):
            remarks.append(
                f"From a surplus of {frame.top:.6g} on, ceding all risk survives to the horizon for certain."
            )
        return solution(curve.solved, curve, states, tolerance, method, tuple(remarks))


class _Curve:
    """The answer on the meshes made for some states. For others that these do not serve, it makes new ones."""

    def __init__(self, model: Model, frame: Frame, states: Array, tolerance: float) -> None:
        self._model, self._frame = model, frame
        if model.can_rescue:
            model = replace(model, lower=-math.inf)
        if model.payoffs.average:  # It is the same from everywhere.
            states = floats([model.floor if model.lower < model.floor else model.start])
        states = np.unique(np.clip(states, model.lower, model.upper))
        self._goal = Goal(states[states < frame.top], tolerance, not model.payoffs.is_exit_probability, model.scale)
        if not len(self._goal.states):  # Every state is safe, so a rough policy for the others will do.
            self._goal = replace(
                self._goal,
                states=floats([model.lower + min(model.scale, (frame.top - model.lower) / 2)]),
                tolerance=0.01,
            )
        self.refined: Refined[Discrete] | Refined[History]
        if math.isinf(model.payoffs.horizon):
            self.refined = refine(Steady(model, self._goal))
        else:
            self.refined = refine(Evolving(model, self._goal, frame))
        policy = tabulated_policy(model, self.refined, states) if model.steered_controls else {}
        if isinstance(finest := self.refined.levels[-1], Discrete):
            policy |= band_policy(model, finest)
        self.solved = self._model.with_policy(policy)

    def __call__(self, x: Array, tolerance: float) -> Point:
        asked = np.full_like(x, self._goal.states[0]) if self._model.payoffs.average else x
        cost, error = np.where(x < self._frame.top, self.refined.estimate(asked), 0.0)
        tried = np.isin(asked, self._goal.states) & (tolerance >= self._goal.tolerance)
        if np.any((error > tolerance * np.abs(cost) + NEGLIGIBLE) & ~tried):
            return _Curve(self._model, self._frame, x, tolerance)(x, tolerance)
        value = 0.0 - cost if self._model.payoffs.maximize else cost
        if self._model.payoffs.is_exit_probability:
            value, error = np.clip(value, 0.0, 1.0), np.minimum(error, 1.0)
        return Point(x, value, error, self.solved.actions(0.0, x))


def _default_tolerance(model: Model) -> float:
    plain_ruin = model.payoffs.is_exit_probability and not model.open_controls
    return 1e-5 if math.isinf(model.payoffs.horizon) or plain_ruin else 1e-4


def _foregone(
    model: Model,
    states: Array,
    tolerance: float,
    value: Callable[[Array], Array],
    remarks: tuple[str, ...] = (),
    chosen: Array | None = None,
) -> Solution:
    """An answer that needs no equation, under the `chosen` actions or under any."""
    actions = model.named(first_actions(model, 1)[:, 0] if chosen is None else chosen)
    solved = model.with_policy({name: Constant(value=action.tolist()) for name, action in actions.items()})
    curve = formula_curve(solved, lambda x: (value(x), np.zeros_like(x)))
    return solution(solved, curve, states, tolerance, "hjb", remarks)
