"""The best certainty equivalent, from the HJB equation of the expected utility."""

import math
from dataclasses import replace

import numpy as np

from finetti.arrays import Array, floats
from finetti.errors import UnsolvableError
from finetti.model import Model
from finetti.objectives import Payoffs, Utility
from finetti.results import Point, Solution
from finetti.solvers.base import Solver, solution
from finetti.solvers.hjb import HJB
from finetti.solvers.hjb.curve import MeshCurve
from finetti.solvers.hjb.frontier import Frame
from finetti.solvers.hjb.mesh import FORBIDDEN
from finetti.solvers.hjb.paths import mean_path, riskless_action
from finetti.solvers.hjb.scheme import first_actions


class ExpectedUtility(Solver):
    name = "hjb"

    def refusal(self, model: Model) -> str | None:
        if not isinstance(model.objective, Utility):
            return "it does not take this objective"
        if model.moves_at_once:
            return "it takes no amounts that move at once under a utility"
        return HJB().refusal(replace(model, payoffs=replace(model.payoffs, final=None)))

    def solve(self, model: Model, states: Array, tolerance: float | None) -> Solution:
        objective, tolerance = model.objective, tolerance or 1e-4
        assert isinstance(objective, Utility)
        framed, centre = framed_utility(model, objective)
        offset, aversion = model.start - framed.start, objective.risk_aversion
        # How much a relative change of the certainty equivalent changes the utility.
        leverage = abs(1 - aversion) or 1.0 if objective.utility == "power" else max(aversion * abs(centre), 0.3)

        def inside(x: Array) -> Array:
            if objective.utility == "power" and np.any(x - offset <= framed.lower):
                raise UnsolvableError(
                    f"power utility needs a surplus above {framed.lower + offset:.6g}, or it may end below zero; "
                    "raise the start, or choose exponential utility"
                )
            return x - offset

        utilities = MeshCurve(
            framed, Frame(), inside(np.append(states, model.start)), min(0.8 * leverage * tolerance, 0.01)
        )
        solved = model.with_policy(utilities.solved.policy)

        def curve(x: Array, tolerance: float) -> Point:
            found = utilities(inside(x), min(0.8 * leverage * tolerance, 0.01))
            low, value, high = (
                floats([objective.value(floats([utility]), centre) for utility in found.value + side * found.error])
                for side in (-1, 0, 1)
            )
            error = np.nan_to_num(np.maximum(high - value, value - low), nan=math.inf, posinf=math.inf)
            return Point(x, value, error, solved.actions(0.0, x))

        return solution(solved, curve, states, tolerance, utilities.method)


def framed_utility(model: Model, objective: Utility) -> tuple[Model, float]:
    """The problem of expected utility, seen from a path that takes no risk, and a typical final state."""
    horizon, is_power = objective.horizon, objective.utility == "power"
    riskless = riskless_action(model, horizon, 0.0 if is_power else model.start) if model.open_controls else None
    path = mean_path(model, first_actions(model, 1)[:, 0] if riskless is None else riskless, 0.0, model.start)
    centre = float(path(horizon))

    def utility(t: Array | float, x: Array, actions: object) -> Array:
        return np.maximum(objective.features(np.maximum(x, 0.0) if is_power else x, centre)[0], -FORBIDDEN)

    payoffs = Payoffs("utility", maximize=True, terminal=utility, horizon=horizon, on_exit=-FORBIDDEN)
    framed = replace(model, payoffs=payoffs)
    if not is_power:
        length = 1 / objective.risk_aversion
        framed = replace(framed, scale=min(model.scale, length), payoffs=replace(payoffs, e_folding=length))
        unbounded = math.isinf(model.lower) and math.isinf(model.upper)
        return replace(framed, path=path, start=0.0) if unbounded else framed, centre
    if riskless is not None and model.lower < 0 and math.isinf(model.upper):
        # From below the riskless path to zero, the surplus may end negative whatever is done.
        path = mean_path(model, riskless, horizon, 0.0)
        framed = replace(framed, path=path, start=model.start - float(path(0.0)))
    centre = centre if centre > 0 else model.scale
    return replace(framed, lower=max(model.lower, 0.0), scale=abs(framed.start) or model.scale), centre
