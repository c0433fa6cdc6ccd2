"""What solvers and studies return: immutable, in the user's own names and units."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from finetti.arrays import Array, floats, read_only
from finetti.control import Policy
from finetti.errors import InputError, UnsolvableError
from finetti.model import Model
from finetti.regions import Regions, regions

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plain(value: Any) -> Any:
    """Strict JSON: built-in types only, and null for infinity."""
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, (np.ndarray, np.generic)):
        return plain(value.tolist())
    if isinstance(value, (list, tuple)):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and math.isinf(value) else value


def checked_states(states: ArrayLike, key: str = "at") -> Array:
    try:
        x = floats(states)
    except (TypeError, ValueError):
        x = floats(math.nan)
    if x.size == 0 or not np.isfinite(x).all():
        raise InputError(f"must be one or more finite numbers, not {states!r:.60}", key)
    return x


@dataclass(frozen=True)
class Point:
    """The value, its error and the actions at time zero. For an array of states, each is an array."""

    state: Any
    value: Any
    error: Any
    actions: Mapping[str, Any]

    def __getitem__(self, index: Any) -> "Point":
        actions = {name: action[index] for name, action in self.actions.items()}
        return Point(self.state[index], self.value[index], self.error[index], actions)

    def to_dict(self) -> dict[str, Any]:
        return plain(vars(self))


class Points(Sequence[Point]):
    """A tuple of points that is built on first use: building a thousand takes longer than solving for them."""

    def __init__(self, whole: Point) -> None:
        self.whole = whole

    @cached_property
    def _each(self) -> tuple[Point, ...]:
        whole = self.whole
        actions = ({name: action[i] for name, action in whole.actions.items()} for i in range(len(self)))
        return tuple(map(Point, whole.state, whole.value, whole.error, actions))

    def __len__(self) -> int:
        return len(self.whole.state)

    def __getitem__(self, index: Any) -> Any:
        return self._each[index]

    def __iter__(self) -> Iterator[Point]:
        return iter(self._each)

    def __eq__(self, other: object) -> bool:
        return self._each == (other._each if isinstance(other, Points) else other)

    def __add__(self, other: Sequence[Point]) -> tuple[Point, ...]:
        return (*self, *other)

    def __radd__(self, other: Sequence[Point]) -> tuple[Point, ...]:
        return (*other, *self)

    def __repr__(self) -> str:
        return repr(self._each)


def columns(points: Sequence[Point]) -> tuple[Array, Array, Array]:
    """The states, values and errors."""
    if isinstance(points, Points):
        return points.whole.state, points.whole.value, points.whole.error
    return floats([p.state for p in points]), floats([p.value for p in points]), floats([p.error for p in points])


Curve = Callable[[Array, float], Point]
"""From a flat array of states inside the domain, and a relative tolerance, to the answer there."""


@dataclass(frozen=True)
class Interval:
    """A figure from the full data, and its range over so many resamples. Each is a list if the figure is."""

    estimate: Any
    low: Any
    high: Any
    replicates: int = field(repr=False)


@dataclass(frozen=True)
class PointIntervals:
    state: Any
    value: Interval
    actions: Mapping[str, Interval]


@dataclass(frozen=True)
class Bootstrap:
    """What the scarcity of the data leaves open, at a confidence `level`. The numerical error is no part of it."""

    value: Interval
    capital: Interval | None
    points: tuple[PointIntervals, ...] = field(repr=False)
    policy: Mapping[str, Mapping[str, Interval]] = field(repr=False)
    """For each control, the parameters of its policy."""
    regions: Mapping[str, Interval] = field(repr=False)
    """The edges of `Solution.regions`, over the resamples that have as many."""
    level: float
    replicates: int
    failures: Mapping[str, int]
    """Why resamples could not be solved, and how many for each reason."""
    certain_ruin: int
    seed: int
    tolerance: float = field(repr=False)
    remarks: tuple[str, ...] = field(repr=False)
    warnings: tuple[str, ...] = field(repr=False)

    @property
    def failed(self) -> int:
        return sum(self.failures.values())

    def to_dict(self) -> dict[str, Any]:
        parts = {"at" if key == "points" else key: part for key, part in asdict(self).items()}
        return plain(parts | {"failed": self.failed})


@dataclass(frozen=True)
class Solution:
    """A policy and its value. The true value lies within `error` of `value`."""

    value: float
    error: float
    method: str
    policy: Mapping[str, Policy]
    points: Sequence[Point] = field(repr=False)
    """The answer at each state that was asked for."""
    tolerance: float = field(repr=False)
    """The relative error that the solver aimed for."""
    _model: Model = field(repr=False)
    _curve: Curve = field(repr=False)
    statistics: Mapping[str, float] = field(default_factory=dict, repr=False)
    remarks: tuple[str, ...] = ()
    costs: Mapping[str, float] = field(default_factory=dict, repr=False)
    """The parts of a long-run cost, which add up to it."""
    cycle: Mapping[str, float] = field(default_factory=dict, repr=False)
    """The renewal-reward quantities, if the policy repeats in cycles."""
    bootstrap: Bootstrap | None = field(default=None, repr=False)
    """Intervals from resampled claims, if they were asked for."""

    @classmethod
    def _of(
        cls,
        found: Point,
        solved: Any,
        curve: Curve,
        tolerance: float,
        method: str,
        remarks: tuple[str, ...],
        statistics: Mapping[str, float] | None,
    ) -> Self:
        """From the answers at the start and then at the states asked for, in a model with one state or several."""
        if not np.isfinite(found.value).all() or np.isnan(found.error).any():
            raise UnsolvableError(
                f"{method} found no finite value; check that the payoffs are finite and the actions bounded"
            )
        return cls(
            value=float(found.value[0]),
            error=float(found.error[0]),
            method=method,
            policy=MappingProxyType(dict(solved.policy)),
            points=Points(found[1:]),
            tolerance=tolerance,
            _model=solved,
            _curve=curve,
            statistics=MappingProxyType(dict(statistics or {})),
            remarks=remarks,
        )

    @property
    def regions(self) -> Regions:
        """For each control that moves money, the intervals in which it acts, rising."""
        return regions(self._model)

    @property
    def label(self) -> str:
        """What the value is, such as "probability of ruin"."""
        return self._model.payoffs.label

    @property
    def tolerance_met(self) -> bool:
        _, values, errors = columns(self.points)
        sizes, errors = np.abs(np.append(self.value, values)), np.append(self.error, errors)
        # A sum of money may be zero, and then its rounding is judged beside the other answers.
        largest = 0.0 if self._model.payoffs.is_exit_probability else sizes.max()
        return bool((errors <= self.tolerance * sizes + 1e-14 * largest + NEGLIGIBLE).all())

    def at(self, state: ArrayLike, tolerance: float | None = None) -> Point:
        """The value and the actions at any state, or array of states. Far from those solved for, it solves again."""
        return read_curve(self._model, self._curve, checked_states(state, "state"), tolerance or self.tolerance)

    def plot(self, states: ArrayLike | None = None) -> "Figure":
        """The value and each control's action against the state."""
        from finetti.plots import plot_solution

        return plot_solution(self, states)

    def to_dict(self) -> dict[str, Any]:
        return plain(
            {
                "value": self.value,
                "error": self.error,
                "method": self.method,
                "policy": {name: policy.to_dict() for name, policy in self.policy.items()},
                "at": [point.to_dict() for point in self.points],
                "regions": self.regions,
                "statistics": self.statistics,
                "tolerance": self.tolerance,
                "tolerance_met": self.tolerance_met,
                "remarks": self.remarks,
            }
            | {key: part for key in ("costs", "cycle") if (part := getattr(self, key))}
            | ({"bootstrap": self.bootstrap.to_dict()} if self.bootstrap else {})
        )


