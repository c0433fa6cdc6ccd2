"""The best schedule, by convex programs on ever finer grids of time."""

import math
from dataclasses import replace

import numpy as np

from finetti import progress
from finetti.arrays import Array, floats
from finetti.control import Constant, Deterministic
from finetti.model import Model
from finetti.objectives import MeanVariance, Utility
from finetti.results import Point, Solution
from finetti.solvers.base import Solver, solution
from finetti.solvers.convex.grid import Grid
from finetti.solvers.convex.planner import NoScheduleError, Plan, Planner
from finetti.solvers.convex.response import Response
from finetti.solvers.final.moments import schedule_refusal

_TOLERANCE = 1e-5
_INTERVALS = (16, 32, 64, 128, 256, 512, 1024)


class Convex(Solver):
    """Schedules and constants whose effect is linear in the mean, and convex and quadratic in the variance."""

    name = "convex"

    def refusal(self, model: Model) -> str | None:
        objective = model.objective
        exponential = isinstance(objective, Utility) and objective.utility == "exponential"
        if not (exponential or isinstance(objective, MeanVariance)):
            return "it needs the mean-variance or the exponential utility objective"
        families = [model.policy[name] for name in model.open_controls]
        if not families or not all(isinstance(family, (Deterministic, Constant)) for family in families):
            return "it chooses only deterministic and constant policies"
        if exponential and model.claims is not None:
            return "it takes exponential utility only with Brownian claims"
        return schedule_refusal(model) or Response(model).refusal()

    def solve(self, model: Model, states: Array, tolerance: float | None) -> Solution:
        search, tolerance = _Refinement(model), tolerance or _TOLERANCE
        best = search.best(model.start, tolerance)

        def curve(x: Array, tolerance: float) -> Point:
            plans = [search.best(start, tolerance) for start in x.tolist()]
            now = [plan.model.actions(0.0, floats([start])) for plan, start in zip(plans, x, strict=True)]
            actions = {name: np.concatenate([each[name] for each in now]) for name in model.controls}
            return Point(x, floats([plan.value for plan in plans]), floats([plan.error for plan in plans]), actions)

        statistics = {"mean": best.mean, "variance": best.variance}
        method = f"{self.name} (linear between {len(best.actions)} times)" if search.is_timed else self.name
        return solution(best.model, curve, states, tolerance, method, best.remarks, statistics)


class _Refinement:
    def __init__(self, model: Model) -> None:
        goal = model.objective
        if isinstance(goal, Utility):  # The final surplus is normal, so this is its certainty equivalent.
            goal = MeanVariance(horizon=goal.horizon, risk_aversion=goal.risk_aversion)
        assert isinstance(goal, MeanVariance)
        schedules = [p for name in model.open_controls if isinstance(p := model.policy[name], Deterministic)]
        self.is_timed = bool(schedules)
        # The user's functions may jump in time, and then halving the grid only halves the error.
        self._is_rough = not model.is_plain or any(policy.limits for policy in schedules)
        self._goal, self._response = goal, Response(model)
        self._planners: dict[int, Planner] = {}
        self._plans: dict[tuple[float, float], Plan] = {}

    def _planner(self, intervals: int) -> Planner:
        if intervals not in self._planners:
            self._planners[intervals] = Planner(Grid(self._response, intervals), self._goal)
        return self._planners[intervals]

    def best(self, start: float, tolerance: float) -> Plan:
        """The error covers the distance to the best of all schedules."""
        if (start, tolerance) not in self._plans:
            self._plans[start, tolerance] = self._refined(start, tolerance)
        return self._plans[start, tolerance]

    def _refined(self, start: float, tolerance: float) -> Plan:
        plans, failures = list[Plan](), list[NoScheduleError]()
        grids, best = _INTERVALS[2 * self._is_rough :], None
        for k, intervals in enumerate(grids):
            progress.report("Refining the schedule", k / len(grids))
            try:
                plans.append(plan := self._planner(intervals).best(start))
            except NoScheduleError as failure:
                failures.append(failure)
                if len(failures) == 3:
                    break
                continue
            if len(plans) < 3:
                continue
            # The earlier change guards against two grids that agree by chance.
            earlier, last = np.abs(np.diff([each.value for each in plans[-3:]]))
            left = max(2 * last, earlier / (2 if self._is_rough else 4))
            best = replace(plan, error=plan.error + float(left))
            size = np.abs(plan.actions).max(axis=0) / 10 + np.abs(plan.actions[0]) + 1e-6 * self._response.steps
            settled = (np.abs(plan.actions[0] - plans[-2].actions[0]) <= max(math.sqrt(tolerance), 3e-3) * size).all()
            if (settled or intervals >= 256) and left <= max(tolerance * abs(plan.value) - plan.error, plan.error / 10):
                return best
        # A finer grid that finds no schedule has seen a limit that the coarser ones missed.
        if failures and (best is None or len(failures) == 3 or len(best.actions) <= grids[-1]):
            raise failures[-1]
        assert best is not None
        return best
