"""The open policies as one vector of numbers, and the actions that it gives on a mesh."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from finetti.arrays import Array, floats
from finetti.control import Constant, Deterministic, Policy, Range
from finetti.control.parametric import Parametric
from finetti.errors import InputError, UnsolvableError
from finetti.model import Model
from finetti.solvers.final.schedule import ScheduleRule
from finetti.solvers.gradient.minimise import Box
from finetti.solvers.hjb.search import spread


def graded_times(horizon: float, count: int) -> Array:
    """Closest near the start, where the state's law is narrow, and near the horizon, where the value may be rough."""
    return horizon * np.sin(np.linspace(0, math.pi / 2, count + 1)) ** 2


def _parts(ranges: Range | tuple[Range, ...]) -> tuple[Range, ...]:
    return ranges if isinstance(ranges, tuple) else (ranges,)


def typical_size(part: Range) -> float:
    return (part.upper - part.lower if math.isfinite(part.upper - part.lower) else 0.0) or part.scale


@dataclass(frozen=True)
class Knots:
    """A schedule's actions at some times, or a constant's at one."""

    open: Policy
    ranges: Range | tuple[Range, ...]
    times: Array

    @property
    def box(self) -> Box:
        ends = [(part.lower, part.upper, typical_size(part)) for part in _parts(self.ranges)]
        return Box(*np.tile(floats(ends).T, len(self.times)))

    def first(self, level: float) -> Array:
        actions = [spread(part, floats(level)) for part in _parts(self.ranges)]
        return np.tile(floats(actions), len(self.times))

    def policy(self, point: Array) -> Policy:
        values = point.reshape(len(self.times), -1) if isinstance(self.ranges, tuple) else point
        if len(self.times) == 1:
            return Constant(value=values[0].tolist())
        return self.open.replace(rule=ScheduleRule(self.times, values))

    def _weights(self, t: Array) -> Array:
        hats = np.stack([np.interp(t, self.times, unit) for unit in np.eye(len(self.times))], -1)
        return np.kron(hats, np.eye(len(_parts(self.ranges)))).reshape(len(t), len(_parts(self.ranges)), -1)

    def table(self, point: Array, t: Array, x: Array) -> tuple[Array, Array]:
        """The actions (step × number × node), and their derivatives along a last axis."""
        weights = self._weights(t)[:, :, None]
        weights = np.broadcast_to(weights, (*weights.shape[:2], x.shape[1], len(point)))
        return weights @ point, weights

    def changes(self) -> tuple[Array, Array]:
        """A matrix and limits such that |matrix · point| ≤ limits."""
        count, rate = len(_parts(self.ranges)), getattr(self.open, "max_change", None)
        if rate is None:
            return np.zeros((0, count * len(self.times))), floats([])
        matrix = np.kron(np.diff(np.eye(len(self.times)), axis=0), np.eye(count))
        return matrix, np.repeat(rate * np.diff(self.times), count)

    def refined(self, point: Array, segments: int) -> tuple["Knots", Array]:
        if len(self.times) == 1:
            return self, point
        finer = replace(self, times=graded_times(self.times[-1], segments))
        return finer, (self._weights(finer.times) @ point).ravel()


