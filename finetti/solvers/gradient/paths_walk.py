"""A batch of paths, walked a few steps at a call: one compilation serves every step size, horizon and sample."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from finetti.arrays import Array, floats
from finetti.errors import FinettiError
from finetti.solvers.gradient.paths_step import Noise, Overflow, Path, Rules, Stepper
from finetti.vector_model import VectorModel

BATCH, _STRIDE = 1024, 8
LEAST_STEPS = 4 * _STRIDE
_GONE = 1e-12
"""A batch is over once no path has more weight than this."""


@dataclass(frozen=True)
class Clock:
    """Equal steps up to the horizon, or to the time at which an endless one is cut off."""

    end: float
    steps: int
    """A multiple of LEAST_STEPS."""

    @property
    def step(self) -> float:
        return self.end / self.steps

    def finer(self, factor: int = 2) -> "Clock":
        return Clock(self.end, factor * self.steps)

    def longer(self) -> "Clock":
        return Clock(2 * self.end, 2 * self.steps)


@dataclass(frozen=True)
class Outcome:
    """Each array has a row for each level of step size, the coarsest first."""

    values: Array
    """For each path."""
    earlier: Array
    """For a long-run average, the same over the second quarter of the time, and not over the second half."""
    gross: Array
    """The mean payments, without their signs, in the second quarter and in the second half."""
    survival: float


class Walker:
    """Call its methods under `jax.enable_x64(True)`."""

    def __init__(self, model: VectorModel, rules: Rules) -> None:
        import jax
        import jax.numpy as jnp

        self.model, self._rules = model, rules

        def stride(point: Any, paths: Path, t: Any, h: Any, noise: Noise, is_last: Any) -> Path:
            stepper = self.stepper(point)
            step = jax.vmap(stepper.step, (0, None, None, 0))
            times = t + h * jnp.arange(_STRIDE)
            paths = jax.lax.scan(lambda paths, at: (step(paths, at[0], h, at[1]), None), paths, (times, noise))[0]
            if math.isinf(model.horizon):
                return paths
            return jax.lax.cond(is_last, jax.vmap(stepper.finish), lambda paths: paths, paths)

        def pull(slopes: Path, point: Any, paths: Path, *rest: Any) -> Any:
            return jax.vjp(lambda point, paths: stride(point, paths, *rest), point, paths)[1](slopes)

        self._stride, self._pull = jax.jit(stride), jax.jit(pull)

    def stepper(self, point: Array) -> Stepper:
        return Stepper(self.model, self._rules(point))

    def noise(self, rng: np.random.Generator, clock: Clock) -> Iterator[Noise]:
        """For one stride after another."""
        jumps, shape = self.model.jumps, (_STRIDE, BATCH)
        for _ in range(clock.steps // _STRIDE):
            marks = floats([each.marks.sample(rng, _STRIDE * BATCH) for each in jumps])
            yield Noise(
                rng.normal(0, math.sqrt(clock.step), (*shape, self.model.noises)),
                rng.exponential(1 / clock.step, (*shape, len(jumps))),
                marks.T.reshape(*shape, len(jumps)),
            )

    def walk(self, point: Array, start: Array, clock: Clock, noise: Iterator[Noise], levels: int = 1) -> Outcome:
        """The same paths with the clock's steps, with halves of them, and so on. `noise` is for the finest level."""
        strides = clock.steps // _STRIDE
        paths, quarters = [_begin(start)] * levels, []
        for k in range(strides):
            if max(np.max(np.asarray(each.weight)) for each in paths) > _GONE:
                drawn = [next(noise) for _ in range(2 ** (levels - 1))]
                for level in reversed(range(levels)):
                    for j, part in enumerate(drawn):
                        paths[level] = self._advance(point, paths[level], clock.finer(2**level), k * 2**level + j, part)
                    drawn = [_merged(*pair) for pair in zip(drawn[::2], drawn[1::2], strict=False)]
            if (k + 1) % (strides // 4) == 0:
                quarters.append([(each.paid, each.gross) for each in paths])
        (first, half, _, whole), gross = np.moveaxis(floats(quarters), 2, 0)
        values = (whole - half) / (clock.end / 2) if self.model.average else whole
        gross = np.diff(gross[[0, 1, 3]].mean(-1), axis=0).T
        return Outcome(values, (half - first) / (clock.end / 4), gross, float(np.mean(np.asarray(paths[-1].weight))))

    def gradient(self, point: Array, clock: Clock, noise: list[Noise]) -> tuple[float, Array]:
        """The mean payoff from the start and its gradient. Only the paths between strides are stored."""
        stored = [_begin(self.model.start)]
        for k, part in enumerate(noise):
            stored.append(self._advance(point, stored[-1], clock, k, part))
            if np.max(np.asarray(stored[-1].weight)) <= _GONE:
                break
        first, unit = (len(noise) // 2, 2 / clock.end) if self.model.average else (0, 1.0)
        value = unit * np.mean(np.asarray(stored[-1].paid) - np.asarray(stored[min(first, len(stored) - 1)].paid))
        slopes, gradient = Path(*map(np.zeros_like, stored[0])), np.zeros_like(point)
        for k in reversed(range(len(stored) - 1)):
            slopes = slopes._replace(paid=np.full(BATCH, (k >= first) * unit / BATCH))
            more, slopes = self._pull(slopes, point, stored[k], *_timing(clock, k, noise[k]))
            gradient = gradient + np.asarray(more)
        return float(value), gradient

    def _advance(self, point: Array, paths: Path, clock: Clock, k: int, noise: Noise) -> Path:
        moved: Path = self._stride(point, paths, *_timing(clock, k, noise))
        if not (fine := _is_fine(moved)).all():
            raise Broken(self.stepper(point), paths, int(fine.argmin()), *_timing(clock, k, noise))
        return moved


class Broken(Exception):
    """A stride gave no number. Finding out why is slow, and a search that merely tried a bad policy need not ask."""

    def cause(self) -> FinettiError:
        import jax.numpy as jnp

        stepper, paths, i, t, h, noise, is_last = self.args
        path = Path(*(jnp.asarray(part)[i] for part in paths))
        for k in range(_STRIDE):
            part = Noise(*(each[k, i] for each in noise))
            if not _is_fine(moved := stepper.step(path, t + k * h, h, part)):
                return stepper.fault(path, t + k * h, part)
            path = moved
        return stepper.fault(path, t + _STRIDE * h, None) if is_last else Overflow()


def _begin(start: Array) -> Path:
    return Path(
        np.tile(start, (BATCH, 1)), np.zeros((BATCH, len(start))), np.ones(BATCH), np.zeros(BATCH), np.zeros(BATCH)
    )


def _timing(clock: Clock, k: int, noise: Noise) -> tuple[float, float, Noise, bool]:
    return k * _STRIDE * clock.step, clock.step, noise, (k + 1) * _STRIDE == clock.steps


def _is_fine(paths: Path) -> Any:
    """Numbers whose squares are in range."""
    return (np.abs(np.asarray(paths.x)) < 1e100).all(-1) & (np.asarray(paths.gross) < 1e140)


def _merged(first: Noise, second: Noise) -> Noise:
    """The noise of steps twice as long. Of two jumps in one of them, the likelier stays."""
    increments, thresholds, marks = (np.concatenate(pair) for pair in zip(first, second, strict=True))
    is_first = thresholds[::2] < thresholds[1::2]
    return Noise(
        increments[::2] + increments[1::2],
        np.minimum(thresholds[::2], thresholds[1::2]),
        np.where(is_first, marks[::2], marks[1::2]),
    )
