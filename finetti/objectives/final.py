"""Objectives that judge the law of the final surplus. There is no ruin on the way."""

import math
from typing import Annotated, Literal

import numpy as np
from pydantic import PlainValidator

from finetti.arrays import Array
from finetti.component import Finite, NonNegative, Positive, number
from finetti.errors import InputError
from finetti.objectives.base import FinalObjective, Payoffs

Horizon = Annotated[float, PlainValidator(number("a positive, finite time", lambda x: 0 < x < math.inf))]


class MeanVariance(FinalObjective):
    """The least variance with at least `target_mean`, the most mean with at most `target_variance`, or the most
    mean − risk_aversion / 2 × variance."""

    kind = "mean-variance"
    is_sealed = True
    horizon: Horizon
    target_mean: Finite | None = None
    target_variance: NonNegative | None = None
    risk_aversion: Positive | None = None

    def _check(self) -> None:
        given = [key for key in ("target_mean", "target_variance", "risk_aversion") if getattr(self, key) is not None]
        if not given:
            raise InputError("is missing; give one of target_mean, target_variance and risk_aversion", "target_mean")
        if len(given) > 1:
            raise InputError(f"sets the trade-off, and so does {given[0]}; keep one of them", given[1])

    def judge(self, mean: float, variance: float) -> float:
        """The value of a final surplus with these moments, whether or not it meets the target."""
        if self.target_mean is not None:
            return variance
        return mean if self.risk_aversion is None else mean - self.risk_aversion / 2 * variance

    def features(self, final: Array, centre: float) -> Array:
        return np.stack([final - centre, (final - centre) ** 2])

    def value(self, expected: Array, centre: float) -> float:
        return self.judge(centre + float(expected[0]), max(float(expected[1] - expected[0] ** 2), 0.0))

    def payoffs(self) -> Payoffs:
        label = "final mean less the price of variance" if self.risk_aversion else "final mean"
        least = self.target_mean is not None
        return Payoffs("final variance" if least else label, maximize=not least, horizon=self.horizon, final=self)


class Utility(FinalObjective):
    """The best certainty equivalent under −exp(−γx), or under x^(1 − γ) / (1 − γ), with γ the risk aversion."""

    kind = "utility"
    is_sealed = True
    horizon: Horizon
    utility: Literal["exponential", "power"]
    risk_aversion: Positive

    def features(self, final: Array, centre: float) -> Array:
        """The utility, scaled to a size of one at `centre`. Power utility is −inf below zero."""
        with np.errstate(all="ignore"):
            if self.utility == "exponential":
                return -np.exp(-self.risk_aversion * (final - centre))[None]
            ratio, power = final / centre, 1 - self.risk_aversion
            worth = np.sign(power) * ratio**power if power else 1 + np.log(ratio)
            return np.where(ratio < 0, -math.inf, worth)[None]

    def value(self, expected: Array, centre: float) -> float:
        with np.errstate(all="ignore"):
            if self.utility == "exponential":
                return float(centre - np.log(-expected[0]) / self.risk_aversion)
            power = 1 - self.risk_aversion
            return float(centre * ((np.sign(power) * expected[0]) ** (1 / power) if power else np.exp(expected[0] - 1)))

    def payoffs(self) -> Payoffs:
        return Payoffs("certainty equivalent", maximize=True, horizon=self.horizon, final=self)
