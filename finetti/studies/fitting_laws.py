"""Maximum likelihood for claim laws that start at zero, given that each loss is at least a threshold.

Each law of two parameters has its second at the best value for the first, which leaves a search along a line.
That search needs no starting point, and sees when the likelihood only rises towards an edge.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import scipy

from finetti.arrays import Array


class Sample:
    """Positive losses and their threshold, in units of the mean loss, so that no search knows the money unit."""

    def __init__(self, losses: Array, threshold: float) -> None:
        self.unit = float(losses.mean())
        self.sizes, self.threshold, self.count = losses / self.unit, threshold / self.unit, len(losses)
        self.excesses = self.sizes - self.threshold
        self.logs = np.log(self.sizes)
        self.log_mean, self.log_sd = float(self.logs.mean()), float(self.logs.std())
        self.log_threshold = math.log(self.threshold) if threshold else -math.inf

    def total(self, likelihood: float) -> float:
        """From the mean log-likelihood in these units to the sum in the user's."""
        return self.count * (likelihood - math.log(self.unit))


class Estimate(NamedTuple):
    parameters: Mapping[str, Any]
    standard_errors: Mapping[str, Any]
    log_likelihood: float
    remark: str = ""


class NoFitError(Exception):
    """The likelihood has no peak. At an edge, `log_likelihood` is what it rises to."""

    def __init__(self, reason: str, log_likelihood: float = -math.inf) -> None:
        super().__init__(reason)
        self.log_likelihood = log_likelihood


BEYOND_RANGE = "its best parameters lie beyond the range of floating point"
_TO_PARETO = "where the law becomes a Pareto tail; that is common above a threshold"


def exponential(sample: Sample) -> Estimate:
    excess = float(sample.excesses.mean())
    if not excess > 0:
        raise NoFitError("no loss exceeds the threshold")
    mean = excess * sample.unit
    return Estimate({"mean": mean}, {"mean": mean / math.sqrt(sample.count)}, sample.total(-math.log(excess) - 1))


def _root(function: Callable[[float], float], lower: float, upper: float) -> float:
    from scipy.optimize import brentq

    try:
        return float(brentq(function, lower, upper, xtol=1e-14, disp=False))
    except ValueError:  # The function is not a number somewhere, or keeps its sign.
        return math.nan


class Family(ABC):
    """A law in two unbounded coordinates: `u`, which is searched, and `v`, which follows from it."""

    names: tuple[str, str]
    """A pure number, then an amount of money."""
    edges: tuple[str, str]
    """What happens as `u` falls or rises without end."""

    def __init__(self, sample: Sample) -> None:
        self.sample = sample

    @abstractmethod
    def span(self) -> tuple[float, float]:
        """The `u` beyond which the law cannot be told from its limit."""

    @abstractmethod
    def best(self, u: float) -> float:
        """The most likely `v`."""

    @abstractmethod
    def likelihood(self, u: float, v: float) -> float:
        """The mean log-likelihood of a loss."""

    @abstractmethod
    def log_parameters(self, u: float, v: float) -> tuple[float, float]:
        """In the order of `names`."""

    def profile(self, u: float) -> float:
        return self.likelihood(u, self.best(u))

    def at_edge(self, side: int) -> Estimate:
        limit = self.sample.total(self.profile(self.span()[side]))
        raise NoFitError(f"no peak: {self.edges[side]}", limit)

    def estimate(self) -> Estimate:
        from scipy.optimize import minimize_scalar

        if self.sample.log_sd < 1e-5:
            raise NoFitError("the losses do not differ enough to settle two parameters")
        lower, upper = self.span()
        grid = np.linspace(lower, upper, math.ceil(upper - lower) + 1)
        heights = np.array([self.profile(u) for u in grid])
        heights[~np.isfinite(heights)] = -math.inf
        top = int(heights.argmax())
        if math.isinf(heights[top]):
            raise NoFitError(BEYOND_RANGE)
        if top in (0, len(grid) - 1):
            return self.at_edge(top > 0)
        u = minimize_scalar(lambda u: -self.profile(u), bounds=(grid[top - 1], grid[top + 1]), method="bounded").x
        # A peak is flat, so its height places it to half the digits that its slope does.
        u = _root(lambda u: self.profile(u + 1e-4) - self.profile(u - 1e-4), u - 0.01, u + 0.01)
        if math.isnan(u):
            raise NoFitError("the likelihood has no clear peak within the range of floating point")
        v = self.best(u)
        values = np.exp(self.log_parameters(u, v)) * [1, self.sample.unit]
        errors = values * self._relative_errors(u, v)
        return Estimate(self._named(values), self._named(errors), self.sample.total(self.likelihood(u, v)))

    def _named(self, pair: Array) -> dict[str, float]:
        return dict(zip(self.names, pair.tolist(), strict=True))

    def _relative_errors(self, u: float, v: float) -> Array:
        """From the observed information. Along the ridge and across it the errors are independent."""
        variance = np.zeros(2)
        for point in (lambda step: (u + step, self.best(u + step)), lambda step: (u, v + step)):
            before, peak, after = (self.likelihood(*point(step)) for step in (-0.01, 0.0, 0.01))
            information = self.sample.count * (2 * peak - before - after) / 0.01**2
            if not information > 0:
                raise NoFitError("the likelihood is too flat to settle the parameters")
            slope = np.subtract(self.log_parameters(*point(1e-4)), self.log_parameters(*point(-1e-4))) / 2e-4
            variance += slope**2 / information
        return np.sqrt(variance)


