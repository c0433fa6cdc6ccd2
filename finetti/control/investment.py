"""Investment in risky assets."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Annotated, Literal

import numpy as np

from finetti.arrays import Array, floats
from finetti.component import Finite, bound, finite, one_or_more, positive
from finetti.control.base import Control, Range, check_bounds
from finetti.errors import InputError
from finetti.processes import Motion

PerAsset = float | tuple[float, ...]


class RiskyInvestment(Control):
    """The action is the money held in each asset, or its weight in the surplus. The rest earns the process's interest.

    Prices are geometric Brownian motions, independent of the claims.
    """

    kind = "risky-investment"
    expected_return: Annotated[PerAsset, one_or_more(finite)]
    volatility: Annotated[PerAsset, one_or_more(positive)]
    measure: Literal["amount", "weight"] = "amount"
    min: Annotated[PerAsset, one_or_more(bound)] = 0.0
    max: Annotated[PerAsset, one_or_more(bound)] = math.inf
    correlation: tuple[tuple[Finite, ...], ...] | None = None

    def _check(self) -> None:
        count = np.size(self.expected_return)
        for key in ("volatility", "min", "max"):
            given = getattr(self, key)
            if np.shape(given) != np.shape(self.expected_return) and (key == "volatility" or np.ndim(given)):
                wanted = f"a list of {count}" if np.ndim(self.expected_return) else "one number"
                raise InputError(f"must be {wanted}, like expected_return", key)
        for lower, upper in self._bounds:
            check_bounds(lower, upper)
        if self.correlation is None:
            return
        if [len(row) for row in self.correlation] != [count] * count:
            raise InputError(f"must be {count} rows of {count} numbers, one for each asset", "correlation")
        matrix = floats(self.correlation)
        if not np.allclose(matrix, matrix.T, rtol=0, atol=1e-12) or not np.allclose(np.diag(matrix), 1, rtol=1e-12):
            raise InputError("must be symmetric, with ones on its diagonal", "correlation")
        if np.linalg.eigvalsh(matrix)[0] < 1e-10:
            raise InputError(
                "is not positive definite, so some portfolio would have no variance or a negative one; "
                "correct the entries or drop a redundant asset",
                "correlation",
            )

    @property
    def _bounds(self) -> list[tuple[float, float]]:
        lower, upper, _ = np.broadcast_arrays(self.min, self.max, np.atleast_1d(self.expected_return))
        return list(zip(lower.tolist(), upper.tolist(), strict=True))

    @cached_property
    def covariance(self) -> Array:
        volatility = np.atleast_1d(self.volatility)
        correlation = np.eye(len(volatility)) if self.correlation is None else floats(self.correlation)
        return correlation * np.outer(volatility, volatility)

    def ranges(self, motion: Motion, scale: float) -> Range | tuple[Range, ...]:
        size = scale if self.measure == "amount" else 1.0
        ranges = tuple(Range(lower, upper, idle=0.0, scale=size) for lower, upper in self._bounds)
        return ranges if np.ndim(self.expected_return) else ranges[0]

    def apply(self, motion: Motion, x: Array, action: Array) -> Motion:
        excess = floats(self.expected_return) - motion.interest
        if np.ndim(self.expected_return):
            gain, risk = action @ excess, np.sum(action @ self.covariance * action, axis=-1)
        else:
            gain, risk = action * excess, action**2 * self.covariance[0, 0]
        if self.measure == "weight":
            gain, risk = gain * x, risk * x**2
        return replace(motion, other_drift=motion.other_drift + gain, other_variance=motion.other_variance + risk)
