"""The best mix of risks within bounds."""

import numpy as np

from finetti.arrays import Array


def best_mix(gain: Array, covariance: Array, lower: Array, upper: Array) -> Array:
    """The z between the bounds with the most gain·z − z·covariance·z / 2."""
    free = lower < upper
    mix = np.where(free, 0.0, lower)
    pull, risk = (gain - covariance @ mix)[free], covariance[np.ix_(free, free)]
    if np.count_nonzero(risk) == len(risk):
        mix[free] = pull / np.diag(risk)
    else:
        from scipy.optimize import lsq_linear

        # In standard units, so that the solver's absolute tolerance means the same in every currency.
        deviation = np.sqrt(np.diag(risk))
        unit = (np.abs(pull / deviation).max() or 1.0) / deviation
        root = np.linalg.cholesky(risk / np.outer(deviation, deviation))
        target = np.linalg.solve(root, pull / deviation**2 / unit)
        bounds = lower[free] / unit, upper[free] / unit
        found = lsq_linear(root.T, target, bounds, method="bvls", tol=1e-15, max_iter=100 * len(risk))
        sides = [found.active_mask < 0, found.active_mask > 0]
        mix[free] = np.select(sides, [lower[free], upper[free]], found.x * unit)
    return np.clip(mix, lower, upper)


def shortfall(mix: Array, gain: Array, covariance: Array, lower: Array, upper: Array) -> float:
    """A bound, by strong concavity, on how much more than `mix` the best mix achieves."""
    slope, deviation = gain - covariance @ mix, np.sqrt(np.diag(covariance))
    slope = np.where(np.where(slope > 0, mix < upper, mix > lower), slope / deviation, 0.0)
    return float(slope @ slope / (2 * np.linalg.eigvalsh(covariance / np.outer(deviation, deviation))[0]))
