"""Paths under regimes: each regime's own walker takes them from event to event, and a switch is one more event."""

import math
from dataclasses import replace

import numpy as np

from finetti import progress
from finetti.arrays import Array, floats
from finetti.errors import UnsolvableError
from finetti.model import Model
from finetti.results import Point, Solution
from finetti.solvers.regimes.chain import Chain, starting_in
from finetti.solvers.regimes.solver import solve_regimes
from finetti.solvers.simulation.cutoff import AtHorizon, AtSafeLevel, Cutoff, WhenDiscounted, coefficients_of
from finetti.solvers.simulation.paths import PASS_OVERHEAD, Limits, Outcome, Walker
from finetti.solvers.simulation.step_size import natural_horizon

_MOST_SWITCHES = 5000
"""On one path, before the time limit."""


class SwitchingWalker(Walker):
    """The wait for a switch has no memory, so it is drawn afresh at every step."""

    def __init__(self, model: Model, horizon: float) -> None:
        chain = Chain.of(model)
        self._walkers = [Walker(coefficients_of(each, horizon), horizon) for each in chain.models]
        self.model, self.coefficients, self.leaps = chain.models[0], self._walkers[0].coefficients, False
        # Those who ask whether anything is paid, or whether steps are exact, hear of the regime that matters.
        self.stepper = max((each.stepper for each in self._walkers), key=lambda one: bool(one.accrues or one.bands))
        self.sizes = min((each.sizes for each in self._walkers), key=lambda one: one.exact)
        self._paces, self._odds = chain.rates.sum(axis=1), np.cumsum(chain.rates, axis=1)
        self._stride = natural_horizon(self.model)
        switches = max(float(mix @ self._paces) for mix in chain.long_run_mixes()) * horizon
        if _MOST_SWITCHES < switches < math.inf:
            raise UnsolvableError(
                f"a path would switch regimes some {switches:.0e} times, too often to simulate; "
                "at that pace one regime with the averaged coefficients behaves the same"
            )

    def walk(self, rng: np.random.Generator, count: int, limits: Limits, twins: bool = False) -> Outcome:
        shape, payoffs = (1 + twins, count), self.model.payoffs
        outcome = Outcome(np.zeros(shape), np.full(shape, np.nan), np.zeros(4))
        start, opening = self._walkers[0].stepper.bands.settle(floats([self.model.start]))
        x, gain, live = np.full(shape, start[0]), np.full(shape, opening[0]), np.ones(shape, bool)
        path, t, regime, budget = np.arange(count), np.zeros(count), np.zeros(count, int), limits.steps * count
        while path.size:
            budget -= path.size + PASS_OVERHEAD
            outcome.exhausted = budget < 0
            quarter, before = np.minimum(4 / (limits.time or 1.0) * t, 3).astype(int), gain[0].copy()
            with np.errstate(over="ignore", invalid="ignore"):  # What overflows is refused by name.
                left, paid = self._step(rng, regime, t, x, gain, live, limits.time)
            if not math.isfinite(x.sum()):
                raise UnsolvableError("the simulated state grew without bound; check the drift, or bound the actions")
            outcome.quarters += np.bincount(quarter, np.abs(gain[0] - before) * live[0], 4)
            row, i = np.nonzero(live & (left | (x >= limits.level) | (t >= limits.time) | outcome.exhausted))
            on_exit = paid[row, i] * payoffs.on_exit * np.exp(-payoffs.discount * t[i])
            outcome.payoff[row, path[i]] = gain[row, i] + on_exit
            outcome.state[row, path[i]] = np.where(left[row, i], np.nan, x[row, i])
            live[row, i] = False
            going = live.any(axis=0)
            path, t, regime = path[going], t[going], regime[going]
            x, gain, live = (array.compress(going, axis=1) for array in (x, gain, live))
        return outcome

    def _step(
        self, rng: np.random.Generator, regime: Array, t: Array, x: Array, gain: Array, live: Array, end: float
    ) -> tuple[Array, Array]:
        """Move every path on to its next event. Returns which left the domain, and which of those are paid."""
        left, paid, switches = np.zeros(x.shape, bool), np.zeros(x.shape, bool), np.zeros(t.size, bool)
        for k, walker in enumerate(self._walkers):
            if not (i := np.flatnonzero(regime == k)).size:
                continue
            pace, own_x, own_gain = self._paces[k], x.take(i, axis=1), gain.take(i, axis=1)
            due = t[i] + (rng.standard_exponential(i.size) / pace if pace else t[i] + self._stride)
            moved = walker.advance(rng, t[i], own_x, own_gain, live[:, i], np.zeros(i.size), np.minimum(due, end))
            t[i], left[:, i], paid[:, i], x[:, i], gain[:, i] = *moved[:3], own_x, own_gain
            switches[i] = (t[i] >= due) & (pace > 0)
        i = np.flatnonzero(switches)
        chance = rng.random(i.size) * self._odds[regime[i], -1]
        regime[i] = np.sum(self._odds[regime[i]] <= chance[:, None], axis=1)
        for k, walker in enumerate(self._walkers):  # The new regime's policy may move money at once.
            if not walker.stepper.bands:
                continue
            for states, gains, gone in zip(x, gain, left, strict=True):
                j = i[(regime[i] == k) & ~gone[i]]
                states[j], payment = walker.stepper.bands.settle(states[j])
                gains[j] += payment * np.exp(-self.model.payoffs.discount * t[j])
        return left, paid


def regime_cutoff(model: Model, solved: Solution | None, paths: int, seed: int) -> Cutoff:
    payoffs = model.payoffs

    class Switching(AtHorizon):
        def __init__(self, plain: Model, horizon: float) -> None:
            super().__init__(plain, horizon)
            self.walker = SwitchingWalker(model, horizon)

    class Discounted(WhenDiscounted, Switching):
        """Its pilot runs switch too."""

    first = Chain.of(model).models[0]
    if math.isfinite(payoffs.horizon):
        return Switching(first, payoffs.horizon)
    if solved and payoffs.is_exit_probability:
        cutoff = AtSafeLevel(replace(solved, _model=first, _curve=_AnyRegime(model)), paths)
        cutoff.walker = SwitchingWalker(model, math.inf)
        return cutoff
    if payoffs.discount:
        return Discounted(first, paths, seed)
    raise UnsolvableError("payoffs that run for ever cannot be simulated without a discount; give one, or a horizon")


class _AnyRegime:
    """The chance of ruin, with an error that covers every regime in which a path may be stopped."""

    def __init__(self, model: Model) -> None:
        self._models = [starting_in(model, k) for k in Chain.of(model).numbers]

    def __call__(self, x: Array, tolerance: float) -> Point:
        with progress.watched_by(None):
            found = [solve_regimes(model, x, tolerance).at(x) for model in self._models]
        low = np.min([each.value - each.error for each in found], axis=0)
        high = np.max([each.value + each.error for each in found], axis=0)
        return Point(x, (high + low) / 2, (high - low) / 2, found[0].actions)
