"""Moves of the state at once: where they happen, where they lead and what they pay."""

import math
from dataclasses import dataclass

import numpy as np

from finetti.arrays import Array
from finetti.errors import UnsolvableError
from finetti.model import Model

_SMALL_MOVE = 0.1
"""Moves below this share of the gap they land in are counted in bulk like a reflection."""


@dataclass(frozen=True)
class Edges:
    """The upper or the lower edge of each gap between bands, and what touching it does."""

    outward: float
    position: Array
    """Infinite where no band bounds the gap."""
    target: Array
    payment: Array
    """For one move to the target."""
    price: Array
    """For each unit by which the edge pushes the state back; NaN if that would mean countless fixed costs."""
    pushes: Array
    """Whether the target is on the edge, or just inside it."""


class Bands:
    """The bands of all controls together. Payments are in the objective's terms: what they add to the value."""

    def __init__(self, model: Model) -> None:
        sign, rows = -1 if model.payoffs.maximize else 1, []
        for name, terms in model.interventions.items():
            costs = sign * terms.fixed_cost, sign * terms.unit_cost
            rows += [(band.low, band.high, max(band.target, terms.least), *costs) for band in model.bands(name)]
        if rows and model.payoffs.floor_growth:
            raise UnsolvableError("transfers at once cannot be simulated under a rising floor; keep the floor level")
        self._model, self._rows = model, sorted(rows)
        self._lows, highs = np.reshape(self._rows, (-1, 5)).T[:2]
        tops, bottoms = np.append(self._lows, math.inf), np.append(-math.inf, highs)
        with np.errstate(invalid="ignore"):  # Nothing lies beyond an endless band.
            self.widths: Array = np.fmax(np.minimum(tops, model.upper) - np.maximum(bottoms, model.lower), 0)
        self.top = self._edges(1.0, tops, [*self._rows, None])
        self.bottom = self._edges(-1.0, bottoms, [None, *self._rows])

    def __bool__(self) -> bool:
        return bool(self._rows)

    def _edges(self, outward: float, position: Array, rows: list[tuple[float, ...] | None]) -> Edges:
        real = np.isfinite(position) & (position >= self._model.lower) & (position <= self._model.upper)
        target, payment = self.settle(np.where(real, position, np.nan))
        inward = outward * (position - target)
        small = np.where(np.isfinite(self.widths), _SMALL_MOVE * self.widths, self._model.scale)
        pushes = (inward == 0) | ((inward > 0) & (inward < small))
        price = np.array([math.nan if row is None or row[3] else row[4] for row in rows])
        price = np.divide(payment, inward, out=price, where=inward > 0)
        return Edges(outward, np.where(real, position, outward * math.inf), target, payment, price, pushes)

    def gap(self, x: Array) -> Array:
        """The index of the gap in which each settled state lies."""
        return np.searchsorted(self._lows, x)

    def lifts(self, x: float) -> bool:
        """Whether a state that sinks to `x` is kept from going lower."""
        return any(low <= x <= high and target >= high for low, high, target, *_ in self._rows)

    def settle(self, x: Array) -> tuple[Array, Array]:
        """Where states end up after every move that is due, and the payments."""
        x, paid = x.copy(), np.zeros(x.shape)
        for _ in range(len(self._rows) + 1):
            moved = False
            for low, high, target, fixed, unit in self._rows:
                if (i := np.flatnonzero((x >= low) & (x <= high) & (x != target))).size:
                    paid[i] += fixed + unit * np.abs(x[i] - target)
                    x[i], moved = target, True
            if not moved:
                return x, paid
        raise UnsolvableError("the policy moves the surplus round in a circle; put each target outside the other bands")
