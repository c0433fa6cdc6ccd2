"""Tuning on fixed noise, in stages.

Each stage has fresh noise, more paths and shorter steps than the last. What it gains on the last one's best is chance,
the steps' bias and unfinished descent together, and so it estimates what could still be gained.
"""

import math
from dataclasses import dataclass

import numpy as np

from finetti import progress
from finetti.arrays import Array, floats
from finetti.errors import UnsolvableError
from finetti.solvers.gradient.minimise import Box
from finetti.solvers.gradient.paths_family import Family
from finetti.solvers.gradient.paths_search import RUNAWAY, descend, search
from finetti.solvers.gradient.paths_step import Noise, Overflow
from finetti.solvers.gradient.paths_value import TUNING, affordable, first_clock, fitted_clock, size_of
from finetti.solvers.gradient.paths_walk import BATCH, Broken, Clock, Walker

_STAGES = 5
_MOST_WITHOUT_GRADIENTS = 20
_STORED = 3e7
"""The most random numbers that are kept. Any further ones are drawn again from their seeds."""


@dataclass(frozen=True)
class Tuned:
    point: Array
    gain_left: float
    by_gradients: bool
    remarks: tuple[str, ...]


class _Sample:
    """The cost on fixed noise, against the numbers that one stage tunes."""

    def __init__(self, walker: Walker, family: Family, stage: int, clock: Clock, batches: int) -> None:
        self._walker, self._stage, self._clock, self._batches = walker, stage, clock, batches
        self._sign, self._family = -1 if walker.model.maximize else 1, family
        self.tuned, self._matrix = family.basis(stage)
        self.box = Box(*(each[self.tuned] for each in (family.box.lower, family.box.upper, family.box.scale)))
        numbers = BATCH * clock.steps * (walker.model.noises + 2 * len(walker.model.jumps))
        self._kept: list[list[Noise]] = []
        self._kept = [self._noise(batch) for batch in range(min(batches, max(int(_STORED / numbers), 1)))]
        self.broken: Broken | None = None

    def _noise(self, batch: int) -> list[Noise]:
        if batch < len(self._kept):
            return self._kept[batch]
        return list(self._walker.noise(np.random.default_rng([self._stage, TUNING, batch]), self._clock))

    def full(self, point: Array) -> Array:
        return self._family.box.clip(self._matrix @ point)

    def cost(self, point: Array) -> float:
        walker, full = self._walker, self.full(point)
        try:
            walks = (
                walker.walk(full, walker.model.start, self._clock, iter(self._noise(b))) for b in range(self._batches)
            )
            return self._sign * float(np.mean([walk.values.mean() for walk in walks]))
        except Broken as broken:
            self.broken = self.broken or broken
            return math.inf

    def differentiated(self, point: Array) -> tuple[float, Array]:
        """The gradient is zero where there is none."""
        try:
            found = [self._walker.gradient(self.full(point), self._clock, self._noise(b)) for b in range(self._batches)]
        except Broken:
            return math.inf, 0 * point
        value, gradient = (self._sign * np.mean(part, axis=0) for part in zip(*found, strict=True))
        return float(value), gradient @ self._matrix if np.isfinite(gradient).all() else 0 * point


