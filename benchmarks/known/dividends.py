"""Discounted dividends."""

import math
from functools import partial

import numpy as np

import finetti as fi
from known.ruin import brownian_surplus, root
from known.trial import Draw, Known, by_closed_form, simulating, solving


def paying(draw: Draw, lumps: bool = False) -> Known:
    """Brownian or exponential claims, whose scale function has two terms (Jeanblanc and Shiryaev 1995; Gerber 1969)."""
    loading, discount, noise = draw.size(0.1, 1), draw.size(0.005, 0.1), draw.choice(0, draw.size(0.5, 3))
    if noise:
        process = brownian_surplus(draw, loading, noise)
        rates, weights = np.sort(np.roots([noise**2 / 2, loading, -discount])), np.array([-1, 1])
    else:
        process = fi.CramerLundberg(claim_rate=draw.pace, claims=fi.Exponential(mean=draw.money), loading=loading)
        rates = np.sort(np.roots([1 + loading, loading - discount, -discount]))
        weights = (1 + rates) * [-1, 1]

    def scale(x, order=0):
        return np.exp(np.multiply.outer(x, rates)) @ (weights * rates**order)

    def resting(level: float) -> float:
        """Where a lump from `level` ends: at the same slope, or on the floor."""
        return root(lambda x: scale(x, 1) - scale(level, 1), 0, barrier) if scale(0, 1) > scale(level, 1) else 0.0

    def surplus(level: float) -> float:
        return level - resting(level) - cost - (scale(level) - scale(resting(level))) / scale(level, 1)

    bends = np.abs(weights) * rates**2
    level = barrier = max(0.0, math.log(bends[0] / bends[1]) / (rates[1] - rates[0]))
    cost = draw.size(0.01, 2) if lumps else 0.0
    if lumps:
        level = root(surplus, barrier + 1e-3, barrier + cost + 30 / rates[1])
    x = draw.states(0, 1.3 * level + 1)
    truth = scale(np.minimum(x, level)) / scale(level, 1) + np.maximum(x - level, 0)
    controls = {"dividends": fi.Dividends(fixed_cost=cost * draw.money)}
    problem = fi.Problem(process, controls, fi.DiscountedDividends(discount * draw.pace), start=x[0] * draw.money)
    return Known(problem, x * draw.money, truth * draw.money)


def variant(draw: Draw) -> Known:
    """A capped rate, injections, or a quota share."""
    loading, noise, discount = draw.size(0.1, 1), draw.size(0.5, 3), draw.size(0.01, 0.1)
    controls = draw.choice(
        {"dividends": fi.Dividends(max_rate=loading * draw.size(0.5, 5) * draw.money * draw.pace)},
        {"dividends": fi.Dividends(), "capital": fi.CapitalInjection(price=1 + draw.size(0.05, 2))},
        {"dividends": fi.Dividends(), "cover": fi.ProportionalReinsurance()},
    )
    x, objective = draw.states(0, 6 * noise) * draw.money, fi.DiscountedDividends(discount * draw.pace)
    return by_closed_form(fi.Problem(brownian_surplus(draw, loading, noise), controls, objective, start=x[0]), x)


solving("closed-form/barrier", 30, paying, "closed-form", 1e-12)
solving("closed-form/lumps", 25, partial(paying, lumps=True), "closed-form", 1e-12)
solving("hjb/barrier", 30, paying, "hjb", 1e-7)
solving("hjb/lumps", 20, partial(paying, lumps=True), "hjb", 1e-7)
solving("hjb/dividend-variants", 20, variant, "hjb", 1e-7)
simulating("simulation/dividends", 6, paying, 2000)
