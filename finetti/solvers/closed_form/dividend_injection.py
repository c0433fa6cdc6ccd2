"""Dividends of a Brownian surplus that owners may rescue at a price (Løkka and Zervos, 2008).

They either always inject just enough to stay at the floor, or never do.
"""

import math

import numpy as np

from finetti.arrays import Array, floats
from finetti.control import Adaptive, Band, CapitalInjection
from finetti.control.policies import BandRule
from finetti.model import Model
from finetti.solvers.closed_form.base import ROUNDING, Answer, require
from finetti.solvers.closed_form.dividend_lumps import given_lump, lump_policy, lump_value
from finetti.solvers.closed_form.payer import DividendForm, Surplus, crossing


class InjectedDividends(DividendForm):
    partner = CapitalInjection

    def derive(self, model: Model, surplus: Surplus, dividends: str, partner: str) -> Answer:
        given, amount = given_lump(model, dividends)
        require(surplus.variance, "with injections, it needs a Brownian surplus")
        require(not any(terms.fixed_cost for terms in model.interventions.values()), "it needs no fixed costs")
        require(amount == 0 or (amount is None and given is None), "with injections, it needs a barrier")
        price = model.interventions[partner].unit_cost
        level = _best_barrier(surplus, price) if given is None else given
        bands: tuple[Band, ...]
        if partner in model.open_controls:
            chosen = given is not None or level < surplus.flattest
            worth = _reflected(surplus, floats(0.0), level, price)[0] if chosen and (level or price == 1) else 0.0
            bands = (Band(-float(worth) / price, 0.0, 0.0),) if worth > 0 else ()
        else:
            bands = model.bands(partner)
            reflects = len(bands) == 1 and bands[0].low <= bands[0].high == bands[0].target == 0
            require(
                reflects and given is not None, "it needs given injections to be at the floor, under a given barrier"
            )
            require(level or price == 1, "it needs a barrier above the floor")
        if not bands and given is None:
            level = surplus.flattest

        def formula(x: Array) -> tuple[Array, Array]:
            above = np.maximum(x, 0.0)
            if not bands:
                return lump_value(surplus, above, level)
            value, error = _reflected(surplus, above, level, price)
            cost, rescued = price * (above - x), x >= bands[0].low
            return np.where(rescued, value - cost, 0.0), np.where(rescued, error + ROUNDING * cost, 0.0)

        policy = {dividends: lump_policy(model.policy[dividends], level, 0.0), partner: Adaptive(rule=BandRule(bands))}
        remarks = () if bands else ("Capital is never injected: at this price, a rescue costs more than it saves.",)
        return Answer("dividend barrier with injections", policy, formula, remarks)


def _best_barrier(surplus: Surplus, price: float) -> float:
    """Where V′ = 1 and V″ = 0, given V′(0) = price; at most the barrier without injections."""
    up, down = surplus.roots

    def excess(level: float) -> float:
        return (up * math.expm1(-down * level) - down * math.expm1(-up * level)) / (up - down) - (price - 1)

    return crossing(excess, 0.0, surplus.flattest)


def _reflected(surplus: Surplus, x: Array, level: float, price: float) -> tuple[Array, Array]:
    """The value, with V′(0) = price and V′(level) = 1, and its rounding."""
    up, down = surplus.roots
    # At a barrier of zero the price is one, and these are the limits.
    rising, falling, span = -down, up, up - down
    if level:
        rising, falling = -price * math.expm1(down * level), -math.expm1(-up * level)
        span = -math.expm1((down - up) * level)
    kept = np.minimum(x, level)
    first, second = np.exp(up * (kept - level)) / (up * span), np.exp(down * kept) / (-down * span)
    lost = (falling + (price - 1)) * second
    value = (rising - (price - 1)) * first - lost + (x - kept)
    return value, 2 * ROUNDING * ((rising + (price - 1)) * first + lost + (x - kept))
