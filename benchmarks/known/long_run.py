"""Lump investment under exponential claims (Lim, Choi and Lee 2016)."""

import math
from functools import partial

import numpy as np
from scipy import optimize

import finetti as fi
from known.ruin import exponential_law
from known.trial import FAMILIES, Answer, Draw, Family, Known, Trial, simulating, solving


def investing(draw: Draw, policy: str) -> Known:
    loading, penalty, holding = draw.size(0.1, 1), draw.size(3, 100), draw.size(0.005, 0.1)
    fixed, reward, rate = draw.size(0.1, 5), draw.size(0.01, 0.5), loading / (1 + loading)

    def cost(rest: float, amount: float) -> float:
        drops = math.exp(-rate * rest) * -math.expm1(-rate * amount) / amount
        return penalty * drops + loading * (fixed / amount - reward) + holding * (rest + amount / 2 - 1 / loading)

    def least(amount: float) -> float:
        return cost(max(0, math.log(penalty * rate * -math.expm1(-rate * amount) / (amount * holding)) / rate), amount)

    rest, amount = draw.size(0.1, 5) / rate, draw.size(0.1, 5) / rate
    held = fi.Trigger(level=(rest + amount) * draw.money, amount=amount * draw.money)
    flow = draw.money * draw.pace
    problem = fi.Problem(
        fi.CramerLundberg(claim_rate=draw.pace, claims=exponential_law(draw), loading=loading),
        {"lump": fi.LumpInvestment(fixed_cost=fixed * draw.money)},
        fi.LongRunCost(drop_penalty=penalty * draw.money, holding_cost=holding * draw.pace, investment_reward=reward),
        start=0,
        policy={"lump": {"held": held, "trigger": fi.Trigger(), "adaptive": fi.Adaptive()}[policy]},
    )
    best = optimize.minimize_scalar(least, bounds=(1e-3, 1e4), options={"xatol": 1e-9}).fun
    return Known(problem, [0], flow * (cost(rest, amount) if policy == "held" else best), 1e-14 * flow)


def stationary_law(draw: Draw) -> Trial:
    """The surplus is uniform between the ends of a lump, less the worst loss."""
    problem, tolerance = investing(draw, "held").problem, draw.tolerance(1e-10)
    loading, rule = problem.process.loading, problem.policy["lump"]
    rate = loading / (1 + loading) / draw.money
    x = draw.states(-5 / rate, rule.level)
    depths = np.array([rule.level - rule.amount - x, rule.level - x])
    tails = np.exp(-rate * np.maximum(depths, 0)) / (1 + loading)
    density = -np.diff(np.where(depths < 0, 1, tails), axis=0)[0] / rule.amount
    cdf = np.diff(np.minimum(depths, 0) - tails / rate, axis=0)[0] / rule.amount

    def ask() -> Answer:
        law = fi.stationary(problem, at=x, tolerance=tolerance)
        pairs = [(p.density, p.density_error) for p in law.points] + [(p.cdf, p.cdf_error) for p in law.points]
        return Answer(*zip(*pairs, strict=True), law.tolerance_met, "level crossing")

    return Trial(ask, np.append(density, cdf))


FAMILIES["crossing/law"] = Family(stationary_law, 25)
solving("crossing/cost", 30, partial(investing, policy="held"), "closed-form", 1e-10)
solving("gradient/long-run", 10, partial(investing, policy="trigger"), "gradient", 1e-9)
solving("hjb/long-run", 10, partial(investing, policy="adaptive"), "hjb", 1e-6)
simulating("simulation/long-run", 6, partial(investing, policy="held"), 2000)
