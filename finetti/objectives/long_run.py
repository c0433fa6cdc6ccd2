"""The cost per unit of time of a surplus that is managed for ever."""

from finetti.arrays import Actions, Array
from finetti.component import Finite, NonNegative
from finetti.objectives.base import Objective, Payoffs


class LongRunCost(Objective):
    """The least cost per unit of time. There is no ruin: the surplus may stay below the floor, at a price."""

    kind = "long-run-cost"
    is_sealed = True
    floor: Finite = 0.0
    drop_penalty: NonNegative = 0.0
    shortfall_cost: NonNegative = 0.0
    holding_cost: NonNegative = 0.0
    investment_reward: NonNegative = 0.0

    def _running(self, t: Array | float, x: Array, actions: Actions) -> Array:
        return self.shortfall_cost * (x < self.floor) + self.holding_cost * x

    def payoffs(self) -> Payoffs:
        return Payoffs(
            "long-run cost",
            maximize=False,
            running=self._running,
            average=True,
            soft_floor=self.floor,
            drop_penalty=self.drop_penalty,
            outflow_value=self.investment_reward,
        )
