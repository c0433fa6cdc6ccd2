"""Objectives that judge the final surplus, with a quota share and a stock."""

import math
from functools import partial

import finetti as fi
from known.ruin import brownian_surplus, quad
from known.trial import Draw, Known, simulating, solving


def final(draw: Draw, goal: str) -> Known:
    """The goal is the "adaptive" least variance, exponential "utility", or a "schedule" within bounds."""
    loading, noise, interest, end = draw.size(0.05, 0.3), draw.size(0.7, 3), draw.size(0.01, 0.08), draw.size(0.5, 8)
    price, excess, volatility = loading * draw.between(1.1, 2), draw.size(0.02, 0.1), draw.size(0.15, 0.4)
    start, aversion, most, money = draw.size(0.5, 5), draw.size(0.1, 2), draw.size(0.3, 5), draw.money
    riskless = start * math.exp(interest * end) - (price - loading) * math.expm1(interest * end) / interest
    sharpe, horizon, doubt = (excess / volatility) ** 2 + (price / noise) ** 2, end / draw.pace, 0.0

    def gain(left: float) -> float:
        """What the best risks add to mean − aversion/2 × variance, with so much time left."""
        total, growth = 0.0, math.exp(interest * left)
        for reward, risk, cap in ((price, noise, 1), (excess, volatility, most)):
            exposure = min(reward / (aversion * risk**2), cap * growth)
            total += exposure * reward - aversion / 2 * (exposure * risk) ** 2
        return total

    cover = fi.ProportionalReinsurance(loading=price, min=-math.inf)
    stock = fi.RiskyInvestment(
        expected_return=(interest + excess) * draw.pace, volatility=volatility * draw.pace**0.5, min=-math.inf
    )
    if goal == "adaptive":
        objective = fi.MeanVariance(horizon=horizon, target_mean=(riskless + most) * money)
        truth = (most * money) ** 2 / math.expm1(sharpe * end)
    elif goal == "utility":
        objective = fi.Utility(horizon=horizon, utility="exponential", risk_aversion=aversion / money)
        truth, doubt = (riskless + sharpe * end / (2 * aversion)) * money, 1e-14 * money
    else:
        cover, stock = cover.replace(min=0, max=1), stock.replace(min=0, max=most * money)
        objective = fi.MeanVariance(horizon=horizon, risk_aversion=aversion / money)
        wanted = (price / noise**2, excess / volatility**2 / most)
        kinks = [min(end, max(0, math.log(each / aversion) / interest)) for each in wanted]
        gained, error = quad(gain, 0, end, points=kinks)[:2]
        truth, doubt = (riskless + gained) * money, error * money
    controls = {"cover": cover, "stock": stock}
    policy = dict.fromkeys(controls, fi.Deterministic()) if goal == "schedule" else {}
    process = brownian_surplus(draw, loading, noise, interest)
    problem = fi.Problem(process, controls, objective, start=start * money, policy=policy)
    return Known(problem, [start * money], truth, doubt)


solving("closed-form/mean-variance", 20, partial(final, goal="adaptive"), "closed-form", 1e-12)
solving("closed-form/utility", 20, partial(final, goal="utility"), "closed-form", 1e-12)
solving("convex/schedule", 20, partial(final, goal="schedule"), "convex", 1e-7)
solving("gradient/schedule", 12, partial(final, goal="schedule"), "gradient", 1e-7)
solving("hjb/mean-variance", 3, partial(final, goal="adaptive"), "hjb", 1e-4)
solving("hjb/utility", 3, partial(final, goal="utility"), "hjb", 1e-4)
simulating("simulation/final", 6, partial(final, goal="schedule"), 5000)
