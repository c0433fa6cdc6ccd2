"""The Hamilton–Jacobi–Bellman equation in one state, by finite differences and policy iteration."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from finetti.arrays import Array
from finetti.control import Adaptive, Constant
from finetti.control.policies import BandRule
from finetti.model import Model
from finetti.results import Solution
from finetti.solvers.base import Solver, formula_curve, solution
from finetti.solvers.hjb.curve import MeshCurve
from finetti.solvers.hjb.escape import can_escape, can_rest
from finetti.solvers.hjb.frontier import Frontier, frame_of
from finetti.solvers.hjb.horizon import final_values
from finetti.solvers.hjb.scheme import first_actions
from finetti.solvers.hjb.table import own_frame


class HJB(Solver):
    """Optimises every adaptive control and evaluates the others."""

    name = "hjb"

    def refusal(self, model: Model) -> str | None:
        payoffs = model.payoffs
        if model.uncontrolled.waiting is not None:
            return "it needs Poisson arrivals, under which the time since the last claim does not matter"
        if payoffs.exit and model.claims is not None and math.isfinite(model.lower):
            return "an exit payoff that is a function needs the claims stated as jumps, with jump_size"
        if payoffs.final is not None:
            return "it does not take this objective"
        if others := [name for name in model.open_controls if name not in model.adaptive_controls]:
            return f"it chooses adaptive policies, and that of {others[0]!r} is {model.policy[others[0]].kind}"
        if math.isfinite(payoffs.horizon):
            return None
        if model.varies_with_time:
            return "a long-run average needs a problem that does not change with time" if payoffs.average else None
        if payoffs.is_exit_probability and not can_escape(model):
            if can_rest(model, faintly=any(map(model.bands, model.interventions))):
                return "the state can neither escape upward nor surely reach the floor; give the objective a horizon"
            if payoffs.deficit is not None:
                return "it does not give the deficit where ruin is certain; give the objective a horizon"
        return None

    def solve(self, model: Model, states: Array, tolerance: float | None) -> Solution:
        tolerance = tolerance or default_tolerance(model)
        if model.payoffs.outflow_value is None:  # Money moved out then earns nothing.
            unused = set(model.open_controls) - set(model.steered_controls)
            model = model.with_policy({name: Adaptive(rule=BandRule(())) for name in unused})
        if model.payoffs.horizon == 0:
            return _foregone(model, states, tolerance, partial(final_values, model))
        endless_ruin = math.isinf(model.payoffs.horizon) and model.payoffs.is_exit_probability
        if endless_ruin and not model.varies_with_time and not can_escape(model):
            remark = "Ruin is certain: whatever is done, a large surplus does not grow for good."
            return _foregone(model, states, tolerance, np.ones_like, (remark,))
        frame = own_frame(model) or frame_of(model)
        if isinstance(frame, Frontier) and frame.top == model.lower:
            remark = "Ruin can be avoided altogether: all risk can be ceded at a price that the income covers."
            return _foregone(model, states, tolerance, np.zeros_like, (remark,), frame.action)
        curve = MeshCurve(model, frame, np.append(states, model.start), tolerance)
        remarks = []
        if isinstance(frame, Frontier):
            remarks.append(
                f"From a surplus of {frame.top:.6g} on, ceding all risk survives to the horizon for certain."
            )
        return solution(curve.solved, curve, states, tolerance, curve.method, tuple(remarks))


def default_tolerance(model: Model) -> float:
    plain_ruin = model.payoffs.is_exit_probability and not model.open_controls
    return 1e-5 if plain_ruin or (math.isinf(model.payoffs.horizon) and not model.varies_with_time) else 1e-4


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
