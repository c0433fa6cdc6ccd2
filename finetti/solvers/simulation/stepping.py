"""One step of the motion between claims, and what a claim does."""

import math
from dataclasses import dataclass

import numpy as np

from finetti.arrays import Array
from finetti.model import Model
from finetti.processes.base import Coefficient
from finetti.solvers.simulation.bands import Bands
from finetti.solvers.simulation.coefficients import JUMP, Coefficients

ROUNDING = 1e-12
"""A fall below the floor by this share of the amounts involved is a landing on it."""


def pays_on_exit(model: Model, depth: Array, slack: Coefficient) -> Array:
    """Whether a claim that leaves the state this far below the floor is paid for."""
    return depth > (model.payoffs.deficit or 0.0) + slack


@dataclass(frozen=True)
class Noise:
    """The randomness of a step, in equal parts of it, so that one step and two half steps can share a path."""

    increments: list[Array]
    """Of the Brownian motion."""
    excursions: list[Array]
    """Standard exponentials, which decide how far each Brownian bridge strays."""
    peaks: list[Array]
    """Others, for how far it strays towards a band above."""
    rng: np.random.Generator
    """For what is needed only after a band is touched."""

    def part(self, i: int) -> "Noise":
        return Noise(self.increments[i : i + 1], self.excursions[i : i + 1], self.peaks[i : i + 1], self.rng)


@dataclass(frozen=True)
class End:
    """A finite end of the domain."""

    position: float
    inward: float
    noisy: bool
    """Whether noise acts on it, so that a path may cross it and return within a step."""
    absorbs: bool
    """If not, the exact path cannot pass it, and a step that does is reflected."""


def _end(coefficients: Coefficients, position: float, inward: float) -> End:
    model = coefficients.model
    gap = 1e-8 * model.scale
    x = np.tile([position, position + inward * gap], (len(coefficients.times), 1))
    found = coefficients.evaluate(coefficients.times[:, None] + 0 * x, x)
    push, variance = inward * found["drift"], found["volatility"] ** 2
    noisy = bool((variance[:, 0] > ROUNDING * model.scale * np.abs(push[:, 0])).any())
    if position == model.payoffs.floor:  # Ruin takes a fall strictly below it.
        return End(position, inward, noisy, noisy or bool((push[:, 0] < 0).any()))
    repels = (push[:, 0] > 0) & (variance[:, 1] <= 2.001 * push[:, 1] * gap)  # Feller's test.
    return End(position, inward, noisy, noisy or not repels.all())


