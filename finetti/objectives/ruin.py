"""The probability of ruin."""

import math

from finetti.component import Extent, Finite
from finetti.objectives.base import Objective, Payoffs


class Ruin(Objective):
    """The least probability of falling strictly below floor + floor_growth × t within the horizon."""

    kind = "ruin"
    horizon: Extent = math.inf
    floor: Finite = 0.0
    floor_growth: Finite = 0.0

    def payoffs(self) -> Payoffs:
        return Payoffs(
            "probability of ruin",
            maximize=False,
            on_exit=1.0,
            horizon=self.horizon,
            floor=self.floor,
            floor_growth=self.floor_growth,
        )
