"""Following a block of paths until each has ended or is cut off."""

import math
from dataclasses import dataclass

import numpy as np

from finetti.arrays import Array
from finetti.errors import UnsolvableError
from finetti.processes.base import Coefficient
from finetti.solvers.simulation.bands import Bands
from finetti.solvers.simulation.coefficients import JUMP, Coefficients
from finetti.solvers.simulation.ends import ROUNDING, reflecting_ends
from finetti.solvers.simulation.leaps import OVERLOOKED, Leaper
from finetti.solvers.simulation.step_size import StepSizes
from finetti.solvers.simulation.stepping import Stepper
from finetti.solvers.simulation.transfers import TransferStepper

PASS_OVERHEAD = 1000
"""What one pass of the loop costs, in steps of one path."""
_CHEAPNESS = 5
"""How many claims under constant coefficients cost as much as one general step."""


@dataclass(frozen=True)
class Limits:
    """Where paths are cut off."""

    time: float
    level: float
    steps: float
    """The mean number of steps that a path may take."""


@dataclass
class Outcome:
    """What became of each path. A second row, if there is one, holds twins that took half steps."""

    payoff: Array
    state: Array
    """Where the path was cut off; NaN if nothing more can be paid on it."""
    quarters: Array
    """The absolute payoff of all paths together, in each quarter of the time limit."""
    exhausted: bool = False
    """Whether the steps ran out."""
    overlooked: float = 0.0
    """The most chance of ruin, summed over the paths, in stretches that were passed over."""


