"""Controls that move money out of the surplus or into it, at a rate or at once."""

import math

import numpy as np

from finetti.arrays import Array
from finetti.component import Extent, NonNegative, Positive
from finetti.control.base import Control, Intervention, Range, check_bounds
from finetti.errors import InputError
from finetti.processes import Motion


class InvestmentRate(Control):
    """The action is the rate at which surplus moves to other business. It acts only at or above the floor."""

    kind = "investment-rate"
    min: NonNegative = 0.0
    max: NonNegative | None = None
    """By default, the premium rate."""

    def _check(self) -> None:
        check_bounds(self.min, math.inf if self.max is None else self.max)

    @property
    def pays_at_a_rate(self) -> bool:
        return True

    def ranges(self, motion: Motion, scale: float) -> Range:
        income = float(np.max(motion.premium + motion.claim_rate * motion.lump_premium))
        if self.max is None and not income > 0:
            raise InputError("is missing; this process has no premium rate to stand in for it", "max")
        check_bounds(self.min, upper := income if self.max is None else self.max)
        return Range(self.min, upper, idle=0.0, linear=True)

    def outflow(self, x: Array, action: Array, floor: float) -> Array:
        return np.where(x >= floor, action, 0.0)


class LumpInvestment(Control):
    """The action is an amount moved to other business at once, never to below the floor."""

    kind = "lump-investment"
    fixed_cost: NonNegative = 0.0

    def intervention(self, outflow_value: float, floor: float) -> Intervention:
        return Intervention(-1, self.fixed_cost, -outflow_value, floor)


class Dividends(Control):
    """The action is the fall in surplus, which owners receive less `fixed_cost`; a rate if `max_rate` is finite."""

    kind = "dividends"
    fixed_cost: NonNegative = 0.0
    max_rate: Extent = math.inf

    def _check(self) -> None:
        if self.fixed_cost and self.pays_at_a_rate:
            raise InputError("is charged for each lump, but max_rate allows none; keep one of them", "fixed_cost")

    @property
    def pays_at_a_rate(self) -> bool:
        return math.isfinite(self.max_rate)

    def ranges(self, motion: Motion, scale: float) -> Range:
        return Range(0.0, self.max_rate, idle=0.0, scale=scale, linear=self.pays_at_a_rate)

    def outflow(self, x: Array, action: Array, floor: float) -> Array:
        return np.where(x >= floor, action, 0.0)

    def intervention(self, outflow_value: float, floor: float) -> Intervention | None:
        return None if self.pays_at_a_rate else Intervention(-1, self.fixed_cost, -outflow_value, floor)


class CapitalInjection(Control):
    """The action is an amount put in at once, at `price` per unit. It may make good a deficit; ruin stays an option."""

    kind = "capital-injection"
    price: Positive = 1.0
    fixed_cost: NonNegative = 0.0

    def intervention(self, outflow_value: float, floor: float) -> Intervention:
        return Intervention(1, self.fixed_cost, self.price, floor)
