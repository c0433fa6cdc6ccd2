"""Controls of the user's own."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import PlainValidator

from finetti.arrays import Array
from finetti.component import Finite, NonNegative, bound
from finetti.control.base import Control, Intervention, Range, check_bounds
from finetti.errors import InputError
from finetti.functions import Formula, PointFunction, function_or
from finetti.processes import Motion


class Action(Control):
    """A number between bounds, which may be functions of (t, x). The user's own functions read it as u[name]."""

    min: Annotated[Formula, PlainValidator(function_or(bound))] = -math.inf
    max: Annotated[Formula, PlainValidator(function_or(bound))] = math.inf

    def _check(self) -> None:
        check_bounds(self.widest.lower, self.widest.upper)

    @property
    def widest(self) -> Range:
        """The range if bounds that are functions are left aside."""
        return Range(-math.inf if callable(self.min) else self.min, math.inf if callable(self.max) else self.max)

    @cached_property
    def _functions(self) -> dict[str, PointFunction]:
        return {key: PointFunction(key, f, "tx") for key in ("min", "max") if callable(f := getattr(self, key))}

    def ranges(self, motion: Motion, scale: float) -> Range:
        return self.widest

    def limits(self, t: Array | float, x: Array) -> tuple[Array, Array] | None:
        if not self._functions:
            return None
        lower, upper = (
            self._functions[key](t, x, {}) if key in self._functions else np.full_like(x, getattr(self, key))
            for key in ("min", "max")
        )
        if not (fine := lower <= upper).all():
            i = np.argmin(fine)
            raise InputError(
                f"is {lower.flat[i]:g} at x = {x.flat[i]:g}, where the max is {upper.flat[i]:g}; "
                "define them so that min ≤ max, or narrow the domain",
                "min",
            )
        return lower, upper


class Impulse(Control):
    """The action is an amount by which the state moves at once, for fixed_cost + unit_cost × amount.

    The costs count against the objective; a negative unit_cost is a reward. Without a fixed cost, control is singular.
    """

    direction: Literal["up", "down"]
    fixed_cost: NonNegative = 0.0
    unit_cost: Finite = 0.0

    def intervention(self, outflow_value: float, floor: float) -> Intervention:
        return Intervention(1 if self.direction == "up" else -1, self.fixed_cost, self.unit_cost, floor)


class Stop(Control):
    """The action is 1 where the process is stopped for good, which pays `payoff(t, x)`, and 0 elsewhere."""

    payoff: Callable[..., Any]

    @cached_property
    def _payoff(self) -> PointFunction:
        return PointFunction("payoff", self.payoff, "tx")

    def intervention(self, outflow_value: float, floor: float) -> Intervention:
        return Intervention(0, 0.0, 0.0, floor, self._payoff)
