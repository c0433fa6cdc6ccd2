"""The true answers to the problems in peers.py, by methods that neither finetti nor a peer uses."""

import math

import numpy as np
from scipy.integrate import quad
from scipy.special import expi


def barrier(x: np.ndarray, drift: float = 1.0, discount: float = 0.1) -> np.ndarray:
    """Dividends with a quota share at unit volatility, below the barrier (Højgaard and Taksar 1999)."""
    power = discount / (discount + drift**2 / 2)
    all_retained = (1 - power) / drift
    roots = np.roots([0.5, drift, -discount])
    weights = np.linalg.solve([[1, 1], roots], [1, power / all_retained])
    bends = weights * roots**2
    top = math.log(-bends[1] / bends[0]) / (roots[0] - roots[1])
    above = np.exp(np.outer(x - all_retained, roots)) @ weights
    return np.where(x < all_retained, (x / all_retained) ** power, above) / (np.exp(roots * top) @ (weights * roots))


def lomax(x: np.ndarray, loading: float = 0.1) -> np.ndarray:
    """Ruin under Lomax claims of shape 2 and scale 1, as an integral along a branch cut (Ramsay 2003)."""
    p = 1 / (1 + loading)

    def spectrum(log_s: float, u: float) -> float:
        s = math.exp(log_s)
        term = p * s * math.exp(-s)
        return (1 - p) * term * math.exp(-u * s) / ((1 - p + term * expi(s)) ** 2 + (math.pi * term) ** 2)

    return np.array([quad(spectrum, -50, 4, (u,), epsabs=0, epsrel=1e-13, limit=400)[0] for u in x])


def erlang(x: np.ndarray, premium: float = 1.25) -> np.ndarray:
    """Ruin under Erlang-3 claims of mean 1 and rate 1, from the roots of Lundberg's equation in extended precision."""
    roots = np.roots([premium, 9 * premium - 1, 27 * premium - 9, 27 * premium - 27]).astype(np.clongdouble)
    for _ in range(3):
        slopes = premium - (3 / (3 + roots)) ** 4
        roots -= (premium * roots - 1 + (3 / (3 + roots)) ** 3) / slopes
    return (np.exp(np.outer(x, roots)) @ ((1 - premium) / slopes)).real.astype(float)


def ruin_within(start: float, horizon: float, premium: float) -> float:
    """Ruin by a horizon under exponential claims of mean 1 and rate 1 (Asmussen 1984)."""
    rate, time, root = 1 / premium, horizon * premium, premium**-0.5

    def late(angle: float) -> float:
        size = rate * math.exp((2 * root * math.cos(angle) - 1 - rate) * time + start * (root * math.cos(angle) - 1))
        phase = start * root * math.sin(angle)
        return size * (math.cos(phase) - math.cos(phase + 2 * angle)) / (1 + rate - 2 * root * math.cos(angle))

    return rate * math.exp((rate - 1) * start) - quad(late, 0, math.pi, limit=400)[0] / math.pi


def best_retention(sizes: np.ndarray, masses: np.ndarray, loading: float, price: float, start: float, step: float):
    """The least probability of ruin under excess-of-loss cover whose loading is `price`.

    It marches the equation of Hipp and Vogt (2003) for the slope of the chance of survival, by the midpoint rule.
    """
    most = round(10 * start / step)
    mean, tail = masses @ sizes, np.append(np.cumsum(masses[::-1])[::-1], 0.0)
    knots = np.append(0.0, sizes)
    retained_at_knots = np.append(0.0, np.cumsum(np.diff(knots) * tail[:-1]))
    retained = np.interp((np.arange(most) + 0.5) * step, knots, retained_at_knots)
    weights = np.diff(retained)
    overshoot = np.diff(np.interp(np.arange(most + 1) * step, knots, retained_at_knots)) / step
    income = (1 + loading) * mean - (1 + price) * (mean - retained[1:]) - retained[0]
    affordable = int(np.argmax(income > 0))
    slopes = np.zeros(most)
    for n in range(most):
        outflow = np.cumsum(weights[:n] * slopes[:n][::-1])
        uncovered = (outflow[-1:].sum() + overshoot[n]) / ((1 + loading) * mean - retained[0])
        slopes[n] = (outflow[affordable:] / income[affordable:n]).min(initial=uncovered)
        if slopes[n] < 1e-3 * slopes[round(start / step)]:
            break
    ratio = slopes[n] / slopes[n - 1]
    whole = 1 + step * (slopes.sum() + slopes[n] * ratio / (1 - ratio))
    return 1 - (1 + step * slopes[: round(start / step)].sum()) / whole
