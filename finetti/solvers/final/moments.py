"""The final mean and variance under policies of time alone, from the moment equations.

If the expected change is a + b x and its variance v(x) is quadratic, with c x² as its last term, then
mean′ = a + b mean and variance′ = (2b + c) variance + v(mean). Both are linear, so both are integrals.
"""

import math

import numpy as np

from finetti.arrays import Array, floats
from finetti.control import Deterministic
from finetti.model import Model
from finetti.processes import Motion
from finetti.solvers.final.quadrature import Panels, resolved
from finetti.solvers.final.schedule import ScheduleRule


def variance_rate(motion: Motion) -> Array:
    """The variance of the change per unit of time, jumps included."""
    if motion.claims is None:
        return floats(motion.variance)
    with np.errstate(invalid="ignore"):
        square = motion.share**2 * motion.claims.limited_moment(motion.gross_cap, 2)
        jump = square + motion.lump_premium * (motion.lump_premium - 2 * motion.mean_loss)
        return motion.variance + motion.claim_rate * np.where(np.isinf(square), math.inf, jump)


def rates(model: Model, t: Array, x: Array | float, chosen: Array | None = None) -> Array:
    """The mean and the variance (first axis) of the change per unit of time."""
    t, x = np.broadcast_arrays(t, floats(x))
    motion = model.motion(t, x, model.actions(t, x, chosen))
    return np.stack(np.broadcast_arrays(motion.net_drift, variance_rate(motion), x)[:2])


def knots(model: Model) -> Array:
    """Times from zero to the horizon, among them the known kinks of the schedules."""
    rules = [policy.rule for policy in model.policy.values() if isinstance(policy, Deterministic)]
    # A function of the user's may have a short episode that few nodes would miss.
    known = model.process.is_plain and all(rule is None or isinstance(rule, ScheduleRule) for rule in rules)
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
