"""Objectives of the user's own."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar

from finetti.component import Extent, NonNegative
from finetti.errors import InputError
from finetti.functions import PointFunction
from finetti.objectives.base import Objective, Payoffs


class _Expected(Objective):
    maximize: ClassVar[bool]

    running: Callable[..., Any] | None = None
    terminal: Callable[..., Any] | None = None
    discount: NonNegative = 0.0
    horizon: Extent = math.inf

    def _check(self) -> None:
        if self.running is None and self.terminal is None:
            raise InputError("is missing; give running(t, x, u), terminal(x) or both", "running")
        if math.isinf(self.horizon) and self.terminal is not None:
            raise InputError("is paid at the horizon, but there is none; give a horizon", "terminal")
        if math.isinf(self.horizon) and not self.discount:
            raise InputError("must be positive when there is no horizon; give a discount or a horizon", "discount")

    @cached_property
    def _payoffs(self) -> Payoffs:
        return Payoffs(
            "expected reward" if self.maximize else "expected cost",
            maximize=self.maximize,
            running=None if self.running is None else PointFunction("running", self.running),
            terminal=None if self.terminal is None else PointFunction("terminal", self.terminal, "x"),
            discount=self.discount,
            horizon=self.horizon,
            outflow_value=1.0,
        )

    def payoffs(self) -> Payoffs:
        return self._payoffs


class Maximize(_Expected):
    """The most expected discounted reward: running(t, x, u) per unit of time, and terminal(x) at the horizon."""

    maximize = True


class Minimize(_Expected):
    """The least expected discounted cost: running(t, x, u) per unit of time, and terminal(x) at the horizon."""

    maximize = False
