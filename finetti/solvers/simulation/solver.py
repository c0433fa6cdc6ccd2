"""Simulation as the solver of last resort, for claims that do not arrive as a Poisson process."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from finetti import progress
from finetti.arrays import Array, floats
from finetti.errors import UnsolvableError
from finetti.model import Model
from finetti.results import Solution
from finetti.solvers.base import Solver, formula_curve, solution
from finetti.solvers.families import best_in_family
from finetti.solvers.simulation.estimate import simulate_model
from finetti.solvers.simulation.ruin_sample import RuinSample
from finetti.solvers.simulation.worst_loss import is_linear

_TOLERANCE = 0.02
_EFFORT, _SEARCH_EFFORT = 2.4e7, 2e6
"""In steps of all paths together. A search over constants pays the second dozens of times."""
_STEPS_A_PATH = 750
"""What a path of the general simulator is taken to cost, in those steps."""
_REMARK = (
    "The answer was simulated, because no exact method takes these renewal arrivals together with noise, interest, "
    "a horizon or a changing action. Its error is three standard errors plus bias."
)


class SimulationSolver(Solver):
    """Values a given policy under renewal arrivals. The seeds are fixed, so the answer is the same every time."""

    name = "simulation"

    def refusal(self, model: Model) -> str | None:
        if model.uncontrolled.waiting is None:
            return "it is only for renewal arrivals"
        if model.open_controls != model.parametric_controls:
            return "it cannot choose an adaptive policy"
        endless = math.isinf(model.payoffs.horizon)
        if model.open_controls:  # It leaves the search to the caller wherever an exact method might serve in it.
            exact = endless and not (model.uncontrolled.interest or np.any(model.uncontrolled.variance))
            return "it needs every action to be given" if exact else None
        if endless and not model.payoffs.discount and not _has_worst_loss(model):
            return "it needs a horizon, unless it is asked for ruin under constant actions and no negative interest"
        return None

    def solve(self, model: Model, states: Array, tolerance: float | None) -> Solution:
        if not model.open_controls:
            return self._value(model, states, tolerance, _EFFORT, seed=0)
        rough = best_in_family(model, states[:0], None, partial(self._value, effort=_SEARCH_EFFORT, seed=1))
        # Fresh paths, since the winner flatters those it was chosen on. It may also have won there by chance.
        best = self._value(rough._model, states, tolerance, _EFFORT, seed=0)
        error = best.error + rough.error / 3
        points = tuple(replace(point, error=error) if point.state == model.start else point for point in best.points)
        return replace(best, error=error, points=points, method=rough.method)

    def _value(self, model: Model, states: Array, tolerance: float | None, effort: float, seed: int) -> Solution:
        if reason := self.refusal(model):
            raise UnsolvableError(f"the simulation solver does not apply: {reason}")
        tolerance = tolerance or _TOLERANCE
        if _has_worst_loss(model):
            curve = formula_curve(model, RuinSample(model, np.append(model.start, states), tolerance, effort, seed).at)
        else:
            curve = formula_curve(model, partial(_state_by_state, model, int(effort / _STEPS_A_PATH), seed))
        return solution(model, curve, states, tolerance, "simulation", (_REMARK,))


def _has_worst_loss(model: Model) -> bool:
    return is_linear(model) and model.uncontrolled.interest >= 0


def _state_by_state(model: Model, paths: int, seed: int, x: Array) -> tuple[Array, Array]:
    starts, index = np.unique(x, return_inverse=True)
    paths = max(paths // starts.size, 1024)
    with progress.watched_by(None):
        found = [simulate_model(replace(model, start=float(start)), paths, seed) for start in starts]
    return floats([each.value for each in found])[index], floats([each.error for each in found])[index]
