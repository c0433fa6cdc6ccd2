"""Policies say which action to take. One with a parameter left open is a family for a solver to search."""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from finetti.arrays import Array, floats
from finetti.component import Component, Finite, NonNegative, bound, one_or_more
from finetti.control.base import Range
from finetti.errors import InputError
from finetti.functions import PointFunction


@dataclass(frozen=True)
class Band:
    """From any state in [low, high], move to `target` at once. A target on the band's edge reflects the state.

    A stop has no target.
    """

    low: float
    high: float
    target: float = math.nan


def _amounts(bands: tuple[Band, ...], x: Array) -> Array:
    moves = (
        np.where((x >= band.low) & (x <= band.high), np.nan_to_num(np.abs(x - band.target), nan=1.0), 0.0)
        for band in bands
    )
    return sum(moves, np.zeros_like(x))


Pick = Callable[[Range], float]


class Policy(Component):
    """A rule for one control. Once it is complete, `policy(t, x)` is the action."""

    is_parametric: ClassVar[bool] = True
    """Whether the family has a few numbers to choose, and not a whole function."""

    @property
    def open_parameters(self) -> tuple[str, ...]:
        """The keys that were left out, and so are to be optimised."""
        return tuple(key for key in type(self).model_fields if getattr(self, key) is None)

    @property
    def is_steady(self) -> bool:
        """Whether the action is the same at every time and state."""
        return False

    def bands(self) -> tuple[Band, ...] | None:
        """Where a complete policy moves the state at once, rising; None if it is no policy for such moves."""
        return None

    def in_regime(self, regime: int) -> "Policy":
        """The plain policy in one regime. Most act alike in all."""
        return self

    def completed(self, pick: Pick, actions: Range | tuple[Range, ...], levels: Range) -> "Policy":
        """The member of the family for which `pick` takes each open number, in turn, from the range it may lie in.

        `actions` are those that the control allows, and `levels` the states at which it may act.
        """
        raise InputError(f"a {self.kind} policy has no parameters to search; give it in full")

    @abstractmethod
    def _act(self, t: Array, x: Array) -> Array:
        """The actions at times and states of one shape."""

    def __call__(self, t: ArrayLike, x: ArrayLike) -> Array:
        if self.open_parameters:
            raise InputError(f"this {self.kind} policy is still to be chosen; use the policy of a solution")
        return self._act(*np.broadcast_arrays(floats(t), floats(x)))[()]

    def to_dict(self) -> dict[str, Any]:
        return {"kind": self.kind} | {key: getattr(self, key) for key in type(self).model_fields}


class Constant(Policy):
    """One action for ever."""

    kind = "constant"
    value: Annotated[float | tuple[float, ...], one_or_more(bound)] | None = None

    @property
    def is_steady(self) -> bool:
        return True

    def bands(self) -> tuple[Band, ...] | None:
        return () if self.value == 0 else None

    def completed(self, pick: Pick, actions: Range | tuple[Range, ...], levels: Range) -> Policy:
        return self.replace(value=tuple(map(pick, actions)) if isinstance(actions, tuple) else pick(actions))

    def _act(self, t: Array, x: Array) -> Array:
        action = np.array(self.value, dtype=float)
        return np.broadcast_to(action, (*x.shape, *action.shape))


class Threshold(Policy):
    """The action is `value` at or above `level`, and zero below."""

    kind = "threshold"
    level: Finite | None = None
    value: Finite | None = None

    def completed(self, pick: Pick, actions: Range | tuple[Range, ...], levels: Range) -> Policy:
        assert isinstance(actions, Range)
        value = pick(actions) if self.value is None else self.value
        return self.replace(value=value, level=pick(levels) if self.level is None else self.level)

    def _act(self, t: Array, x: Array) -> Array:
        assert self.level is not None and self.value is not None
        return np.where(x >= self.level, self.value, 0.0)


