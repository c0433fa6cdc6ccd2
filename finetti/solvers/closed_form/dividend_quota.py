"""Dividends of a Brownian surplus with a quota share on original terms (Højgaard and Taksar, 1999).

The retained share grows in proportion to the surplus until it is whole, and up to there the value is a power.
"""

from dataclasses import dataclass

import numpy as np

from finetti.arrays import Array
from finetti.control import Adaptive, ProportionalReinsurance
from finetti.control.policies import Rule
from finetti.model import Model
from finetti.processes import DiffusionSurplus
from finetti.solvers.closed_form.base import ROUNDING, Answer, require
from finetti.solvers.closed_form.dividend_lumps import PAY_OUT_REMARK, given_lump, lump_policy, lump_value
from finetti.solvers.closed_form.insurer import SteadyRule
from finetti.solvers.closed_form.payer import DividendForm, Surplus


@dataclass(frozen=True)
class QuotaRule(Rule):
    """The ceded share falls evenly from one at the floor to `least` at `level`."""

    level: float
    least: float

    def __call__(self, t: Array, x: Array) -> Array:
        return np.interp(x, [0.0, self.level], [1.0, self.least])


class ReinsuredDividends(DividendForm):
    partner = ProportionalReinsurance

    def derive(self, model: Model, surplus: Surplus, dividends: str, partner: str) -> Answer:
        process, quota = model.process, model.controls[partner]
        assert isinstance(quota, ProportionalReinsurance)
        original = type(process) is DiffusionSurplus and quota.loading in (None, process.loading)
        require(original, "with a quota share, it needs a Brownian surplus and original terms")
        others = model.controls.keys() - {dividends, partner}
        require(not any(model.policy[name](0.0, 0.0).any() for name in others), "it needs the other controls unused")
        require(partner in set(model.open_controls) - set(model.parametric_controls), "it needs an adaptive share")
        require(0 <= quota.min < quota.max == 1, "it needs to be free to cede everything, and never less than nothing")
        level, amount = given_lump(model, dividends)
        free = level is None and not amount and not model.interventions[dividends].fixed_cost
        require(free, "with a quota share, it needs a free barrier and no fixed cost")
        family, barrier = model.policy[dividends], surplus.flattest
        if not barrier:
            policy = {dividends: lump_policy(family, 0.0, 0.0), partner: Adaptive(rule=SteadyRule(quota.min))}
            return Answer("dividend barrier", policy, lambda x: (x, ROUNDING * x), (PAY_OUT_REMARK,))
        growth = surplus.drift**2 / (2 * surplus.variance)
        power, whole = surplus.discount / (surplus.discount + growth), surplus.drift / 2 / (surplus.discount + growth)

        def formula(x: Array) -> tuple[Array, Array]:
            # From `whole` on, it is the value without reinsurance from half of that problem's barrier on.
            value, error = lump_value(surplus, np.maximum(x - whole, 0.0) + barrier / 2, barrier)
            part = np.minimum(x / whole, 1.0) ** power
            return part * value, 2 * part * error

        rule = Adaptive(rule=QuotaRule(whole, quota.min))
        policy = {dividends: lump_policy(family, whole + barrier / 2, 0.0), partner: rule}
        return Answer("dividend barrier with a quota share", policy, formula)
