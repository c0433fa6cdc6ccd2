"""The stationary law of a surplus from which money leaves, by level crossing.

Each level is crossed as often upwards as downwards. It follows that the surplus is Z − L, where L is the deepest fall
of the book while nothing leaves, and the independent Z is the level from which a unit of money leaves: uniform over a
lump, and under a rate distributed as the surplus above the threshold, which the scale function there gives outright.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from finetti.arrays import Array, floats
from finetti.errors import InputError
from finetti.model import Model
from finetti.objectives import LongRunCost
from finetti.results import checked_states
from finetti.solvers.long_run.checks import check_debt, countless_drops, infinite_mean
from finetti.solvers.long_run.departures import Departures, departures_of
from finetti.solvers.long_run.panels import Estimate, Panels, Tabulation
from finetti.solvers.long_run.regime import regime_of
from finetti.solvers.long_run.scale import EPS, Scale, distinct


def stationary_law(model: Model, tolerance: float = 1e-8) -> "StationaryLaw":
    """Raises NotApplicableError beyond the reach of level crossing, and UnsolvableError if there is no such law."""
    check_debt(model)
    return StationaryLaw(model, tolerance)


class StationaryLaw:
    """Functions of the state give (value, error). Each part is worked out on first use."""

    def __init__(self, model: Model, tolerance: float) -> None:
        self._model, self._regime = model, regime_of(model)
        self._regime.check_stationary()
        book, fine = self._regime.book, max(tolerance / 30, 1e-13)
        self._profit = book.net_drift
        self._doubt = 8 * EPS * (4 + abs(book.drift) / self._profit)  # Relative, from the rounding of the profit.
        self._scale, self._slowed = Scale(book, fine), Scale(self._regime.slowed, fine)
        self._ruin = Tabulation(self._scale.ruin, self._scale.edges, fine)
        self._slope = Tabulation(self._scale.slope, self._scale.edges, fine)

    @cached_property
    def _departures(self) -> Departures:
        return departures_of(self._regime, self._slowed)

    @property
    def atoms(self) -> dict[float, float]:
        """The states that hold mass, and their probabilities: a barrier does, unless there is noise."""
        regime = self._regime
        mass = self._departures.barrier * self._profit * self._slowed.at_zero
        return {regime.level: mass} if mass else {}

    def density(self, x: ArrayLike) -> Estimate:
        """The density beside the atoms; where it jumps, its limit from below."""
        return self._at(self._density, checked_states(x))

    def cdf(self, x: ArrayLike) -> Estimate:
        """P(surplus ≤ x)."""
        states = checked_states(x)
        value, error = self._at(self._below, states)
        top = states >= self._regime.level
        return np.where(top, 1.0, np.minimum(value, 1.0)), np.where(top, 0.0, error)

    def quantile(self, p: ArrayLike) -> Estimate:
        """The least state at which `cdf` reaches `p`."""
        chances = checked_states(p, "p")
        if not ((chances > 0) & (chances < 1)).all():
            raise InputError(f"must lie strictly between 0 and 1, not {p!r:.60}", "p")
        found = floats([self._quantile(chance) for chance in chances.ravel()])
        return found[:, 0].reshape(chances.shape), found[:, 1].reshape(chances.shape)

    def _at(self, function: Callable[[Array], Array], x: Array) -> Estimate:
        value, error = function(x.ravel()).reshape(2, *x.shape)
        doubt = self._doubt + self._departures.doubt
        return np.maximum(value, 0.0), error + doubt * np.abs(value)

    def _spread(self, mean: Callable[[Panels, float], Array], x: Array, lumps: bool = True) -> Array:
        """A function's `mean` at z − x over the departures z above x: a row of values and one of errors."""
        total = np.zeros((2, len(x)))
        for bottom, weight in self._departures.parts(lumps):
            for extreme in (x.min(), x.max()) if len(x) > 2 else ():  # So that the table grows twice at most.
                mean(weight, bottom - extreme)
            total += floats([mean(weight, bottom - state) for state in x]).T
        return total

    def _against_slope(self, weight: Panels, shift: float) -> Array:
        """∫ weight(h) × W′(h + shift) dh. The ruin probability is smoother than W′, but its differences cancel."""
        if self._scale.is_rough:
            return self._ruin.against_slope(weight, shift) * floats([-1.0, 1.0]) / self._profit
        return self._slope.against(weight, shift)

    def _below(self, x: Array) -> Array:
        """P(surplus < x), up to the level."""
        departures, level = self._departures, self._regime.level
        total = self._spread(self._ruin.against, x) + floats([departures.below(state) for state in x]).T
        if departures.at_level:
            total += departures.at_level * floats(self._scale.ruin(np.maximum(level - x, 0.0)))
        return total

    def _density(self, x: Array) -> Array:
        regime, departures, total = self._regime, self._departures, np.zeros((2, len(x)))
        if (upper := (x > regime.threshold) & (x <= regime.level)).any():
            total[:, upper] = departures.above_threshold(x[upper] - regime.threshold)
        if (lower := x <= min(regime.threshold, regime.level)).any():
            y, found = x[lower], self._spread(self._against_slope, x[lower], lumps=False)
            if departures.lumps:
                rise = self._scale.rise(regime.target - y, regime.level - y, regime.level - regime.target)
                found += departures.lumps * floats(rise)
            if departures.at_level:
                found += departures.at_level * floats(self._scale.slope(regime.level - y))
            total[:, lower] = found
        return self._profit * total

    def _quantile(self, p: float) -> tuple[float, float]:
        from scipy.optimize import brentq

        def surplus(x: float) -> tuple[float, float]:
            value, error = self._at(self._below, floats(x))
            return float(value) - p, float(error)

        high, width = self._departures.top, self._scale.length
        if (top := surplus(high))[0] <= 0:
            return high, 0.0 if top[0] < -top[1] else EPS**0.5 * width
        while surplus(high - width)[0] > 0:
            if (width := 4 * width) > 1e100 * self._scale.length:
                raise InputError("lies too far out in the tail to be found; raise it", "p")
        step = 4 * EPS * (abs(high) + width)
        x = float(brentq(lambda x: surplus(x)[0], high - width, high, xtol=step))
        # Widen until the distribution function, errors and all, is on either side of p.
        while step < width:
            (under, under_error), (over, over_error) = surplus(x - step), surplus(min(x + step, high))
            if under < -under_error and (over > over_error or x + step >= high):
                break
            step *= min(max(1.5 * (under_error + over_error) / max(over - under, EPS * p), 2.0), 1e3)
        return x, step

    @cached_property
    def _cumulants(self) -> tuple[Array, float]:
        """The first three, and the error of the mean. Those of L follow from Pollaczek and Khinchine's formula."""
        book, (own, error) = self._regime.book, self._departures.cumulants()
        first, second, third = (book.claim_rate * book.loss_moment(k) / (k * self._profit) for k in (2, 3, 4))
        first += book.variance / (2 * self._profit)
        skew = third + 3 * first * second + 2 * first**3
        return own + floats([-first, second + first**2, -skew]), error + self._doubt * (first + abs(own[0]))

    def _upcrossings(self, x: float) -> Array:
        """How often the surplus rises to a state that is not above the threshold, if there is no noise."""
        return self._regime.book.drift * floats(self.density(x))

    @cached_property
    def statistics(self) -> dict[str, float]:
        """The mean times are those of one stay above and below the threshold, or the floor if there is none."""
        (mean, variance, third), floor = self._cumulants[0].tolist(), self._model.floor
        found = {"mean": mean, "variance": variance}
        if 0 < variance < math.inf:
            found["skewness"] = third / variance**1.5
        if math.isfinite(floor):
            found["probability_below_floor"] = float(self._below_floor[0])
        threshold = self._regime.threshold if math.isfinite(self._regime.threshold) else floor
        if math.isfinite(threshold) and not self._regime.book.variance:
            below = float(self._at(self._below, floats(threshold))[0])
            if (stays := float(self._upcrossings(threshold)[0])) > 1e-250:
                found |= {"mean_time_above": (1 - below) / stays, "mean_time_below": below / stays}
        return found

    @cached_property
    def _below_floor(self) -> Array:
        return floats(self._at(self._below, floats(self._model.floor)))

    @cached_property
    def cycle(self) -> dict[str, float]:
        """From one lump to the next. Empty if there are none, as under a barrier."""
        frequency, floor = self._profit * self._departures.lumps, self._model.floor
        if not frequency:
            return {}
        found = {"length": 1 / frequency, "mean_surplus": float(self._cumulants[0][0])}
        if math.isfinite(floor):
            found["drops"] = math.inf if self._regime.book.variance else float(self._upcrossings(floor)[0]) / frequency
            found["chance_of_level_before_floor"] = self._climb(self._regime.target) / self._climb(self._regime.level)
        return found

    def _climb(self, x: float) -> float:
        """In proportion to the chance of reaching a higher level before a drop (Kyprianou and Loeffen, 2010)."""
        regime, floor = self._regime, self._model.floor
        plain = float(self._scale.value(floats([x - floor]))[0][0])
        if (height := x - regime.threshold) <= 0:
            return plain
        edges = distinct(height - self._slowed.edges(0.0, height), 0.0, height)
        weight = Panels.fit(lambda h: self._slowed.value(height - h), edges, self._slowed.tolerance)
        return plain + regime.rate * float(self._against_slope(weight, regime.threshold - floor)[0])

    @cached_property
    def costs(self) -> dict[str, tuple[float, float]]:
        """The parts of the long-run cost, each as (value, error). Empty under any other objective."""
        prices, regime = self._model.objective, self._regime
        if not isinstance(prices, LongRunCost):
            return {}
        if prices.drop_penalty and regime.book.variance:
            raise countless_drops()
        if prices.holding_cost and math.isinf(self._cumulants[0][0]):
            raise infinite_mean()
        flow = self._profit * floats([1.0, self._doubt])
        parts: dict[str, tuple[float, Callable[[], Array]]] = {
            "drop_penalty": (prices.drop_penalty, lambda: self._upcrossings(prices.floor)),
            "shortfall_cost": (prices.shortfall_cost, lambda: self._below_floor),
            "holding_cost": (prices.holding_cost, lambda: floats([self._cumulants[0][0], self._cumulants[1]])),
            "fixed_cost": (
                regime.fixed_cost,
                lambda: self._departures.lumps * self._profit * floats([1.0, self._doubt + self._departures.doubt]),
            ),
            "investment_reward": (prices.investment_reward, lambda: flow * [-1, 1]),
        }
        return {
            key: tuple((price * amount()).tolist()) if price else (0.0, 0.0) for key, (price, amount) in parts.items()
        }

    @property
    def cost(self) -> tuple[float, float]:
        """The long-run cost and its error."""
        return math.fsum(value for value, _ in self.costs.values()), sum(error for _, error in self.costs.values())
