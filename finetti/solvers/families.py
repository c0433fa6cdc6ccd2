"""The best member of a family of policies: a search, without derivatives, around any solver that can value them."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import combinations, repeat

import numpy as np

from finetti import progress
from finetti.arrays import Array, floats
from finetti.control import Range
from finetti.errors import FinettiError, InfiniteValueError, UnsolvableError
from finetti.model import Model
from finetti.results import Solution
from finetti.solvers.hjb.search import spread

Solve = Callable[[Model, Array, float | None], Solution]

_SCAN = np.linspace(0, 1, 17)
_ROUGH = 1e-3
"""The tolerance that is enough to tell where to look."""
_RIVALS = 2
"""How many other valleys of the scan are searched besides the deepest."""
_EDGE = 1e-4
"""How near the search comes to an infinite bound, as a level: that is some 1e8 typical sizes out."""


class _Landscape:
    """The cost at the start against levels in [0, 1], one for each open number."""

    def __init__(self, model: Model, solve: Solve) -> None:
        self._model, self._solve = model, solve
        self.parts = [part for part, _ in self.choices(repeat(0.5))[1]]
        self._known: dict[tuple[object, ...], float] = {}
        self.failure: FinettiError | None = None

    def choices(self, levels: Iterable[float]) -> tuple[Model, list[tuple[Range, float]]]:
        """The model with its families complete, and each number that was picked with its range."""
        model, remaining, picked = self._model, iter(levels), list[tuple[Range, float]]()

        def pick(part: Range) -> float:
            picked.append((part, _action(part, next(remaining))))
            return picked[-1][1]

        policy = {}
        for name in model.parametric_controls:
            is_transfer = name in model.interventions or name in model.outflows
            states = Range(model.floor if is_transfer else model.lower, model.upper, scale=model.scale)
            policy[name] = model.policy[name].completed(pick, model.ranges[name], states)
        return model.with_policy(policy), picked

    def model_at(self, levels: Array) -> Model:
        model = self.choices(levels)[0]
        for name, terms in model.interventions.items():
            if terms.fixed_cost and any(band.target == band.low for band in model.bands(name)):
                raise InfiniteValueError(
                    f"{name} would make countless payments, each with a fixed cost; raise its level"
                )
        return model

    def cost(self, levels: Array, tolerance: float | None) -> float:
        key = (*levels, tolerance)
        if key not in self._known:
            progress.report("Searching the policy's parameters", 1 - math.exp(-len(self._known) / 20))
            try:
                with progress.watched_by(None):
                    value = self._solve(self.model_at(levels), floats([self._model.start]), tolerance).value
                self._known[key] = -value if self._model.payoffs.maximize else value
            except FinettiError as failure:
                if isinstance(failure, InfiniteValueError) and failure.favourable:
                    raise
                # A policy with no finite value or no stationary law simply loses.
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


def best_in_family(model: Model, states: Array, tolerance: float | None, solve: Solve) -> Solution:
    """Choose the open parameters for the start. Any adaptive controls are optimised anew for each choice."""
    landscape = _Landscape(model, solve)
    levels, *rivals = _scan(landscape)
    if math.isinf(landscape.cost(levels, _ROUGH)) and landscape.failure:
        raise landscape.failure
    aim = tolerance or solve(landscape.model_at(levels), floats([model.start]), None).tolerance

    def cost(levels: Array) -> float:
        return landscape.cost(np.clip(levels, 0, 1), aim / 2)

    precision = _precision(aim)
    valleys, step = (_contenders(landscape, [levels, *rivals]), _SCAN[1] / 16) if rivals else ([levels], _SCAN[1])
    levels = min((_descend(cost, valley, aim, step) for valley in valleys), key=cost)
    _check_attained(landscape, levels)
    best = solve(landscape.model_at(levels), states, aim / 2)
    aslant = min(_gain_aslant(cost, levels, 10 * precision), aim / 4 * abs(best.value))
    error = best.error + max(_gain_left(cost, levels, 10 * precision), aslant)
    points = tuple(replace(point, error=error) if point.state == model.start else point for point in best.points)
    searched = "constants" if all(model.policy[name].is_steady for name in model.parametric_controls) else "parameters"
    return replace(best, error=error, points=points, tolerance=aim, method=f"{best.method}, searched over {searched}")


def _scan(landscape: _Landscape) -> list[Array]:
    """The best point of a coarse grid, one number at a time, then its rivals. Ties go to doing nothing."""
    levels, rivals = floats([_resting_level(part) for part in landscape.parts]), list[Array]()

    def cost(point: Array) -> float:
        return landscape.cost(point, _ROUGH)

    for _ in range(1 if len(levels) == 1 else 2):
        rivals.clear()
        for k, part in enumerate(landscape.parts):
            line = [np.where(np.arange(len(levels)) == k, level, levels) for level in _SCAN]
            if math.isinf(part.upper) and part.idle != part.upper and cost(line[-2]) > min(map(cost, line[:-2])):
                line.pop()  # The far end is dear to value, and nothing points to it.
            costs = floats([cost(point) for point in line])
            if not cost(levels) <= costs.min() + 1e-12 * abs(costs.min()):
                levels = line[costs.argmin()]
            rivals += [line[i] for i in _other_valleys(costs)]
    return [levels, *sorted(rivals, key=cost)[:_RIVALS]]


def _other_valleys(costs: Array) -> list[int]:
    """The local minima that a ridge, too high to be noise, parts from the lowest."""
    best, padded = int(costs.argmin()), np.pad(costs, 1, constant_values=math.inf)
    minima = np.flatnonzero((costs < padded[:-2]) & (costs <= padded[2:])).tolist()
    return [i for i in minima if costs[min(i, best) : max(i, best) + 1].max() > costs[i] + _ROUGH * abs(costs[i])]


def _contenders(landscape: _Landscape, valleys: list[Array]) -> list[Array]:
    """The valleys whose floors are too near the lowest for rough values to tell them apart."""

    def cost(levels: Array) -> float:
        return landscape.cost(np.clip(levels, 0, 1), _ROUGH)

    floors = [_descend(cost, valley, _ROUGH, _SCAN[1]) for valley in valleys]
    lowest = min(map(cost, floors))
    return [levels for levels in floors if cost(levels) <= lowest + 2 * _ROUGH * abs(lowest)]


def _precision(aim: float) -> float:
    """How well to find the levels: near a minimum, the cost changes by the square of that."""
    return 0.01 * math.sqrt(aim)


def _descend(cost: Callable[[Array], float], levels: Array, aim: float, step: float) -> Array:
    from scipy import optimize

    precision = _precision(aim)
    if len(levels) > 1:
        # Scaled to the first cost, since the method's own thresholds are absolute.
        size = abs(cost(levels)) or 1.0
        options = {"initial_tr_radius": _SCAN[1] / 2, "final_tr_radius": precision, "maxfev": 100 * len(levels)}
        bounds = [(0, 1)] * len(levels)
        seen = []

        def scaled(z: Array) -> float:
            seen.append(min(cost(z) / size, 1e6))
            return seen[-1]

        found = optimize.minimize(scaled, levels, method="COBYQA", bounds=bounds, options=options)
        levels = min(levels, np.clip(found.x, 0, 1), key=cost)
        if max(seen) == 1e6:  # A policy without a value spoils the quadratic models; a simplex only compares.
            steps = np.diag(np.where(levels < 0.5, 1, -1) * _SCAN[1] / 4)
            simplex = {"initial_simplex": np.vstack([levels, levels + steps]), "xatol": precision, "fatol": math.inf}
            levels = optimize.minimize(scaled, levels, method="Nelder-Mead", bounds=bounds, options=simplex).x
        return levels

    def along(level: float) -> float:
        return min(cost(floats([level])), 1e300)

    # Walk downhill until both neighbours are worse; at an end of the range, look ever closer to it instead.
    best, rise = float(levels[0]), 0.0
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
            # A slight rise that shrinks as a line or a parabola from the end would leaves no room for a dip.
            wider, rise = rise, along(lowest) - along(best)
            if 3 * rise < wider < 20 * rise and rise <= 10 * aim * abs(along(best)):
                break
            step /= 4
    return floats([best])


def _check_attained(landscape: _Landscape, levels: Array) -> None:
    for part, action in landscape.choices(levels)[1]:
        if abs(action) > 1e7 * part.scale and action not in (part.lower, part.upper):
            raise UnsolvableError(
                "there is no best constant or level, because a larger one is always better; "
                "bound the action, or give the level"
            )


def _gain_left(cost: Callable[[Array], float], levels: Array, step: float) -> float:
    """What a parabola through the neighbours along each number says could still be gained."""
    gain, here = 0.0, cost(levels)
    for k, move in enumerate(np.diag(np.where(levels == 0, max(step, _SCAN[1] / 16), step))):
        down, up = cost(levels - move), cost(levels + move)
        if step <= levels[k] <= 1 - step and 0 < (bend := up + down - 2 * here) < math.inf:
            gain += min((up - down) ** 2 / (8 * bend), abs(up - down))
        else:
            gain += max(here - min(up, down), 0.0)
    return gain


def _gain_aslant(cost: Callable[[Array], float], levels: Array, step: float) -> float:
    """The same along a valley that follows no axis, by Newton's step; doubled, as the valley may be flatter."""
    moves = step * np.eye(len(levels))[(levels >= step) & (levels <= 1 - step)]
    if len(moves) < 2:
        return 0.0
    here = cost(levels)
    up, down = (floats([cost(levels + sign * move) - here for move in moves]) for sign in (1, -1))
    bend = np.diag(up + down)
    for i, j in combinations(range(len(moves)), 2):
        both = cost(levels + moves[i] + moves[j]) + cost(levels - moves[i] - moves[j]) - 2 * here
        bend[i, j] = bend[j, i] = (both - float(bend[i, i]) - float(bend[j, j])) / 2
    if not np.isfinite(bend).all() or np.linalg.eigvalsh(bend)[0] <= 0:
        return math.inf
    return float((up - down) @ np.linalg.solve(bend, up - down) / 4)
