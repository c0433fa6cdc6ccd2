"""Moves of the state at once, and stops: where they happen, where they lead and what they pay."""

import math
from dataclasses import dataclass

import numpy as np

from finetti.arrays import Array, floats
from finetti.control import Adaptive
from finetti.control.policies import TimedBandRule
from finetti.errors import UnsolvableError
from finetti.model import Model
from finetti.processes.base import Coefficient
from finetti.solvers.simulation.ends import checked_payoff, reflecting_ends, walls

_SMALL_MOVE = 0.1
"""Moves below this share of the gap they land in are counted in bulk like a reflection."""
_SMALL_SHIFT = 0.04
"""How far, in units of the scale, a band may shift within a step."""
_NO_BAND = (math.inf, math.inf, math.inf, 0.0, 0.0, -1)


@dataclass(frozen=True)
class Edges:
    """The upper or the lower edge of each gap between bands, and what touching it does."""

    outward: float
    position: Array
    """Infinite where no band bounds the gap."""
    target: Array
    """NaN where the path is stopped."""
    payment: Array
    """For one move to the target."""
    price: Array
    """For each unit by which the edge pushes the state back; NaN if that would mean countless fixed costs."""
    pushes: Array
    """Whether the target is on the edge, or just inside it."""


class Bands:
    """The bands of all controls together. Payments are in the objective's terms: what they add to the value.

    A reflecting end is a band that pushes for free. Bands stand still for a period, and the gaps between them are
    numbered through all periods.
    """

    def __init__(self, model: Model) -> None:
        self._model, self._holds = model, reflecting_ends(model)
        rules = [getattr(policy, "rule", None) for policy in model.policy.values()]
        changes = [(rule.times[1:] + rule.times[:-1]) / 2 for rule in rules if isinstance(rule, TimedBandRule)]
        self._changes = np.unique(np.concatenate([[], *changes]))
        self.timed = bool(self._changes.size)
        self._stops = {
            name: terms.payoff
            for name, terms in model.interventions.items()
            if terms.payoff and (isinstance(model.policy[name], Adaptive) or model.bands(name))
        }
        self.has_stops = bool(self._stops)
        self._table = self._tabulate()
        """By column (low, high, target, fixed cost, unit cost, number of the stop), rank and period."""
        if self and model.payoffs.floor_growth:
            raise UnsolvableError("transfers at once cannot be simulated under a rising floor; keep the floor level")
        endless = np.full((1, self._changes.size + 1), math.inf)
        tops = np.vstack([self._table[0], endless]).T.ravel()
        bottoms = np.maximum.accumulate(np.vstack([-endless, self._table[1]])).T.ravel()
        with np.errstate(invalid="ignore"):  # Nothing lies beyond an endless band.
            self.widths: Array = np.fmax(np.minimum(tops, model.upper) - np.maximum(bottoms, model.lower), 0)
        prices = np.where(self._table[3] == 0, self._table[4], np.nan)
        self.top = self._edges(1.0, tops, np.vstack([prices, endless * np.nan]).T.ravel())
        self.bottom = self._edges(-1.0, bottoms, np.vstack([endless * np.nan, prices]).T.ravel())
        self._turns = self._find_turns()

    def __bool__(self) -> bool:
        return bool(self._table.size)

    def _tabulate(self) -> Array:
        model, periods = self._model, []
        sign, ends, stops = -1 if model.payoffs.maximize else 1, walls(model), list(self._stops)
        for t in [*self._changes, math.inf]:
            rows: list[tuple[float, ...]] = []
            for name, terms in model.interventions.items():
                rest = sign * terms.fixed_cost, sign * terms.unit_cost, stops.index(name) if name in stops else -1
                for band in model.bands(name, t):
                    if terms.direction and math.isnan(band.target):
                        raise UnsolvableError(f"a band of {name} has no target; only a stop may do without one")
                    target = max(band.target, terms.least) if terms.direction else math.nan
                    rows.append((band.low, band.high, target, *rest))
            bare = [end for end in ends if not any(low <= end.target <= high for low, high, *_ in rows)]
            periods.append(sorted(rows + [(end.low, end.high, end.target, 0.0, 0.0, -1) for end in bare]))
        most = max(map(len, periods))
        padded = [rows + [_NO_BAND] * (most - len(rows)) for rows in periods]
        return floats(padded).reshape(len(periods), most, len(_NO_BAND)).T.copy()

    def _edges(self, outward: float, position: Array, price: Array) -> Edges:
        real = np.isfinite(position) & (position >= self._model.lower) & (position <= self._model.upper)
        period = np.arange(position.size) // (self._table.shape[1] + 1)
        target, payment = self._settle(np.where(real, position, np.nan), period, None)
        inward = outward * (position - target)
        small = np.where(np.isfinite(self.widths), _SMALL_MOVE * self.widths, self._model.scale)
        pushes = (inward == 0) | ((inward > 0) & (inward < small))
        price = np.divide(payment, inward, out=price, where=inward > 0)
        return Edges(outward, np.where(real, position, outward * math.inf), target, payment, price, pushes)

    def _find_turns(self) -> Array:
        """The times at which bands appear, vanish, or have shifted noticeably since the last such time."""
        shapes = np.nan_to_num(self._table[:3] - self._model.start, posinf=1e300, neginf=-1e300)
        turns, last = [], shapes[..., 0]
        for period, change in enumerate(self._changes, 1):
            if not np.allclose(shapes[..., period], last, _SMALL_SHIFT, _SMALL_SHIFT * self._model.scale):
                turns.append(change)
                last = shapes[..., period]
        return floats([*turns, math.inf])

    def time_to_turn(self, t: Array) -> Array:
        """No step may be longer, or it could pass over a band that is there only briefly."""
        return self._turns[np.searchsorted(self._turns, t * (1 + 1e-12), side="right")] - t

    def period(self, t: Coefficient) -> Array | int:
        return np.searchsorted(self._changes, t) if self.timed else 0

    def gap(self, x: Array, period: Array | int = 0) -> Array:
        """The index of the gap in which each settled state lies."""
        if not self.timed:
            return np.searchsorted(self._table[0, :, 0], x)
        first = np.full(x.shape, period * (self._table.shape[1] + 1))
        return sum((lows[period] < x for lows in self._table[0]), first)

    def lifts(self, x: float) -> bool:
        """Whether a state that sinks to `x` is always kept from going lower."""
        low, high, target = self._table[:3]
        return bool(((low <= x) & (x <= high) & ~(target < high)).any(axis=0).all())

    def caps(self, x: float) -> bool:
        """Whether a state that rises to `x` is always kept from going higher."""
        low, high, target = self._table[:3]
        return bool(((low <= x) & (x <= high) & ~(target > low)).any(axis=0).all())

    def held(self, x: Array) -> Array:
        """States beyond a reflecting end land on it."""
        return np.clip(x, *self._holds) if np.isfinite(self._holds).any() else x

    def settle(self, x: Array, t: Coefficient = 0.0, period: Array | int | None = None) -> tuple[Array, Array]:
        """Where states end up after every move that is due (NaN if they are stopped), and the payments."""
        return self._settle(x, self.period(t) if period is None else period, t)

    def _settle(self, x: Array, period: Array | int, t: Coefficient | None) -> tuple[Array, Array]:
        """Without a time, the payoffs of stops are left out."""
        x, paid = x.copy(), np.zeros(x.shape)
        for _ in range(self._table.shape[1] + 1):
            moved = False
            for row in self._table.swapaxes(0, 1):
                low, high, target = (column[period] for column in row[:3])
                if (i := np.flatnonzero((x >= low) & (x <= high) & (x != target))).size:
                    target, fixed, unit, stop = row[2:, np.broadcast_to(period, x.shape)[i]]
                    paid[i] += np.where(stop < 0, fixed + unit * np.abs(x[i] - target), 0.0)
                    for number, (name, payoff) in enumerate(self._stops.items()):
                        if t is not None and (j := i[stop == number]).size:
                            paid[j] += checked_payoff(f"the payoff of {name}", payoff, (t + 0 * x)[j], x[j])
                    x[i], moved = target, True
            if not moved:
                return x, paid
        raise UnsolvableError("the policy moves the surplus round in a circle; put each target outside the other bands")

    def or_stop(self, t: float, x: Array, paid: Array) -> Array:
        """At the horizon, the better of what is `paid` there and the last chance to stop."""
        better = np.maximum if self._model.payoffs.maximize else np.minimum
        for name, payoff in self._stops.items():
            paid = better(paid, checked_payoff(f"the payoff of {name}", payoff, t, x))
        return paid
