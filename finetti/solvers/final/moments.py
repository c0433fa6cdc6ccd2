"""The final mean and variance under policies of time alone, from the moment equations.

If the expected change is a + b x and its variance v(x) is quadratic, with c x² as its last term, then
mean′ = a + b mean and variance′ = (2b + c) variance + v(mean). Both are linear, so both are integrals.
"""

import math

import numpy as np
from numpy.polynomial import Chebyshev

from finetti.arrays import Array, floats
from finetti.control import Deterministic
from finetti.control.policies import Ruled
from finetti.errors import InfiniteValueError
from finetti.model import Model
from finetti.objectives import MeanVariance, Utility
from finetti.processes import Motion
from finetti.processes.laws import Law
from finetti.results import Solution
from finetti.solvers.base import Solver, formula_curve, solution
from finetti.solvers.final.quadrature import Panels, resolved
from finetti.solvers.final.schedule import ScheduleRule


def variance_rate(motion: Motion) -> Array:
    """The variance of the change per unit of time, jumps included."""
    if motion.claims is None:
        return floats(motion.variance)
    with np.errstate(invalid="ignore"):
        square = motion.share**2 * motion.claims.limited_moment(motion.gross_cap, 2)
        jump = square + motion.lump_premium * (motion.lump_premium - 2 * motion.mean_loss)
        return motion.variance + motion.claim_rate * np.where(np.isinf(square), math.inf, np.maximum(jump, 0.0))


def rates(model: Model, t: Array, x: Array | float, chosen: Array | None = None) -> Array:
    """The mean and the variance (first axis) of the change per unit of time."""
    t, x = np.broadcast_arrays(t, floats(x))
    motion = model.motion(t, x, model.actions(t, x, chosen))
    return np.stack(np.broadcast_arrays(motion.net_drift, variance_rate(motion), x)[:2])


def knots(model: Model) -> Array:
    """Times from zero to the horizon, among them the known kinks of the schedules."""
    rules = [policy.rule for policy in model.policy.values() if isinstance(policy, Ruled) and not policy.is_steady]
    # A function of the user's may have a short episode that few nodes would miss.
    known = model.is_plain and all(rule is None or isinstance(rule, ScheduleRule) for rule in rules)
    times = [np.linspace(0.0, model.payoffs.horizon, 5 if known else 257)]
    times += [floats(rule.times) for rule in rules if isinstance(rule, ScheduleRule)]
    return np.unique(np.clip(np.concatenate(times), 0.0, model.payoffs.horizon))


def far_state(model: Model) -> float:
    """A state so far out that slopes taken from it lose nothing to rounding."""
    return float(2.0 ** round(10 + math.log2(max(model.scale, abs(model.start)))))


def coefficients(model: Model, t: Array, chosen: Array | None = None) -> Array:
    """The powers 0 and 1 of the state in the mean of the change, and then 0, 1 and 2 in its variance."""
    far = far_state(model)
    (low, low_risk), (drift, risk), (high, high_risk) = (rates(model, t, x, chosen) for x in (-far, 0.0, far))
    with np.errstate(invalid="ignore"):
        tilt, bend = (high_risk - low_risk) / (2 * far), ((high_risk + low_risk) / 2 - risk) / far**2
        return np.stack([drift, (high - low) / (2 * far), risk, tilt, bend])


def final_moments(model: Model, starts: Array | float) -> tuple[Array, Array, Array, Array]:
    """The mean and the variance at the horizon from each start, and then their errors.

    Every policy must be complete and depend on time alone. Claims of infinite variance give an infinite variance.
    """
    x, size = floats(starts), max(model.scale, abs(model.start))

    def integrands(panels: Panels) -> tuple[Array, Array]:
        drift, growth, risk, tilt, bend = coefficients(model, panels.times)
        infinite = np.isinf(risk)
        tilt, bend = np.where(infinite, 0.0, tilt), np.where(infinite, 0.0, bend)
        with np.errstate(over="ignore", invalid="ignore"):
            grown = np.exp(panels.running(growth))
            from_zero = grown * panels.running(drift / grown)
            ahead = panels.remaining(growth)
            weight = np.exp(2 * ahead + panels.remaining(bend))
            # The mean is grown × start + from_zero, so the variance is a quadratic in the start.
            powers = [risk + (tilt + bend * from_zero) * from_zero, (tilt + 2 * bend * from_zero) * grown]
            terms = weight * np.stack([*powers, bend * grown**2])
            spread = float(panels.total(np.abs(terms)) @ size ** np.arange(3))
        sizes = floats([1.0, 1.0, size, spread, spread / size, spread / size**2])
        return np.stack([growth, bend, np.exp(ahead) * drift, *terms]), sizes

    panels, values = resolved(knots(model), integrands)
    with np.errstate(over="ignore", invalid="ignore"):
        (growth, _, gain, *spread), (slip, bend_slip, gain_error, *errors) = panels.total(values), panels.error(values)
        grown, polynomial = np.exp(growth) * x, np.polynomial.polynomial.polyval
        mean_error = gain_error + (slip + 1e-15) * (np.abs(grown) + panels.total(np.abs(values[2])))
        error = polynomial(np.abs(x), floats(errors) + (2 * slip + bend_slip) * np.abs(spread))
        variance = np.maximum(polynomial(x, spread), 0.0)
    if np.isinf(values[3]).any():
        variance, error = np.full_like(x, math.inf), np.zeros_like(x)
    return grown + gain, variance, mean_error, error


