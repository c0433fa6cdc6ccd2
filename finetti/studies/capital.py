"""The least surplus that holds the probability of ruin to a target."""

import math
from collections.abc import Callable

import numpy as np

from finetti.arrays import Array
from finetti.errors import InfiniteValueError, UnsolvableError

Probability = Callable[[Array, float], tuple[Array, Array]]
"""From distances above the floor and a relative tolerance, to the probabilities of ruin and their errors."""

_ROUGH = 1e-3
_FARTHEST = 1e15
"""Where the search gives up, as a multiple of its first reach."""
_OFFSETS = np.geomspace(1e-10, 0.3, 20)


def least_capital(probability: Probability, target: float, reach: float, tolerance: float) -> tuple[float, float]:
    """The distance above the floor at which `probability` falls to `target`, and its error.

    A whole curve costs about as much as one point, so each step reads many points, crowded around the best guess.
    """
    low, high, guess = _bracket(probability, target, reach, max(tolerance, _ROUGH))
    for _ in range(12):
        width = high - low
        if width <= tolerance * high:
            break
        near = guess + width * np.concatenate([-_OFFSETS, [0.0], _OFFSETS])
        u = np.unique(np.clip(np.concatenate([np.linspace(low, high, 9), near]), low, high))
        low, high, guess = _crossing(u, *probability(u, tolerance), target)
        if np.count_nonzero((u > low) & (u < high)) > 2:  # The curve's own error hides which side these are on.
            break
    return guess, max(high - guess, guess - low)


def _bracket(probability: Probability, target: float, reach: float, tolerance: float) -> tuple[float, float, float]:
    """Look ever farther out, but not much beyond the answer, since far states cost more."""
    least_stride, farthest = 2.0, reach * _FARTHEST
    while True:
        u = np.linspace(0.0, reach, 17)
        value, error = probability(u, tolerance)
        if value[-1] + error[-1] <= target:
            return _crossing(u, value, error, target)
        if error[-1] > max(target, value[-1]):
            raise UnsolvableError(
                f"a probability of {target:g} is below the solver's error of {error[-1]:.1g} here; ask for a larger one"
            )
        if reach >= farthest:
            raise InfiniteValueError(
                f"no capital brings the probability of ruin down to {target:g}: it is still {value[-1]:.3g} at "
                f"{reach:.1g} above the floor. Raise the premiums or the target, or set a horizon"
            )
        # An exponential tail shows how far there is to go. A heavy one needs more, so the steps lengthen.
        decay = math.log(target) / math.log(value[-1]) if 0 < value[-1] < 1 else math.inf
        reach *= max(min(1.2 * decay, 4), least_stride)
        least_stride = min(1.5 * least_stride, 16)


def _crossing(u: Array, value: Array, error: Array, target: float) -> tuple[float, float, float]:
    """The last distance that is surely too small, the next that is surely enough, and the estimate between them."""
    too_small = np.flatnonzero(value[:-1] - error[:-1] > target)
    low = int(too_small[-1]) if len(too_small) else 0
    enough = low + np.flatnonzero(value[low:] + error[low:] <= target)
    high = int(enough[0]) if len(enough) else len(u) - 1
    if not len(above := low + np.flatnonzero(value[low:high] > target)):
        return float(u[low]), float(u[high]), float(u[low])
    left = int(above[-1])
    over, under = np.log(np.maximum(value[left : left + 2], 1e-308)) - math.log(target)
    fraction = over / (over - under) if under < 0 else 1.0
    return float(u[low]), float(u[high]), float(u[left] + fraction * (u[left + 1] - u[left]))
