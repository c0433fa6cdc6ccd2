"""Paths on common random numbers: no draw depends on the policy."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from finetti.arrays import Array
from finetti.errors import UnsolvableError
from finetti.solvers.simulation.bands import Bands
from finetti.solvers.simulation.coefficients import Coefficients
from finetti.solvers.simulation.stepping import ROUNDING, Noise, Stepper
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
    """Paths stop at each claim and at each time of an even grid.

    A policy that needs shorter steps halves these by Brownian bridges, and so still follows the same noise.
    """

    def __init__(self, coefficients: Coefficients, horizon: float, steps: int) -> None:
        self.coefficients, self.model = coefficients, coefficients.model
        self.times = np.linspace(0, horizon, steps + 1)
        bands = Bands(self.model)
        self.stepper = (TransferStepper if bands else Stepper)(coefficients, bands)
        self._waiting = self.model.uncontrolled.waiting
        self._check_effort(horizon * float(np.max(self.model.uncontrolled.claim_rate)))

    def moves(self, key: int, count: int, halvings: int) -> Iterator[Move]:
        """The same `key` and `count` give the same claims and noise, whatever the policy and the `halvings`."""
        arrivals, details, *noises = (np.random.default_rng([key, stream]) for stream in range(halvings + 3))
        stepper, claims, last = self.stepper, self.model.claims, len(self.times) - 1
        x, _ = stepper.bands.settle(np.full(count, float(self.model.start)))
        t, reached, left = np.zeros(count), np.zeros(count, int), x < self.model.lower
        x, clock, passes = np.maximum(x, self.model.lower), self._waits(arrivals, count), 0
        bridged = bool(stepper.ends or stepper.bands)
        while reached.min() < last:
            self._check_effort((passes := passes + 1) - last)
            goal = self.times[np.minimum(reached + 1, last)]
            dt, due = goal - t, np.empty(0, int)
            if claims is not None:
                pace = 1.0 if self._waiting else self.coefficients.read(t, x, "claim_rate")[0]
                due = np.flatnonzero((clock <= pace * (dt + ROUNDING * goal)) & (reached < last))
                dt[due] = np.minimum(clock[due] / np.broadcast_to(pace, count)[due], dt[due])
                clock -= pace * dt
                clock[due] = self._waits(arrivals, due.size)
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
            if claims is not None and due.size:
                y[due], fell, _, _ = stepper.claim(t[due], x[due], claims.sample(arrivals, due.size), True)
                left = left.copy()
                left[due] |= fell
            if not math.isfinite(y.sum()):
                raise UnsolvableError("the simulated state grew without bound; check the drift, or bound the actions")
            yield Move(t, _INSTANT, x, y, left, reached)
            x = y

    def _waits(self, rng: np.random.Generator, count: int) -> Array:
        """Times to the next claim. For Poisson claims they are in units of one expected claim."""
        return self._waiting.sample(rng, count) if self._waiting else rng.standard_exponential(count)

    def _check_effort(self, claims: float) -> None:
        if claims > _MOST_CLAIMS:
            raise UnsolvableError(f"simulating to t = {self.times[-1]:g} takes too many steps; shorten the horizon")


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
