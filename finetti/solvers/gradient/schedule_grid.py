"""Schedules that are linear between evenly spaced times, as points in a box."""

import math
from functools import cached_property

import numpy as np

from finetti.arrays import Array, floats
from finetti.control import Constant, Deterministic, ExcessOfLoss, Policy
from finetti.model import Model
from finetti.solvers.final.moments import variance_rate
from finetti.solvers.final.schedule import ScheduleRule
from finetti.solvers.gradient.minimise import Box
from finetti.solvers.gradient.schedule_moments import TIMES, moments_and_slopes

_STEP = 1e-5
"""Of the differences that give the rates' slopes in an action. Most rates are quadratics, for which they are exact."""


class Grid:
    """A point lists each open action at each time of the grid, or once if it is constant."""

    def __init__(self, model: Model, cells: int) -> None:
        self.model, self.cells, self.horizon = model, cells, model.payoffs.horizon
        self.owners = [name for name in model.steered_controls for _ in model.parts(name)]
        self.times = [np.linspace(0, 1, cells + 1 if may_vary(model.policy[name]) else 1) for name in self.owners]
        self.part = np.repeat(np.arange(len(self.times)), [len(times) for times in self.times])
        """Which of the open ranges each number of a point belongs to."""
        self.box = Box(*floats([(each.lower, each.upper, each.scale) for each in model.open_ranges])[self.part].T)
        self.is_retention = np.array([isinstance(model.controls[n], ExcessOfLoss) for n in self.owners])[self.part]
        self._hats = [floats([np.interp(TIMES, times, row) for row in np.eye(len(times))]) for times in self.times]
        self.durations = np.concatenate([hats.mean(axis=1) for hats in self._hats])
        """The share of the horizon that each number governs."""
        self._far = 2.0**30 * (model.scale + abs(model.start))
        resting = floats([np.full_like(TIMES, each.resting) for each in model.open_ranges])
        actions = model.actions(self.horizon * TIMES, np.full_like(TIMES, model.start), resting)
        self._held = {name: action for name, action in actions.items() if name not in self.owners}

    def split(self, point: Array) -> list[Array]:
        return [point[self.part == i] for i in range(len(self.times))]

    def adopt(self, other: "Grid", point: Array) -> Array:
        """The schedule that `point` is on another grid."""
        pieces = zip(self.times, other.times, other.split(point), strict=True)
        return np.concatenate([np.interp(*each) for each in pieces])

    @cached_property
    def changes(self) -> tuple[Array, Array]:
        """A matrix that takes a point to those of its changes that `max_change` caps, and their caps."""
        caps = floats([_max_change(self.model.policy[name]) for name in self.owners])[self.part[1:]]
        capped = (np.diff(self.part) == 0) & np.isfinite(caps)
        return np.diff(np.eye(len(self.part)), axis=0)[capped], caps[capped] * self.horizon / self.cells

    def allowed(self, point: Array) -> Array:
        """A point within the bounds and the caps on change, near one that misses them by a little."""
        point = self.box.clip(point)
        for row, cap in zip(*self.changes, strict=True):
            i = row.argmax()
            point[i] = np.clip(point[i], point[i - 1] - cap, point[i - 1] + cap)
        return point

    def moments(self, point: Array) -> tuple[Array, Array]:
        """The final mean and variance, and their gradients in rows."""
        chosen = floats([values @ hats for values, hats in zip(self.split(point), self._hats, strict=True)])
        parts, count = self.model.open_ranges, len(chosen)
        lower, upper, scale = floats([(each.lower, each.upper, each.scale) for each in parts]).T[..., None]
        chosen = np.clip(chosen, lower, upper)
        # Each slope is that of a parabola through three allowed actions.
        step = np.clip((upper - lower) / 4, 1e-150, _STEP * np.maximum(np.abs(chosen), scale))
        one = np.where(chosen + step > upper, -2 * step, step)
        other = np.where(chosen - step < lower, 2 * step, -step)
        trials, each = np.repeat(chosen[:, None], 2 * count + 1, axis=1), np.arange(count)
        trials[each, each], trials[each, count + each] = np.clip([chosen + one, chosen + other], lower, upper)
        with np.errstate(all="ignore"):
            rates = self._rates(trials)
            moments, slopes = moments_and_slopes(rates[:, -1], self.model.start)
            rises = rates[:, :-1] - rates[:, -1:]
            changes = (rises[:, :count] * (other / one) - rises[:, count:] * (one / other)) / (other - one)
            pointwise = np.einsum("mrt,rpt->pmt", slopes, changes)
            return moments, np.hstack([rows @ hats.T for rows, hats in zip(pointwise, self._hats, strict=True)])

    def _rates(self, trials: Array) -> Array:
        """Income, growth, noise and spread over a whole horizon, read off the motion at zero and far from it."""
        x = floats([0.0, self._far])[:, None, None]
        motion = self.model.motion(0.0, x, self._held | self.model.named(trials))
        shape = (2, *trials.shape[1:])
        drift, variance = np.broadcast_to(motion.net_drift, shape), np.broadcast_to(variance_rate(motion), shape)
        growth, spread = (drift[1] - drift[0]) / self._far, (variance[1] - variance[0]) / self._far**2
        return floats(self.horizon * np.stack([drift[0], growth, variance[0], spread]))

    def model_at(self, point: Array) -> Model:
        """The model with every policy complete."""
        pieces, policies = list(zip(self.owners, self.split(point), strict=True)), {}
        for name in self.model.steered_controls:
            rows = floats([values for owner, values in pieces if owner == name])
            policies[name] = self.policy(name, rows.T if isinstance(self.model.ranges[name], tuple) else rows[0])
        return self.model.with_policy(policies)

    def policy(self, name: str, values: Array) -> Policy:
        """The control's policy with these actions at evenly spaced times."""
        family = self.model.policy[name]
        if isinstance(family, Constant):
            return family.replace(value=values[0].tolist())
        values = values if len(values) > 1 else np.repeat(values, 2, axis=0)
        return family.replace(rule=ScheduleRule(np.linspace(0, self.horizon, len(values)), values))


def may_vary(policy: Policy) -> bool:
    return isinstance(policy, Deterministic) and policy.max_change != 0


def _max_change(policy: Policy) -> float:
    return policy.max_change if isinstance(policy, Deterministic) and policy.max_change is not None else math.inf
