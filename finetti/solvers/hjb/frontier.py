"""Nodes that follow the least surplus from which ruin can be avoided until the horizon.

The probability of ruin is zero beyond that frontier and has a kink on it. Nodes that stood still would smear the
kink as it passed, and converge with the square root of their distance.
"""

import math

import numpy as np

from finetti.arrays import Array, floats
from finetti.model import Model
from finetti.solvers.hjb.escape import is_riskless, sample_motions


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

    def __init__(self, model: Model, action: Array, times: Array, heights: Array, speeds: Array) -> None:
        from scipy.interpolate import CubicHermiteSpline

        self.action, self.top, self._floor = action, model.lower + float(heights[0]), model.lower
        self._size = CubicHermiteSpline(times, heights / (heights[0] or 1.0), speeds / (heights[0] or 1.0))

    def placed(self, t: float, nodes: Array) -> Array:
        return self._floor + (nodes - self._floor) * self._size(t) if t else nodes

    def framed(self, t: Array, x: Array) -> Array:
        return self._floor + (x - self._floor) / np.maximum(self._size(t), 1e-15)

    def stretch(self, t: float) -> float:
        return float(-self._size(t, 1) / self._size(t))


@np.errstate(all="ignore")
def frame_of(model: Model) -> Frame:
    """A frontier if one action is the best riskless one all along its path, and otherwise nodes that stand still."""
    payoffs = model.payoffs
    sought = payoffs.is_exit_probability and not payoffs.maximize and payoffs.deficit is None
    sought &= not any(model.bands(name) for name in model.interventions)
    if not (sought and model.steered_controls and math.isfinite(payoffs.horizon + model.lower)):
        return Frame()

    def riskless_drifts(t: float, height: float) -> tuple[Array, Array]:
        x, chosen, motion = sample_motions(model, t, floats([model.lower + height]))
        return np.where(is_riskless(motion), motion.drift + 0 * x, -math.inf)[0], chosen[:, 0]

    drifts, chosen = riskless_drifts(payoffs.horizon, 0.0)
    if not np.isfinite(drifts[best := drifts.argmax()]):
        return Frame()

    def speed(t: float, height: Array) -> float:
        x = model.lower + height
        return float(np.squeeze(model.motion(t, x, model.actions(t, x, chosen[:, [best]])).drift))

    from scipy.integrate import solve_ivp

    times = np.linspace(payoffs.horizon, 0, 65)
    heights = np.zeros_like(times)
    if safe := drifts[best] >= 0:
        speeds = heights
    else:
        path = solve_ivp(speed, times[[0, -1]], [0.0], "DOP853", times, rtol=1e-12, atol=1e-14 * model.scale)
        if not path.success:
            return Frame()
        heights = path.y[0]
        speeds = floats([speed(t, height) for t, height in zip(times, path.y.T, strict=True)])
    for t, height in zip(times[::4], heights[::4], strict=True):
        drifts = riskless_drifts(t, height)[0]
        if not (drifts[best] >= 0 if safe else -math.inf < drifts[best] == drifts.max() and height >= 0):
            return Frame()
    return Frontier(model, chosen[:, best], times[::-1], heights[::-1], speeds[::-1])