def certainty_equivalent(model: Model, risk_aversion: float) -> tuple[float, float, float, float]:
    """Under exponential utility, with risks that ignore the state: its slope in the start, its value from a start of
    zero, and their errors."""

    def integrands(panels: Panels) -> tuple[Array, Array]:
        t, x = panels.times, np.zeros_like(panels.times)
        growth, motion = coefficients(model, t)[1], model.motion(t, x, model.actions(t, x))
        worth = np.exp(panels.remaining(growth))
        aversion, charge = risk_aversion * worth, x
        if motion.claims is not None:
            exponent = _log_mgf(motion.claims, aversion * motion.share, motion.gross_cap + x)
            with np.errstate(over="ignore"):
                charge = motion.claim_rate * np.expm1(exponent - aversion * motion.lump_premium) / risk_aversion
        terms = np.stack([growth, worth * motion.drift, -worth * aversion * motion.variance / 2, -charge])
        return terms, np.append(1.0, np.full(3, 10 * np.abs(terms[1:]).mean(axis=(1, 2)).sum() * panels.edges[-1]))

    panels, values = resolved(knots(model), integrands)
    if np.isinf(values[3]).any():
        raise InfiniteValueError(
            "the retained claims have too heavy a tail for exponential utility at this risk aversion; "
            "cede more, cap them with excess-of-loss, or lower risk_aversion"
        )
    (growth, *terms), (slip, *errors) = panels.total(values), panels.error(values)
    error = sum(errors) + (2 * slip + 1e-12) * np.abs(terms).sum()
    return math.exp(growth), float(sum(terms)), math.exp(growth) * float(slip + 1e-15), float(error)


def _log_mgf(claims: Law, rate: Array, cap: Array) -> Array:
    """Each value costs a quadrature, so those under one cap are interpolated where that is as exact."""
    result = np.zeros_like(rate)
    for limit in np.unique(cap[rate > 0]):
        here = (cap == limit) & (rate > 0)
        result[here] = _along_rates(claims, rate[here], float(limit))
    return result


