"""The cost per unit of time, from time averages along independent chains that have forgotten their start."""

import math
from dataclasses import replace

import numpy as np

from finetti import progress
from finetti.arrays import Array
from finetti.errors import UnsolvableError
from finetti.model import Model
from finetti.results import Simulation
from finetti.solvers.simulation.coefficients import Coefficients
from finetti.solvers.simulation.paths import Walker
from finetti.solvers.simulation.sampling import Stream, blocks
from finetti.solvers.simulation.table import TABLE_ERROR

_STEPS_A_PATH = 200
"""The effort that one of `paths` stands for."""
_FEWEST_CHAINS, _MOST_CHAINS = 512, 2048
_MOST_PASSES = 60_000
"""The steps of one chain after which a state that has not settled is given up."""
_STEPS_A_LOOK, _PASSES_A_TALLY = 8, 64


class Chains:
    """Paths that go on for ever. Each is looked at on a grid of times with a random offset, which leaves no bias."""

    def __init__(self, walker: Walker, rng: np.random.Generator, x: Array, clock: Array) -> None:
        self.walker, self.rng, self.x, self.clock = walker, rng, x, clock
        self.passes, self.steps = 0, 0

    def run(self, duration: float, looks: int) -> Array:
        """The mean cost, offset from the start, its square, and time below the floor: each by twin and by chain."""
        walker, x = self.walker, self.x
        t, gain, live, sums = np.zeros(x.shape[1]), np.zeros(x.shape), np.ones(x.shape, bool), np.zeros((4, *x.shape))
        interval = duration / looks
        look = interval * self.rng.random(t.size)
        seen: list[tuple[Array, Array]] = []
        while going := np.count_nonzero(t < duration):
            self.passes, self.steps = self.passes + 1, self.steps + int(going)
            t, left, _, _ = walker.advance(self.rng, t, x, gain, live, self.clock, np.minimum(look, duration))
            if left.any() or not math.isfinite(x.sum()):
                raise UnsolvableError("the simulated state left its domain, so it has no long run; keep it inside")
            i = np.flatnonzero(t >= look)
            look[i] += interval
            seen.append((i, x[:, i]))
            if len(seen) == _PASSES_A_TALLY:
                self._tally(seen, sums)
        self._tally(seen, sums)
        sums /= looks
        sums[0] += gain / duration
        return sums

    def _tally(self, seen: list[tuple[Array, Array]], sums: Array) -> None:
        """Empty the states that were seen, each with its chain, into the sums."""
        if not seen:
            return
        walker, model = self.walker, self.walker.model
        chain, states = (np.hstack(parts) for parts in zip(*seen, strict=True))
        for row, x in enumerate(states):
            sampled = model.has_running and not walker.stepper.accrues
            cost = walker.coefficients.read(0 * x, x, "running")[0] + 0 * x if sampled else 0 * x
            offset = x - model.start
            for total, values in zip(sums, (cost, offset, offset**2, x < model.payoffs.soft_floor), strict=True):
                total[row] += np.bincount(chain, values, total.shape[1])
        seen.clear()


