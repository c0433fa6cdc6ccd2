"""Claim laws whose partial moments have closed forms."""

import math
from functools import cached_property

import numpy as np
from scipy import special

from finetti.arrays import Array, floats
from finetti.component import Positive
from finetti.processes.laws.base import Law


def _tail_levels(law: Law, rng: np.random.Generator, count: int, above: float | None) -> Array:
    """Uniform survival levels in (0, P(Y > above)], for sampling by inversion."""
    return (1.0 - rng.random(count)) * law._survival(floats(above or 0.0))


class Exponential(Law):
    kind = "exponential"
    mean: Positive

    def _survival(self, y: Array) -> Array:
        return np.exp(-y / self.mean)

    def _above(self, y: Array, order: int) -> Array:
        result = np.ones_like(y)
        for k in range(1, order + 1):
            result = y**k + k * self.mean * result
        return result * self._survival(y)

    def _below(self, y: Array, order: int) -> Array:
        return self.mean**order * math.factorial(order) * special.gammainc(order + 1, y / self.mean)

    def _sample(self, rng: np.random.Generator, count: int, above: float | None) -> Array:
        return (above or 0.0) + rng.exponential(self.mean, count)


class Gamma(Law):
    kind = "gamma"
    shape: Positive
    mean: Positive

    @property
    def _scale(self) -> float:
        return self.mean / self.shape

    def _whole(self, order: int) -> float:
        return self._scale**order * special.poch(self.shape, order)

    def _survival(self, y: Array) -> Array:
        return special.gammaincc(self.shape, y / self._scale)

    def _above(self, y: Array, order: int) -> Array:
        return self._whole(order) * special.gammaincc(self.shape + order, y / self._scale)

    def _below(self, y: Array, order: int) -> Array:
        return self._whole(order) * special.gammainc(self.shape + order, y / self._scale)

    def _sample(self, rng: np.random.Generator, count: int, above: float | None) -> Array:
        if not above:
            return rng.gamma(self.shape, self._scale, count)
        return self._scale * special.gammainccinv(self.shape, _tail_levels(self, rng, count, above))


class Weibull(Law):
    kind = "weibull"
    shape: Positive
    mean: Positive

    @cached_property
    def _scale(self) -> float:
        return self.mean / special.gamma(1 + 1 / self.shape)

    def _hazard(self, y: Array) -> Array:
        with np.errstate(over="ignore"):
            return (y / self._scale) ** self.shape

    def _whole(self, order: int) -> float:
        return self._scale**order * special.gamma(1 + order / self.shape)

    def _survival(self, y: Array) -> Array:
        return np.exp(-self._hazard(y))

    def _above(self, y: Array, order: int) -> Array:
        return self._whole(order) * special.gammaincc(1 + order / self.shape, self._hazard(y))

    def _below(self, y: Array, order: int) -> Array:
        return self._whole(order) * special.gammainc(1 + order / self.shape, self._hazard(y))

    def _sample(self, rng: np.random.Generator, count: int, above: float | None) -> Array:
        return self._scale * (self._hazard(floats(above or 0.0)) + rng.standard_exponential(count)) ** (1 / self.shape)


class Lognormal(Law):
    kind = "lognormal"
    log_sd: Positive
    mean: Positive

    @property
    def _log_mean(self) -> float:
        return math.log(self.mean) - self.log_sd**2 / 2

    def _score(self, y: Array) -> Array:
        with np.errstate(divide="ignore"):
            return (np.log(y) - self._log_mean) / self.log_sd

    def _whole(self, order: int) -> float:
        return np.exp(order * self._log_mean + (order * self.log_sd) ** 2 / 2)

    def _survival(self, y: Array) -> Array:
        return special.ndtr(-self._score(y))

    def _above(self, y: Array, order: int) -> Array:
        return self._whole(order) * special.ndtr(order * self.log_sd - self._score(y))

    def _below(self, y: Array, order: int) -> Array:
        return self._whole(order) * special.ndtr(self._score(y) - order * self.log_sd)

    def _sample(self, rng: np.random.Generator, count: int, above: float | None) -> Array:
        if not above:
            return rng.lognormal(self._log_mean, self.log_sd, count)
        return np.exp(self._log_mean - self.log_sd * special.ndtri(_tail_levels(self, rng, count, above)))


class Lomax(Law):
    """Pareto of the second kind: P(Y > y) = (1 + y / scale)^(−shape)."""

    kind = "lomax"
    shape: Positive
    scale: Positive

    def _survival(self, y: Array) -> Array:
        return np.exp(-self.shape * np.log1p(y / self.scale))

    def _above(self, y: Array, order: int) -> Array:
        if order >= self.shape:
            return np.full_like(y, math.inf)
        # The excess over y is Lomax again, with scale + y for its scale.
        terms = [
            math.perm(order, k) / special.poch(self.shape - k, k) * (self.scale + y) ** k * y ** (order - k)
            for k in range(order + 1)
        ]
        return sum(terms) * self._survival(y)

    def _below(self, y: Array, order: int) -> Array:
        if order < self.shape:
            whole = self.scale**order * math.factorial(order) / special.poch(self.shape - order, order)
            return whole * special.betainc(order + 1, self.shape - order, y / (y + self.scale))
        # Expand Y^order in powers of 1 + Y / scale; exprel passes smoothly through the logarithmic cases.
        log = np.log1p(y / self.scale)
        terms = [
            math.comb(order, k) * (-1) ** (order - k) * special.exprel((k - self.shape) * log) for k in range(order + 1)
        ]
        return self.shape * self.scale**order * log * sum(terms)

    def _sample(self, rng: np.random.Generator, count: int, above: float | None) -> Array:
        least = above or 0.0
        return least + (self.scale + least) * np.expm1(rng.standard_exponential(count) / self.shape)
