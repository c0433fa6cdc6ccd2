"""Maximum likelihood for a mixture of two exponentials.

Excesses over a threshold are such a mixture too, with the same rates. Its coordinates here are the log-odds of the
first part among those excesses, and the logarithms of the rates.
"""

import math
from itertools import product

import numpy as np
import scipy

from finetti.arrays import Array
from finetti.studies.fitting_laws import Estimate, NoFitError, Sample, exponential

_BOUND = 20.0


def exponential_mixture(sample: Sample) -> Estimate:
    single = exponential(sample).log_likelihood
    mean = float(sample.excesses.mean())
    excesses, shares = sample.excesses / mean, np.full(sample.count, 1 / sample.count)
    point = _search(excesses)

    def gradient(point: Array) -> Array:
        return _loss(point, excesses, shares)[1]

    for _ in range(12):  # Newton's method, on the losses themselves.
        curvature = np.array([gradient(point + step) - gradient(point - step) for step in 1e-5 * np.eye(3)]) / 2e-5
        if not np.isfinite(curvature).all() or np.linalg.eigvalsh(curvature)[0] < 1e-9:
            break
        move = np.linalg.solve(curvature, gradient(point))
        point = point - move
        likelihood = sample.total(-_loss(point, excesses, shares)[0] - math.log(mean))
        if np.abs(move).max() < 1e-7 and likelihood > single:
            return _estimate(point, np.linalg.inv(sample.count * curvature), sample, mean, likelihood)
    raise NoFitError("no peak: the two parts merge into one exponential, or one of them vanishes")


def _loss(point: Array, excesses: Array, shares: Array) -> tuple[float, Array]:
    """Minus the mean log-likelihood, and its gradient."""
    odds, rates = point[0], np.exp(point[1:])
    first = scipy.special.log_expit(odds) + point[1] - rates[0] * excesses
    second = scipy.special.log_expit(-odds) + point[2] - rates[1] * excesses
    density = np.logaddexp(first, second)
    in_first = shares * np.exp(first - density)
    parts = zip((in_first, shares - in_first), rates, strict=True)
    slopes = [
        in_first.sum() - scipy.special.expit(odds),
        *(part.sum() - rate * (part @ excesses) for part, rate in parts),
    ]
    return -float(shares @ density), -np.array(slopes)


def _search(excesses: Array) -> Array:
    """The highest of the peaks found from several starts, with losses within 1% of each other taken as one."""
    from scipy.optimize import minimize

    groups = (100 * np.log(np.maximum(excesses, 1e-12) / 1e-12)).astype(int)
    counts, sums = np.bincount(groups), np.bincount(groups, excesses)
    grouped = sums[counts > 0] / counts[counts > 0], counts[counts > 0] / len(excesses)
    peaks = [
        minimize(
            _loss,
            [scipy.special.logit(weight), math.log(ratio * (rate := weight / ratio + 1 - weight)), math.log(rate)],
            args=grouped,
            jac=True,
            method="L-BFGS-B",
            bounds=[(-_BOUND, _BOUND)] * 3,
            options={"ftol": 1e-14, "gtol": 1e-10, "maxiter": 200},
        )
        for weight, ratio in product((0.1, 0.6, 0.98), (3, 30))
    ]
    # A part that shrinks onto losses at the threshold itself has a likelihood without bound, and describes nothing.
    proper = [peak for peak in peaks if np.abs(peak.x).max() < _BOUND]
    if not proper:
        raise NoFitError("no peak: one part vanishes, or shrinks onto the losses at the threshold")
    best: Array = min(proper, key=lambda peak: peak.fun).x
    return best if best[1] > best[2] else np.array([-best[0], best[2], best[1]])


def _estimate(point: Array, covariance: Array, sample: Sample, mean: float, likelihood: float) -> Estimate:
    """A problem file states the weights before conditioning on the threshold."""
    rates = np.exp(point[1:]) / mean
    lost = rates * sample.threshold * [1, -1]
    weights, slope = scipy.special.expit((point[0] + lost.sum()) * np.array([1, -1])), np.append(1.0, lost)
    if not weights.all():
        raise NoFitError("one part all but vanishes above the threshold")
    weight_error = float(weights.prod() * np.sqrt(slope @ covariance @ slope))
    rates = rates / sample.unit
    return Estimate(
        {"weights": tuple(weights.tolist()), "rates": tuple(rates.tolist())},
        {"weights": (weight_error, weight_error), "rates": tuple((rates * np.sqrt(np.diag(covariance)[1:])).tolist())},
        likelihood,
    )