class Walker:
    """Takes paths from event to event: a jump, the end of a step, or the time limit."""

    def __init__(self, coefficients: Coefficients, horizon: float) -> None:
        self.coefficients, self.model = coefficients, coefficients.model
        bands = Bands(self.model)
        self.stepper = (TransferStepper if bands else Stepper)(coefficients, bands)
        self.sizes = StepSizes(coefficients, self.stepper, horizon)
        self.waiting, payoffs = self.model.uncontrolled.waiting, self.model.payoffs
        steady = self.sizes.exact and coefficients.constants.keys() >= set(JUMP) and not (bands or coefficients.marks)
        self.leaps = (
            steady
            and payoffs.is_exit_probability
            and math.isfinite(self.model.lower)
            and self.model.lower not in reflecting_ends(self.model)
        )
        """Whether many claims can be taken at a time."""
        may_sink = coefficients.constants.get("drift", -1.0) < 0 and not bands.lifts(payoffs.soft_floor)
        self._sinks = bool(self.stepper.drop_penalty) and may_sink

    def first_waits(self, rng: np.random.Generator, count: int) -> Array:
        return np.zeros(count) if self.waiting is None else self.waiting.sample(rng, count)

    def walk(self, rng: np.random.Generator, count: int, limits: Limits, twins: bool = False) -> Outcome:
        shape = (1 + twins, count)
        outcome = Outcome(np.zeros(shape), np.full(shape, np.nan), np.zeros(4))
        if self.leaps:
            self._leap(rng, limits, outcome)
        else:
            with np.errstate(over="ignore", invalid="ignore"):  # What overflows is refused by name.
                self._march(rng, limits, outcome)
        return outcome

    def _march(self, rng: np.random.Generator, limits: Limits, outcome: Outcome) -> None:
        payoffs, shape = self.model.payoffs, outcome.payoff.shape
        path, t = np.arange(shape[1]), np.zeros(shape[1])
        start, opening = self.stepper.bands.settle(np.array([float(self.model.start)]))
        x, gain, live = np.full(shape, start[0]), np.full(shape, opening[0]), np.ones(shape, bool)
        clock, pays = (
            self.first_waits(rng, shape[1]),
            self.stepper.accrues or self.stepper.pays_ends or bool(self.stepper.bands),
        )
        budget, passes = limits.steps * shape[1], 0
        while path.size:
            budget, passes = budget - path.size - PASS_OVERHEAD, passes + 1
            outcome.exhausted = budget < 0
            began, before = t, gain[0].copy()
            t, left, paid, fresh = self.advance(rng, t, x, gain, live, clock, limits.time)
            if pays and payoffs.discount:
                quarter = np.minimum(4 / (limits.time or 1.0) * began, 3).astype(int)
                outcome.quarters += np.bincount(quarter, np.abs(gain[0] - before) * live[0], 4)
            # A solver's values hold only where the wait for a claim starts afresh.
            fresh |= outcome.exhausted and (math.isfinite(limits.time) or budget < -limits.steps * shape[1])
            cut = (((x >= limits.level) | outcome.exhausted) & fresh) | (t >= limits.time)
            if not math.isfinite(x.sum()):
                raise UnsolvableError("the simulated state grew without bound; check the drift, or bound the actions")
            done = left | cut
            if (
                math.isinf(limits.time)
                and passes % 16 == 1
                and not (self.coefficients.timed or self.stepper.bands.timed)
            ):
                done |= np.stack([self._at_rest(t, row) for row in x])
            row, i = np.divmod(np.flatnonzero(done & live), path.size)
            if not i.size:
                continue
            exits = left[row, i]
            outcome.payoff[row, path[i]] = gain[row, i] + paid[row, i] * payoffs.on_exit * np.exp(
                -payoffs.discount * t[i]
            )
            outcome.state[row, path[i]] = np.where(cut[row, i] & ~exits, x[row, i], np.nan)
            live[row, i] = False
            going = live.any(axis=0)
            if 16 * np.count_nonzero(going) <= 15 * going.size:  # Dropping a few costs more than carrying them.
                path, t, clock = path[going], t[going], clock[going]
                x, gain, live = (array.compress(going, axis=1) for array in (x, gain, live))

    def advance(
        self,
        rng: np.random.Generator,
        t: Array,
        x: Array,
        gain: Array,
        live: Array,
        clock: Array,
        until: Coefficient,
    ) -> tuple[Array, Array, Array, Array]:
        """Move `x`, `gain` and the `clock`, which is the time to the next renewal, on to the next event.

        Returns its time, which paths left the domain, which of those are paid, and which start a wait afresh.
        """
        stepper, claims, twins = self.stepper, self.model.claims, len(x) == 2
        marks = self.coefficients.marks
        if twins:  # One that has ended shadows the other, so as not to hold back its steps.
            x[:] = np.where(live, x, x[::-1])
        step, rate = self.sizes.at(t, x)
        rest = until - t
        dt = np.minimum(step, rest)
        if self.waiting is not None:
            due, dt = clock <= dt + ROUNDING * t, np.minimum(clock, dt)
            clock -= dt
            clock[due] = self.waiting.sample(rng, int(np.count_nonzero(due)))
        elif claims is not None or marks is not None:
            with np.errstate(divide="ignore"):
                wait = rng.standard_exponential(t.size) / rate
            due, dt = wait < dt, np.minimum(wait, dt)
        if not live.all():
            dt[~live.any(axis=0)] = 0.0
        noise, left = stepper.noise(rng, dt, len(x)), np.zeros(x.shape, bool)
        above = x >= self.model.payoffs.soft_floor if self._sinks else None
        x[0], left[0], paid = stepper.step(t, x[0], dt, noise)
        gain[0] += paid
        for half in range(2 * twins):
            x[1], crossed, paid = stepper.step(t + half * dt / 2, x[1], dt / 2, noise.part(half))
            gain[1] += paid * ~left[1]
            left[1] |= crossed
        if above is not None:  # The drift alone may take the state below the soft floor.
            gain += stepper.drop_penalty * (above & (x < self.model.payoffs.soft_floor))
        t = np.where(dt >= rest, until, t + dt)
        owed = left & (self.model.payoffs.deficit is None)
        if claims is not None or marks is not None:
            i, count = slice(None) if due.all() else np.flatnonzero(due), int(np.count_nonzero(due))
            sizes, drawn = (None if law is None else law.sample(rng, count) for law in (claims, marks))
            thinned = isinstance(rate, np.ndarray) or (claims is not None and marks is not None)
            chance = rng.random(count) if thinned else None
            for states, gains, gone, pays in zip(x, gain, left, owed, strict=True):
                now, met = t[i], states[i]
                draw = None if chance is None else stepper.thin(now, met, np.broadcast_to(rate, t.shape)[i], chance)
                states[i], fell, deep, costs = stepper.jump(now, met, stepper.change(now, met, sizes, drawn, draw))
                if isinstance(costs, np.ndarray):
                    gains[i] += costs * ~gone[i]
                if (ended := np.flatnonzero(fell | deep)).size:
                    j = ended if isinstance(i, slice) else i[ended]
                    pays[j] |= deep[ended] & ~gone[j]
                    gone[j] |= fell[ended]
        return t, left, owed & (not stepper.pays_ends), np.ones(t.size, bool) if self.waiting is None else due

    def _at_rest(self, t: Array, x: Array) -> Array:
        """Where nothing more can happen or be paid."""
        drift, running = self.coefficients.read(t, x, "drift", "running")
        return (drift == 0) & (running == 0) & self.coefficients.riskless(t, x)

    def _leap(self, rng: np.random.Generator, limits: Limits, outcome: Outcome) -> None:
        model, leaper = self.model, Leaper(self.model, self.coefficients.constants)
        path = np.arange(outcome.payoff.size)
        x, left = np.full(path.size, model.start - model.lower), np.full(path.size, limits.time)
        budget = _CHEAPNESS * limits.steps * path.size
        while path.size:
            rows = leaper.rows(path.size, float(left.mean()))
            budget -= rows * path.size + _CHEAPNESS * PASS_OVERHEAD
            outcome.exhausted = budget < 0
            outcome.overlooked += OVERLOOKED * rows * path.size * leaper.claim_free / (1 - leaper.claim_free)
            x, left, ruined, paid = leaper.leap(rng, x, left, rows)
            over = ruined | (left < 0)
            cut = ~over & ((x >= limits.level - model.lower) | outcome.exhausted)
            outcome.payoff[0, path[paid]] = model.payoffs.on_exit
            outcome.state[0, path[cut]] = model.lower + x[cut]
            going = np.flatnonzero(~(over | cut))
            path, x, left = path[going], x[going], left[going]