def _along_rates(claims: Law, rate: Array, limit: float) -> Array:
    def exact(rates: Array) -> Array:
        return floats([claims.log_mgf(r, limit) for r in rates.tolist()])

    rates, place = np.unique(rate, return_inverse=True)
    if len(rates) < 40:
        return exact(rates)[place]
    if math.isinf(claims.log_mgf(float(rates[-1]), limit)):
        return np.full_like(rate, math.inf)
    fit = Chebyshev.interpolate(lambda r: exact(r) / r, 16, rates[[0, -1]])
    if np.abs(fit.coef[-3:]).sum() <= 1e-13 * abs(fit.coef[0]):
        return rate * fit(rate)
    low, result = rate < rates[len(rates) // 2], np.empty_like(rate)
    result[low], result[~low] = _along_rates(claims, rate[low], limit), _along_rates(claims, rate[~low], limit)
    return result


def schedule_refusal(model: Model) -> str | None:
    """Why the moment equations fail whatever the open controls do, if they do."""
    if model.uncontrolled.waiting is not None:
        return "it needs Poisson arrivals"
    if math.isfinite(model.lower) or math.isfinite(model.upper):
        return "it needs a state without bounds"
    if model.acting_interventions:
        return "it takes no amounts that move at once"
    for name, policy in model.policy.items():
        timed = isinstance(policy, Ruled) and isinstance(policy.rule, ScheduleRule)
        if not (timed or policy.is_steady or isinstance(policy, Deterministic)):
            return f"it needs a deterministic or constant policy for {name}"
    return None


def probe_points(model: Model) -> tuple[Array, Array]:
    """Times and states that cover the horizon, the neighbourhood of the start, and the far field."""
    near = model.start + max(model.scale, abs(model.start)) * np.linspace(-10, 10, 907)
    x = np.concatenate([model.probe_states(), near])
    return model.payoffs.horizon * (np.arange(len(x)) * 0.6180339887498949 % 1), x


def _state_refusal(model: Model, level_risk: bool) -> str | None:
    """Whether, by probing, the mean of the change is affine in the state, and its variance quadratic or level."""
    t, x = probe_points(model)
    (drift, growth, risk, tilt, bend), (mean, variance) = coefficients(model, t), rates(model, t, x)
    reach = np.abs(x) + 1e-3 * far_state(model)
    with np.errstate(invalid="ignore"):
        slack = 1e-10 * (np.abs(drift) * (1 + np.abs(x) / far_state(model)) + np.abs(growth) * reach)
        if not (np.abs(drift + growth * x - mean) <= slack).all():
            return "it needs a finite drift that is linear in the state"
        slack = 1e-10 * (risk * (1 + (x / far_state(model)) ** 2) + (np.abs(tilt) + np.abs(bend) * reach) * reach)
        if not (np.isinf(risk) | (np.abs(risk + (tilt + bend * x) * x - variance) <= slack)).all():
            return "it needs a variance that is quadratic in the state"
    if level_risk:
        here, there = (model.motion(t, states, model.actions(t, states)) for states in (x, 0 * x))
        if not all(np.all(getattr(here, key) == getattr(there, key)) for key in ("variance", "claim_rate", "share")):
            return "it needs investment by amount, and risks that do not depend on the state"
    return None


class ScheduleValue(Solver):
    """The value of policies that are all given, and depend on time alone."""

    name = "closed-form"

    def refusal(self, model: Model) -> str | None:
        objective = model.objective
        exponential = isinstance(objective, Utility) and objective.utility == "exponential"
        if not (exponential or isinstance(objective, MeanVariance)):
            return "it needs the mean-variance or the exponential utility objective"
        if model.open_controls:
            return "it needs every policy given in full"
        return schedule_refusal(model) or _state_refusal(model, exponential)

    def solve(self, model: Model, states: Array, tolerance: float | None) -> Solution:
        objective = model.objective
        mean, variance, *errors = map(float, final_moments(model, model.start))
        if isinstance(objective, Utility):
            slope, level, slope_error, error = certainty_equivalent(model, objective.risk_aversion)
            curve = formula_curve(model, lambda x: (level + slope * x, error + slope_error * np.abs(x)))
            method, remarks = "cumulant function", tuple[str, ...]()
        else:
            assert isinstance(objective, MeanVariance)
            if math.isinf(variance):
                raise InfiniteValueError(
                    "the retained claims have infinite variance; cap them with excess-of-loss, or choose a lighter tail"
                )
            curve = formula_curve(model, lambda x: judged(objective, *final_moments(model, x)))
            method, remarks = "moment equations", _missed_target(objective, mean, variance, *errors)
        statistics = {"mean": mean, "variance": variance}
        return solution(model, curve, states, tolerance or 1e-8, f"{self.name} ({method})", remarks, statistics)


def judged(goal: MeanVariance, mean: Array, variance: Array, mean_error: Array, error: Array) -> tuple[Array, Array]:
    """The value of these moments, and its error."""
    if goal.target_mean is not None:
        return variance, error
    price = (goal.risk_aversion or 0.0) / 2
    return mean - price * variance, mean_error + price * error


def _missed_target(goal: MeanVariance, mean: float, variance: float, slack: float, leeway: float) -> tuple[str, ...]:
    if (target := goal.target_mean) is not None and mean + slack < target - 1e-9 * abs(target):
        return (f"This policy misses the target: its final mean is {mean:.8g}, below the target_mean of {target:.8g}.",)
    if (cap := goal.target_variance) is not None and variance - leeway > cap * (1 + 1e-9):
        return (
            f"This policy misses the target: its variance is {variance:.8g}, above the target_variance of {cap:.8g}.",
        )
    return ()
