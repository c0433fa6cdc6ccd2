"""A non-negative function on [0, inf) as polynomial pieces, so that its values and integrals are quick."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev, polynomial

from finetti.arrays import Array, floats

_DEGREE = 12
_NODES = (1 - np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)) / 2
"""On [0, 1], with both ends, so that no kink can hide between two pieces."""
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(2 * _NODES - 1, _DEGREE))
_EPS = float(np.finfo(float).eps)
_VANISHED = 1e-290
_CHUNK = 16_384
"""Points evaluated at once: few enough to stay in the cache."""

OCTAVES = 2.0 ** np.concatenate([np.arange(-100, -12, 4), np.arange(-12, 12), np.arange(12, 301, 4)])
"""The first edges of a table, in typical sizes. By the last, a heavy tail has settled into its power."""

Function = Callable[[Array], Array]


class Table:
    """Follows `function` to about 1e-13 of its local size, from the first of `edges`.

    The table ends where the function vanishes; if it is still a power at the last edge, that power goes on for ever.
    `noise` is the absolute error of the function's values, and `budget` limits the number of pieces tried.
    """

    def __init__(self, function: Function, edges: Array, *, noise: float = 0.0, budget: int = 20_000) -> None:
        edges, self._power = _extent(function, edges)
        self._left, self._right, self._values, errors = _pieces(function, edges, noise, budget)
        self._width, self.end = self._right - self._left, float(edges[-1])
        self._last = 0.0 if math.isinf(self._power) else float(self._values[-1, -1])
        self.doubt = float(errors @ self._width)
        """The likely error in the integral of the function."""
        self._integrals: dict[tuple[int, bool], Array] = {}

    @property
    def edges(self) -> Array:
        return np.append(self._left, self.end)

    @property
    def ends_in_a_power(self) -> bool:
        return math.isfinite(self._power)

    def _coefficients(self, downward: bool) -> Array:
        """Each piece in powers of the fraction of its width, from its left end or down from its right end."""
        values = self._values[:, ::-1] if downward else self._values
        # In two steps and from the first value, because the direct conversion would magnify rounding.
        series = _TO_CHEBYSHEV @ (values - values[:, :1]).T
        powers = np.zeros_like(series)
        for k, row in enumerate(series):
            basis = chebyshev.Chebyshev.basis(k, (0, 1)).convert(kind=polynomial.Polynomial).coef
            powers[: k + 1] += np.outer(floats(basis), row)
        powers[0] = values[:, 0]
        return powers

    @cached_property
    def _upward(self) -> Array:
        return self._coefficients(downward=False)

    @cached_property
    def _downward(self) -> Array:
        return self._coefficients(downward=True)

    def _evaluate(self, powers: Array, y: Array, downward: bool) -> Array:
        result = np.empty_like(y)
        for first in range(0, len(y), _CHUNK):
            part = np.clip(y[first : first + _CHUNK], self._left[0], self.end)
            i = np.searchsorted(self._left, part, side="right") - 1
            fraction = (self._right[i] - part if downward else part - self._left[i]) / self._width[i]
            total = powers[-1].take(i)
            for row in powers[-2::-1]:
                total *= fraction
                total += row.take(i)
            result[first : first + _CHUNK] = total
        return result

    def _log_beyond(self, y: Array) -> Array:
        return np.log(np.maximum(y, self.end)) - math.log(self.end)

    def __call__(self, y: Array) -> Array:
        values, far = np.maximum(self._evaluate(self._downward, y, downward=True), 0.0), y > self.end
        values[far] = self._last * np.exp(-self._power * self._log_beyond(y[far])) if self._last else 0.0
        return values

    def _integral(self, order: int, downward: bool) -> Array:
        """The pieces of the integral against d(y^order), from the first edge up or from the last edge down."""
        if (order, downward) not in self._integrals:
            powers = self._downward if downward else self._upward
            origin, step = (self._right, -self._width) if downward else (self._left, self._width)
            zero = np.zeros((1, len(origin)))
            for _ in range(order - 1):
                powers = np.vstack([powers * origin, zero]) + np.vstack([zero, powers * step])
            powers = order * self._width * powers / np.arange(1, len(powers) + 1)[:, None]
            whole = powers.sum(axis=0)
            passed = (
                np.cumsum(np.append(0.0, whole[:0:-1]))[::-1] if downward else np.cumsum(np.append(0.0, whole[:-1]))
            )
            self._integrals[order, downward] = np.vstack([passed, powers])
        return self._integrals[order, downward]

    def _at_end(self, order: int) -> float:
        return order * math.prod([self.end] * order, start=self._last)

    def below(self, y: Array, order: int) -> Array:
        """The integral against d(y^order) up to `y`."""
        result = self._evaluate(self._integral(order, downward=False), y, downward=False)
        if self._last and (far := y > self.end).any():
            log, rate = self._log_beyond(y[far]), order - self._power
            result[far] += self._at_end(order) * (np.expm1(rate * log) / rate if rate else log)
        return result

    def above(self, y: Array, order: int) -> Array:
        """The integral against d(y^order) from `y` on."""
        if self._power <= order:
            return np.full_like(y, math.inf)
        result = np.maximum(self._evaluate(self._integral(order, downward=True), y, downward=True), 0.0)
        if self._last:
            rate = order - self._power
            result -= self._at_end(order) / rate * np.exp(rate * self._log_beyond(y))
        return result

    @cached_property
    def _falling(self) -> tuple[Array, Array]:
        """A fine grid, and minus the logarithm of the function there."""
        grid = np.append(self._left[:, None] + np.outer(self._width, np.arange(32) / 32), self.end)
        return grid, np.maximum.accumulate(-np.log(np.maximum(self(grid), 1e-305)))

    def inverse(self, levels: Array) -> Array:
        """Where a falling function comes down to each level, by false position on its logarithm."""
        (grid, heights), target = self._falling, -np.log(levels)
        i = np.clip(np.searchsorted(heights, target, side="right"), 1, len(grid) - 1)
        slope = (grid[i] - grid[i - 1]) / np.maximum(heights[i] - heights[i - 1], _EPS)
        y = np.clip(grid[i - 1] + slope * (target - heights[i - 1]), grid[i - 1], grid[i])
        for _ in range(2):
            y = np.clip(y + slope * (target + np.log(np.maximum(self(y), 1e-305))), grid[i - 1], grid[i])
        if self._last and (far := levels < self._last).any():
            y[far] = self.end * (self._last / levels[far]) ** (1 / self._power)
        return y


def _extent(function: Function, edges: Array) -> tuple[Array, float]:
    """The edges that matter, and the power at which the function falls beyond them: infinite if it has vanished."""
    alive = np.flatnonzero(function(edges) > _VANISHED)
    last = int(alive[-1]) if alive.size else 0
    values = function(edges[last] / np.array([256.0, 16.0, 1.0]))
    if last and (values > 0).all():
        earlier, power = np.log(values[:-1] / values[1:]) / math.log(16)
        if power > 1e-3 and (abs(power - earlier) < 1e-6 * power or last == len(edges) - 1):
            # A whole power decides whether a moment exists, so rounding must not move it.
            return edges[: last + 1], float(round(power) if abs(power - round(power)) < 1e-10 else power)
    return edges[: last + 2], math.inf


def _pieces(function: Function, edges: Array, noise: float, budget: int) -> tuple[Array, Array, Array, Array]:
    """Halve each piece until a polynomial fits it. Returns left ends, right ends, values at the nodes and errors."""
    left, right, before = edges[:-1], edges[1:], np.full(len(edges) - 1, math.inf)
    found = []
    while left.size:
        width = right - left
        points = left[:, None] + np.outer(width, _NODES)
        points[:, -1] = right
        values = function(points.ravel()).reshape(points.shape)
        least, most = values.min(axis=1), values.max(axis=1)
        error = np.abs((values - least[:, None]) @ _TO_CHEBYSHEV[-2:].T).sum(axis=1)
        # Rounding the size moves a steep function; allowing for that also ends the halving at a jump.
        allowed = 1e-13 * least + 2 * _EPS * right / width * (most - least) + 4 * noise + 1e-302
        resolved = (most <= 64 * least + 1e-302 + 64 * noise) | (width <= 64 * _EPS * right)
        stalled = (error < 1e-10 * least) & (error > 0.7 * before)
        done = (resolved & (error <= allowed)) | stalled | (width <= 64 * _EPS * right) | (right <= edges[1] * _EPS)
        budget -= len(left)
        done |= 2 * np.count_nonzero(~done) > budget
        found.append((left[done], right[done], values[done], error[done] + noise))
        middle = (left + width / 2)[~done]
        left, right = np.append(left[~done], middle), np.append(middle, right[~done])
        before = np.tile(error[~done], 2)
    left, right, values, error = (np.concatenate(parts) for parts in zip(*found, strict=True))
    order = np.argsort(left)
    return left[order], right[order], values[order], error[order]
