"""A random problem, its known answer, and how a solver's answer is judged."""

import math
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import finetti as fi

ROUNDING = 1e-13
"""The relative rounding of the formulas here, which is not held against a solver."""


class Draw:
    """One problem's random numbers. An ordinary sum is `money`, and an ordinary rate is `pace`."""

    def __init__(self, seed: int, family: str, number: int) -> None:
        self.rng = np.random.default_rng([seed, zlib.crc32(family.encode()), number])
        self.money, self.pace = self.size(1e-3, 1e7), self.size(1e-3, 1e3)

    def size(self, low: float, high: float) -> float:
        return math.exp(self.rng.uniform(math.log(low), math.log(high)))

    def between(self, low: float, high: float) -> float:
        return self.rng.uniform(low, high)

    def choice(self, *options: Any) -> Any:
        return options[self.rng.integers(len(options))]

    def states(self, low: float, high: float) -> np.ndarray:
        return self.rng.uniform(low, high, self.choice(1, 2, 3))

    def tolerance(self, tightest: float, loosest: float = 1e-2) -> float | None:
        """The default one time in four."""
        return self.choice(None, *3 * [self.size(tightest, loosest)])


@dataclass(frozen=True)
class Answer:
    values: Sequence[float]
    errors: Sequence[float]
    met: bool | None
    method: str


@dataclass(frozen=True)
class Trial:
    ask: Callable[[], Answer]
    truth: ArrayLike
    doubt: ArrayLike = 0.0
    """The known answer's own error, beyond its rounding."""

    def ratio(self, answer: Answer) -> float:
        gap = np.abs(np.subtract(answer.values, self.truth)) - self.doubt - ROUNDING * np.abs(self.truth)
        worst = float(np.max(np.maximum(gap, 0) / np.maximum(answer.errors, 1e-300)))
        return math.inf if math.isnan(worst) else worst

    def describe(self, answer: Answer) -> str:
        states = zip(answer.values, answer.errors, np.broadcast_to(self.truth, len(answer.values)), strict=True)
        return f"{answer.method}: " + "; ".join(f"{v:.13g} ± {e:.2g} for {true:.13g}" for v, e, true in states)


def _solved(problem: fi.Problem, **options: Any) -> Answer:
    best = fi.solve(problem, **options)
    values, errors = [each.value for each in best.points], [each.error for each in best.points]
    return Answer(values, errors, best.tolerance_met, f"{best.method} to {best.tolerance:.2g}")


def _simulated(problem: fi.Problem, paths: int, seed: int) -> Answer:
    run = fi.simulate(problem, paths=paths, seed=seed)
    return Answer([run.value], [run.error], None, f"{paths} paths")


@dataclass(frozen=True)
class Known:
    """A problem, and its value at the states in `at`. The first of those is the start."""

    problem: fi.Problem
    at: ArrayLike
    truth: ArrayLike
    doubt: ArrayLike = 0.0


Pose = Callable[[Draw], Known]


def by_closed_form(problem: fi.Problem, at: ArrayLike) -> Known:
    """A closed form's answer, to hold another solver to."""
    exact = _solved(problem, at=at, solver="closed-form", tolerance=1e-10)
    return Known(problem, at, exact.values, exact.errors)


@dataclass(frozen=True)
class Family:
    pose: Callable[[Draw], Trial]
    weight: float
    """About how many of a thousand problems it gets. The slow ones get few."""


FAMILIES: dict[str, Family] = {}


def solving(name: str, weight: float, pose: Pose, solver: str | None, tightest: float, **options: Any) -> None:
    """Add a family that is solved to tolerances from 1e-2 down to the `tightest`."""

    def trial(draw: Draw) -> Trial:
        known, tolerance = pose(draw), draw.tolerance(tightest)
        ask = partial(_solved, known.problem, at=known.at, solver=solver, tolerance=tolerance, **options)
        return Trial(ask, known.truth, known.doubt)

    FAMILIES[name] = Family(trial, weight)


def simulating(name: str, weight: float, pose: Pose, most_paths: int) -> None:
    """Add a family whose best policy is simulated from the start."""

    def trial(draw: Draw) -> Trial:
        known, paths = pose(draw), round(draw.size(most_paths / 10, most_paths))
        ask = partial(_simulated, known.problem, paths, int(draw.rng.integers(2**31)))
        return Trial(ask, np.ravel(known.truth)[0], np.ravel(known.doubt)[0])

    FAMILIES[name] = Family(trial, weight)
