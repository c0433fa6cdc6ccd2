"""One step of the motion between events, and what a claim or another jump does."""

import math
from dataclasses import dataclass

import numpy as np

from finetti.arrays import Array
from finetti.errors import UnsolvableError
from finetti.model import Model
from finetti.processes.base import Coefficient
from finetti.solvers.simulation.bands import Bands
from finetti.solvers.simulation.coefficients import JUMP, Coefficients
from finetti.solvers.simulation.ends import ROUNDING, End, checked_payoff, examine_end, passage_time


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


class Stepper:
    """Platen's derivative-free scheme of weak order two, which is exact where the coefficients are constant."""

    def __init__(self, coefficients: Coefficients, bands: Bands) -> None:
        self.read, self.model, self.bands = coefficients.read, coefficients.model, bands
        self._constants, model = coefficients.constants, coefficients.model
        self._noisy = self._constants.get("volatility") != 0
        self._coefficients, payoffs = coefficients, model.payoffs
        ends = ((model.lower, 1.0, bands.lifts), (model.upper, -1.0, bands.caps))
        self.ends = [
            examine_end(coefficients, x, inward) for x, inward, bars in ends if math.isfinite(x) and not bars(x)
        ]
        self.pays_ends = bool(
            payoffs.exit or bands.has_stops or (payoffs.on_exit and payoffs.outflow_value is not None)
        )
        """Whether steps pay for an exit or a stop themselves, at its own time and state."""
        self._times_exits = self.pays_ends or not (payoffs.discount or payoffs.outflow_value is None)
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
        free = self._move(t, x, dt, noise, drift, volatility, self.model.lower, self.model.upper)
        y, left, span = self._meet_ends(t, x, free, dt, noise, volatility)
        paid = self._paid_at_ends(t, x, free, span, left)
        if self.accrues:
            paid = paid + self._accrued(t, x, y if self._noisy else self._guess(x, y, drift, span), span)
        return y, left, paid

    def _paid_at_ends(self, t: Array, x: Array, y: Array, span: Array, left: Array) -> Coefficient:
        """For the paths that `left` on their way from `x` to `y`, by the end nearer to that way."""
        if not (self.pays_ends and (i := np.flatnonzero(left)).size):
            return 0.0
        low, high, paid = self.ends[0].position, self.ends[-1].position, np.zeros(x.size)
        paid[i] = self.exit_value(t[i] + span[i], np.where(x[i] + y[i] < low + high, low, high))
        return paid

    def exit_value(self, t: Array, x: Array) -> Array:
        paid = checked_payoff("exit", lambda t, x, _: self.model.exit_payoff(t, x), t, x)
        return paid * np.exp(-self.model.payoffs.discount * t)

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
                if self._times_exits and end.noisy and noise.increments:
                    i, own = np.flatnonzero(crossed), np.broadcast_to(volatility, x.shape)
                    span[i] = passage_time(noise.rng, before[i], np.abs(after[i]), dt[i], own[i], span[i])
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

    def change(self, t: Array, x: Array, sizes: Array | None, marks: Array | None, draw: Array | None) -> Array:
        """What events do to the states: claims of these gross sizes, or jumps with these marks.

        A `draw` is uniform up to the rate at which events were proposed. It decides which kind each is, if any.
        """
        claimed: Array | bool = sizes is not None
        jumped: Array | bool = marks is not None
        if draw is not None:
            claim_rate, jump_rate = self.read(t, x, "claim_rate", "jump_rate")
            claimed = draw < claim_rate
            jumped = ~claimed & (draw < claim_rate + jump_rate)
        change = np.zeros(x.size)
        if sizes is not None:
            share, cap, lump = self.read(t, x, *JUMP)
            change = claimed * (lump - np.minimum(share * sizes, cap))
        if marks is not None and (i := np.flatnonzero(np.broadcast_to(jumped, x.shape))).size:
            change[i] = self._coefficients.jump_sizes(t[i], x[i], marks[i, None])[:, 0]
            if (bad := i[~np.isfinite(change[i])]).size:
                raise UnsolvableError(
                    f"the simulation reached x = {self.model.own_state(t, x)[bad[0]]:g} at t = {t[bad[0]]:g}, where "
                    f"jump_size is {change[bad[0]]:g} for z = {marks[bad[0]]:g}; define it wherever the state can go"
                )
        return change

    def thin(self, t: Array, x: Array, bound: Coefficient, chance: Array) -> Array:
        """The draws for events that were proposed at the rate `bound`."""
        if "event_rate" not in self._constants and np.any(over := self.read(t, x, "event_rate")[0] > bound):
            name = "claim_rate" if self._coefficients.marks is None else "the rate of jumps"
            raise UnsolvableError(
                f"{name} changes too abruptly to be simulated near x = {x[over][0]:g}; smooth or bound it"
            )
        return chance * bound

    def jump(self, t: Array, x: Array, change: Array) -> tuple[Array, Array, Array, Coefficient]:
        """The states after a `change` at once, whose paths ended, who is still to be paid for that, and payments."""
        model, payoffs = self.model, self.model.payoffs
        y, lower = self.bands.held(x + change), model.lower
        costs: Coefficient = 0.0
        if self.drop_penalty:
            floor = payoffs.soft_floor
            costs = self.drop_penalty * ((x >= floor) & (y < floor - ROUNDING * (np.abs(x) + model.scale)))
        if self.bands:  # They may make good a fall below the ruin floor, but no other exit.
            out = (y > model.upper) | (y < (-math.inf if lower == payoffs.floor else lower))
            settled, payments = self.bands.settle(np.where(out, np.nan, y), t)
            y, costs = np.where(out, y, settled), costs + payments * np.exp(-payoffs.discount * t)
        fell, paid = y < lower, np.zeros(x.shape, bool)
        if (i := np.flatnonzero(fell)).size:
            slack = ROUNDING * (np.abs(model.own_state(t[i], x[i])) + abs(lower) + model.scale)
            fell[i], paid[i] = y[i] < lower - slack, pays_on_exit(model, lower - y[i], slack)
            y[i] = np.where(fell[i], y[i], lower)
        if math.isfinite(model.upper):
            fell, paid = fell | (y > model.upper), paid | (y > model.upper)
        if self.pays_ends:
            costs = costs + np.zeros(x.size)
            costs[paid] += self.exit_value(t[paid], y[paid])
            fell |= np.isnan(y)
        return np.where(fell, x, y), fell, paid, costs
