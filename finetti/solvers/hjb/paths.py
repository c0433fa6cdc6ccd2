"""The path of the state under one action, if its risk is left aside."""

import math
from collections.abc import Callable

import numpy as np

from finetti.arrays import Array, floats
from finetti.errors import UnsolvableError
from finetti.model import Model
from finetti.solvers.hjb.escape import is_riskless, sample_motions

Path = Callable[..., Array]
"""From times to states; with a second argument of 1, to speeds."""


@np.errstate(all="ignore")
def riskless_action(model: Model, t: float, state: float) -> Array | None:
    """Of the actions that take no risk, the one that earns most."""
    x, chosen, motion = sample_motions(model, t, floats([state]))
    drifts = np.where(is_riskless(motion), motion.drift + 0 * x, -math.inf)[0]
    return chosen[:, 0, drifts.argmax()] if np.isfinite(drifts.max()) else None


def mean_speed(model: Model, action: Array, t: float, state: Array | float) -> float:
    x = np.atleast_1d(floats(state))
    return float(np.squeeze(model.motion(t, x, model.actions(t, x, action[:, None])).net_drift))


def mean_path(model: Model, action: Array, t: float, state: float) -> Path:
    """The path over the whole horizon that has this state at time `t`, which is its start or its end."""
    from scipy.integrate import solve_ivp
    from scipy.interpolate import CubicHermiteSpline

    def speed(t: float, x: Array) -> float:
        return mean_speed(model, action, t, x)

    times, order = np.linspace(t, model.payoffs.horizon - t, 65), -1 if t else 1
    found = solve_ivp(speed, times[[0, -1]], [state], "DOP853", times, rtol=1e-12, atol=1e-14 * model.scale)
    if not found.success or not np.isfinite(found.y).all():
        raise UnsolvableError("the state's expected path explodes before the horizon; shorten it, or check the drift")
    speeds = floats([speed(t, x) for t, x in zip(times, found.y.T, strict=True)])
    return CubicHermiteSpline(times[::order], found.y[0, ::order], speeds[::order])
