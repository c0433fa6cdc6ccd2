"""Expectations of functions that grow exponentially, where the tail alone would underflow and the function overflow."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from finetti.arrays import Array

_NODES, _WEIGHTS = legendre.leggauss(12)


@dataclass(frozen=True)
class Tilt:
    """The function z^order × e^(rate × z), less its value at zero. Each method multiplies by e^log_weight."""

    rate: float
    order: int

    def value(self, z: Array, log_weight: Array | float) -> Array:
        if self.order:
            return z**self.order * np.exp(self.rate * z + log_weight)
        growth = self.rate * z
        return np.sign(growth) * -np.expm1(-np.abs(growth)) * np.exp(np.maximum(growth, 0) + log_weight)

    def slope(self, z: Array, log_weight: Array) -> Array:
        factor = z ** (self.order - 1) * (self.order + self.rate * z) if self.order else self.rate
        return factor * np.exp(self.rate * z + log_weight)


def integral(function: Callable[[Array], Array], edges: Array) -> float:
    """Gauss's rule between `edges`, halving each piece until that changes nothing."""

    def rule(left: Array, right: Array) -> Array:
        half = (right - left) / 2
        points = (left + half)[:, None] + np.outer(half, _NODES)
        return function(points.ravel()).reshape(points.shape) @ _WEIGHTS * half

    left, right, total, size = edges[:-1], edges[1:], 0.0, 0.0
    whole = rule(left, right)
    for _ in range(40):
        middle = (left + right) / 2
        halves = rule(np.append(left, middle), np.append(middle, right)).reshape(2, -1)
        if not np.isfinite(halves).all():
            return np.inf
        rough = np.abs(halves.sum(axis=0) - whole) > 1e-14 * (size + np.abs(halves).sum())
        total, size = total + halves[:, ~rough].sum(), size + np.abs(halves[:, ~rough]).sum()
        left, right = np.append(left[rough], middle[rough]), np.append(middle[rough], right[rough])
        whole = halves[:, rough].ravel()
        if not 0 < len(whole) < 2000:
            break
    return float(total + whole.sum())
