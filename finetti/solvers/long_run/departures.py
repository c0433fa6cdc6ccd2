"""The law of the level from which a unit of money leaves the surplus."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from finetti.arrays import Array, floats
from finetti.solvers.long_run.panels import Estimate, Function, Panels
from finetti.solvers.long_run.regime import Regime
from finetti.solvers.long_run.scale import EPS, Scale, distinct

_OUT_OF_REACH = 400.0
"""A level at which the density has fallen by e to this power is never reached."""
_TAIL = floats([0, 1, 2, 3, 4, 6, 8, 10, 12, 15, 18, 21, 24, 28, 32, 36, 40, 45])
"""Edges for an exponential density, in means."""


def _power(centre: float, order: int) -> Function:
    return lambda h: ((h - centre) ** order, np.zeros_like(h))


@dataclass(frozen=True)
class Departures:
    """A law in three parts: uniform over a lump, an atom at a barrier, and a density above the threshold."""

    regime: Regime
    lumps: float = 0.0
    """Lumps for each unit of money that leaves, which is also the uniform density."""
    barrier: float = 0.0
    """The share that the barrier takes."""
    at_level: float = 0.0
    """That share, and what the rate takes while the surplus rests on the barrier."""
    by_rate: Panels | None = None
    """The density, by height above the threshold."""
    upper_density: Function | None = None
    """The surplus's density over the profit, by height above the threshold."""
    doubt: float = 0.0
    """The relative error that the parts share."""

    @property
    def top(self) -> float:
        by_rate = self.by_rate
        return (
            self.regime.level if by_rate is None else min(self.regime.level, self.regime.threshold + by_rate.edges[-1])
        )

    def above_threshold(self, height: Array) -> Estimate:
        assert self.upper_density is not None
        return self.upper_density(height)

    def parts(self, lumps: bool = True) -> Iterator[tuple[float, Panels]]:
        """The densities, each with the state from which its heights are measured."""
        if lumps and self.lumps:
            yield self.regime.target, Panels.level(self.regime.level - self.regime.target, self.lumps)
        if self.by_rate is not None:
            yield self.regime.threshold, self.by_rate

    def below(self, x: float) -> Array:
        """The mass of the densities below `x`, and its error."""
        return sum((part.integral(_power(0.0, 0), high=x - bottom) for bottom, part in self.parts()), np.zeros(2))

    def _moment(self, centre: float, order: int) -> Array:
        atom = floats([self.at_level * (self.regime.level - centre) ** order if self.at_level else 0.0, 0.0])
        return sum((part.integral(_power(centre - bottom, order)) for bottom, part in self.parts()), atom)

    def cumulants(self) -> tuple[Array, float]:
        """The first three, and the error of the mean."""
        bottom = min(self.regime.threshold, self.regime.target)
        height, error = self._moment(bottom, 1)
        mean = bottom + height
        return floats([mean, self._moment(mean, 2)[0], self._moment(mean, 3)[0]]), error + self.doubt * height


def departures_of(regime: Regime, slowed: Scale) -> Departures:
    """`slowed` is the scale function above the threshold."""
    amount = regime.level - regime.target
    if not regime.rate:
        return Departures(regime, lumps=1 / amount) if amount else Departures(regime, barrier=1.0, at_level=1.0)
    room = regime.level - regime.threshold
    if slowed.growth * room > _OUT_OF_REACH:
        return _without_level(regime, slowed)

    if slowed.is_rough:
        slowed = replace(slowed, tolerance=max(slowed.tolerance, 1e-9 if amount else 1e-6))

    def shape(height: Array) -> Estimate:
        """The density above the threshold, for one unit of money out of the lump or the barrier."""
        depth = np.maximum(room - height, 0.0)
        if not amount:
            return slowed.slope(depth)
        value, error = slowed.rise(regime.target - regime.threshold - height, depth, amount)
        return value / amount, error / amount

    kinks = slowed.edges(0.0, room)
    edges = distinct(np.append(room - kinks, regime.target - regime.threshold - kinks), 0.0, room)
    fitted = Panels.fit(shape, edges, slowed.tolerance)
    mass, error = regime.rate * fitted.integral(_power(0.0, 0))
    resting = 0.0 if amount else regime.rate * slowed.at_zero
    share = 1 / float(1 + resting + mass)

    def upper_density(height: Array) -> Estimate:
        value, error = shape(height)
        return share * value, share * error

    by_rate = replace(fitted, series=regime.rate * share * fitted.series, errors=regime.rate * share * fitted.errors)
    lumps, barrier = (share / amount, 0.0) if amount else (0.0, share)
    return Departures(regime, lumps, barrier, barrier * (1 + resting), by_rate, upper_density, float(error) * share)


def _without_level(regime: Regime, slowed: Scale) -> Departures:
    """Above the threshold the law is exponential, whatever the claims."""
    decay, doubt = slowed.growth, slowed.growth_doubt
    room = regime.level - regime.threshold

    def density(height: Array) -> Estimate:
        depth = np.minimum(decay * height, 800.0)
        value = decay * np.exp(-depth)
        return value, (doubt + 4 * EPS) * (1 + depth) * value + value * np.exp(
            np.minimum(depth - decay * room, 0.0) / 2
        )

    def upper_density(height: Array) -> Estimate:
        value, error = density(height)
        return value / regime.rate, error / regime.rate

    return Departures(regime, by_rate=Panels.fit(density, _TAIL / decay, slowed.tolerance), upper_density=upper_density)
