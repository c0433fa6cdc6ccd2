"""Claim laws on finitely many sizes."""

from abc import abstractmethod
from functools import cached_property
from typing import Annotated, Any

import numpy as np
from pydantic import PlainValidator

from finetti.arrays import Array
from finetti.errors import InputError
from finetti.processes.laws.base import Law


def _amounts(values: Any) -> Array:
    """A private, read-only copy of a list of non-negative numbers that are not all zero."""
    try:
        array = np.asarray(values)
    except ValueError:
        array = np.asarray(None)
    if array.ndim != 1 or array.size == 0 or array.dtype.kind not in "iuf":
        raise InputError(f"must be a list of numbers, not {values!r:.60}")
    array = array.astype(float)
    if (bad := ~(np.isfinite(array) & (array >= 0))).any():
        place = int(np.argmax(bad))
        raise InputError(f"entry {place + 1} is {array[place]:g}; every entry must be zero or a positive number")
    if not array.any():
        raise InputError("every entry is zero; at least one must be positive")
    array.flags.writeable = False
    return array


Amounts = Annotated[Array, PlainValidator(_amounts)]


class _Atomic(Law):
    @abstractmethod
    def _weighted_sizes(self) -> tuple[Array, Array]:
        """Sizes in any order, and weights proportional to their probabilities."""

    @cached_property
    def _table(self) -> tuple[Array, Array]:
        given, weights = self._weighted_sizes()
        sizes, place = np.unique(given[weights > 0], return_inverse=True)
        return sizes, np.bincount(place, weights[weights > 0]) / weights.sum()

    @cached_property
    def _sums(self) -> dict[int, tuple[Array, Array]]:
        return {}

    def _partial(self, y: Array, order: int, side: int) -> Array:
        sizes, masses = self._table
        if order not in self._sums:
            terms = masses * sizes**order
            self._sums[order] = np.append(0.0, np.cumsum(terms)), np.append(np.cumsum(terms[::-1])[::-1], 0.0)
        return self._sums[order][side][np.searchsorted(sizes, y, side="right")]

    def _atoms(self) -> tuple[Array, Array]:
        return self._table

    def _survival(self, y: Array) -> Array:
        return np.minimum(self._partial(y, 0, 1), 1.0)

    def _above(self, y: Array, order: int) -> Array:
        return self._partial(y, order, 1)

    def _below(self, y: Array, order: int) -> Array:
        return self._partial(y, order, 0)


class Discrete(_Atomic):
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
        sizes, masses = self._table
        weights = masses * (sizes > (-1.0 if above is None else above))
        return rng.choice(sizes, count, p=weights / weights.sum())


class Empirical(_Atomic):
    """Each observed loss is equally likely."""

    kind = "empirical"
    losses: Amounts

    @cached_property
    def _sorted(self) -> Array:
        return np.sort(self.losses)

    def _weighted_sizes(self) -> tuple[Array, Array]:
        return self._sorted, np.ones_like(self._sorted)

    def _sample(self, rng: np.random.Generator, count: int, above: float | None) -> Array:
        first = 0 if above is None else int(np.searchsorted(self._sorted, above, side="right"))
        return self._sorted[rng.integers(first, len(self._sorted), count)]