class Stepper:
    """Platen's derivative-free scheme of weak order two, which is exact where the coefficients are constant."""

    def __init__(self, coefficients: Coefficients, bands: Bands) -> None:
        self.read, self.model, self.bands = coefficients.read, coefficients.model, bands
        self._constants, model = coefficients.constants, coefficients.model
        self._noisy = self._constants.get("volatility") != 0
        ends = ((-math.inf if bands.lifts(model.lower) else model.lower, 1.0), (model.upper, -1.0))
        self.ends = [_end(coefficients, position, inward) for position, inward in ends if math.isfinite(position)]
        self.accrues = model.has_running and (bool(model.outflows) or not model.payoffs.average)
        """Whether steps add up the running payoff. A long run samples it instead, unless it must match the drift."""
        self._bridged = any(end.noisy for end in self.ends) or (self._noisy and bool(bands))
        self.drop_penalty = model.payoffs.drop_penalty * (-1 if model.payoffs.maximize else 1)

    def noise(self, rng: np.random.Generator, dt: Array, parts: int) -> Noise:
        return Noise(
            [np.sqrt(dt / parts) * rng.standard_normal(dt.size) for _ in range(parts if self._noisy else 0)],
            [rng.standard_exponential(dt.size) for _ in range(parts if self._bridged else 0)],
            [rng.standard_exponential(dt.size) for _ in range(parts if self._noisy and self.bands else 0)],
            rng,
        )

    def step(self, t: Array, x: Array, dt: Array, noise: Noise) -> tuple[Array, Array, Coefficient]:
        """The new states, which paths left the domain on the way, and the discounted payoff."""
        drift, volatility = self.read(t, x, "drift", "volatility")
        y = self._move(t, x, dt, noise, drift, volatility, self.model.lower, self.model.upper)
        y, left, span = self._meet_ends(t, x, y, dt, noise, volatility)
        if not self.accrues:
            return y, left, 0.0
        return y, left, self._accrued(t, x, y if self._noisy else self._guess(x, y, drift, span), span)

    def _guess(self, x: Array, y: Array, drift: Coefficient, dt: Array) -> Array:
        """Where to read the payoff at the end of a step without noise.

        An outflow is read where the drift was, so that money is conserved while the state slides along a threshold.
        """
        return self._inside(x + drift * dt) if self.model.outflows else y

    def _meet_ends(
        self, t: Array, x: Array, y: Array, dt: Array, noise: Noise, volatility: Coefficient
    ) -> tuple[Array, Array, Array]:
        """The new states, which paths left the domain, and for how long each stayed in it."""
        left, span = np.zeros(x.shape, bool), dt
        for end in self.ends:
            before, after = end.inward * (x - end.position), end.inward * (y - end.position)
            if not end.absorbs:
                if after.min() < 0:
                    y = np.where(after < 0, end.position - end.inward * after, y)
                continue
            crossed = self._crossed(end, t, before, after, dt, noise, volatility) if end.noisy else after < 0
            if crossed.any():
                left |= crossed
                span = np.where(crossed, dt * before / np.maximum(before + np.abs(after), 1e-300), span)
        if left.any():
            y = np.where(left, x, y)
        return y, left, span

    def _inside(self, x: Array) -> Array:
        return np.clip(x, self.model.lower, self.model.upper)

    def _move(
        self,
        t: Array,
        x: Array,
        dt: Array,
        noise: Noise,
        drift: Coefficient,
        volatility: Coefficient,
        low: Coefficient,
        high: Coefficient,
    ) -> Array:
        """Where the state would go if nothing stopped it. Coefficients are read only between `low` and `high`."""
        dw, later = sum(noise.increments), t + dt
        carried = x + drift * dt
        y = carried + volatility * dw if self._noisy else carried
        if "volatility" in self._constants:
            if "drift" in self._constants:
                return y
            return y + (self.read(later, np.clip(y, low, high), "drift")[0] - drift) * (dt / 2)
        root = np.sqrt(np.maximum(dt, 1e-300))
        # The two points that give the slope of the volatility give that of the drift too.
        rise, up = self.read(later, np.clip(carried + volatility * root, low, high), "drift", "volatility")
        fall, down = self.read(later, np.clip(carried - volatility * root, low, high), "drift", "volatility")
        y = y + ((rise + fall - 2 * drift) * dt + (rise - fall) * dw * root) / 4
        return y + ((up + down - 2 * volatility) * dw + (up - down) * (dw * dw - dt) / root) / 4

    def _crossed(
        self, end: End, t: Array, before: Array, after: Array, dt: Array, noise: Noise, own: Coefficient
    ) -> Array:
        """Whether the Brownian bridge between two distances from an end touches it."""
        # The volatility that counts is the one halfway between the bridge and the end. If that is far above
        # the path's `own`, the step was not sized for it, and so does not reach that far.
        volatility = own
        if isinstance(own, np.ndarray):
            volatility = 1.25 * own
            near = np.flatnonzero(before * after < 10 * volatility**2 * dt)  # The rest cross with a chance below e⁻²⁰.
            between = self._inside(end.position + end.inward * (before[near] + np.abs(after[near])) / 4)
            if near.size:
                (halfway,) = self.read(t[near] + dt[near] / 2, between, "volatility")
                volatility[near] = np.minimum(halfway, volatility[near])
        points = [before, after]
        if len(noise.increments) == 2:
            first, second = noise.increments
            points.insert(1, (before + after + end.inward * volatility * (first - second)) / 2)
        spread = volatility**2 * dt / (2 * len(noise.excursions))
        crossed = after < 0
        for a, b, excursion in zip(points[:-1], points[1:], noise.excursions, strict=True):
            crossed |= a * b < spread * excursion
        return crossed

    def _accrued(self, t: Array, x: Array, y: Array, dt: Array) -> Array:
        """The discounted integral of a payoff that changes steadily from one end of the step to the other."""
        (first,), (last,) = self.read(t, x, "running"), self.read(t + dt, y, "running")
        if not (discount := self.model.payoffs.discount):
            return (first + last) * (dt / 2)
        z = discount * dt  # Small, so short series give the weights without cancellation.
        whole = 1 - z * (1 / 2 - z * (1 / 6 - z * (1 / 24 - z / 120)))
        rising = 1 / 2 - z * (1 / 3 - z * (1 / 8 - z / 30))
        return np.exp(-discount * t) * dt * (first * whole + (last - first) * rising)

    def claim(self, t: Array, x: Array, sizes: Array, real: Array | bool) -> tuple[Array, Array, Array, Coefficient]:
        """The states after the `real` claims of these gross sizes, who fell out, who is paid for it, and costs."""
        share, cap, lump = self.read(t, x, *JUMP)
        y, lower = x + real * (lump - np.minimum(share * sizes, cap)), self.model.lower
        floor = self.model.payoffs.soft_floor
        costs: Coefficient = 0.0
        if self.drop_penalty:
            costs = self.drop_penalty * ((x >= floor) & (y < floor - ROUNDING * (np.abs(x) + self.model.scale)))
        if self.bands:
            y, payments = self.bands.settle(y)
            costs = costs + payments * np.exp(-self.model.payoffs.discount * t)
        fell, paid = y < lower, np.zeros(x.shape, bool)
        if (i := np.flatnonzero(fell)).size:
            slack = ROUNDING * (np.abs(self.model.own_state(t[i], x[i])) + abs(lower) + self.model.scale)
            fell[i], paid[i] = y[i] < lower - slack, pays_on_exit(self.model, lower - y[i], slack)
            y[i] = np.where(fell[i], x[i], lower)
        if math.isfinite(self.model.upper):  # A lump can carry the state out at the top.
            over = y > self.model.upper
            y, fell, paid = np.where(over, x, y), fell | over, paid | over
        return y, fell, paid, costs
