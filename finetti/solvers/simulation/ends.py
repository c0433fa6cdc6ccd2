"""The ends of the domain, and what is paid where a path ends."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from finetti.arrays import Array, floats
from finetti.control import Band
from finetti.errors import UnsolvableError
from finetti.model import Model
from finetti.processes.base import Coefficient
from finetti.solvers.simulation.coefficients import Coefficients

ROUNDING = 1e-12
"""A fall below the floor by this share of the amounts involved is a landing on it."""


@dataclass(frozen=True)
class End:
    """A finite end of the domain."""

    position: float
    inward: float
    noisy: bool
    """Whether noise acts on it, so that a path may cross it and return within a step."""
    absorbs: bool
    """If not, the exact path cannot pass it, and a step that does is reflected."""


def examine_end(coefficients: Coefficients, position: float, inward: float) -> End:
    model = coefficients.model
    if position in reflecting_ends(model):
        return End(position, inward, noisy=False, absorbs=False)
    gap = 1e-8 * model.scale
    x = np.tile([position, position + inward * gap], (len(coefficients.times), 1))
    found = coefficients.evaluate(coefficients.times[:, None] + 0 * x, x)
    push, variance = inward * found["drift"], found["volatility"] ** 2
    noisy = bool((variance[:, 0] > ROUNDING * model.scale * np.abs(push[:, 0])).any())
    if position == model.payoffs.floor:  # Ruin takes a fall strictly below it.
        return End(position, inward, noisy, noisy or bool((push[:, 0] < 0).any()))
    repels = (push[:, 0] > 0) & (variance[:, 1] <= 2.001 * push[:, 1] * gap)  # Feller's test.
    return End(position, inward, noisy, noisy or not repels.all())


def reflecting_ends(model: Model) -> tuple[float, float]:
    """The lower and the upper end; infinite in place of one that does not reflect."""
    below, above = (True, True) if model.payoffs.average else model.process.reflects()
    below = below and model.lower == model.process.state_space()[0] and not model.payoffs.floor_growth
    return model.lower if below else -math.inf, model.upper if above else math.inf


def walls(model: Model) -> list[Band]:
    """What lies beyond each reflecting end that drift or noise press against."""
    found = []
    for end, inward in zip(reflecting_ends(model), (1, -1), strict=True):
        if math.isfinite(end):
            t, x = floats([0.0, 0.37, 0.81]) * min(model.payoffs.horizon, 1e3), np.full(3, end)
            with np.errstate(all="ignore"):
                motion = model.motion(t, x, model.actions(t, x))
            if np.any(np.isfinite(motion.drift) & ((motion.variance > 0) | (inward * motion.drift < 0))):
                found.append(Band(-math.inf, end, end) if inward > 0 else Band(end, math.inf, end))
    return found


def checked_payoff(name: str, payoff: Callable[..., Array], t: Coefficient, x: Array) -> Array:
    paid = payoff(t, x, {})
    if (bad := ~np.isfinite(paid)).any():
        raise UnsolvableError(
            f"the simulation ended at x = {x[bad][0]:g}, where {name} is {paid[bad][0]:g}; "
            "define it wherever the state can go, or narrow the domain"
        )
    return paid


def passage_time(
    rng: np.random.Generator, before: Array, after: Array, dt: Array, volatility: Array, straight: Array
) -> Array:
    """When a Brownian bridge first touches a level, given that it does: the odds of that time are inverse Gaussian."""
    i, when = np.flatnonzero((volatility**2 * dt > 0) & (before > 0)), straight.copy()
    mean = before[i] / np.maximum(after[i], 1e-6 * before[i])
    odds = rng.wald(mean, np.maximum(before[i] ** 2 / (volatility[i] ** 2 * dt[i]), 1e-9 * mean)).clip(0)
    when[i] = dt[i] * odds / (1 + odds)
    return when