def simulate_long_run(model: Model, paths: int, seed: int) -> Simulation:
    """Chains run in ever longer epochs. The last four, which are three quarters of the time, make the estimate."""
    lowest, highest = _first_states(model)
    model = replace(model, start=lowest)
    coefficients = Coefficients(model, math.inf)
    coefficients.check_start()
    walker = Walker(coefficients, math.inf)
    _check(walker)
    rng, count = next(blocks(seed, Stream.MAIN, min(max(paths // 48, _FEWEST_CHAINS), _MOST_CHAINS)))
    starts, _ = walker.stepper.bands.settle(rng.uniform(lowest, highest, count))
    chains = Chains(walker, rng, starts[None], walker.first_waits(rng, count))
    effort, duration, looks = _STEPS_A_PATH * paths, 8 * _first_step(walker), 2
    epochs: list[tuple[float, Array]] = []
    with np.errstate(over="ignore", invalid="ignore"):
        while True:
            before = chains.steps
            epochs = [*epochs[-3:], (duration, chains.run(duration, looks)[:, 0])]
            looks = math.ceil(math.sqrt(2) * max((chains.steps - before) / count - looks, 1) / _STEPS_A_LOOK)
            duration *= math.sqrt(2)
            progress.report("Simulating", 0.9 * min(chains.steps / effort, 1))
            ripe = chains.steps >= 0.85 * effort and chains.passes > 500
            if (ripe or duration > 1e9 * _first_step(walker)) and _has_settled(model, epochs):
                break
            if (ripe and chains.passes > _MOST_PASSES) or not math.isfinite(duration):
                raise UnsolvableError(
                    "the simulated state does not settle into a stationary law, or does so too slowly; "
                    "raise the loading, move more out, or use more paths"
                )
        cost, offset, square, below = _average(epochs)
        value, spread = _mean_and_error(cost)
        # What is left of the start shows as a change from the earlier epochs to the later ones, beyond chance.
        change, chance = _mean_and_error(_average(epochs[:2])[0] - _average(epochs[2:])[0])
        bias = max(abs(change) - chance, 0.0) + TABLE_ERROR * abs(value)
        if not walker.sizes.exact:
            bias += _stepping_bias(chains, seed, duration / 4, math.ceil(looks / 4))
    if not math.isfinite(value + spread + bias):
        raise UnsolvableError("the simulated payoffs overflow; check that they are finite and the actions bounded")
    progress.report("Simulating", 1.0)
    statistics = {
        "mean": model.start + float(offset.mean()),
        "variance": max(float(square.mean() - offset.mean() ** 2), 0.0),
        "probability_below_floor": float(below.mean()),
    }
    return Simulation(value, spread, bias, paths, seed, model.payoffs.label, statistics)


def _first_states(model: Model) -> tuple[float, float]:
    """The range over which chains start: a trigger's whole cycle, or they would rise and fall in step for long."""
    names = [name for name, terms in model.interventions.items() if terms.direction < 0]
    cycles = [(band.low, band.target) for name in names for band in model.bands(name)]
    refills = [(band.high, band.target) for name in model.interventions.keys() - names for band in model.bands(name)]
    level, target = min(cycles or refills, default=(model.start, model.start))
    return min(target, level), max(target, level)


def _first_step(walker: Walker) -> float:
    model = walker.model
    found = walker.coefficients.evaluate(0.0, model.start + model.scale * np.array([-1.0, 0.0, 1.0]))
    pace = found["event_rate"] + np.abs(found["drift"]) / model.scale + (found["volatility"] / model.scale) ** 2
    return 1 / (float(np.nanmax(pace)) or 1.0)


def _check(walker: Walker) -> None:
    model, floor = walker.model, walker.model.payoffs.soft_floor
    if walker.coefficients.timed or walker.stepper.bands.timed:
        raise UnsolvableError("a long run cannot be simulated when the motion varies with time; give a horizon")
    if not math.isfinite(floor):
        return
    found = walker.coefficients.evaluate(0.0, np.array([floor - 1e-9 * (model.scale + abs(floor)), floor]))
    noisy, (under, on) = found["volatility"][1] > 0, found["drift"]
    if noisy and model.payoffs.drop_penalty and not walker.stepper.bands.lifts(floor):
        raise UnsolvableError("under Brownian noise the drops below the floor are countless; set drop_penalty to 0")
    if not noisy and on < 0 < under:
        raise UnsolvableError(
            "the surplus cannot be simulated while it is pressed on to the floor from both sides; "
            "move money out no faster than premiums come in, or raise the level"
        )


def _average(epochs: list[tuple[float, Array]]) -> Array:
    return np.average([means for _, means in epochs], axis=0, weights=[duration for duration, _ in epochs])


def _mean_and_error(values: Array) -> tuple[float, float]:
    return float(values.mean()), float(values.std(ddof=1)) / math.sqrt(values.size)


def _has_settled(model: Model, epochs: list[tuple[float, Array]]) -> bool:
    """Whether the state has stopped drifting, and a chain's early states say next to nothing about its late ones."""
    (_, early, *_), (_, late, square, _) = _average(epochs[:2]), _average(epochs[2:])
    deviation = math.sqrt(max(square.mean() - late.mean() ** 2, 0.0)) + 1e-6 * model.scale
    change, chance = _mean_and_error(late - early)
    memory = np.mean((early - early.mean()) * (late - late.mean()))
    allowed = (0.1 + 2 / math.sqrt(late.size)) * early.std() * late.std() + (0.02 * deviation) ** 2
    return bool(abs(change) <= 3 * chance + 0.01 * deviation and memory <= allowed)


def _stepping_bias(settled: Chains, seed: int, duration: float, looks: int) -> float:
    """Measured on pairs that go on from the settled states, one of each by half steps."""
    rng, count = next(blocks(seed, Stream.TWINS, settled.clock.size // 2))
    twins = Chains(settled.walker, rng, np.tile(settled.x[:, :count], (2, 1)), settled.clock[:count].copy())
    whole, halved = twins.run(duration, looks)[0]
    gap, chance = _mean_and_error(whole - halved)
    return 3 * abs(gap) + 2 * chance
