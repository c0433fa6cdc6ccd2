"""Mean-variance with a quota share and amounts invested (Bäuerle 2005; Bai and Zhang 2008)."""

import math
from dataclasses import dataclass

import numpy as np

from finetti.arrays import Array
from finetti.control import Adaptive, Constant, Deterministic, Policy, TimeConsistent
from finetti.model import Model
from finetti.objectives import MeanVariance
from finetti.solvers.closed_form.base import ROUNDING, require
from finetti.solvers.final.choices import FAR, annuity
from finetti.solvers.final.moments import variance_rate
from finetti.solvers.final.plans import FinalForm, Plan, open_choices, policies, steady_policies
from finetti.solvers.final.risks import Risks

FAMILIES = (Adaptive, TimeConsistent, Deterministic, Constant)
UNBOUND = "it needs no bound on an action to bind, apart from a ban on short sales"
REACHABLE = "it needs a target that the bounds can reach"


def _objective(model: Model) -> MeanVariance:
    require(type(model.objective) is MeanVariance, "it needs the mean-variance objective")
    assert isinstance(model.objective, MeanVariance)
    return model.objective


def _exceeded(objective: MeanVariance, mean: float, variance: float) -> tuple[str, ...]:
    """The remark for the policy of least variance, if it does better than the target."""
    if objective.target_mean is None or objective.target_mean >= mean:
        return ()
    kind = "policy of least variance" if variance else "riskless policy"
    return (f"The target mean of {objective.target_mean:g} lies below the {mean:.6g} that the {kind} gives.",)


class Riskless(FinalForm):
    """Where the target asks for no risk, and all of it can be shed, other bounds and the strategy do not matter."""

    def plan(self, model: Model) -> Plan:
        objective = _objective(model)
        choices, _ = open_choices(model, *FAMILIES)
        corners = [each for each in choices.corners() if all(each[name] != -FAR for name in choices.quotas)]
        safe = [each for each in corners if not variance_rate(choices.motion(each))]
        require(safe and not any(map(choices.must_invest, choices.assets)), "it needs a riskless policy")
        best = max(safe, key=lambda each: float(choices.motion(each).net_drift))
        mean = choices.outcome(float(choices.motion(best).net_drift))
        error = ROUNDING * choices.outcome_size(best)
        modest = objective.target_mean is not None and objective.target_mean <= mean
        require(modest or objective.target_variance == 0, "it needs a target that takes no risk")
        value, error = (0.0, 0.0) if modest else (mean, error)
        remarks = _exceeded(objective, mean, 0.0)
        return Plan("riskless", steady_policies(model, choices.filled(best)), value, error, mean, 0.0, remarks)


@dataclass(frozen=True)
class Frontier:
    """A mean that is `extra` above the neutral outcome has the variance `least` + extra² / `reward`."""

    risks: Risks
    objective: MeanVariance
    least: float
    reward: float

    @property
    def extra(self) -> float:
        if self.objective.target_mean is not None:
            extra = max(self.objective.target_mean - self.risks.outcome, 0.0)
            require(self.reward or extra <= self.risks.outcome_error, REACHABLE)
            return extra if self.reward else 0.0
        if self.objective.target_variance is not None:
            require(self.objective.target_variance >= self.least * (1 - 1e-12), REACHABLE)
            return math.sqrt(self.reward * max(self.objective.target_variance - self.least, 0.0))
        assert self.objective.risk_aversion
        return self.reward / self.objective.risk_aversion

    def plan(self, detail: str, policy: dict[str, Policy], precision: float) -> Plan:
        """`precision` is the relative error of `reward` and `least`."""
        objective, extra, doubt = self.objective, self.extra, self.risks.outcome_error
        mean, variance = self.risks.outcome + extra, self.least + (extra and extra * (extra / self.reward))
        if objective.target_mean is not None:
            error = precision * variance + (extra and (2 * extra + doubt) * doubt / self.reward)
        elif objective.target_variance is not None:
            wider = math.sqrt(extra**2 + self.reward * precision * self.least)
            error = doubt + precision * extra + (wider - extra)
        else:
            error = doubt + precision * (extra + mean - objective.judge(mean, variance))
        remarks = _exceeded(objective, self.risks.outcome, variance)
        return Plan(detail, policy, objective.judge(mean, variance), error, mean, variance, remarks)


class BestTradeOff(FinalForm):
    """Every efficient policy holds the one mix with the best Sharpe ratio. The strategy decides how much of it."""

    def plan(self, model: Model) -> Plan:
        objective = _objective(model)
        choices, family = open_choices(model, *FAMILIES)
        form = _adaptive if family is Adaptive else _constant if family is Constant else _scheduled
        return form(Risks(choices), objective)


