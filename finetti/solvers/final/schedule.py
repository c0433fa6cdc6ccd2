"""A policy of time alone, as solvers return it."""

from dataclasses import dataclass

import numpy as np

from finetti.arrays import Array, floats
from finetti.control.policies import Rule


@dataclass(frozen=True, eq=False)
class ScheduleRule(Rule):
    """Linear between two or more rising `times`, and level beyond them. A time given twice makes a step.

    `values` may have a last axis for several assets. Beside an infinite value the action is infinite.
    """

    times: Array
    values: Array

    def __call__(self, t: Array, x: Array) -> Array:
        times, values = floats(self.times), floats(self.values)
        t = np.clip(t, times[0], times[-1])
        i = np.minimum(np.searchsorted(times, t, side="right"), len(times) - 1)
        before, after = values[i - 1], values[i]
        with np.errstate(invalid="ignore"):
            part = (t - times[i - 1]) / (times[i] - times[i - 1])
            part = np.reshape(part, np.shape(t) + (1,) * (values.ndim - 1))
            # Rounding must not carry the action past a bound that both ends respect.
            between = np.clip((1 - part) * before + part * after, np.minimum(before, after), np.maximum(before, after))
        return np.where(part == 0, before, np.where(part < 1, between, after))
