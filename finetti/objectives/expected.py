"""Objectives of the user's own."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Annotated, Any, ClassVar

from pydantic import PlainValidator

from finetti.component import Extent, NonNegative, finite
from finetti.errors import InputError
from finetti.functions import Formula, PointFunction, function_or
from finetti.objectives.base import Objective, Payoffs


class _Expected(Objective):
    maximize: ClassVar[bool]

    running: Callable[..., Any] | None = None
    terminal: Callable[..., Any] | None = None
    discount: NonNegative = 0.0
    horizon: Extent = math.inf
    exit: Annotated[Formula, PlainValidator(function_or(finite))] | None = None
    average: bool = False

    def _check(self) -> None:
        if math.isinf(self.horizon) and self.terminal is not None:
            raise InputError("is paid at the horizon, but there is none; give a horizon", "terminal")
        if self.average and (self.discount or math.isfinite(self.horizon) or self.exit is not None):
            raise InputError("runs for ever, undiscounted; leave out discount, horizon and exit", "average")
        if math.isinf(self.horizon) and not (self.discount or self.average or self.exit is not None):
            remedy = "give a discount, a horizon, average=True, or an exit payoff if the state is sure to exit"
            raise InputError(f"must be positive when there is no horizon; {remedy}", "discount")

    @cached_property
    def _payoffs(self) -> Payoffs:
        return Payoffs(
            f"{'long-run' if self.average else 'expected'} {'reward' if self.maximize else 'cost'}",
            maximize=self.maximize,
            running=None if self.running is None else PointFunction("running", self.running),
            terminal=None if self.terminal is None else PointFunction("terminal", self.terminal, "x"),
            discount=self.discount,
            horizon=self.horizon,
            on_exit=0.0 if callable(self.exit) else self.exit or 0.0,
            exit=PointFunction("exit", self.exit, "tx") if callable(self.exit) else None,
            average=self.average,
            outflow_value=1.0,
        )

    def payoffs(self) -> Payoffs:
        return self._payoffs


class Maximize(_Expected):
    """The most expected discounted reward: running(t, x, u) per unit of time, terminal(x) at the horizon, and
    exit(t, x) on leaving the domain; or, if `average`, its long-run average per unit of time."""

    maximize = True


class Minimize(_Expected):
    """The least expected discounted cost: running(t, x, u) per unit of time, terminal(x) at the horizon, and
    exit(t, x) on leaving the domain; or, if `average`, its long-run average per unit of time."""

    maximize = False
