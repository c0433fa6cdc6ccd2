"""Claim laws on finitely many sizes."""

import math
from abc import abstractmethod
from functools import cached_property

import numpy as np

from finetti.arrays import Array
from finetti.errors import InputError
from finetti.processes.laws.amounts import Amounts
from finetti.processes.laws.base import Law
from finetti.processes.laws.tilting import Tilt


class Atomic(Law):
    @abstractmethod
    def _weighted_sizes(self) -> tuple[Array, Array]:
        """Sizes in any order, and weights proportional to their probabilities."""

    @cached_property
    def _table(self) -> tuple[Array, Array]:
        given, weights = self._weighted_sizes()
        sizes, place = np.unique(given[weights > 0], return_inverse=True)
        return sizes, np.bincount(place, weights[weights > 0]) / weights.sum()

    @cached_property
    def _tail(self) -> Array:
        """The probability of each size or more, and then zero."""
        tail = np.append(_running_sum(self._table[1][::-1])[::-1], 0.0)
        return tail / tail[0]

    @cached_property
    def _sums(self) -> dict[int, tuple[Array, Array, Array]]:
        return {}

    def _at_sizes(self, order: int) -> tuple[Array, Array, Array]:
        """The powers, limited moments and excess moments at zero and at each size."""
        if order not in self._sums:
            powers = np.append(0.0, self._table[0] ** order)
            layers = np.diff(powers) * self._tail[:-1]
            limited, excess = _running_sum(layers), _running_sum(layers[::-1])[::-1]
            self._sums[order] = powers, np.append(0.0, limited), np.append(excess, 0.0)
        return self._sums[order]

    def _atoms(self) -> tuple[Array, Array]:
        return self._table

    @property
    def abscissa(self) -> float:
        return math.inf

    def _expect(self, tilt: Tilt, limit: float, above: float | None) -> float:
        sizes, masses = self._table
        first = 0 if above is None else int(np.searchsorted(sizes, above, side="right"))
        return float(tilt.value(np.minimum(sizes[first:], limit), np.log(masses[first:] / self._tail[first])).sum())

    def log_mgf(self, r: float, limit: float = math.inf) -> float:
        sizes, masses = self.atoms
        growth = r * np.minimum(sizes, limit)
        if growth.min() > -1 and growth.max() < 500:
            return math.log1p((masses * np.expm1(growth)).sum())
        return float(growth.max() + math.log((masses * np.exp(growth - growth.max())).sum()))

    def _survival(self, y: Array) -> Array:
        return self._tail[np.searchsorted(self._table[0], y, side="right")]

    def _continuous_survival(self, y: Array) -> Array:
        return np.zeros_like(y)

    def _pieces(self) -> Array:
        return np.empty(0)

    def _locate(self, y: Array) -> tuple[Array, Array]:
        """Limits cut to the largest size, and the layer that holds each."""
        sizes = self._table[0]
        return np.minimum(y, sizes[-1]), np.searchsorted(sizes[:-1], y, side="right")

    def _limited(self, y: Array, order: int) -> Array:
        (y, i), (powers, limited, _) = self._locate(y), self._at_sizes(order)
        return limited[i] + (y**order - powers[i]) * self._tail[i]

    def _excess(self, y: Array, order: int) -> Array:
        (y, i), (powers, _, excess) = self._locate(y), self._at_sizes(order)
        return excess[i + 1] + (powers[i + 1] - y**order) * self._tail[i]


def _running_sum(terms: Array) -> Array:
    """In extended precision where there is one, because a million equal terms round the same way."""
    return np.cumsum(terms, dtype=np.longdouble).astype(float)


class Discrete(Atomic):
    """The given sizes, with equal probabilities or in proportion to `weights`."""

    kind = "discrete"
    values: Amounts
    weights: Amounts | None = None

    def _check(self) -> None:
        if self.weights is not None and len(self.weights) != len(self.values):
            raise InputError(f"has {len(self.weights)} entries for {len(self.values)} values; give one each", "weights")
        if self.weights is not None and not self.values @ self.weights > 0:
            raise InputError("leaves only claims of size zero; give a positive size some weight", "weights")
        super()._check()

    def _weighted_sizes(self) -> tuple[Array, Array]:
        return self.values, np.ones_like(self.values) if self.weights is None else self.weights

    def _sample(self, rng: np.random.Generator, count: int, above: float | None) -> Array:
        sizes, rising = self._table[0][::-1], self._tail[::-1]
        kept = 1.0 if above is None else self._survival(np.array([above]))
        return sizes[np.searchsorted(rising, kept * (1.0 - rng.random(count))) - 1]


class Empirical(Atomic):
    """Each observed loss is equally likely."""

    kind = "empirical"
    losses: Amounts

    @property
    def remarks(self) -> tuple[str, ...]:
        """How the losses were read from their file. It is no part of the law's identity, and copies go without it."""
        return vars(self).get("_remarks", ())

    def with_remarks(self, remarks: tuple[str, ...]) -> "Empirical":
        remarked = self.replace()
        vars(remarked)["_remarks"] = remarks
        return remarked

    @cached_property
    def _sorted(self) -> Array:
        return np.sort(self.losses)

    def _weighted_sizes(self) -> tuple[Array, Array]:
        return self._sorted, np.ones_like(self._sorted)

    def _sample(self, rng: np.random.Generator, count: int, above: float | None) -> Array:
        first = 0 if above is None else int(np.searchsorted(self._sorted, above, side="right"))
        return self._sorted[rng.integers(first, len(self._sorted), count)]
