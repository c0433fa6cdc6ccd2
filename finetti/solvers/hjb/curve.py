"""The value at any state, read from solutions on ever finer meshes."""

import math
from dataclasses import replace

import numpy as np

from finetti.arrays import Array, floats
from finetti.errors import InfiniteValueError
from finetti.model import Model
from finetti.results import NEGLIGIBLE, Point
from finetti.solvers.hjb.bands import band_policy
from finetti.solvers.hjb.frontier import Frame
from finetti.solvers.hjb.horizon import Evolving, History
from finetti.solvers.hjb.iteration import Discrete, Goal, Steady
from finetti.solvers.hjb.profile import Profile
from finetti.solvers.hjb.refinement import Refined, refine
from finetti.solvers.hjb.scheme import first_actions
from finetti.solvers.hjb.table import tabulated_policy


class MeshCurve:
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
        self._tail: Profile | None = None
        if math.isinf(model.payoffs.horizon) and model.varies_with_time:
            equation = _long_enough(model, self._goal)
            self.refined = refined = refine(equation)
            self._tail = equation.tail(refined.levels[-2])
        elif math.isinf(model.payoffs.horizon):
            self.refined = refine(Steady(model, self._goal))
        else:
            self.refined = refine(Evolving(model, self._goal, frame))
        policy = tabulated_policy(model, self.refined, states) if model.steered_controls else {}
        self.solved = self._model.with_policy(policy | band_policy(model, self.refined.levels[-1]))

    @property
    def method(self) -> str:
        finest = self.refined.levels[-1]
        steps = f", {len(finest.rows):,} steps" if isinstance(finest, History) else ""
        return f"hjb ({len(finest.profile.nodes):,} nodes{steps})"

    def __call__(self, x: Array, tolerance: float) -> Point:
        asked = np.full_like(x, self._goal.states[0]) if self._model.payoffs.average else x
        cost, error = np.where(x < self._frame.top, self.refined.estimate(asked), 0.0)
        if self._tail:
            error += np.interp(x, self._tail.nodes, self._tail.values)
        tried = np.isin(asked, self._goal.states) & (tolerance >= self._goal.tolerance)
        if np.any((error > tolerance * np.abs(cost) + NEGLIGIBLE) & ~tried):
            return MeshCurve(self._model, self._frame, x, tolerance)(x, tolerance)
        value = 0.0 - cost if self._model.payoffs.maximize else cost
        if self._model.payoffs.is_exit_probability:
            value, error = np.clip(value, 0.0, 1.0), np.minimum(error, 1.0)
        return Point(x, value, error, self.solved.actions(0.0, x))


@np.errstate(all="ignore")
def _long_enough(model: Model, goal: Goal) -> Evolving:
    """A problem that changes with time for ever, cut off where its future no longer counts."""
    x = floats([model.start])
    motion = model.motion(0.0, x, model.actions(0.0, x, first_actions(model, 1)))
    distance = model.scale + (model.start - model.lower if math.isfinite(model.lower) else 0.0)
    rate = np.max(np.abs(motion.drift) / distance + motion.variance / distance**2) or 1.0
    horizon, share = 25 / (model.payoffs.discount or float(rate)), math.inf
    for _ in range(8):
        equation = Evolving(
            replace(model, payoffs=replace(model.payoffs, horizon=horizon)), goal, Frame(), endless=True
        )
        solved = equation.solve(replace(equation.first_mesh(), steps=32), 1, None)
        before, share = share, float(np.max(equation.tail(solved)(goal.states) / goal.sizes(solved.profile)))
        if share < 0.05 * goal.tolerance and solved.values[-1].any():
            return equation
        if share > max(before, 0.5):
            break
        horizon *= 2.5
    raise InfiniteValueError(
        "the value keeps changing as the horizon lengthens, so it appears to be infinite; "
        "give a horizon, or raise the discount"
    )
