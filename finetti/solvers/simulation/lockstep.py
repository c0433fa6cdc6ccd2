"""Paths on common random numbers: no draw depends on the policy."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from finetti.arrays import Array
from finetti.errors import UnsolvableError
from finetti.processes.base import Coefficient
from finetti.solvers.simulation.bands import Bands
from finetti.solvers.simulation.coefficients import Coefficients
from finetti.solvers.simulation.ends import ROUNDING
from finetti.solvers.simulation.step_size import RateBounds
from finetti.solvers.simulation.stepping import Noise, Stepper
from finetti.solvers.simulation.transfers import TransferStepper

_MOST_CLAIMS = 2e5
"""On one path."""


@dataclass(frozen=True)
class Move:
    """Every path's step from `before` at time `t` to `after`. A claim takes no time."""

    t: Array
    dt: Array
    before: Array
    after: Array
    left: Array
    """Which paths have left the domain by now."""
    reached: Array
    """How many times of the grid each path has reached after the first."""


class Lockstep:
    """Paths stop at each jump and at each time of an even grid.

    A policy that needs shorter steps halves these by Brownian bridges, and so still follows the same noise.
    """

    def __init__(self, coefficients: Coefficients, horizon: float, steps: int) -> None:
        self.coefficients, self.model = coefficients, coefficients.model
        self._check_effort(horizon, steps)
        self.times = np.linspace(0, horizon, steps + 1)
        bands = Bands(self.model)
        self.stepper = (TransferStepper if bands else Stepper)(coefficients, bands)
        self._waiting = self.model.uncontrolled.waiting
        self._check_effort(
            horizon, horizon * float(np.max(self.model.uncontrolled.claim_rate + self.model.uncontrolled.jump_rate))
        )
        self._rate = 1.0 if self._waiting else coefficients.constants.get("event_rate")
        self._bounds = RateBounds(coefficients, self.stepper, horizon, horizon / steps) if self._rate is None else None

    def moves(self, key: int, count: int, halvings: int) -> Iterator[Move]:
        """The same `key` and `count` give the same claims and noise, whatever the policy and the `halvings`."""
        arrivals, details, *noises = (np.random.default_rng([key, stream]) for stream in range(halvings + 3))
        stepper, last = self.stepper, len(self.times) - 1
        jumps = self.model.claims is not None or self.coefficients.marks is not None
        x, _ = stepper.bands.settle(np.full(count, float(self.model.start)))
        t, reached, left = np.zeros(count), np.zeros(count, int), ~(x >= self.model.lower)
        x, clock, passes = np.where(left, max(self.model.start, self.model.lower), x), self._waits(arrivals, count), 0
        bridged = bool(stepper.ends or stepper.bands)
        while reached.min() < last:
            self._check_effort(self.times[-1], (passes := passes + 1) - last)
            goal = self.times[np.minimum(reached + 1, last)]
            dt, due = goal - t, np.empty(0, int)
            if jumps:
                pace = self._bounds.at(x) if self._bounds else self._rate or 0.0
                due = np.flatnonzero((clock <= pace * (dt + ROUNDING * goal)) & (reached < last))
                dt[due] = np.minimum(clock[due] / np.broadcast_to(pace, count)[due], dt[due])
                clock -= pace * dt
                clock[due] = self._draw(self._waits, arrivals, due, count)
            part = dt / 2**halvings
            for i, increment in enumerate(_increments(noises, dt)):
                excursions, peaks = ([details.standard_exponential(count)] if bridged else [] for _ in range(2))
                now = t + i * part
                y, crossed, _ = stepper.step(now, x, part, Noise([increment], excursions, peaks, details))
                left = left | crossed
                yield Move(now, part, x, y, left, reached)
                x = y
            arrived = (dt >= goal - t) & (reached < last)
            t, reached, y = np.where(arrived, goal, t + dt), reached + arrived, x.copy()
            if due.size or self._bounds:
                change = self._change(arrivals, t, x, due, pace)
                y[due], fell, _, _ = stepper.jump(t[due], x[due], change)
                left = left.copy()
                left[due] |= fell
            if not math.isfinite(y.sum()):
                raise UnsolvableError("the simulated state grew without bound; check the drift, or bound the actions")
            yield Move(t, _INSTANT, x, y, left, reached)
            x = y

    def _change(self, rng: np.random.Generator, t: Array, x: Array, due: Array, pace: Coefficient) -> Array:
        """What the events that are `due` do to the states."""
        laws, draw = (self.model.claims, self.coefficients.marks), None
        sizes, marks = (None if law is None else self._draw(law.sample, rng, due, x.size) for law in laws)
        if self._bounds or (sizes is not None and marks is not None):
            chance = self._draw(np.random.Generator.random, rng, due, x.size)
            draw = self.stepper.thin(t[due], x[due], np.broadcast_to(pace, x.shape)[due], chance)
        return self.stepper.change(t[due], x[due], sizes, marks, draw)

    def _draw(
        self, sample: Callable[[np.random.Generator, int], Array], rng: np.random.Generator, due: Array, count: int
    ) -> Array:
        """Under a rate that varies every path draws, so that an event on one does not shift the draws of the others."""
        return sample(rng, count)[due] if self._bounds else sample(rng, due.size)

    def _waits(self, rng: np.random.Generator, count: int) -> Array:
        """Times to the next claim. For Poisson claims they are in units of one expected claim."""
        return self._waiting.sample(rng, count) if self._waiting else rng.standard_exponential(count)

    def _check_effort(self, horizon: float, claims: float) -> None:
        if claims > _MOST_CLAIMS:
            raise UnsolvableError(f"simulating to t = {horizon:g} takes too many steps; shorten the horizon")


_INSTANT = np.zeros(())


def _increments(noises: list[np.random.Generator], dt: Array) -> list[Array]:
    """The first generator gives the Brownian increment over `dt`, and each further one halves the parts."""
    spread = np.sqrt(dt)
    parts = [spread * noises[0].standard_normal(dt.size)]
    for rng in noises[1:]:
        bends = [spread * rng.standard_normal(dt.size) for _ in parts]
        parts = [(part + side * bend) / 2 for part, bend in zip(parts, bends, strict=True) for side in (1, -1)]
        spread = spread / math.sqrt(2)
    return parts


def draw_key(rng: np.random.Generator) -> int:
    return int(rng.integers(2**63))
