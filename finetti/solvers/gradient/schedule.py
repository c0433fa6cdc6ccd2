"""The best schedules and constants under mean and variance, whether or not the problem is convex."""

import math
from dataclasses import dataclass, replace
from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from finetti.arrays import Array, floats
from finetti.control import Constant, Deterministic, ExcessOfLoss, ProportionalReinsurance, RiskyInvestment
from finetti.errors import InputError
from finetti.model import Model
from finetti.objectives import MeanVariance, Utility
from finetti.processes import CramerLundberg, DiffusionSurplus, ThinnedPolicies
from finetti.results import Point, Solution
from finetti.solvers.base import Solver, solution
from finetti.solvers.final.moments import final_moments

if TYPE_CHECKING:
    from finetti.solvers.gradient.schedule_grid import Grid
    from finetti.solvers.gradient.schedule_search import Goal

_TOLERANCE, _CONSTANT_TOLERANCE = 1e-5, 1e-8
_CELLS = (4, 8, 16, 32, 64, 128)
_MOST_NUMBERS = 280
"""Beyond the third grid. The optimiser's work grows with the cube of their count."""


@dataclass(frozen=True)
class _Answer:
    solved: Model
    moments: Array
    error: float
    remarks: tuple[str, ...] = ()


class ScheduleGradient(Solver):
    """Descends along JAX's derivatives of the moment equations, on ever finer grids, and values the result exactly."""

    name = "gradient"

    def refusal(self, model: Model) -> str | None:
        if _trade_off(model) is None:
            return "it needs the mean-variance objective"
        if not isinstance(model.process, (DiffusionSurplus, CramerLundberg, ThinnedPolicies)):
            return "it needs a diffusion-surplus, cramer-lundberg or thinned-policies process"
        for name, policy in model.policy.items():
            if not isinstance(model.controls[name], (RiskyInvestment, ProportionalReinsurance, ExcessOfLoss)):
                return f"it takes only reinsurance and risky investment, which {name} is not"
            if not isinstance(policy, (Constant, Deterministic)):
                return f"it needs deterministic or constant policies, and that of {name} is {policy.kind}"
            if isinstance(policy, Deterministic) and policy.limits and name in model.open_controls:
                return f"the limits on {name} need the convex solver"
        return None

    def solve(self, model: Model, states: Array, tolerance: float | None) -> Solution:
        objective = _trade_off(model)
        assert objective is not None
        schedules = any(isinstance(model.policy[name], Deterministic) for name in model.open_controls)
        aim = tolerance or (_TOLERANCE if schedules else _CONSTANT_TOLERANCE)

        @cache
        def started(start: float, tolerance: float) -> _Answer:
            there = replace(model, start=start)
            if model.open_controls:
                return _optimum(there, objective, tolerance)
            return _Answer(there, moments := _exact(there), _rounding(objective, moments))

        def curve(x: Array, tolerance: float) -> Point:
            answers = [started(start, tolerance) for start in x.tolist()]
            actions = [each.solved.actions(0.0, floats([each.solved.start])) for each in answers]
            values = floats([objective.judge(*each.moments) for each in answers])
            stacked = {name: np.concatenate([each[name] for each in actions]) for name in model.controls}
            return Point(x, values, floats([each.error for each in answers]), stacked)

        best = started(float(model.start), aim)
        statistics = dict(zip(("mean", "variance"), best.moments.tolist(), strict=True))
        method = f"{self.name} ({'SLSQP on the moment equations' if model.open_controls else 'nothing to choose'})"
        return solution(best.solved, curve, states, aim, method, best.remarks, statistics)


def _trade_off(model: Model) -> MeanVariance | None:
    """The objective in terms of mean and variance, which is what exponential utility makes of a normal outcome."""
    objective = model.objective
    if isinstance(objective, Utility) and objective.utility == "exponential" and model.claims is None:
        assets = [control for control in model.controls.values() if isinstance(control, RiskyInvestment)]
        if all(each.measure == "amount" for each in assets):
            return MeanVariance(horizon=objective.horizon, risk_aversion=objective.risk_aversion)
    return objective if isinstance(objective, MeanVariance) else None


def _exact(solved: Model) -> Array:
    mean, variance = final_moments(solved, floats([solved.start]))[:2]
    return floats([mean[0], variance[0]])


def _rounding(objective: MeanVariance, moments: Array) -> float:
    mean, variance = moments
    size = variance if objective.target_mean is not None else abs(mean) + (objective.risk_aversion or 0.0) * variance
    return 1e-10 * float(size)


