"""Continuous laws that are known only through a survival function, which may be slow."""

from abc import abstractmethod
from functools import cached_property

import numpy as np

from finetti.arrays import Array, floats
from finetti.processes.laws.base import Law
from finetti.processes.laws.table import Table


class Tabulated(Law):
    @abstractmethod
    def _tabulate(self) -> Table:
        """The survival function, from zero on."""

    @cached_property
    def _table(self) -> Table:
        return self._tabulate()

    @property
    @abstractmethod
    def _decay(self) -> float:
        """The exponential rate at which the tail falls in the end."""

    @property
    def abscissa(self) -> float:
        return self._decay

    def _pieces(self) -> Array:
        return self._table.edges

    def _breaks(self) -> Array:
        return self._table.edges

    @cached_property
    def _far_tail(self) -> tuple[float, float, float]:
        """A size near the table's end, the log survival there, and the power of y that multiplies the exponential."""
        levels = floats([1e-200, 1e-270])
        near, far = self._table.inverse(levels)
        logs = np.log(self._table(floats([near, far])))
        return far, logs[1], (logs[1] - logs[0] + self._decay * (far - near)) / np.log(far / near)

    def _log_survival(self, y: Array) -> Array:
        logs = super()._log_survival(y)
        if 0 < self._decay < np.inf and np.isfinite(self._far_tail).all():
            size, level, power = self._far_tail
            logs = np.where(y > size, level - self._decay * (y - size) + power * np.log(y / size), logs)
        return logs

    def _survival(self, y: Array) -> Array:
        return np.minimum(self._table(y), 1.0)

    def _limited(self, y: Array, order: int) -> Array:
        return self._table.below(y, order)

    def _excess(self, y: Array, order: int) -> Array:
        return self._table.above(y, order)

    def _sample(self, rng: np.random.Generator, count: int, above: float | None) -> Array:
        levels = (1.0 - rng.random(count)) * self._survival(floats([above or 0.0]))
        return np.maximum(self._table.inverse(levels), above or 0.0)
