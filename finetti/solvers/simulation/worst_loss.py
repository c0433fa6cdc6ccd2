"""The largest discounted loss on each path. Ruin means that it exceeds the capital, so one sample serves all states.

No draw depends on the actions or the capital, so nearby policies meet the same claims and noise.
"""

import math
from dataclasses import dataclass

import numpy as np

from finetti.arrays import Array, floats
from finetti.model import Model
from finetti.processes import Motion
from finetti.solvers.simulation.ends import ROUNDING

_LONGEST_STEP = 0.05
"""Interest times the time of a step, where the worst may come between claims."""


def floor_motion(model: Model, t: float = 0.0, distance: Array | float = 0.0) -> Motion:
    x = model.lower + floats(distance)
    return model.motion(t, x, model.actions(t, x))


def is_linear(model: Model) -> bool:
    """Whether it asks for ruin, and nothing but interest makes the motion depend on the state."""
    payoffs = model.payoffs
    if not (payoffs.is_exit_probability and payoffs.deficit is None and math.isfinite(payoffs.floor)):
        return False
    if model.outflows or not (model.is_plain and all(policy.is_steady for policy in model.policy.values())):
        return False
    distance = model.scale * np.geomspace(1, 1e4, 5)
    low, high = floor_motion(model), floor_motion(model, distance=distance)
    if high.marks or high.claims != model.claims or np.any(high.claim_rate != model.uncontrolled.claim_rate):
        return False
    same = all(np.all(getattr(low, name) == getattr(high, name)) for name in ("variance", "share", "cap"))
    return same and np.allclose(high.drift - low.interest * distance, low.drift, 1e-9, 1e-9 * np.abs(high.drift).max())


@dataclass
class Losses:
    """Present values at time zero, path by path."""

    now: Array
    least: Array
    most: Array
    """The worst loss so far lies between `least` and this."""
    time: Array

    @staticmethod
    def joined(parts: list["Losses"]) -> "Losses":
        return Losses(*(np.concatenate(arrays) for arrays in zip(*(vars(p).values() for p in parts), strict=True)))


class LossWalk:
    """A block of paths with renewal arrivals, which can be taken further step by step."""

    def __init__(self, model: Model, rng: np.random.Generator, count: int) -> None:
        motion = floor_motion(model)
        assert motion.waiting is not None and motion.claims is not None
        self._rng, self._motion, self._waiting, self._claims = rng, motion, motion.waiting, motion.claims
        self._horizon, self._growth, self._interest = model.payoffs.horizon, model.payoffs.floor_growth, motion.interest
        self._drift, self._variance = float(motion.drift), float(motion.variance)
        self._bends = bool(self._interest and (self._variance or self._growth))
        self._clock = self._waiting.sample(rng, count)
        self.losses, self.steps = Losses(*np.zeros((4, count))), 0

    @property
    def finished(self) -> bool:
        return bool(self.losses.time.min() >= self._horizon)

    def walk_to(self, steps: int) -> None:
        while self.steps < steps and not self.finished:
            self._step()
            self.steps += 1

    def _annuity(self, dt: Array, power: int = 1) -> Array:
        force = power * self._interest
        return np.expm1(-force * dt) / -force if force else dt

    def _income(self, t: Array, dt: Array) -> Array:
        """The drift over a step, valued at its start. A rising floor earns rising interest."""
        annuity, r = self._annuity(dt), self._interest
        if not (self._growth and r):
            return self._drift * annuity
        return (self._drift + r * self._growth * t) * annuity + self._growth * (annuity - dt * np.exp(-r * dt))

    def _step(self) -> None:
        rng, losses, motion, r = self._rng, self.losses, self._motion, self._interest
        t, count = losses.time, losses.time.size
        dt = np.minimum(self._clock, self._horizon - t)
        if self._bends:
            dt = np.minimum(dt, _LONGEST_STEP / abs(r))
        due = self._clock <= dt + ROUNDING * t
        worth = np.exp(-r * t) if r else 1.0
        income = self._income(t, dt)
        move, peak = -income, np.maximum(-income, 0)
        if self._variance:
            spread = self._variance * self._annuity(dt, 2)
            move = move + np.sqrt(spread) * rng.standard_normal(count)
            peak = (move + np.sqrt(move * move + 2 * spread * rng.standard_exponential(count))) / 2
        low = high = peak
        if self._bends:  # On the noise's own clock the income is curved, and the bridge follows its chord.
            sag = 1.1 * (income / (1 + np.exp(-r * dt)) - self._income(t, dt / 2))
            low, high = np.maximum(peak + np.minimum(sag, 0), np.maximum(move, 0)), peak + np.maximum(sag, 0)
        claims = due * np.minimum(motion.share * self._claims.sample(rng, count), motion.cap)
        move = move + (claims * np.exp(-r * dt) if r else claims)
        np.maximum(losses.least, losses.now + worth * np.maximum(low, move), out=losses.least)
        np.maximum(losses.most, losses.now + worth * np.maximum(high, move), out=losses.most)
        losses.now += worth * move
        losses.time = np.where(dt >= self._horizon - t, self._horizon, t + dt)
        self._clock = np.where(due, self._waiting.sample(rng, count), self._clock - dt)
