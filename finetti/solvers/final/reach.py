"""The final means that the bounds allow."""

import math

import numpy as np

from finetti.arrays import Array, floats
from finetti.control import Constant, Deterministic
from finetti.solvers.final.choices import FAR, Choices, annuity


def farthest_mean(choices: Choices, side: int) -> float:
    """No policy has a final mean above this (`side` 1), or below it (−1). Infinite if no limit is known."""
    amounts = [name for name in choices.assets if name not in choices.weighted]
    drift = _underwriting(choices, side) + _investment(choices, amounts, side)
    above, below = (choices.interest + way * _investment(choices, choices.weighted, way) for way in (1, -1))
    policies = [choices.model.policy[name] for name in choices.weighted]
    # Weights that follow the surplus gain from its spread about zero, which the mean alone does not show.
    scheduled = all(isinstance(policy, (Constant, Deterministic)) or policy.is_steady for policy in policies)
    if not (scheduled and math.isfinite(drift + above - below)):
        return side * math.inf
    # Seen from this side, the mean grows at one rate above zero and at another below, and crosses at most once.
    mean, time = side * choices.model.start, choices.horizon
    first, second = (above, below) if (mean or drift) > 0 else (below, above)
    final = mean * float(np.exp(first * time)) + drift * annuity(first, time)
    if final * mean < 0:
        crossing = -math.log1p(first * mean / drift) / first if first else -mean / drift
        final = drift * annuity(second, time - crossing)
    return side * final


def _investment(choices: Choices, names: list[str], side: int) -> float:
    """The most of `side` × the excess return."""
    total = 0.0
    for name in names:
        gain = side * choices.excess_return(name)
        total += float(gain @ np.select([gain > 0, gain < 0], [choices.upper[name], choices.lower[name]], 0.0))
    return total


def _underwriting(choices: Choices, side: int) -> float:
    """The most of `side` × the mean drift that the treaties allow."""
    best = -math.inf
    for corner, farther in zip(choices.corners(), choices.corners(2 * FAR), strict=True):
        drift, beyond = (side * float(choices.motion(each).net_drift) for each in (corner, farther))
        if beyond > drift + 1e-13 * choices.turnover(farther):
            return math.inf
        if not any(corner[name][0] == -FAR for name in choices.quotas):
            best = max(best, drift)
        shared = [name for name in choices.quotas if not choices.is_held(name)]
        if shared and 0 < choices.motion(corner).cap < math.inf:
            if len(shared) > 1 or len(choices.covers) > 1:
                return math.inf
            best = max(best, _best_share(choices, corner, shared[0], side))
    return best


def _best_share(choices: Choices, corner: dict[str, Array], name: str, side: int) -> float:
    """Under a fixed retention the drift is concave or convex in the share, so its peak may lie between the bounds."""
    from scipy.optimize import minimize_scalar

    def loss(log_kept: float) -> float:
        return -side * float(choices.motion(corner | {name: floats([-math.expm1(log_kept)])}).net_drift)

    ends = np.log(np.clip([1 - choices.upper[name][0], 1 - choices.lower[name][0]], 1e-12, FAR))
    return -float(minimize_scalar(loss, bounds=ends, method="bounded", options={"xatol": 1e-10}).fun)
