"""Whether the state can get away from the floor for good. No finite mesh can tell."""

import math

import numpy as np

from finetti.arrays import Array, floats
from finetti.model import Model
from finetti.processes import Motion
from finetti.solvers.hjb.search import joint_scan, scan


def sample_motions(model: Model, t: float, x: Array) -> tuple[Array, Array, Motion]:
    """Each state (first axis) under a wide sample of actions (second axis): states, actions and motion."""
    ranges = model.open_ranges
    chosen = floats([[]]).reshape(0, 1)
    if ranges:
        joint = joint_scan(ranges, 64)
        singles = [
            np.stack([np.where(j == k, scan(part, 64), other.resting) for j, other in enumerate(ranges)])
            for k, part in enumerate(ranges)
        ]
        chosen = np.column_stack([joint, *singles])
    states = np.repeat(x[:, None], chosen.shape[1], axis=1)
    chosen = np.repeat(chosen[:, None, :], len(x), axis=1)
    return states, chosen, model.motion(t, states, model.actions(t, states, chosen))


def is_riskless(motion: Motion) -> Array:
    claims = motion.claim_rate * (motion.mean_loss + (motion.lump_premium < 0))
    return np.asarray((motion.variance == 0) & (claims == 0) & (motion.jump_rate == 0))


@np.errstate(all="ignore")
def can_escape(model: Model) -> bool:
    """Lamperti's criterion far out: some action's expected drift outweighs its variance over the distance."""
    if any(math.isinf(band.high) for name in model.interventions for band in model.bands(name)):
        return False
    x, _, motion = sample_motions(model, 0.0, floats([max(model.start, model.lower) + 1e12 * model.scale]))
    gain = motion.net_drift - 1e-14 * np.abs(motion.drift)
    variance = motion.variance
    if motion.marks and motion.jump_size:  # Jumps that grow with the state weigh on its logarithm, as noise does.
        marks, weights = motion.marks.quadrature(105)
        shares = motion.jump_size(marks) / (x - model.lower)[..., None]
        drag = np.where(shares > -1, shares - np.log1p(shares), math.inf) @ weights
        variance = variance + 2 * (x - model.lower) ** 2 * np.nan_to_num(motion.jump_rate * drag, posinf=1e300)
    return bool(np.any(2 * (x - model.lower) * gain > variance))


@np.errstate(all="ignore")
def can_rest(model: Model, faintly: bool) -> bool:
    """Whether at some state some action neither risks nor loses anything; if `faintly`, all but nothing."""
    *_, motion = sample_motions(model, 0.0, np.append(model.lower, model.probe_states()))
    risk = np.asarray(motion.variance + motion.claim_rate * np.minimum(motion.mean_loss, model.scale) ** 2)
    safe = is_riskless(motion) | (faintly & (risk < 1e-4 * np.median(risk)))
    return bool(np.any(safe & (motion.drift >= 0)))
