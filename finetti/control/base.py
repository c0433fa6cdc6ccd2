"""How an action changes the motion."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

from finetti.arrays import Array
from finetti.component import Component
from finetti.errors import InputError
from finetti.processes import Motion


@dataclass(frozen=True)
class Range:
    """The values that one number of an action may take."""

    lower: float
    upper: float
    idle: float | None = None
    """The action that leaves the process alone, if there is one. It may lie outside the bounds."""
    scale: float = 1.0
    """A typical size, from which the search of an unbounded range starts."""
    linear: bool = False
    """Whether every effect is in proportion to the action, so that an adaptive policy needs only the two bounds."""

    @property
    def resting(self) -> float:
        """The allowed action nearest to doing nothing."""
        return min(max(self.idle or 0.0, self.lower), self.upper)


@dataclass(frozen=True)
class Intervention:
    """A move of the state at once, by any amount. Its costs count against the objective, whichever way that goes."""

    direction: int
    fixed_cost: float
    unit_cost: float
    """For each unit moved; a reward is negative."""
    least: float
    """No move ends below this state."""
    payoff: Callable[..., Array] | None = None
    """With a direction of zero the move is a stop, which pays payoff(t, x, {}) in the objective's own sense."""


class Control(Component):
    """Says how an action changes the motion, and which actions are allowed."""

    stage: ClassVar[int] = 0
    """Controls of a later stage act on what earlier ones leave, whatever their order in the problem."""

    def ranges(self, motion: Motion, scale: float) -> Range | tuple[Range, ...]:
        """The allowed actions, given the uncontrolled motion and the scale of the state; a tuple for a list action.

        Raises InputError if the control has no meaning for this motion. By default, any amount from nothing up.
        """
        return Range(0.0, math.inf, idle=0.0, scale=scale)

    def apply(self, motion: Motion, x: Array, action: Array) -> Motion:
        """The motion at states `x` under `action`."""
        return motion

    def limits(self, t: Array | float, x: Array) -> tuple[Array, Array] | None:
        """Narrower bounds at each point, if there are any. Every action is clipped to them."""
        return None

    def landmarks(self, motion: Motion, distance: Array) -> list[Array]:
        """Actions at which the outcome jumps, so that no search would find them, at each distance from the floor."""
        return []

    @property
    def pays_at_a_rate(self) -> bool:
        """Whether it has an `outflow`."""
        return False

    def outflow(self, x: Array, action: Array, floor: float) -> Array:
        """The rate at which money leaves. The model takes it off the drift, and credits it to the objective."""
        raise NotImplementedError

    def intervention(self, outflow_value: float, floor: float) -> Intervention | None:
        """The terms, if the action is an amount that moves at once."""
        return None


def check_bounds(lower: float, upper: float) -> None:
    if lower > upper:
        raise InputError(f"is {lower:g}, above the max of {upper:g}; swap or correct them", "min")
    if lower == upper and abs(lower) == float("inf"):
        raise InputError("leaves no finite action; widen the range", "min" if lower > 0 else "max")
