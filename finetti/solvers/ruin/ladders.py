"""First passage of a random walk on the integers, through its ladder heights (Feller 1971, chapter XII).

A step is a loss less an independent gain. Tails keep their relative accuracy, however small they are.
"""

import math

import numpy as np
from scipy import fft

from finetti.arrays import Array

_DIRECT = 64
"""Up to this length, plain sums are as quick as transforms."""
_UNDERFLOW = 1e-290


def convolve(a: Array, b: Array) -> Array:
    """Along the last axis."""
    length = a.shape[-1] + b.shape[-1] - 1
    size = fft.next_fast_len(length, real=True)
    return np.asarray(fft.irfft(fft.rfft(a, size) * fft.rfft(b, size), size)[..., :length])


def visits_before_claims(loss_tail: Array, gain_tail: Array, near_periodic: bool) -> Array:
    """How often a loss is expected to strike at each depth below the start, before the walk first passes the start.

    Losses and gains are cut off at the length of their tails, P(size > k). That does little harm: a walk that comes
    back from far away has forgotten how far.
    """
    count = len(loss_tail)
    loss, gain = (-np.diff(tail, prepend=1.0, append=0.0) for tail in (loss_tail, gain_tail))
    step = convolve(loss, gain[::-1])
    # The coefficients of (1 − E z^step) / (1 − 1/z), which is the product of the two ladder factors.
    quotient = np.concatenate([np.cumsum(step[:count]), -np.cumsum(step[:count:-1])[::-1]])
    powers = np.arange(1 - count, count + 1)
    root = _root(quotient, powers, 16 / count)
    size = fft.next_fast_len((8 if loss_tail[-1] > 1e-4 else 4) * count, real=True)  # A deep cut echoes further.
    tilt = min(root / 2, (8 if near_periodic else 2) / count)  # A periodic walk has zeros on the unit circle.
    circle = np.zeros(size)
    circle[powers] = quotient * np.exp(tilt * powers)
    logarithm = np.log(fft.rfft(circle))
    if root < 16 / count:  # Its slow decay would wrap round the circle.
        logarithm -= np.log(1 - np.exp(tilt - root - 2j * np.pi / size * np.arange(len(logarithm))))
    series = fft.irfft(logarithm, size)
    series[1 : size // 2] = 0.0
    inverse = fft.irfft(np.exp(-fft.rfft(series)), size)
    depths = np.arange(count)
    return convolve(np.cumsum(inverse[-depths] * np.exp(tilt * depths)), gain[:count])[:count]


def _root(coefficients: Array, powers: Array, limit: float) -> float:
    """The walk's adjustment coefficient, or `limit` if that is less."""
    from scipy.optimize import brentq

    def total(fraction: float) -> float:
        return float(coefficients @ np.exp(fraction * limit * powers))

    return limit if total(1.0) >= 0 or total(0.0) <= 0 else limit * brentq(total, 0.0, 1.0, xtol=1e-14)


def weighted_tail(tail: Array, weights: Array, count: int) -> Array:
    """Σ weights[j] × tail[k + j] for each k below `count`, in blocks that are each tilted to be level."""
    found, start = np.zeros(count), 0
    support = int(np.count_nonzero(tail > _UNDERFLOW))
    while start < min(count, support):
        end = min(max(2 * start, len(weights) // 4), count, support)
        part = np.maximum(tail[start : end + len(weights) - 1], 0.0)
        ahead = np.arange(max((end - start) // 8, 1), min(len(part), support - start))
        slopes = np.log(part[0] / np.maximum(part[ahead], _UNDERFLOW)) / ahead
        rate = max(slopes.min(), 0.0) if len(ahead) else 0.0
        sums = convolve(_tilted(part, rate), _tilted(weights, -rate)[::-1])
        found[start:end] = _tilted(sums[len(weights) - 1 :][: end - start], -rate)
        start = end
    return np.maximum(found, 0.0)


def _tilted(values: Array, rate: float) -> Array:
    half = np.exp(np.minimum(rate / 2 * np.arange(values.shape[-1]), 700.0))
    return np.asarray(values * half * half)


def passage(ladder_tail: Array, paid: Array) -> Array:
    """Solves ψ = paid + heights ∗ ψ, given the tail of the defective ladder heights, by doubling the known part."""
    count = len(paid)
    heights = -np.diff(ladder_tail, prepend=ladder_tail[0])
    # The rows are the renewal measure, the probability of any passage, and the answer.
    forcing = np.stack([np.arange(count) == 0, ladder_tail, paid])
    found = np.zeros_like(forcing)
    ends = [count]
    while ends[-1] > _DIRECT:
        ends.append((ends[-1] + 1) // 2)
    known = ends.pop()
    for k in range(known):
        found[:, k] = forcing[:, k] + found[:, :k] @ heights[k:0:-1]
    for end in reversed(ends):
        if not found[1, known - 1] > _UNDERFLOW:
            break
        half = known // 2
        decay = math.log(max(found[1, half - 1] / found[1, known - 1], 1.0)) / (known - half)
        room = -np.log(np.maximum(ladder_tail[half:end], 1e-320)) / np.arange(half, end)
        rate = min(decay, room[ladder_tail[half:end] > 0].min(initial=math.inf), 1400 / end)
        past, kernel = _tilted(found[:, :known], rate), _tilted(heights[:end], rate)
        # Early values meet only far heights, and so never swamp a heavy tail with their rounding.
        carried = convolve(past[:, :half], kernel[known - half :])[:, half : half + end - known]
        carried += convolve(past[:, half:], kernel[: end - half])[:, known - half : end - half]
        carried += _tilted(forcing[:, :end], rate)[:, known:]
        fresh = convolve(carried, past[0, : end - known])[:, : end - known]
        found[:, known:end] = _tilted(np.hstack([past, fresh]), -rate)[:, known:]
        known = end
    return np.maximum(found[2], 0.0)