class Formula:
    """The parameters of a user's rule."""

    def __init__(self, name: str, policy: Parametric, ranges: Range | tuple[Range, ...]) -> None:
        import jax

        self._name, self.open, self.box = name, policy.placed(ranges), Box(*policy.flat_bounds, policy.flat_scale)
        self._lower, self._upper = floats([(part.lower, part.upper) for part in _parts(ranges)]).T

        def twice(p: Any, t: Any, x: Any) -> tuple[Any, Any]:
            action = jax.numpy.asarray(policy.rule(t, x, policy.shaped(p)), dtype=float).ravel()
            return action, action

        at_nodes = jax.vmap(jax.jacrev(twice, has_aux=True), (None, None, 0), 1)
        self._differentiated: Callable[..., Any] = jax.jit(jax.vmap(at_nodes, (None, 0, 0)))

    def first(self, level: float) -> Array:
        return self.open.flat

    def policy(self, point: Array) -> Policy:
        return self.open.with_flat(point)

    def table(self, point: Array, t: Array, x: Array) -> tuple[Array, Array]:
        import jax

        with jax.enable_x64(True):
            slopes, actions = map(np.asarray, self._differentiated(point, t, x))
        if np.isnan(actions).any():
            raise InputError("gives NaN for some parameters; bound them with min and max", f"policy.{self._name}")
        clipped = np.clip(actions, self._lower[:, None], self._upper[:, None])
        return clipped, np.where((clipped == actions)[..., None] & np.isfinite(slopes), slopes, 0.0)

    def check_felt(self, point: Array, t: Array, x: Array) -> None:
        """A parameter that only places a jump of the rule has no derivative, and would stay at its guess unnoticed."""
        actions, slopes = self.table(point, t, x)
        for k in np.flatnonzero(~slopes.any(axis=(0, 1, 2))):
            move = 0.5 * self.box.sizes(point) * (np.arange(len(point)) == k)
            for other in (self.box.clip(point - move), self.box.clip(point + move)):
                if np.any(self.table(other, t, x)[0] != actions):
                    raise NoSlopeError(
                        f"parameter {k} of policy.{self._name} changes the rule, but has no derivative there; "
                        "smooth the rule's jump with jax.nn.sigmoid, or guess where the action is not clipped"
                    )

    def changes(self) -> tuple[Array, Array]:
        return np.zeros((0, len(self.box.lower))), floats([])

    def refined(self, point: Array, segments: int) -> tuple["Formula", Array]:
        return self, point


class NoSlopeError(UnsolvableError):
    """Gradients cannot tune this rule."""


@dataclass(frozen=True)
class Family:
    """One block of numbers for each open control, and a member: `point`."""

    blocks: dict[str, Knots | Formula]
    point: Array

    @classmethod
    def of(cls, model: Model) -> "Family":
        blocks: dict[str, Knots | Formula] = {}
        for name in model.open_controls:
            policy, ranges = model.policy[name], model.ranges[name]
            if isinstance(policy, Parametric):
                blocks[name] = Formula(name, policy, ranges)
            else:
                times = graded_times(model.payoffs.horizon, 1) if isinstance(policy, Deterministic) else floats([0.0])
                blocks[name] = Knots(policy, ranges, times)
        return cls(blocks, floats([])).at_level(0.4)

    def at_level(self, level: float) -> "Family":
        """With every schedule and constant at this level of its range."""
        return replace(self, point=np.concatenate([block.first(level) for block in self.blocks.values()]))

    def pieces(self, point: Array) -> list[tuple[Any, Array]]:
        ends = np.cumsum([len(block.box.lower) for block in self.blocks.values()])
        return list(zip(self.blocks.values(), np.split(point, ends[:-1]), strict=True))

    @property
    def box(self) -> Box:
        boxes = [vars(block.box).values() for block in self.blocks.values()]
        return Box(*map(np.concatenate, zip(*boxes, strict=True)))

    @property
    def policy(self) -> dict[str, Policy]:
        return dict(zip(self.blocks, (block.policy(own) for block, own in self.pieces(self.point)), strict=True))

    def table(self, point: Array, t: Array, x: Array) -> tuple[Array, Array]:
        actions, slopes = zip(*(block.table(own, t, x) for block, own in self.pieces(point)), strict=True)
        ends = np.cumsum([each.shape[-1] for each in slopes])
        wide = [
            np.pad(each, [(0, 0)] * 3 + [(end - each.shape[-1], ends[-1] - end)])
            for each, end in zip(slopes, ends, strict=True)
        ]
        return np.concatenate(actions, axis=1), np.concatenate(wide, axis=1)

    def changes(self) -> tuple[Array, Array]:
        matrices, limits = zip(*(block.changes() for block in self.blocks.values()), strict=True)
        return block_diag(*matrices), np.concatenate(limits)

    def refined(self, segments: int) -> "Family":
        blocks, points = zip(*(block.refined(own, segments) for block, own in self.pieces(self.point)), strict=True)
        finer = Family(dict(zip(self.blocks, blocks, strict=True)), np.concatenate(points))
        return replace(finer, point=finer.box.clip(finer.point))
