"""The best constant actions: a search around any solver that can value them."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from finetti import progress
from finetti.arrays import Array, floats
from finetti.control import Constant, Range
from finetti.errors import FinettiError, InfiniteValueError, UnsolvableError
from finetti.model import Model
from finetti.results import Solution
from finetti.solvers.hjb.search import spread

Solve = Callable[[Model, Array, float | None], Solution]

_SCAN = np.linspace(0, 1, 17)
_ROUGH = 1e-3
"""The tolerance that is enough to tell where to look."""
_EDGE = 1e-4
"""How near the search comes to an infinite bound, as a level: that is some 1e8 typical sizes out."""


class _Landscape:
    """The cost at the start against levels in [0, 1], one for each constant number."""

    def __init__(self, model: Model, solve: Solve) -> None:
        self._model, self._solve = model, solve
        self.parts = [part for name in model.parametric_controls for part in model.parts(name)]
        self._known: dict[tuple[object, ...], float] = {}
        self.failure: FinettiError | None = None

    def model_at(self, levels: Array) -> Model:
        actions = iter([_action(part, level) for part, level in zip(self.parts, levels, strict=True)])
        policy = {}
        for name in self._model.parametric_controls:
            ranges = self._model.ranges[name]
            policy[name] = Constant(
                value=tuple(next(actions) for _ in ranges) if isinstance(ranges, tuple) else next(actions)
            )
        return self._model.with_policy(policy)

    def cost(self, levels: Array, tolerance: float | None) -> float:
        key = (*levels, tolerance)
        if key not in self._known:
            progress.report("Searching the constant actions", 1 - math.exp(-len(self._known) / 20))
            try:
                with progress.watched_by(None):
                    value = self._solve(self.model_at(levels), floats([self._model.start]), tolerance).value
                self._known[key] = -value if self._model.payoffs.maximize else value
            except FinettiError as failure:
                if isinstance(failure, InfiniteValueError) and failure.favourable:
                    raise
                # A constant with no finite value, such as spending nothing under a logarithm, simply loses.
                self._known[key], self.failure = math.inf, failure
        return self._known[key]


def _action(part: Range, level: float) -> float:
    if level == 1 and part.upper == part.idle:
        return part.upper
    bounded = math.isfinite(part.upper - part.lower)
    least = 0.0 if math.isfinite(part.lower) or math.isfinite(part.upper) else _EDGE
    return float(np.clip(spread(part, np.clip(level, least, 1 if bounded else 1 - _EDGE)), part.lower, part.upper))


def _resting_level(part: Range) -> float:
    return float(
        min(_SCAN, key=lambda level: 0 if (u := _action(part, level)) == part.resting else abs(u - part.resting))
    )


def best_constants(model: Model, states: Array, tolerance: float | None, solve: Solve) -> Solution:
    """Choose the open constants for the start. Any adaptive controls are optimised anew for each choice."""
    landscape = _Landscape(model, solve)
    levels = _scan(landscape)
    if math.isinf(landscape.cost(levels, _ROUGH)) and landscape.failure:
        raise landscape.failure
    aim = tolerance or solve(landscape.model_at(levels), floats([model.start]), None).tolerance

    def cost(levels: Array) -> float:
        return landscape.cost(np.clip(levels, 0, 1), aim / 2)

    precision = 0.01 * math.sqrt(aim)
    levels = _descend(cost, levels, precision)
    _check_attained(landscape, levels)
    best = solve(landscape.model_at(levels), states, aim / 2)
    error = best.error + _gain_left(cost, levels, 10 * precision)
    points = tuple(replace(point, error=error) if point.state == model.start else point for point in best.points)
    return replace(best, error=error, points=points, tolerance=aim, method=f"{best.method}, searched over constants")


def _scan(landscape: _Landscape) -> Array:
    """The best point of a coarse grid, one number at a time. Ties go to doing nothing."""
    levels = floats([_resting_level(part) for part in landscape.parts])
    for _ in range(1 if len(levels) == 1 else 2):
        for k in range(len(levels)):
            line = [np.where(np.arange(len(levels)) == k, level, levels) for level in (levels[k], *_SCAN)]
            costs = floats([landscape.cost(point, _ROUGH) for point in line])
            if not costs[0] <= costs.min() + 1e-12 * abs(costs.min()):
                levels = line[costs.argmin()]
    return levels


def _descend(cost: Callable[[Array], float], levels: Array, precision: float) -> Array:
    from scipy import optimize

    if len(levels) > 1:
        # Scaled to the first cost, since the method's own thresholds are absolute.
        size = abs(cost(levels)) or 1.0
        options = {"initial_tr_radius": _SCAN[1] / 2, "final_tr_radius": precision, "maxfev": 100 * len(levels)}
        bounds = [(0, 1)] * len(levels)
        found = optimize.minimize(
            lambda z: min(cost(z) / size, 1e6), levels, method="COBYQA", bounds=bounds, options=options
        )
        return min(levels, np.clip(found.x, 0, 1), key=cost)

    def along(level: float) -> float:
        return min(cost(floats([level])), 1e300)

    # Walk downhill until both neighbours are worse; at an end of the range, look ever closer to it instead.
    best, step = float(levels[0]), _SCAN[1]
    while step > precision:
        sides = [side for side in (best - step, best + step) if 0 <= side <= 1]
        lowest = min(sides, key=along)
        if along(lowest) < along(best) - 1e-12 * abs(along(best)):
            best = lowest
        elif len(sides) == 2 and along(lowest) > along(best):
            bracket = (1 + sides[0], 1 + best, 1 + sides[1])  # Shifted, because Brent's precision is relative.
            with np.errstate(all="ignore"):
                found = optimize.minimize_scalar(lambda z: along(z - 1), bracket=bracket, options={"xtol": precision})
            return floats([found.x - 1])
        else:
            step /= 4
    return floats([best])


def _check_attained(landscape: _Landscape, levels: Array) -> None:
    for part, level in zip(landscape.parts, levels, strict=True):
        action = _action(part, level)
        if abs(action) > 1e7 * part.scale and action not in (part.lower, part.upper):
            raise UnsolvableError("there is no best constant, because a larger one is always better; bound the action")


def _gain_left(cost: Callable[[Array], float], levels: Array, step: float) -> float:
    """What a parabola through the neighbours along each number says could still be gained."""
    gain, here = 0.0, cost(levels)
    for k, move in enumerate(step * np.eye(len(levels))):
        down, up = cost(levels - move), cost(levels + move)
        if step <= levels[k] <= 1 - step and 0 < (bend := up + down - 2 * here) < math.inf:
            gain += min((up - down) ** 2 / (8 * bend), abs(up - down))
        else:
            gain += max(here - min(up, down), 0.0)
    return gain
