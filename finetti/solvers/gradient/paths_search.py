"""The least of a cost that is dear to evaluate, to the few digits that its noise warrants."""

import math
from collections.abc import Callable

import numpy as np

from finetti.arrays import Array
from finetti.solvers.gradient.minimise import Box, Differentiated

RUNAWAY = 1e9
"""So many typical sizes out, a parameter is taken to grow without end."""


def descend(cost: Differentiated, box: Box, point: Array, tolerance: float) -> Array:
    """L-BFGS-B, afresh while the cost changes in magnitude."""
    for _ in range(12):
        point, first, last = _descent(cost, box, point, tolerance)
        if first - last <= 0.9 * abs(first) or (np.abs(point) > RUNAWAY * box.scale).any():
            break
    return point


def _descent(cost: Differentiated, box: Box, start: Array, tolerance: float) -> tuple[Array, float, float]:
    """Where it ends, and the first and last costs."""
    from scipy import optimize

    sizes, (first, slopes) = box.sizes(start) / 4, cost(start)
    if not (unit := float(np.abs(slopes * sizes).max())):
        return start, first, first
    costs, tried = [first], [(first, start)]

    def scaled(z: Array) -> tuple[float, Array]:
        value, gradient = cost(box.clip(start + z * sizes)) if z.any() else (first, slopes)
        tried.append((value, box.clip(start + z * sizes)))
        rise = min((value - first) / unit, 1e12)
        return _flattened(rise), gradient * sizes / unit / (1 + max(rise, 0))

    def watch(intermediate_result: optimize.OptimizeResult) -> None:
        costs.append(first + unit * intermediate_result.fun)
        if len(costs) > 3 and costs[-4] - costs[-1] <= 3e-3 * tolerance * abs(costs[-1]):
            raise StopIteration

    bounds = optimize.Bounds((box.lower - start) / sizes, (box.upper - start) / sizes)
    options = {"ftol": 1e-9, "gtol": 1e-6, "maxfun": 60, "maxls": 8}
    optimize.minimize(scaled, 0 * start, jac=True, method="L-BFGS-B", bounds=bounds, options=options, callback=watch)
    # On a slope without end the line search fails, and SciPy then returns its start.
    last, point = min(tried, key=lambda each: each[0])
    return point, first, last


def search(cost: Callable[[Array], float], box: Box, point: Array, tolerance: float) -> Array:
    """Without gradients, by quadratic models through points far enough apart to see past small jumps."""
    for _ in range(4):
        start, point = point, _search(cost, box, point, tolerance)
        if (np.abs(point - start) < box.sizes(start)).all():
            break
    return point


def _search(cost: Callable[[Array], float], box: Box, start: Array, tolerance: float) -> Array:
    from scipy import optimize

    sizes, first = box.sizes(start), cost(start)

    def scaled(z: Array) -> float:
        return _flattened(min((cost(box.clip(start + z * sizes)) - first) / (abs(first) or 1.0), 1e6))

    bounds = optimize.Bounds((box.lower - start) / sizes, (box.upper - start) / sizes)
    options = {"initial_tr_radius": 0.3, "final_tr_radius": math.sqrt(tolerance) / 5, "maxfev": 20 + 15 * len(start)}
    found = optimize.minimize(scaled, 0 * start, method="COBYQA", bounds=bounds, options=options)
    return box.clip(start + found.x * sizes) if found.fun < 0 else start


def _flattened(rise: float) -> float:
    """Above the start, so that a wild trial does not shrink the next one to nothing."""
    return math.log1p(rise) if rise > 0 else rise
