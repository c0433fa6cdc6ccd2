"""A portfolio when the stock's variance follows Heston's model, against the closed form of Liu (2007)."""

import math

import jax.numpy as jnp
from scipy.integrate import solve_ivp

import finetti as fi

INTEREST, PREMIUM, AVERSION, HORIZON = 0.02, 2.0, 3.0, 2.0  # The stock earns INTEREST + PREMIUM × variance.
REVERSION, LEVEL, SHAKE, CORRELATION = 3.0, 0.04, 0.4, -0.7
WEALTH, VARIANCE = 100.0, 0.05


def drift(t, x, u):
    wealth, variance = x
    return [wealth * (INTEREST + PREMIUM * variance * u["weight"]), REVERSION * (LEVEL - variance)]


def volatility(t, x, u):
    wealth, variance = x
    loadings = [[u["weight"] * wealth, 0], [SHAKE * CORRELATION, SHAKE * math.sqrt(1 - CORRELATION**2)]]
    return jnp.sqrt(variance) * jnp.array(loadings)


problem = fi.Problem(
    process=fi.JumpDiffusion(drift=drift, volatility=volatility, domain=[(0, math.inf), (0, math.inf)]),
    controls={"weight": fi.Action()},
    objective=fi.Utility(horizon=HORIZON, utility="power", risk_aversion=AVERSION),
    start=[WEALTH, VARIANCE],
)
best = fi.solve(problem)


def riccati(time_left, exponents):
    """The expected utility is that of the wealth, times exp(a + b × variance)."""
    _, b = exponents
    gain = (1 - AVERSION) / (2 * AVERSION) * (PREMIUM + CORRELATION * SHAKE * b) ** 2
    return [(1 - AVERSION) * INTEREST + REVERSION * LEVEL * b, gain - REVERSION * b + (SHAKE * b) ** 2 / 2]


a, b = solve_ivp(riccati, (0, HORIZON), [0, 0], rtol=1e-10, atol=1e-12).y[:, -1]
exact = WEALTH * math.exp((a + b * VARIANCE) / (1 - AVERSION))
weight = (PREMIUM + CORRELATION * SHAKE * b) / AVERSION
print(f"certainty equivalent {best.value:.3f} ± {best.error:.1g}, closed form {exact:.3f}")
print(f"weight of the stock  {best.policy['weight'](0, problem.start):.3f}, closed form {weight:.3f}")
assert abs(best.value - exact) <= best.error