NEGLIGIBLE = 1e-250
"""An error this small meets any tolerance: a relative one means nothing where doubles run out."""


def read_curve(model: Model, curve: Curve, states: Array, tolerance: float) -> Point:
    """The curve at states of any shape. Outside the domain the process has already stopped."""
    x = states.ravel()
    outside = (x < model.lower) & (not model.can_rescue) | (x > model.upper)
    found = curve(np.where(outside, np.clip(model.start, model.lower, model.upper), x), tolerance)

    def shaped(values: Array) -> Any:
        return read_only(np.reshape(values, states.shape + values.shape[1:]))

    deficit = model.payoffs.deficit
    paid = (model.exit_payoff(0.0, x) if outside.any() else 0.0) * (deficit is None or model.lower - x > deficit)
    value, error = np.where(outside, paid, found.value), np.where(outside, 0.0, found.error)
    actions = {name: shaped(found.actions[name]) for name in model.controls}
    for name in model.controls if outside.any() else ():
        edge = model.policy[name](0.0, np.clip(x, model.lower, model.upper))
        actions[name] = shaped(np.where(outside, edge.T, found.actions[name].T).T)
    return Point(shaped(x), shaped(value), shaped(error), actions)


@dataclass(frozen=True)
class Simulation:
    """A Monte Carlo estimate. `error` is three standard errors plus `bias`."""

    value: float
    standard_error: float
    bias: float
    """An allowance for cutting off the horizon and for stepping in time."""
    paths: int
    seed: int
    label: str = field(repr=False)
    statistics: Mapping[str, float] = field(default_factory=dict, repr=False)
    """Of the final surplus if the objective judges it, and of the stationary one for a long-run cost."""
    remarks: tuple[str, ...] = ()

    @property
    def error(self) -> float:
        return 3 * self.standard_error + self.bias

    def to_dict(self) -> dict[str, Any]:
        keys = ("value", "error", "standard_error", "bias", "paths", "seed", "statistics", "remarks")
        return plain({key: getattr(self, key) for key in keys})