def tune(walker: Walker, family: Family, tolerance: float) -> Tuned:
    model = walker.model
    sample, clock, point = _first_sample(walker, family, tolerance)
    batches, by_gradients, remarks = 1, True, list[str]()
    for stage in range(_STAGES):
        progress.report("Tuning the policy", stage / _STAGES)
        before = sample.cost(point)
        size = size_of(model, -before if model.maximize else before)
        if by_gradients:
            point = descend(sample.differentiated, sample.box, point, tolerance * size / (abs(before) or 1.0))
            by_gradients = stage > 1 or _gradients_suffice(
                sample, point, tolerance * min(size, abs(sample.cost(point)))
            )
        if not by_gradients:
            if len(point) > _MOST_WITHOUT_GRADIENTS:
                raise UnsolvableError(
                    "the payoff of a path jumps as the parameters change, which gradients miss; smooth the rule and "
                    f"the payoffs, or tune at most {_MOST_WITHOUT_GRADIENTS} numbers, which needs no gradients"
                )
            point = search(sample.cost, sample.box, point, tolerance)
        after, best = sample.cost(point), sample.full(point)
        gain = before - after
        if (np.abs(best) > RUNAWAY * family.box.scale).any() or abs(after) > 1e100:
            raise UnsolvableError(
                "there are no best parameters, as larger ones are always better; give a min and a max"
            )
        if stage and gain <= tolerance / 5 * size_of(model, -after if model.maximize else after):
            break
        if stage:
            clock, batches = clock.finer(), 2 * batches
            is_too_many = not by_gradients and len(family.basis(stage + 1)[0]) > _MOST_WITHOUT_GRADIENTS
            if 30 * clock.steps * batches > affordable(model) or is_too_many or stage + 1 == _STAGES:
                break
        else:
            fitted = fitted_clock(walker, best, model.start, tolerance)
            steps = max(2 * clock.steps * fitted.end / clock.end, fitted.steps)
            clock = fitted.finer(2 if fitted.steps < min(steps, 512) else 1)
            batches = int(np.clip(affordable(model) / (200 * clock.steps), 1, 2 if by_gradients else 8))
        sample = _Sample(walker, family, stage + 1, clock, batches)
        if math.isinf(sample.cost(point := best[sample.tuned])):
            raise _failure(sample)
    if all(sample.cost(sample.box.clip(point + side * sample.box.sizes(point) / 10)) == after for side in (-1, 1)):
        remarks.append("The value does not change with the parameters near these; try another guess.")
    return Tuned(best, gain, by_gradients, tuple(remarks))


def _first_sample(walker: Walker, family: Family, tolerance: float) -> tuple[_Sample, Clock, Array]:
    """With the best point to start from."""
    clock = first_clock(walker, family.guess, walker.model.start, tolerance)
    for _ in range(3):
        sample = _Sample(walker, family, 0, clock, 1)
        starts = family.starts()[:, sample.tuned]
        if np.isfinite(costs := floats([sample.cost(start) for start in starts])).any():
            return sample, clock, starts[costs.argmin()]
        if not isinstance(failure := _failure(sample), UnsolvableError):
            break
        clock = clock.finer(4)
    raise failure


def _failure(sample: _Sample) -> Exception:
    assert sample.broken is not None
    if isinstance(cause := sample.broken.cause(), Overflow):
        return UnsolvableError("the simulated paths or payoffs overflow; give a guess that steadies the state")
    return cause


def _gradients_suffice(sample: _Sample, point: Array, aim: float) -> bool:
    """Whether the gradient adds up to the cost's change along a line, within what matters.

    It does not if a path's payoff jumps: at a stop, a threshold, a jump out of the domain or one that comes or not.
    """
    box, rng = sample.box, np.random.default_rng(0)

    def adds_up(move: Array, shrink: float = 1) -> bool:
        low, high = box.clip(point - move / shrink), box.clip(point + move / shrink)
        costs, gradients = zip(*map(sample.differentiated, (low, (low + high) / 2, high)), strict=True)
        if not np.isfinite(costs).all():
            return shrink == 1 and adds_up(move, 4)
        missed = shrink * (costs[2] - costs[0] - floats([1, 4, 1]) @ floats(gradients) @ (high - low) / 6)
        bend = shrink**2 * max(costs[0] - 2 * costs[1] + costs[2], 0.0)
        # A slope that is missed leaves the gain of a parabola, along each of the numbers.
        if abs(missed) <= 1e-3 * aim or len(point) * missed**2 / 8 <= bend * aim / 20:
            return True
        # The error of Simpson's rule is small beside the bend, and vanishes along a shorter line.
        return shrink == 1 and abs(missed) < bend / 2 and adds_up(move, 4)

    shape = (min(len(point), 2), len(point))
    moves = box.sizes(point) * rng.choice([-1, 1], shape) * rng.uniform(0.1, 0.2, shape) / math.sqrt(len(point))
    return all(map(adds_up, moves))