class Trigger(Policy):
    """On reaching `level`, move `amount` out at once, and any excess with it. An amount of zero is a barrier."""

    kind = "trigger"
    level: Finite | None = None
    amount: NonNegative | None = None

    def bands(self) -> tuple[Band, ...]:
        assert self.level is not None and self.amount is not None
        return (Band(self.level, math.inf, self.level - self.amount),)

    def completed(self, pick: Pick, actions: Range | tuple[Range, ...], levels: Range) -> Policy:
        room = (levels.upper if self.level is None else self.level) - levels.lower
        amount = pick(Range(0.0, room, scale=levels.scale)) if self.amount is None else self.amount
        level = pick(replace(levels, lower=levels.lower + amount)) if self.level is None else self.level
        return self.replace(level=level, amount=amount)

    def _act(self, t: Array, x: Array) -> Array:
        return _amounts(self.bands(), x)


class Barrier(Policy):
    """Everything above `level` leaves at once."""

    kind = "barrier"
    level: Finite | None = None

    def bands(self) -> tuple[Band, ...]:
        assert self.level is not None
        return (Band(self.level, math.inf, self.level),)

    def completed(self, pick: Pick, actions: Range | tuple[Range, ...], levels: Range) -> Policy:
        return self.replace(level=pick(levels))

    def _act(self, t: Array, x: Array) -> Array:
        return _amounts(self.bands(), x)


class Rule:
    """A function of (t, x) that works on whole arrays, as those from solvers do."""

    is_steady: ClassVar[bool] = False

    def __call__(self, t: Array, x: Array) -> Array:
        raise NotImplementedError


@dataclass(frozen=True)
class BandRule(Rule):
    """The amount to move at once."""

    bands: tuple[Band, ...]

    def __call__(self, t: Array, x: Array) -> Array:
        return _amounts(self.bands, x)


@dataclass(frozen=True, eq=False)
class TimedBandRule(Rule):
    """Bands that change with time. Those given for the nearest of the rising `times` hold."""

    times: Array
    bands: tuple[tuple[Band, ...], ...]

    def index(self, t: Array | float) -> Array:
        return np.searchsorted((self.times[1:] + self.times[:-1]) / 2, t)

    def __call__(self, t: Array, x: Array) -> Array:
        index, amounts = self.index(t), np.zeros_like(x)
        for k in np.unique(index):
            amounts[index == k] = _amounts(self.bands[k], x[index == k])
        return amounts


class Ruled(Policy):
    """A policy that is a whole function: a solver's `Rule`, or the user's own, written for one point."""

    is_parametric = False
    _arguments: ClassVar[str] = "tx"
    rule: Callable[..., Any] | None = Field(default=None, repr=False)

    @property
    def open_parameters(self) -> tuple[str, ...]:
        return ("rule",) if self.rule is None else ()

    @property
    def is_steady(self) -> bool:
        return isinstance(self.rule, Rule) and self.rule.is_steady

    @cached_property
    def _compiled(self) -> tuple[PointFunction, tuple[int, ...]]:
        assert self.rule is not None
        function = PointFunction("policy", self.rule, self._arguments)
        return function, function.result_shape()

    def _act(self, t: Array, x: Array) -> Array:
        if isinstance(self.rule, Rule):
            return self.rule(t, x)
        function, parts = self._compiled
        return function(t, x, {}, parts)

    def to_dict(self) -> dict[str, Any]:
        return {"kind": self.kind}


class Adaptive(Ruled):
    """Any function of time and state, `rule(t, x)`."""

    kind = "adaptive"

    def bands(self) -> tuple[Band, ...] | None:
        if isinstance(self.rule, TimedBandRule):
            return self.rule.bands[0]
        return self.rule.bands if isinstance(self.rule, BandRule) else None


class TimeConsistent(Ruled):
    """The policy from which no later self, judging by mean and variance, would depart."""

    kind = "time-consistent"


class Deterministic(Ruled):
    """A schedule, `rule(t)`, fixed at the start.

    `max_change` caps its change per unit of time. `limits(t, action)` returns further cvxpy constraints, given an
    array of times and the cvxpy expression of the action at them.
    """

    kind = "deterministic"
    _arguments = "t"
    max_change: NonNegative | None = None
    limits: Callable[..., Any] | None = Field(default=None, repr=False)


def as_policy(given: Any) -> Policy:
    """A policy from itself, from a function of (t, x), or from the action of a constant one."""
    if isinstance(given, Policy):
        return given
    if isinstance(given, (type, str)) or given is None:
        raise InputError(f"must be a policy such as Constant(), a number or a function of (t, x), not {given!r:.60}")
    return Adaptive(rule=given) if callable(given) else Constant(value=given)
