"""A control of the user's own."""

import math

from finetti.arrays import Array
from finetti.component import Bound
from finetti.control.base import Control, Range, check_bounds
from finetti.processes import Motion


class Action(Control):
    """A number between bounds. It acts through the user's own functions, which read it as u[name]."""

    min: Bound = -math.inf
    max: Bound = math.inf

    def _check(self) -> None:
        check_bounds(self.min, self.max)

    def ranges(self, motion: Motion, scale: float) -> Range:
        return Range(self.min, self.max)

    def apply(self, motion: Motion, x: Array, action: Array) -> Motion:
        return motion
