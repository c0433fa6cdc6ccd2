"""Dividends at a barrier (Gerber, 1969; Shreve, Lehoczky and Gaver, 1984), or in lumps that each cost a fee.

W′ is log-convex here, so one trigger is the best of all policies (Loeffen, 2009). Without a fee it is a barrier.
"""

import math

import numpy as np

from finetti.arrays import Array
from finetti.control import Adaptive, Band, Barrier, Policy, Trigger
from finetti.control.policies import BandRule
from finetti.model import Model
from finetti.solvers.closed_form.base import ROUNDING, Answer, ClosedForm, require
from finetti.solvers.closed_form.payer import DividendForm, Surplus, crossing, require_dividends
from finetti.solvers.closed_form.transfers import TRANSFERS, is_idle

PAY_OUT_REMARK = "It is best to pay out the whole surplus at once: the business earns too little to keep capital for."


class NoDividends(ClosedForm):
    def answer(self, model: Model) -> Answer:
        require_dividends(model)
        transfers = [name for name, control in model.controls.items() if type(control) in TRANSFERS]
        require(all(is_idle(model, name) for name in transfers), "it needs a policy that pays nothing")
        require(not model.open_controls, "it needs every action to be given")
        return Answer("no dividends", {}, lambda x: (np.zeros_like(x), np.zeros_like(x)))


class LumpDividends(DividendForm):
    def derive(self, model: Model, surplus: Surplus, dividends: str, partner: str) -> Answer:
        level, amount = given_lump(model, dividends)
        fee, remarks = model.interventions[dividends].fixed_cost, tuple[str, ...]()
        if level is None:
            require(amount is None or not amount, "it cannot choose the level for a given amount")
            level, amount = _best_trigger(surplus, fee) if fee else (surplus.flattest, 0.0)
            remarks = () if level else (PAY_OUT_REMARK,)
        elif amount is None:
            amount = _best_amount(surplus, fee, level)
        policy = {dividends: lump_policy(model.policy[dividends], level, amount)}
        detail = "dividend trigger" if amount else "dividend barrier"
        return Answer(detail, policy, lambda x: lump_value(surplus, x, level, amount, fee), remarks)


def given_lump(model: Model, name: str) -> tuple[float | None, float | None]:
    """The level and the amount; None for one that is open."""
    require(name in model.interventions, "it needs dividends that are paid at once")
    policy = model.policy[name]
    if type(policy) is Barrier:
        return policy.level, 0.0
    if type(policy) is Trigger:
        return policy.level, policy.amount
    if type(policy) is Adaptive and policy.rule is None:
        return None, None
    bands = model.bands(name)
    require(len(bands) == 1 and math.isinf(bands[0].high), "it needs one barrier or trigger")
    level, target = bands[0].low, bands[0].target
    require(0 <= target <= level, "it needs a target between the floor and the level")
    require(target < level or not model.interventions[name].fixed_cost, "it needs a positive amount under a fixed cost")
    return level, level - target


def lump_policy(family: Policy, level: float, amount: float) -> Policy:
    if isinstance(family, Barrier):
        return Barrier(level=level)
    if isinstance(family, Trigger):
        return Trigger(level=level, amount=amount)
    return Adaptive(rule=BandRule((Band(level, math.inf, level - amount),)))


def lump_value(surplus: Surplus, x: Array, level: float, amount: float = 0.0, fee: float = 0.0) -> tuple[Array, Array]:
    multiple = (amount - fee) / surplus.rise(amount, level) if amount else 1 / surplus.slope(level, level)
    kept, excess = multiple * surplus.height(np.minimum(x, level), level), np.maximum(x - level, 0.0)
    return kept + excess, 4 * ROUNDING * (np.abs(kept) + excess)


def _best_amount(surplus: Surplus, fee: float, level: float) -> float:
    """Pay down to where a unit of surplus is worth one, or else to the floor."""
    if not fee and level <= surplus.flattest:
        return 0.0

    def overshoot(target: float) -> float:
        return surplus.rise(level - target, level) - (level - target - fee) * surplus.slope(target, level)

    return level - crossing(overshoot, 0.0, min(surplus.flattest, level))


def _best_trigger(surplus: Surplus, fee: float) -> tuple[float, float]:
    """W′ is the same at the level and at the target, and between them paying gains just the fee."""

    def amount(level: float) -> float:
        slope = surplus.slope(level, level)
        return level - crossing(lambda target: slope - surplus.slope(target, level), 0.0, surplus.flattest)

    def gain(level: float) -> float:
        paid = amount(level)
        return paid - surplus.rise(paid, level) / surplus.slope(level, level) - fee

    reach = fee + 1 / surplus.roots[0]
    while gain(surplus.flattest + reach) < 0:
        reach *= 2
    level = crossing(gain, surplus.flattest, surplus.flattest + reach)
    require(amount(level) > fee, "it needs a fixed cost that is not lost in rounding")
    return level, amount(level)
