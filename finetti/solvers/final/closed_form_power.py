"""Power utility where every risk is Brownian and can be shed (Merton 1971)."""

import math

import numpy as np

from finetti.arrays import Array, floats
from finetti.control import Adaptive, Constant, Deterministic
from finetti.model import Model
from finetti.objectives import Utility
from finetti.solvers.closed_form.base import ROUNDING, require
from finetti.solvers.closed_form.portfolio import best_mix
from finetti.solvers.final.choices import Choices
from finetti.solvers.final.moments import variance_rate
from finetti.solvers.final.plans import FinalForm, Plan, open_choices, policies, steady_policies
from finetti.solvers.final.risks import Risks


class Merton(FinalForm):
    """Each risk is a fixed part of wealth, which includes the worth of future riskless income."""

    def plan(self, model: Model) -> Plan:
        objective = model.objective
        require(type(objective) is Utility and objective.utility == "power", "it needs the power utility objective")
        assert isinstance(objective, Utility)
        choices, family = open_choices(model, Adaptive, Deterministic, Constant)
        # Any share of claims without a largest size could take the surplus below zero.
        unbounded = model.claims is None or math.isfinite(model.claims.abscissa)
        require(unbounded or all(map(choices.is_held, choices.quotas)), "it needs Brownian or unbounded claims")
        if choices.weighted:
            return _by_weight(choices, objective.risk_aversion)
        require(family is Adaptive, "it needs amounts that follow the surplus")
        return _by_amount(Risks(choices, cede_all=model.claims is not None), objective.risk_aversion)


def _lognormal(outcome: float, gain: float, risk: float, aversion: float) -> tuple[float, float, float]:
    """The certainty equivalent, mean and variance of `outcome` with a total excess return and variance of returns."""
    require(outcome > 0, "it needs a positive riskless outcome")
    require(2 * abs(gain) + risk < 600, "it needs a Sharpe ratio whose rewards stay within range")
    mean = outcome * math.exp(gain)
    return mean * math.exp(-aversion * risk / 2), mean, mean**2 * math.expm1(risk)


def _by_amount(risks: Risks, aversion: float) -> Plan:
    require(not risks.noise, "it needs all risk to be avoidable")
    rate, horizon, weights = risks.choices.interest, risks.choices.horizon, risks.direction() / aversion
    require(risks.allows(weights, 0.0, math.inf), "it needs no bound to bind, apart from a ban on short sales")
    gain = float(risks.gain @ weights) * horizon
    value, mean, variance = _lognormal(risks.outcome, gain, gain / aversion, aversion)

    def action(name: str, t: Array, x: Array) -> Array:
        wealth = x + risks.drift * (-np.expm1(rate * (t - horizon)) / rate if rate else horizon - t)
        return risks.action(name, np.maximum(wealth, 0.0)[..., None] * weights)

    error = value * (risks.outcome_error / risks.outcome + risks.precision * (1 + gain))
    return Plan("Merton", policies(risks.choices.model, action), value, error, mean, variance)


def _by_weight(choices: Choices, aversion: float) -> Plan:
    """With no other income the best weights are constant, within any bounds."""
    model = choices.model
    best = {name: floats([1.0]) for name in choices.quotas if model.claims and choices.upper[name] == 1}
    others = [name for name in model.controls if name not in choices.weighted and name not in best]
    require(all(map(choices.is_held, others)), "it needs weights to be the only choice, or amounts throughout")
    motion = choices.motion(best)
    income = abs(float(motion.net_drift))
    alone = not variance_rate(motion) and income <= ROUNDING * choices.turnover(best)
    require(alone, "it needs investment by amount, unless investment is the only income and the only risk")
    gain = risk = 0.0
    for name in choices.weighted:
        excess, covariance = choices.excess_return(name), choices.assets[name].covariance
        best[name] = weights = best_mix(excess / aversion, covariance, choices.lower[name], choices.upper[name])
        gain += float(excess @ weights) * choices.horizon
        risk += float(weights @ covariance @ weights) * choices.horizon
    value, mean, variance = _lognormal(choices.outcome(0.0), gain, risk, aversion)
    error = value * 16 * ROUNDING * (1 + abs(gain) + aversion * risk)
    return Plan("Merton", steady_policies(model, choices.filled(best)), value, error, mean, variance)
