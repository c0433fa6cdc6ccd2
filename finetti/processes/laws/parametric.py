"""Claim laws whose partial moments have closed forms."""

import math
from abc import abstractmethod
from functools import cached_property

import numpy as np
import scipy

from finetti.arrays import Array, floats
from finetti.component import Positive
from finetti.errors import InputError
from finetti.processes.laws.base import Law, Phases

_MOST_PHASES = 200


def _tail_levels(law: Law, rng: np.random.Generator, count: int, above: float | None) -> Array:
    """Uniform survival levels in (0, P(Y > above)], for sampling by inversion."""
    return (1.0 - rng.random(count)) * law._survival(floats(above or 0.0))


class _Parametric(Law):
    """A law that knows how each moment splits at a size."""

    @abstractmethod
    def _whole(self, order: int) -> float:
        """E[Y^order]."""

    @abstractmethod
    def _share(self, y: Array, order: int, above: bool) -> Array:
        """The part of that moment which comes from sizes above `y`, or from the others."""

    def _check(self) -> None:
        with np.errstate(all="ignore"):
            if not 1e-290 < self._whole(2) < 1e290:
                raise InputError("has sizes beyond the range of floating point; use a milder shape or another unit")
        super()._check()

    def _survival(self, y: Array) -> Array:
        return self._share(y, 0, above=True)

    def _edge(self, y: Array, order: int) -> Array:
        """y^order × P(Y > y), one factor at a time so that zero never meets an overflow."""
        return math.prod([y] * order, start=self._survival(y))

    def _limited(self, y: Array, order: int) -> Array:
        return self._whole(order) * self._share(y, order, above=False) + self._edge(y, order)

    def _excess(self, y: Array, order: int) -> Array:
        return np.maximum(self._whole(order) * self._share(y, order, above=True) - self._edge(y, order), 0.0)


def _gamma_share(shape: float, z: Array, above: bool) -> Array:
    if not (above and 0.01 <= shape < 1.5):
        return (scipy.special.gammaincc if above else scipy.special.gammainc)(shape, z)
    # Near zero SciPy's upper function is ten times slower than the lower, and the subtraction costs under 1e-13.
    return np.piecewise(
        z, [z <= 1.1], [lambda z: 1 - scipy.special.gammainc(shape, z), lambda z: scipy.special.gammaincc(shape, z)]
    )


def _erlang(shape: float, mean: float) -> Phases | None:
    if shape != (count := round(shape)) or count > _MOST_PHASES:
        return None
    return np.eye(count)[0], count / mean * (np.eye(count, k=1) - np.eye(count))


class Exponential(_Parametric):
    kind = "exponential"
    mean: Positive

    @property
    def abscissa(self) -> float:
        return 1 / self.mean

    def _phases(self) -> Phases | None:
        return _erlang(1, self.mean)

    def _log_survival(self, y: Array) -> Array:
        return -y / self.mean

    def _whole(self, order: int) -> float:
        return np.float64(self.mean) ** order * math.factorial(order)

    def _share(self, y: Array, order: int, above: bool) -> Array:
        return _gamma_share(order + 1, y / self.mean, above)

    def _survival(self, y: Array) -> Array:
        return np.exp(-y / self.mean)

    def _limited(self, y: Array, order: int) -> Array:
        z = y / self.mean
        return self._whole(order) * (-np.expm1(-z) if order == 1 else scipy.special.gammainc(order, z))

    def _excess(self, y: Array, order: int) -> Array:
        z = np.minimum(y / self.mean, 800.0)
        return self._whole(order) * sum(z**k / math.factorial(k) for k in range(order)) * np.exp(-z)

    def _sample(self, rng: np.random.Generator, count: int, above: float | None) -> Array:
        return (above or 0.0) + rng.exponential(self.mean, count)


class Gamma(_Parametric):
    kind = "gamma"
    shape: Positive
    mean: Positive

    @property
    def _scale(self) -> float:
        return self.mean / self.shape

    @property
    def abscissa(self) -> float:
        return self.shape / self.mean

    def _phases(self) -> Phases | None:
        return _erlang(self.shape, self.mean)

    def log_mgf(self, r: float, limit: float = math.inf) -> float:
        if self.threshold or math.isfinite(limit):
            return super().log_mgf(r, limit)
        return -self.shape * math.log1p(-r * self._scale) if r * self._scale < 1 else math.inf

    def _log_survival(self, y: Array) -> Array:
        logs = super()._log_survival(y)
        if (far := logs < -600).any():
            z = fraction = y[far] / self._scale
            for k in range(12, 0, -1):  # Legendre's continued fraction, which is quick this far out.
                fraction = z + 2 * k - 1 - self.shape - k * (k - self.shape) / fraction
            logs[far] = self.shape * np.log(z) - z - scipy.special.gammaln(self.shape) - np.log(fraction)
        return logs

    def _whole(self, order: int) -> float:
        return np.float64(self._scale) ** order * scipy.special.poch(self.shape, order)

    def _share(self, y: Array, order: int, above: bool) -> Array:
        return _gamma_share(self.shape + order, y / self._scale, above)

    def _sample(self, rng: np.random.Generator, count: int, above: float | None) -> Array:
        if not above:
            return rng.gamma(self.shape, self._scale, count)
        return self._scale * scipy.special.gammainccinv(self.shape, _tail_levels(self, rng, count, above))