def _scheduled(risks: Risks, objective: MeanVariance) -> Plan:
    """The amounts at risk grow with interest. No later self would change them, so they are time-consistent too."""
    rate, horizon, direction = risks.choices.interest, risks.choices.horizon, risks.direction()
    reward = float(risks.gain @ direction) * horizon
    frontier = Frontier(risks, objective, risks.noise * annuity(2 * rate, horizon), reward)
    final = frontier.extra and frontier.extra / reward
    require(risks.allows(direction, final, final * math.exp(-rate * horizon)), UNBOUND)

    def action(name: str, t: Array, x: Array) -> Array:
        return risks.action(name, (final * np.exp(rate * (t - horizon)))[..., None] * direction)

    return frontier.plan("mean-variance schedule", policies(risks.choices.model, action), risks.precision)


def _adaptive(risks: Risks, objective: MeanVariance) -> Plan:
    """The amounts at risk are in proportion to the gap between an aim and the neutral outcome from here on."""
    model, rate, horizon = risks.choices.model, risks.choices.interest, risks.choices.horizon
    # Noise that cannot be shed takes the gap through zero, and then the best mix is sold short.
    direction = risks.direction(bans=not risks.noise)
    require(risks.allows(direction, -math.inf if risks.noise else 0.0, math.inf), UNBOUND)
    if model.uncontrolled.per_policy and not risks.noise:
        _require_no_overshoot(risks, direction)
    squared_sharpe = float(risks.gain @ direction)
    require((exponent := squared_sharpe * horizon) < 300, "it needs a Sharpe ratio whose rewards stay within range")
    frontier = Frontier(risks, objective, risks.steered_noise(squared_sharpe), math.expm1(exponent))
    aim = risks.outcome + (frontier.extra and frontier.extra / -math.expm1(-exponent))

    def action(name: str, t: Array, x: Array) -> Array:
        left = horizon - t
        income = risks.drift * (-np.expm1(-rate * left) / rate if rate else left)
        gap = aim * np.exp(-rate * left) - income - x
        return risks.action(name, (gap if risks.noise else np.maximum(gap, 0.0))[..., None] * direction)

    return frontier.plan("mean-variance feedback", policies(model, action), risks.precision * (1 + exponent))


def _require_no_overshoot(risks: Risks, direction: Array) -> None:
    """Claims only widen the gap, but a premium that comes in a lump could carry the surplus past the aim."""
    for name in risks.choices.quotas:
        if risks.free[0]:
            kept, ceded = (risks.choices.motion({name: np.array([share])}).lump_premium for share in (0.0, 1.0))
            require(-direction[0] * (kept - ceded) <= 1, "it needs no single premium to carry the surplus past its aim")


def _constant(risks: Risks, objective: MeanVariance) -> Plan:
    """A quadratic program, which is solved within any bounds."""
    rate, horizon = risks.choices.interest, risks.choices.horizon
    once, twice = annuity(rate, horizon), annuity(2 * rate, horizon)
    if objective.risk_aversion:
        appetite = once / (twice * objective.risk_aversion)
    else:
        appetite = _appetite(risks, objective, once, twice)
    z = risks.mix(appetite)
    mean, variance = risks.outcome + once * float(risks.gain @ z), twice * risks.variance(z)

    # Along the frontier, a unit of mean costs this much variance.
    price, spread = 2 * appetite * twice / once, risks.precision * variance
    doubt = risks.outcome_error + risks.precision * once * float(np.abs(risks.gain) @ np.abs(z))
    if objective.target_mean is not None:
        error = spread + price * doubt
    elif price:
        error = doubt + spread / price
    else:
        error = doubt + once * math.sqrt(spread / twice * float(risks.gain @ risks.direction(bans=False)))
    policy = policies(risks.choices.model, lambda name, t, x: risks.action(name, z))
    remarks = () if appetite else _exceeded(objective, mean, variance)
    return Plan("constant mix", policy, objective.judge(mean, variance), error, mean, variance, remarks)


def _appetite(risks: Risks, objective: MeanVariance, once: float, twice: float) -> float:
    """The appetite at which the best mix meets the target; its gain and its variance both rise with it."""
    from scipy.optimize import brentq

    if (target := objective.target_mean) is not None:
        wanted, slack = (target - risks.outcome) / once, 100 * risks.outcome_error / once
    else:
        assert objective.target_variance is not None
        wanted, slack = objective.target_variance / twice, 0.0

    def excess(appetite: float) -> float:
        z = risks.mix(appetite)
        return (risks.variance(z) if target is None else float(risks.gain @ z)) - wanted

    if (short := -excess(0.0)) <= 0:
        require(target is not None or -short <= 1e-12 * wanted, REACHABLE)
        return 0.0
    # Without bounds the target would be met here.
    squared_sharpe = float(risks.gain @ risks.direction(bans=False)) or 1.0
    low, high = 0.0, math.sqrt(short / squared_sharpe) if target is None else short / squared_sharpe
    gainful, boldest = risks.gain != 0, np.where(risks.gain > 0, risks.upper, risks.lower)
    for _ in range(200):
        if (missing := -excess(high)) <= 0:
            return float(brentq(excess, low, high, xtol=1e-17 * high, rtol=1e-15, disp=False))
        if np.array_equal(risks.mix(high)[gainful], boldest[gainful]):
            break
        low, high = high, 4 * high
    require(target is None or missing <= slack, REACHABLE)
    return high
