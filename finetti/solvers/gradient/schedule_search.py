"""The best schedule on one grid, by sequential quadratic programming."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from finetti.arrays import Array, floats
from finetti.errors import UnsolvableError
from finetti.model import interior
from finetti.objectives import MeanVariance
from finetti.solvers.gradient.schedule_grid import Grid

_MORE_MEAN, _LESS_VARIANCE = floats([-1, 0]), floats([0, 1])
_ROUNDS, _ITERATIONS = 6, 40
_MET = 1e-9
"""The relative overshoot up to which a target counts as met."""


@dataclass(frozen=True)
class Goal:
    """The least of cost · (mean, variance), with limited · (mean, variance) at most `limit`."""

    cost: Array
    limited: Array
    limit: float = math.inf

    @classmethod
    def of(cls, objective: MeanVariance) -> "Goal":
        if objective.target_mean is not None:
            return cls(_LESS_VARIANCE, _MORE_MEAN, -objective.target_mean)
        if objective.target_variance is not None:
            return cls(_MORE_MEAN, _LESS_VARIANCE, objective.target_variance)
        return cls(_MORE_MEAN + (objective.risk_aversion or 0.0) / 2 * _LESS_VARIANCE, _LESS_VARIANCE)

    def overshoot(self, moments: Array) -> float:
        """How far the target is missed, relatively; negative if there is room."""
        if math.isinf(self.limit):
            return -math.inf
        size = abs(self.limit) + abs(self.limited[0]) * math.sqrt(moments[1])
        return (float(self.limited @ moments) - self.limit) / max(size, 1e-150)


@dataclass(frozen=True)
class Found:
    point: Array
    moments: Array
    gain_left: float
    """What the last fresh descent still gained."""


def first_guesses(grid: Grid) -> list[Array]:
    """Constant schedules: middling, doing nothing, and near either end of each range."""
    middle = floats([interior(each) for each in grid.model.open_ranges])[grid.part]
    resting = floats([each.resting for each in grid.model.open_ranges])[grid.part]
    middle = np.clip(middle, *(grid.box.clip(side * grid.box.scale) for side in (-1, 1)))
    guesses = [middle, np.where(np.isfinite(resting), resting, 4 * middle)]
    return [grid.box.clip(each) for each in (*guesses, middle - 0.4 * grid.box.scale, middle + grid.box.scale)]


def search(grid: Grid, goal: Goal, starts: list[Array]) -> Found:
    """The best schedule that meets the target, or else the one that comes nearest to it."""
    tried = [(start, *grid.moments(start)) for start in starts]
    finite = [
        Found(start, moments, math.inf) for start, moments, slopes in tried if np.isfinite(slopes + moments[1]).all()
    ]
    starts = [each.point for each in finite]
    if not starts:
        raise UnsolvableError(
            "the final variance is not finite under any schedule that was tried; "
            "cap the claims with excess-of-loss, choose a lighter tail, or narrow the bounds"
        )
    towards = Goal(goal.limited, goal.limited)
    if goal.limited[1] and not goal.limit:
        # A cap of zero has no multiplier. The best riskless policy is the limit of a growing aversion to risk.
        wary = Goal(_MORE_MEAN + 1e4 / grid.model.scale * _LESS_VARIANCE, _LESS_VARIANCE)
        return _descend(grid, towards, search(grid, wary, starts).point)
    nearest = min(finite, key=lambda each: goal.overshoot(each.moments))
    for start in starts:
        if goal.overshoot(nearest.moments) > _MET:
            end = _descend(grid, towards, start, lambda moments: goal.overshoot(moments) < -1e-3)
            nearest = min(nearest, end, key=lambda each: float(goal.limited @ each.moments))
    if goal.overshoot(nearest.moments) > _MET:
        return nearest
    ends = [_descend(grid, goal, start) for start in starts]
    met = [end for end in ends if goal.overshoot(end.moments) <= _MET] or [_descend(grid, goal, nearest.point)]
    return min(met, key=lambda end: float(goal.cost @ end.moments))


def on_target(grid: Grid, goal: Goal, point: Array, moments_at: Callable[[Array], Array]) -> tuple[Array, Array]:
    """Shift whole schedules, which keeps their changes, until a target that binds holds by `moments_at`."""
    moments = moments_at(point)
    if not -1e-6 < goal.overshoot(moments) < 1e-3:
        return point, moments
    slopes = goal.limited @ grid.moments(point)[1]
    loose = (point > grid.box.lower) & (point < grid.box.upper) | np.abs(grid.changes[0]).any(axis=0)
    direction = loose * (np.bincount(grid.part, loose * slopes) * _sizes(grid, point, whole=True) ** 2)[grid.part]
    for _ in range(6):
        if abs(miss := goal.overshoot(moments)) < 1e-14:
            break
        excess = goal.limited @ moments - goal.limit
        move = direction * np.where(excess * direction > 0, point > grid.box.lower, point < grid.box.upper)
        if not (speed := slopes @ move) > 0:
            break
        ahead = grid.allowed(point - excess / speed * move)
        if not abs(goal.overshoot(there := moments_at(ahead))) < abs(miss):
            break
        point, moments = ahead, there
    return point, moments


def _sizes(grid: Grid, point: Array, whole: bool = False) -> Array:
    """The typical size of each number, or of each whole schedule."""
    sizes = np.maximum(np.abs(point), grid.box.scale)
    return floats([each.min() for each in grid.split(sizes)]) if whole else sizes


def _descend(grid: Grid, goal: Goal, start: Array, enough: Callable[[Array], bool] = lambda _: False) -> Found:
    """Descents in turn, each in the units of the point where it begins, until one gains nothing."""
    found = Found(start, grid.moments(start)[0], math.inf)
    for _ in range(_ROUNDS):
        if not goal.cost[0] and not found.moments[1] and goal.overshoot(found.moments) <= 0:
            break
        point, unit = _round(grid, goal, found.point, enough)
        point, moments = on_target(grid, goal, point, lambda point: grid.moments(point)[0])
        gain = float(goal.cost @ (found.moments - moments))
        was_met, is_met = (goal.overshoot(each) <= _MET for each in (found.moments, moments))
        if was_met and not is_met and goal.overshoot(found.moments) > -_MET and math.isinf(found.gain_left):
            # The target is at the very edge of what can be reached. Missing it bounds what meeting it could gain.
            return Found(found.point, found.moments, abs(gain) + 1e-10 * unit)
        if not np.isfinite(moments).all() or (was_met and not is_met):
            break
        if was_met and gain <= 0:
            return Found(found.point, found.moments, 1e-10 * unit)
        found = Found(point, moments, abs(gain) + 1e-10 * unit)
        if enough(moments) or abs(gain) <= 1e-9 * unit:
            break
    return found if goal.cost[0] or found.moments[1] else Found(found.point, found.moments, 0.0)


class _EnoughError(Exception):
    """Ends a descent early, at the point that it carries."""


def _round(grid: Grid, goal: Goal, start: Array, enough: Callable[[Array], bool]) -> tuple[Array, float]:
    """One run of SLSQP, scaled so that its first guess of the curvature is about right. Also the cost's unit."""
    from scipy import optimize

    first, slopes = grid.moments(start)
    bends = _curvature(grid, start, first, slopes)
    # The variance that the cost's unit stands for, and the mean that it would buy.
    risk = max(first[1], 1e-20 * float(bends @ grid.box.scale**2), 1e-300)
    if goal.limited[1] and 0 < goal.limit < math.inf:
        risk = max(min(goal.limit, 1e6 * risk), risk)
    elif not goal.cost[1]:
        risk = max(risk, 100 * float(bends @ _sizes(grid, start) ** 2))
    sizes = np.sqrt(risk / bends)
    reward = float(np.linalg.norm(slopes[0] * sizes)) or math.sqrt(risk)
    unit = goal.cost[1] * risk or reward
    seen: dict[bytes, tuple[Array, Array]] = {}

    def changed(z: Array) -> tuple[Array, Array]:
        if (key := z.tobytes()) not in seen:
            moments, gradients = grid.moments(point := grid.box.clip(start + z * sizes))
            if not (np.isfinite(moments).all() and np.isfinite(gradients).all()):
                moments, gradients = first + 1e30 * floats([-reward, risk]), slopes
            elif enough(moments):
                raise _EnoughError(point)
            seen[key] = moments - first, gradients * sizes
        return seen[key]

    constraints: list[Any] = []
    if math.isfinite(goal.limit):
        size = float(np.abs(goal.limited) @ [reward, risk])
        room, row = (goal.limit - goal.limited @ first) / size, goal.limited / size
        fits = {"fun": lambda z: room - row @ changed(z)[0], "jac": lambda z: -row @ changed(z)[1]}
        constraints.append({"type": "ineq", **fits})
    differences, caps = grid.changes
    if caps.size:
        norms, now = np.abs(differences) @ sizes, differences @ start
        rows = differences * sizes / norms[:, None]
        constraints.append(optimize.LinearConstraint(rows, (-caps - now) / norms, (caps - now) / norms))
    try:
        z = optimize.minimize(
            lambda z: goal.cost @ changed(z)[0] / unit,
            0 * start,
            jac=lambda z: goal.cost @ changed(z)[1] / unit,
            method="SLSQP",
            bounds=optimize.Bounds((grid.box.lower - start) / sizes, (grid.box.upper - start) / sizes),
            constraints=constraints,
            options={"ftol": 1e-13, "maxiter": _ITERATIONS},
        ).x
    except _EnoughError as early:
        return grid.allowed(early.args[0]), unit
    end = start + np.nan_to_num(z) * sizes
    # Bounds, and the zero at which a risk vanishes, are met exactly.
    for edge in (0 * end, grid.box.lower, grid.box.upper):
        end = np.where(np.abs(end - edge) < 1e-11 * grid.box.scale, edge, end)
    return grid.allowed(end), unit


def _curvature(grid: Grid, point: Array, moments: Array, slopes: Array) -> Array:
    """Roughly the variance's second derivative in each number, from one shift of each whole schedule."""
    sizes = _sizes(grid, point)
    ahead = np.minimum(point + 0.02 * sizes, grid.box.upper)
    ahead = np.where(ahead - point > 0.01 * sizes, ahead, np.maximum(point - 0.02 * sizes, grid.box.lower))
    bends = np.abs(slopes[1]) / sizes
    for part in range(len(grid.times)):
        moved = (grid.part == part) & (ahead != point)
        change = grid.moments(np.where(moved, ahead, point))[1][1] - slopes[1]
        bends[moved] = np.fmax(bends[moved], np.abs(change[moved] / (ahead - point)[moved]))
    typical = float(bends @ sizes**2) + moments[1] or grid.model.scale**2
    return floats(np.maximum(bends, 1e-8 * typical * grid.durations / sizes**2))