class Weibull(_Parametric):
    kind = "weibull"
    shape: Positive
    mean: Positive

    @cached_property
    def _scale(self) -> float:
        return self.mean / scipy.special.gamma(1 + 1 / self.shape)

    @property
    def abscissa(self) -> float:
        return 1 / self.mean if self.shape == 1 else math.inf if self.shape > 1 else 0.0

    def _phases(self) -> Phases | None:
        return _erlang(1, self.mean) if self.shape == 1 else None

    def _log_survival(self, y: Array) -> Array:
        return -self._hazard(y)

    def _hazard(self, y: Array) -> Array:
        with np.errstate(over="ignore"):
            return (y / self._scale) ** self.shape

    def _whole(self, order: int) -> float:
        return self._scale**order * scipy.special.gamma(1 + order / self.shape)

    def _survival(self, y: Array) -> Array:
        return np.exp(-self._hazard(y))

    def _share(self, y: Array, order: int, above: bool) -> Array:
        return _gamma_share(1 + order / self.shape, self._hazard(y), above)

    def _sample(self, rng: np.random.Generator, count: int, above: float | None) -> Array:
        return self._scale * (self._hazard(floats(above or 0.0)) + rng.standard_exponential(count)) ** (1 / self.shape)


class Lognormal(_Parametric):
    kind = "lognormal"
    log_sd: Positive
    mean: Positive

    @property
    def _log_mean(self) -> float:
        return math.log(self.mean) - self.log_sd * self.log_sd / 2

    @property
    def abscissa(self) -> float:
        return 0.0

    def _score(self, y: Array) -> Array:
        with np.errstate(divide="ignore"):
            return (np.log(y) - self._log_mean) / self.log_sd

    def _whole(self, order: int) -> float:
        return np.exp(order * self._log_mean + np.square(order * self.log_sd) / 2)

    def _share(self, y: Array, order: int, above: bool) -> Array:
        score = self._score(y) - order * self.log_sd
        return scipy.special.ndtr(-score if above else score)

    def _sample(self, rng: np.random.Generator, count: int, above: float | None) -> Array:
        if not above:
            return rng.lognormal(self._log_mean, self.log_sd, count)
        return np.exp(self._log_mean - self.log_sd * scipy.special.ndtri(_tail_levels(self, rng, count, above)))


class Lomax(Law):
    """Pareto of the second kind: P(Y > y) = (1 + y / scale)^(−shape)."""

    kind = "lomax"
    shape: Positive
    scale: Positive

    @property
    def abscissa(self) -> float:
        return 0.0

    def _ratio(self, y: Array) -> Array:
        return np.minimum(y / self.scale, np.finfo(float).max)

    def _survival(self, y: Array) -> Array:
        return np.exp(-self.shape * np.log1p(self._ratio(y)))

    def _excess(self, y: Array, order: int) -> Array:
        if order >= self.shape:
            return np.full_like(y, math.inf)
        # The excess over y is Lomax again, with scale + y for its scale.
        ratio = self._ratio(y)
        terms = (
            math.perm(order, k) / math.prod(self.shape - j - 1 for j in range(k)) * (ratio / (1 + ratio)) ** (order - k)
            for k in range(1, order + 1)
        )
        return np.float64(self.scale) ** order * sum(terms) * np.exp((order - self.shape) * np.log1p(ratio))

    def _limited(self, y: Array, order: int) -> Array:
        ratio = self._ratio(y)
        if order > 1 and self.shape >= order + 1:
            return self._excess(np.zeros(1), order) * scipy.special.betainc(
                order, self.shape - order, ratio / (1 + ratio)
            )
        # Expand Y^(order − 1) in powers of 1 + Y / scale; exprel passes smoothly through the logarithmic cases.
        log = np.log1p(ratio)
        terms = (
            math.comb(order - 1, k)
            * (-1) ** (order - 1 - k)
            * scipy.special.exprel(np.minimum((k + 1 - self.shape) * log, 700))
            for k in range(order)
        )
        limited = order * np.float64(self.scale) ** order * log * sum(terms)
        if order > 1:
            small = ratio < 0.1  # Where those terms cancel.
            limited[small] = y[small] ** order * scipy.special.hyp2f1(self.shape, order, order + 1, -ratio[small])
        return limited

    def _sample(self, rng: np.random.Generator, count: int, above: float | None) -> Array:
        least = above or 0.0
        return least + (self.scale + least) * np.expm1(rng.standard_exponential(count) / self.shape)
