"""The best trigger (Lim, Choi and Lee 2016) and the best rate (Choi and Lee 2018) for exponential claims.

A barrier at x above the floor costs holding × x + risk × e^(−decay × x), plus a constant. A trigger averages that over
the range of its lump, and a rate over an exponential overshoot of its threshold. Both averages are convex.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

from finetti.arrays import Array
from finetti.model import Model
from finetti.results import Solution
from finetti.solvers.base import Solver
from finetti.solvers.closed_form.base import NotApplicableError, require
from finetti.solvers.long_run.optimum_family import Choice, Family, chosen, family_of
from finetti.solvers.long_run.value import LongRunValue


class LongRunOptimum(Solver):
    name = "closed-form"

    def refusal(self, model: Model) -> str | None:
        try:
            _Exponential.of(family_of(model))
        except NotApplicableError as reason:
            return str(reason)
        return None

    def solve(self, model: Model, states: Array, tolerance: float | None) -> Solution:
        family = family_of(model)
        costs = _Exponential.of(family)
        choice = _best_trigger(family, costs) if family.lump else _best_rate(family, costs)
        valued = LongRunValue().solve(family.model_at(choice), states, tolerance)
        method = f"{self.name} ({'Lim, Choi and Lee' if family.lump else 'Choi and Lee'})"
        return chosen(valued, method, 0.0, valued.tolerance, family.bound_remarks(choice))


@dataclass(frozen=True)
class _Exponential:
    """With lengths in units of 1 / decay, and costs in units of the holding cost of that length."""

    decay: float
    risk: float
    fixed: float
    """The fixed cost times the profit, so that lumps of size z cost fixed / z."""

    @classmethod
    def of(cls, family: Family) -> "_Exponential":
        book, costs = family.book, family.costs
        require(family.free, "it needs a parameter to choose")
        require(not (family.flow and family.lump), "it needs a rate or a lump, not both")
        phases = book.claims.phase_type() if book.claims and book.has_losses and math.isinf(book.cap) else None
        require(phases and len(phases[0]) == 1 and not book.variance, "it needs exponential claims and no noise")
        require(costs.holding_cost, "it needs a holding cost")
        decay = book.net_drift / (book.drift * book.loss_moment(1))
        ruin_at_floor = book.claim_rate * book.loss_moment(1) / book.drift
        risk = ruin_at_floor * (costs.shortfall_cost + costs.drop_penalty * book.drift * decay)
        unit = costs.holding_cost / decay
        return cls(decay, risk / unit, family.fixed_cost * book.net_drift * decay / unit)

    def best_bottom(self, amount: float) -> float:
        """Where a lump of this size should leave the surplus: a logarithm, or the floor."""
        return math.log(max(self.risk * (-math.expm1(-amount) / amount if amount else 1.0), 1.0))

    def slope(self, bottom: float, amount: float) -> float:
        """How the cost changes as the amount grows under a fixed level."""
        z = amount
        series = sum((-z) ** n / math.factorial(n + 2) for n in range(12)) if z < 0.1 else (z + math.expm1(-z)) / z**2
        return self.risk * math.exp(-bottom) * series - 0.5 - (self.fixed / z**2 if self.fixed else 0.0)

    def joint_slope(self, amount: float) -> float:
        """The same when the level follows at its best."""
        bottom = self.best_bottom(amount)
        return self.slope(bottom, amount) + 1 - self.risk * math.exp(-bottom) * -math.expm1(-amount) / amount


def _best_trigger(family: Family, costs: _Exponential) -> Choice:
    decay, held = costs.decay, family.held
    if "level" in held:
        top = decay * held["level"]
        # The slope is below risk/2 − fixed/z², and so negative at this amount.
        least = min(math.sqrt(costs.fixed / (1 + costs.risk)), top)
        amount = _least_point(lambda z: costs.slope(top - z, z), least, top)
        return {"amount": held["level"] if amount == top else amount / decay}
    if "amount" in held or not costs.fixed:
        amount = held.get("amount", 0.0)
    else:
        most = 2 * math.sqrt(costs.fixed + costs.risk)
        amount = _least_point(costs.joint_slope, math.sqrt(costs.fixed), most) / decay
    return {"level": amount + costs.best_bottom(decay * amount) / decay, "amount": amount}


def _least_point(slope: Callable[[float], float], low: float, high: float) -> float:
    """Of a convex function on an interval."""
    from scipy.optimize import brentq

    if slope(low) >= 0:
        return low
    return high if slope(high) <= 0 else float(brentq(slope, low, high, xtol=1e-15 * min(high, low or 1), maxiter=500))


def _best_rate(family: Family, costs: _Exponential) -> Choice:
    decay, (least, most) = costs.decay, family.rates
    if "threshold" in family.held:
        pressure = costs.risk * math.exp(-decay * family.held["threshold"])
        rate = family.rate_for((math.sqrt(pressure) - 1) / decay) if pressure > 1 else most
        return {"rate": min(max(rate, least), most)}
    # A higher threshold buys safety more cheaply than a lower rate does, so a free rate is the greatest.
    spread = 1 + decay * family.mean_overshoot(most)
    return {"threshold": math.log(max(costs.risk / spread, 1.0)) / decay, "rate": most}