def _optimum(model: Model, objective: MeanVariance, tolerance: float) -> _Answer:
    """Halve the cells until neither the value nor the first actions change."""
    from finetti.solvers.gradient.schedule_grid import Grid, may_vary
    from finetti.solvers.gradient.schedule_search import Goal, first_guesses, on_target, search

    model = _with_finite_variance(model)
    goal, varies = Goal.of(objective), any(may_vary(model.policy[name]) for name in model.open_controls)
    costs: list[float] = []
    coarse, point, error, nearest = None, np.empty(0), math.inf, math.inf
    for cells in _CELLS:
        grid = Grid(model, cells)
        if len(costs) >= 3 and len(grid.part) > _MOST_NUMBERS:
            break
        starts = [grid.adopt(coarse, point)] if coarse else first_guesses(grid)
        if coarse and grid.is_retention.any():
            # Far out among the claims a retention has no slope to follow, so it also starts afresh.
            starts.append(np.where(grid.is_retention, first_guesses(grid)[0], starts[0]))
        found = search(grid, goal, starts)
        point, moments = on_target(grid, goal, found.point, lambda point: _exact(grid.model_at(point)))  # noqa: B023
        coarse = grid
        if goal.overshoot(moments) > 2e-9:
            before, nearest = nearest, float(goal.limited @ moments)
            if varies and cells < 64 and before - nearest > 1e-2 * (nearest - goal.limit):
                continue
            raise _out_of_reach(objective, model, moments)
        costs.append(float(goal.cost @ moments))
        error = found.gain_left + _rounding(objective, moments)
        if not varies:
            break
        # One halving may gain nothing by luck, so the one before it counts too.
        gains = np.abs(np.diff(costs[-3:]))
        error += max(2 * gains[-1], gains[0] / 4) if gains.size else abs(costs[-1])
        firsts = np.diff(grid.part, prepend=-1) > 0
        moved = np.abs(point - starts[0]) > 3e-3 * np.maximum(np.abs(point), 0.1 * grid.box.scale)
        if len(costs) >= 3 and error <= tolerance * abs(costs[-1]) and (cells >= 32 or not moved[firsts].any()):
            break
    assert coarse is not None
    answer = _without_idle_cover(coarse, goal, _Answer(coarse.model_at(point), moments, error))
    if objective.target_mean is not None and goal.overshoot(answer.moments) < -1e-6:
        remark = (
            f"The policy of least variance has a mean of {answer.moments[0]:.6g}, which already exceeds the target."
        )
        return replace(answer, remarks=(remark,))
    if objective.target_variance is not None and goal.overshoot(answer.moments) < -1e-6:
        remark = f"The policy with the most mean has a variance of {answer.moments[1]:.6g}, so the cap does not bind."
        return replace(answer, remarks=(remark,))
    return answer


def _with_finite_variance(model: Model) -> Model:
    """Claims of infinite variance that no retention caps must be ceded in full."""
    if model.claims is None or math.isfinite(model.claims.moment(2)):
        return model
    covers = [model.policy[name] for name, control in model.controls.items() if isinstance(control, ExcessOfLoss)]
    quotas = [name for name in model.open_controls if isinstance(model.controls[name], ProportionalReinsurance)]
    if len(quotas) != 1 or any(each.open_parameters or np.isfinite(each(0.0, 0.0)) for each in covers):
        return model
    (allowed,) = model.parts(quotas[0])
    return replace(model, ranges={**model.ranges, quotas[0]: replace(allowed, lower=allowed.upper)})


def _without_idle_cover(grid: "Grid", goal: "Goal", answer: _Answer) -> _Answer:
    """No search reaches an infinite retention, so it is tried by itself."""
    model = grid.model
    for name in model.open_controls:
        control = model.controls[name]
        if isinstance(control, ExcessOfLoss) and math.isinf(control.max):
            assert model.claims is not None
            if math.isinf(model.claims.moment(2)):
                continue
            bare = answer.solved.with_policy({name: grid.policy(name, floats([math.inf]))})
            moments = _exact(bare)
            loss = float(goal.cost @ (moments - answer.moments))
            if goal.overshoot(moments) <= 1e-12 and loss <= 1e-10 * abs(goal.cost @ moments):
                answer = _Answer(bare, moments, answer.error + max(loss, 0.0))
    return answer


def _out_of_reach(objective: MeanVariance, model: Model, nearest: Array) -> InputError:
    lead = f"is out of reach: from a surplus of {model.start:g}, these policies and bounds give"
    if objective.target_mean is not None:
        return InputError(
            f"{lead} means up to {nearest[0]:.6g}; lower the target or widen the bounds", "objective.target_mean"
        )
    return InputError(
        f"{lead} variances from {nearest[1]:.6g} up; raise the target or widen the bounds", "objective.target_variance"
    )
