"""Answers worked out without any of finetti's solvers."""

import math

import numpy as np
from scipy import integrate, special


def exponential_ruin(x, claim_rate, premium, mean, volatility=0.0):
    """Ultimate ruin under exponential claims: one exponential term without noise, two with it."""
    x, beta, d = np.asarray(x, float), 1 / mean, volatility**2 / 2
    if not d:
        return claim_rate * mean / premium * np.exp(-(beta - claim_rate / premium) * x)
    r = np.sort(np.roots([d, -(premium + d * beta), premium * beta - claim_rate]))
    return np.exp(-np.outer(x, r)) @ np.linalg.solve([[1, 1], beta / (beta - r)], [1, 1])


def exponential_ruin_with_interest(x, claim_rate, premium, mean, interest):
    """Segerdahl (1942)."""
    a, z = claim_rate / interest, premium / (interest * mean)
    at_floor = math.exp(a * math.log(z) - z - special.gammaln(a + 1))
    return special.gammaincc(a, z + np.asarray(x) / mean) / (special.gammaincc(a, z) + at_floor)


def exponential_ruin_with_investment(x, premium, expected_return, volatility):
    """Unit claim rate and mean, and the best amount in one asset (Hipp and Plum 2000).

    With h half the squared Sharpe ratio, the slope of survival falls at the rate h/gap, and the gap solves one ODE.
    """
    h = (expected_return / volatility) ** 2 / 2

    def motion(s, state):  # In s = √x, because the gap starts like a square root.
        gap, log_slope, _ = state
        grows = 1 - premium - gap + h * (premium + gap) / gap
        return [2 * s * grows, -2 * s * h / gap, 2 * s * math.exp(log_slope)]

    first, pace = 1e-9, math.sqrt(2 * h * premium)
    initial = [pace * first, -2 * h * first / pace, 0]
    solved = integrate.solve_ivp(motion, (first, 40), initial, "LSODA", rtol=1e-11, atol=1e-14, dense_output=True)
    whole = solved.y[2, -1]
    return (whole - solved.sol(np.maximum(np.sqrt(x), first))[2]) / (premium + whole)


def merton(power, interest, excess, volatility, discount):
    """The value at wealth one, the best weight and the best spending, for a reward of (spending)^power / power."""
    weight = excess / (volatility**2 * (1 - power))
    spend = (discount - power * (interest + excess * weight / 2)) / (1 - power)
    return spend ** (power - 1) / power, weight, spend


def regulator(x, growth, volatility, discount):
    """dX = (growth·X + u) dt + volatility dW at a cost of X² + u²."""
    gain = growth - discount / 2 + math.hypot(growth - discount / 2, 1)
    return gain * (np.asarray(x) ** 2 + volatility**2 / discount), gain
