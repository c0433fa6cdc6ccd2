"""What owners receive until ruin."""

from finetti.component import Positive
from finetti.objectives.base import Objective, Payoffs


class DiscountedDividends(Objective):
    """The most expected discounted dividends until the surplus falls below zero, net of costs and injections."""

    kind = "discounted-dividends"
    discount: Positive

    def payoffs(self) -> Payoffs:
        return Payoffs("discounted dividends", maximize=True, discount=self.discount, floor=0.0, outflow_value=1.0)