class Gamma(Family):
    """`u` and `v` are the logarithms of the shape and the rate."""

    names = "shape", "mean"
    edges = "the shape runs to zero; that is common above a threshold", "the shape grows without end"

    def span(self) -> tuple[float, float]:
        # With no threshold the best shape is under −1 / log_mean, and a threshold lowers it.
        return -12.0, 2 - math.log(-self.sample.log_mean)

    def best(self, u: float) -> float:
        shape, threshold = math.exp(u), self.sample.threshold
        if not threshold:
            return u

        def mean_less_one(v: float) -> float:
            upper, lower = scipy.special.gammaincc([shape + 1, shape], math.exp(v) * threshold)
            return float(math.exp(u - v) * upper / lower - 1) if lower else -1.0

        return _root(mean_less_one, u - 0.01, max(u, 0) - math.log1p(-threshold) + 0.01)

    def likelihood(self, u: float, v: float) -> float:
        shape, rate = math.exp(u), math.exp(v)
        kept = scipy.special.gammaincc(shape, rate * self.sample.threshold)
        density = shape * v - math.lgamma(shape) + (shape - 1) * self.sample.log_mean - rate
        return density - math.log(kept) if kept > 1e-290 else math.nan

    def log_parameters(self, u: float, v: float) -> tuple[float, float]:
        return u, u - v


class Weibull(Family):
    """`u` and `v` are the logarithms of the shape and of the cumulative hazard at the largest loss."""

    names = "shape", "mean"
    edges = f"the shape runs to zero, {_TO_PARETO}", "the shape grows without end"

    def __init__(self, sample: Sample) -> None:
        super().__init__(sample)
        self.top = top = float(sample.logs.max())
        logs, least = sample.logs - top, sample.log_threshold - top
        self.hazard = cache(lambda shape: float(np.exp(shape * logs).mean()) - math.exp(shape * least))

    def span(self) -> tuple[float, float]:
        middle = -math.log(self.sample.log_sd)
        return middle - 7, middle + 8

    def best(self, u: float) -> float:
        return -math.log(self.hazard(math.exp(u)))

    def likelihood(self, u: float, v: float) -> float:
        shape, log_mean = math.exp(u), self.sample.log_mean
        return u + v + shape * (log_mean - self.top) - log_mean - math.exp(v) * self.hazard(shape)

    def log_parameters(self, u: float, v: float) -> tuple[float, float]:
        return u, self.top - v * math.exp(-u) + math.lgamma(1 + math.exp(-u))


class Lognormal(Family):
    """`u` is the logarithm of `log_sd`, and `v` is the mean of the logarithm over `log_sd`."""

    names = "log_sd", "mean"
    edges = "log_sd runs to zero", f"log_sd grows without end, {_TO_PARETO}"

    def span(self) -> tuple[float, float]:
        least = math.log(self.sample.log_sd)
        return least - 1, least + 4

    def best(self, u: float) -> float:
        mean, cut = self.sample.log_mean / math.exp(u), self.sample.log_threshold / math.exp(u)
        if math.isinf(cut):
            return mean
        gap = mean - cut  # The mean excess of a standard normal over its cut must equal this.
        return cut - _root(
            lambda a: math.sqrt(2 / math.pi) / scipy.special.erfcx(a / 2**0.5) - a - gap, -gap - 1, 1 + 1 / gap
        )

    def likelihood(self, u: float, v: float) -> float:
        sample, sd = self.sample, math.exp(u)
        squares = (sample.log_sd / sd) ** 2 + (sample.log_mean / sd - v) ** 2
        kept = float(scipy.special.log_ndtr(v - sample.log_threshold / sd))
        return -sample.log_mean - u - (math.log(2 * math.pi) + squares) / 2 - kept

    def log_parameters(self, u: float, v: float) -> tuple[float, float]:
        return u, v * math.exp(u) + math.exp(2 * u) / 2


class Lomax(Family):
    """`u` and `v` are the logarithms of the scale and the shape."""

    names = "shape", "scale"
    edges = "the scale runs to zero", "the shape grows without end, where the law becomes the exponential"

    def __init__(self, sample: Sample) -> None:
        super().__init__(sample)
        self.hazard = cache(lambda u: float(np.log1p(sample.excesses / (math.exp(u) + sample.threshold)).mean()))

    def span(self) -> tuple[float, float]:
        return math.log(1e-6 * (self.sample.threshold or self.sample.sizes.min())), math.log(1e5)

    def best(self, u: float) -> float:
        return -math.log(self.hazard(u))

    def likelihood(self, u: float, v: float) -> float:
        return v - math.log(math.exp(u) + self.sample.threshold) - (math.exp(v) + 1) * self.hazard(u)

    def log_parameters(self, u: float, v: float) -> tuple[float, float]:
        return v, u

    def at_edge(self, side: int) -> Estimate:
        """Above a threshold, the limit of no scale is a law in its own right, and often the best."""
        if side or not self.sample.threshold:
            return super().at_edge(side)
        u = self.span()[0]
        shape = math.exp(self.best(u))
        return Estimate(
            {"shape": shape, "scale": math.exp(u) * self.sample.unit},
            {"shape": shape / math.sqrt(self.sample.count), "scale": None},
            self.sample.total(self.profile(u)),
            f"the scale runs to zero, {_TO_PARETO}. A millionth of the threshold stands in for zero",
        )
