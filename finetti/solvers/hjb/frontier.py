"""Nodes that follow the least surplus from which ruin can be avoided until the horizon.

The probability of ruin is zero beyond that frontier and has a kink on it. Nodes that stood still would smear the
kink as it passed, and converge with the square root of their distance.
"""

import math

import numpy as np

from finetti.arrays import Array
from finetti.model import Model
from finetti.solvers.hjb.paths import Path, mean_path, mean_speed, riskless_action


class Frame:
    """Where nodes are at each time, given where they are at time zero. These stand still."""

    top = math.inf

    def placed(self, t: float, nodes: Array) -> Array:
        return nodes

    def framed(self, t: Array, x: Array) -> Array:
        """The inverse of `placed`."""
        return x

    def stretch(self, t: float) -> float:
        return 0.0


class Frontier(Frame):
    """Nodes spread between the floor and the path of the riskless `action` that ends on the floor."""

    def __init__(self, floor: float, action: Array, path: Path) -> None:
        self.action, self.top, self._floor, self._path = action, float(path(0.0)), floor, path

    def _size(self, t: Array | float) -> Array:
        return (self._path(t) - self._floor) / (self.top - self._floor)

    def placed(self, t: float, nodes: Array) -> Array:
        return self._floor + (nodes - self._floor) * self._size(t) if t else nodes

    def framed(self, t: Array, x: Array) -> Array:
        return self._floor + (x - self._floor) / np.maximum(self._size(t), 1e-15)

    def stretch(self, t: float) -> float:
        return float(-self._path(t, 1) / (self._path(t) - self._floor))


def frame_of(model: Model) -> Frame:
    """A frontier if one action is the best riskless one all along its path, and otherwise nodes that stand still."""
    payoffs = model.payoffs
    sought = payoffs.is_exit_probability and not payoffs.maximize and payoffs.deficit is None
    sought &= not model.moves_at_once
    if not (sought and model.steered_controls and math.isfinite(payoffs.horizon + model.lower)):
        return Frame()
    if (action := riskless_action(model, payoffs.horizon, model.lower)) is None:
        return Frame()
    times = np.linspace(0, payoffs.horizon, 17)
    if all(mean_speed(model, action, t, model.lower) >= 0 for t in times):
        path: Path = np.poly1d([model.lower])
    else:
        path = mean_path(model, action, payoffs.horizon, model.lower)
    for t, x in zip(times, path(times), strict=True):
        best = riskless_action(model, t, x) if x >= model.lower - 1e-9 * model.scale else None
        if best is None or mean_speed(model, best, t, x) > mean_speed(model, action, t, x):
            return Frame()
    return Frontier(model.lower, action, path)
