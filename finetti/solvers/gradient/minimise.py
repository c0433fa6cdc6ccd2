"""The least value of a cost written in jax.numpy, within bounds: JAX's gradient, fed to SciPy from several starts."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from finetti.arrays import Array, floats
from finetti.errors import UnsolvableError

Differentiated = Callable[[Array], tuple[float, Array]]
"""From a point to the cost and its gradient."""

_PROBE = 1e-5
"""The step, in typical sizes, over which the gradient's change gives the curvature."""
_ROUNDING = 16 * float(np.finfo(float).eps)


@dataclass(frozen=True)
class Box:
    """Bounds on each number, which may be infinite or equal."""

    lower: Array
    upper: Array
    scale: Array
    """A change that matters near zero. Elsewhere, changes are measured against the number itself."""

    def sizes(self, point: Array) -> Array:
        return floats(np.minimum(np.maximum(np.abs(point), self.scale), np.maximum(self.upper - self.lower, 1e-300)))

    def clip(self, point: Array) -> Array:
        return np.clip(point, self.lower, self.upper)


@dataclass(frozen=True)
class Minimum:
    point: Array
    value: float
    gain_left: float
    """An estimate of how far `value` lies above the least cost nearby."""


def differentiated(cost: Callable[..., Any], *data: Any) -> Differentiated:
    """Compile `cost(point, *data)` with its gradient, in double precision."""
    import jax

    with jax.enable_x64(True):
        compiled, stored = jax.jit(jax.value_and_grad(cost)), jax.device_put(data)

    def evaluate(point: Array) -> tuple[float, Array]:
        with jax.enable_x64(True):
            value, gradient = compiled(floats(point), *stored)
        value, gradient = float(value), floats(gradient)
        return (value, gradient) if np.isfinite(value) and np.isfinite(gradient).all() else (np.inf, 0 * floats(point))

    return evaluate


def minimise(cost: Differentiated, box: Box, candidates: Array, tolerance: float, starts: int = 4) -> Minimum:
    """Descend from the best few of `candidates`, one in each row, until the gain left is below a relative tolerance."""
    points = np.unique(box.clip(candidates), axis=0)
    values = floats([cost(point)[0] for point in points])
    if not np.isfinite(values).any():
        raise UnsolvableError("the cost is not finite at any starting point; check the payoffs and the bounds")
    ends = [_descend(cost, box, points[i]) for i in np.argsort(values)[:starts] if np.isfinite(values[i])]
    point = _descend(cost, box, min(ends, key=lambda end: cost(end)[0]))  # Afresh, with the sizes found there.
    for _ in range(5):
        value, gradient = cost(point)
        step, gain = _newton(cost, box, point, gradient)
        if gain <= _ROUNDING * abs(value) or not cost(ahead := box.clip(point + step))[0] < value:
            break
        point = ahead
    if gain > 1e-3 * tolerance * abs(value):
        point, gain = _feel_around(cost, box, point, 1e-3 * tolerance * abs(value))
    return Minimum(point, cost(point)[0], gain)


def corrected(found: Minimum, cost: Differentiated, exact: Callable[[Array], float], box: Box) -> Minimum:
    """Where `cost` only approximates `exact`: Newton steps with the slopes of the exact cost, by differences."""
    point, value = found.point, exact(found.point)
    for _ in range(3):
        slopes = floats([_slope(exact, box, point, value, move) for move in np.diag(5e-4 * box.sizes(point))])
        step, gain = _newton(cost, box, point, slopes)
        if gain <= 1e-11 * abs(value) or not (better := exact(ahead := box.clip(point + step))) < value:
            break
        point, value = ahead, better
    return Minimum(point, value, gain)


def _slope(exact: Callable[[Array], float], box: Box, point: Array, value: float, move: Array) -> float:
    """From the parabola through three points inside the box."""
    if (length := float(move.max())) < 1e-299:
        return 0.0
    if (point - move >= box.lower).all() and (point + move <= box.upper).all():
        return (exact(point + move) - exact(point - move)) / (2 * length)
    side = 1 if (point + 2 * move <= box.upper).all() else -1
    return side * (4 * exact(point + side * move) - exact(point + 2 * side * move) - 3 * value) / (2 * length)


def _descend(cost: Differentiated, box: Box, start: Array) -> Array:
    """L-BFGS-B, whose thresholds are absolute, on the problem in its own units."""
    from scipy import optimize

    sizes, (first, gradient) = box.sizes(start) / 4, cost(start)
    unit = float(np.abs(gradient * sizes).max()) + _ROUNDING * abs(first) or 1.0

    def scaled(z: Array) -> tuple[float, Array]:
        value, gradient = cost(box.clip(start + z * sizes))
        return min((value - first) / unit, 1e12), gradient * sizes / unit

    low, high = (box.lower - start) / sizes, (box.upper - start) / sizes
    options = {"ftol": 1e-13, "gtol": 1e-8, "maxfun": 60 + 20 * len(start), "maxls": 12}
    bounds = optimize.Bounds(low, high)
    z = optimize.minimize(scaled, 0 * start, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x
    end = np.where(z <= low, box.lower, np.where(z >= high, box.upper, box.clip(start + z * sizes)))
    return end if cost(end)[0] <= first else start


def _newton(cost: Differentiated, box: Box, point: Array, gradient: Array) -> tuple[Array, float]:
    """The step to the bottom of the local parabola, at most one typical size each way, and what it would gain."""
    pressed = (point <= box.lower) & (gradient >= 0) | (point >= box.upper) & (gradient <= 0)
    step, sizes, loose = np.zeros_like(point), box.sizes(point), np.flatnonzero(~pressed)
    if not loose.size:
        return step, 0.0
    rows, here = [], cost(point)[1]
    for k in loose:
        move = np.zeros_like(point)
        move[k] = _PROBE * sizes[k] * (1 if point[k] + _PROBE * sizes[k] <= box.upper[k] else -1)
        rows.append(((cost(point + move)[1] - here) * sizes)[loose] * (sizes[k] / move[k]))
    bends, axes = np.linalg.eigh((floats(rows) + floats(rows).T) / 2)
    slopes = axes.T @ (gradient * sizes)[loose]
    along = -slopes / np.maximum(np.maximum(bends, np.abs(slopes)), 1e-300)
    step[loose] = sizes[loose] * (axes @ along)
    return step, float(-slopes @ along - np.maximum(bends, 0) @ along**2 / 2)


def _feel_around(cost: Differentiated, box: Box, point: Array, enough: float) -> tuple[Array, float]:
    """At a kink the gradient never vanishes. Try ever shorter moves; the last rise bounds what they could gain."""
    moves = np.diag(box.sizes(point))
    moves = np.vstack([moves, moves[1:] - moves[:-1], moves[1:] + moves[:-1]])
    value, length, gain = cost(point)[0], 1e-2, 0.0
    for _ in range(80):
        around = box.clip(point + length * np.vstack([moves, -moves]))
        rises = floats([cost(each)[0] for each in around]) - value
        # Of two opposite sides the gentler counts, since the other may lie across a jump.
        gain = float(np.abs(rises).reshape(2, -1).min(axis=0).max())
        if rises.min() < -_ROUNDING * abs(value):
            point, value, length = around[rises.argmin()], value + rises.min(), 2 * length
        elif gain <= enough or (length := length / 4) < 1e-13:
            break
    return point, gain
