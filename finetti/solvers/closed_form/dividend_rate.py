"""Dividends of a Brownian surplus at a bounded rate: all that is allowed, above a threshold.

Jeanblanc-Picqué and Shiryaev (1995); Asmussen and Taksar (1997).
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from finetti.arrays import Array
from finetti.control import Adaptive, Constant, Policy, Threshold
from finetti.control.policies import Rule
from finetti.model import Model
from finetti.solvers.closed_form.base import ROUNDING, Answer, require
from finetti.solvers.closed_form.payer import DividendForm, Surplus


@dataclass(frozen=True)
class ThresholdRule(Rule):
    level: float
    value: float

    def __call__(self, t: Array, x: Array) -> Array:
        return np.where(x >= self.level, self.value, 0.0)


class BoundedDividends(DividendForm):
    def derive(self, model: Model, surplus: Surplus, dividends: str, partner: str) -> Answer:
        require(dividends in model.outflows, "it needs dividends that are paid at a rate")
        require(surplus.variance, "at a bounded rate, it needs a Brownian surplus")
        family, most = model.policy[dividends], model.parts(dividends)[0].upper
        given_level, given_rate = _given(family)
        require(given_level is None or given_rate is not None, "it cannot choose the rate for a given level")
        rate = most if given_rate is None else given_rate
        require(0 <= rate <= most, "it needs a rate in the control's range")
        (up, down), (_, fading) = surplus.roots, replace(surplus, drift=surplus.drift - rate).roots
        if given_level is None:
            ratio = 2 * rate / surplus.variance * (fading / (up - fading)) * (down / (up - fading)) / up
            level = math.log(max(ratio, 1.0)) / (up - down)
        else:
            level = max(given_level, 0.0)
        slope = surplus.slope(level, level)
        multiple = rate / surplus.discount / (surplus.height(level, level) - slope / fading)

        def formula(x: Array) -> tuple[Array, Array]:
            above = slope * np.expm1(fading * np.maximum(x - level, 0.0)) / fading
            value = multiple * (surplus.height(np.minimum(x, level), level) + above)
            return value, 4 * ROUNDING * value

        adaptive = Adaptive(rule=ThresholdRule(level, rate))
        policy = Threshold(level=level, value=rate) if isinstance(family, Threshold) else adaptive
        return Answer("dividend threshold", {dividends: policy}, formula)


def _given(policy: Policy) -> tuple[float | None, float | None]:
    """The level and the rate; None for one that is open."""
    if type(policy) is Threshold:
        return policy.level, policy.value
    if type(policy) is Constant:
        return 0.0, None if policy.value is None else float(policy(0.0, 0.0))
    if type(policy) is Adaptive and type(policy.rule) is ThresholdRule:
        return policy.rule.level, policy.rule.value
    require(type(policy) is Adaptive and policy.rule is None, "it needs a threshold policy")
    return None, None
