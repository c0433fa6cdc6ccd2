"""Dividends in good times and bad, against the solution of Sotomayor and Cadenillas (2011)."""

import numpy as np
from scipy.linalg import expm
from scipy.optimize import fsolve

import finetti as fi

drifts, volatilities, discount = np.array([1.0, 0.3]), np.array([1.0, 1.5]), 0.1
rates = np.array([[-0.3, 0.3], [0.5, -0.5]])

times = fi.Regimes([fi.JumpDiffusion(*pair) for pair in zip(drifts, volatilities, strict=True)], rates)
best = fi.solve(fi.Problem(times, {"dividends": fi.Dividends()}, fi.DiscountedDividends(discount), start=1.0))
barriers = [regions["dividends"][0][0] for regions in best.regions_by_regime]
print(f"finetti: {best.value:.6f} ± {best.error:.1g}, with barriers {barriers[0]:.3f} and {barriers[1]:.3f}")

# Below both barriers (V, V′) is a sum of exponentials. Between them, the good regime has V′ = 1 and V″ = 0.
bends = np.hstack([discount * np.eye(2) - rates, -np.diag(drifts)]) / (volatilities[:, None] ** 2 / 2)
below, between = (np.vstack([np.eye(4)[2:], bends * waits]) for waits in (1, np.array([[0], [1]])))


def misfit(unknowns):
    """At its own barrier, each regime has a slope of one and no curvature."""
    *slopes, low, high = unknowns
    at_low = expm(below * low) @ [0, 0, *slopes]
    at_high = expm(between * (high - low)) @ at_low
    return at_low[2] - 1, at_high[3] - 1, bends[0] @ at_low, bends[1] @ at_high


*slopes, low, high = fsolve(misfit, [10, 4, 3, 3.5])
exact = (expm(below) @ [0, 0, *slopes])[0]
print(f"exact:   {exact:.6f}, with barriers {low:.3f} and {high:.3f}")
assert abs(best.value - exact) <= best.error
