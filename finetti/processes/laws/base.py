"""What every solver may ask of a claim law."""

import math
from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from finetti.arrays import Array, floats
from finetti.component import Component, NonNegative
from finetti.errors import InputError
from finetti.processes.laws.table import OCTAVES, Table
from finetti.processes.laws.tilting import Tilt, integral

Phases = tuple[Array, Array]
"""The initial probabilities and the generator of a phase-type law."""


class Law(Component):
    """The law of a non-negative size Y, conditioned on exceeding `threshold` if there is one.

    A subclass describes the law before conditioning, through the underscored methods.
    They take flat arrays of sizes in [0, inf).
    """

    threshold: NonNegative | None = Field(default=None, kw_only=True)

    @abstractmethod
    def _survival(self, y: Array) -> Array:
        """P(Y > y)."""

    @abstractmethod
    def _limited(self, y: Array, order: int) -> Array:
        """E[min(Y, y)^order]."""

    @abstractmethod
    def _excess(self, y: Array, order: int) -> Array:
        """E[Y^order − min(Y, y)^order], with its relative accuracy far out; infinite where the moment is."""

    @abstractmethod
    def _sample(self, rng: np.random.Generator, count: int, above: float | None) -> Array:
        """Independent draws, given Y > `above` unless that is None."""

    def _atoms(self) -> tuple[Array, Array]:
        """The sizes that have a probability of their own, rising, and those probabilities."""
        return np.empty(0), np.empty(0)

    @property
    @abstractmethod
    def abscissa(self) -> float:
        """The supremum of the r at which E[e^(rY)] is finite: zero for a heavy tail."""

    def _phases(self) -> Phases | None:
        return None

    def _log_survival(self, y: Array) -> Array:
        """A law with an exponential tail carries this on where the survival function underflows."""
        return np.log(self._survival(y))

    def _continuous_survival(self, y: Array) -> Array:
        """The probability of a size above `y` that is not an atom."""
        return self._survival(y)

    def _pieces(self) -> Array:
        """Sizes between which `_continuous_survival` is as good as a polynomial of degree 12."""
        with np.errstate(all="ignore"):
            return Table(self._survival, np.append(0.0, self.scale_of_sizes * OCTAVES), budget=3000).edges

    def _breaks(self) -> Array:
        """Sizes at which the survival function may have a kink."""
        return np.empty(0)

    def _expect(self, tilt: Tilt, limit: float, above: float | None) -> float:
        """The mean of `tilt` at min(Y, limit), given Y > `above` unless that is None."""
        least = floats([min(above or 0.0, limit)])
        sure = float(tilt.value(least, 0.0)[0])
        if least[0] == limit:
            return sure
        steps = self.scale_of_sizes * 2.0 ** np.arange(-48, 100 if tilt.rate * self.scale_of_sizes < 1e-9 else 60)
        edges = np.concatenate([least, least + steps, self._breaks(), limit - steps, [limit]])
        edges = np.unique(np.clip(edges[np.isfinite(edges)], least, limit))
        kept = self._log_survival(least)
        return sure + integral(lambda y: tilt.slope(y, self._log_survival(y) - kept), edges)

    def _check(self) -> None:
        if not self._kept > 1e-200:
            raise InputError(f"no claim exceeds {self.threshold:g}; lower it", "threshold")

    @cached_property
    def _kept(self) -> float:
        return 1.0 if self.threshold is None else float(self._from_threshold(self._survival, floats(0.0)))

    def _from_threshold(self, method: Callable[..., Array], y: Array, *order: int) -> Array:
        """An underscored method at sizes moved up to the threshold. Callers put in the value at infinity."""
        inside = np.maximum(np.where(np.isinf(y), 0.0, y), self.threshold or 0.0)
        with np.errstate(over="ignore"):
            return method(inside.ravel(), *order).reshape(y.shape)

    def survival(self, size: ArrayLike) -> Array:
        """P(Y > size)."""
        y = floats(size)
        return np.where(np.isinf(y) | (y < 0), y < 0, self._from_threshold(self._survival, y) / self._kept)

    def continuous_survival(self, size: Array) -> Array:
        """`survival` without the atoms, at finite sizes that are not negative."""
        return self._from_threshold(self._continuous_survival, size) / self._kept

    @cached_property
    def pieces(self) -> Array:
        """Rising sizes from zero, between which `continuous_survival` is smooth. Empty if there are only atoms."""
        edges = self._pieces()
        return np.union1d(0.0, np.maximum(edges, self.threshold or 0.0)) if edges.size else edges

    @cached_property
    def _moments(self) -> dict[int, float]:
        return {}

    def moment(self, order: int) -> float:
        """E[Y^order], which may be infinite."""
        if order not in self._moments:
            self._moments[order] = float(self.excess_moment(0.0, order))
        return self._moments[order]

    def limited_moment(self, limit: ArrayLike, order: int = 1) -> Array:
        """E[min(Y, limit)^order]."""
        y = floats(limit)
        sure = np.minimum(y, self.threshold or 0.0) ** order
        return np.where(y == math.inf, self.moment(order), sure + self._layer(y, order) / self._kept)

    def _layer(self, y: Array, order: int) -> Array:
        """What `_limited` gains from the threshold to `y`, as whichever difference cancels less."""
        if not self.threshold:
            return self._from_threshold(self._limited, y, order)
        below, above = (self._from_threshold(side, floats(0.0), order) for side in (self._limited, self._excess))
        if below < above:
            return self._from_threshold(self._limited, y, order) - below
        return above - self._from_threshold(self._excess, y, order)

    def excess_moment(self, limit: ArrayLike, order: int = 1) -> Array:
        """E[Y^order − min(Y, limit)^order]: for order 1, the stop-loss premium."""
        y, least = floats(limit), floats(self.threshold or 0.0)
        sure = least**order - np.minimum(y, least) ** order
        return np.where(y == math.inf, 0.0, sure + self._from_threshold(self._excess, y, order) / self._kept)

    def primitive(self, limit: ArrayLike, order: int = 1) -> Array:
        """`limited_moment` plus the constant that keeps its differences accurate in the far tail."""
        if math.isinf(self.moment(order)):
            return self.limited_moment(limit, order)
        return -self.excess_moment(limit, order)

    @cached_property
    def atoms(self) -> tuple[Array, Array]:
        sizes, masses = self._atoms()
        kept = sizes > (-1.0 if self.threshold is None else self.threshold)
        return sizes[kept], masses[kept] / self._kept

    @cached_property
    def heavy_atoms(self) -> tuple[Array, Array]:
        """The few positive atoms that are large enough for a solver to treat one by one."""
        sizes, masses = self.atoms
        heavy = (masses >= 0.04) & (sizes > 0)
        return sizes[heavy], masses[heavy]

    @cached_property
    def scale_of_sizes(self) -> float:
        """A typical size, even where the mean is infinite."""
        if math.isfinite(mean := self.moment(1)):
            return mean / float(self.survival(0.0))
        sizes = 2.0 ** np.arange(-500.0, 500.0)
        return float(sizes[np.count_nonzero(self.survival(sizes[:-1]) >= 0.5 * self.survival(0.0))])

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        return self._sample(rng, count, self.threshold)

    def phase_type(self) -> Phases | None:
        """The law as a time to absorption, if it is one. Under a positive threshold it never is: it starts there."""
        return None if self.threshold else self._phases()

    def mgf(self, r: float, order: int = 0, limit: float = math.inf) -> float:
        """E[Z^order × e^(rZ)] for Z = min(Y, limit). It may be infinite, and r may be negative."""
        return self._tilted(Tilt(r, order), limit) + (order == 0)

    def mgf_less_one(self, r: float, limit: float = math.inf) -> float:
        """E[e^(rZ) − 1], with its relative accuracy at small r."""
        return self._tilted(Tilt(r, 0), limit)

    def log_mgf(self, r: float, limit: float = math.inf) -> float:
        """log E[e^(rZ)]; NaN if r is so negative that the mean is lost in rounding."""
        gain = self.mgf_less_one(r, limit)
        return math.log1p(gain) if gain > -1 + 1e-10 else math.nan

    def _tilted(self, tilt: Tilt, limit: float) -> float:
        if not tilt.rate and tilt.order and limit == math.inf:
            return self.moment(tilt.order)
        if not tilt.rate:
            return float(self.limited_moment(limit, tilt.order)) if tilt.order else 0.0
        if math.isinf(limit) and tilt.rate >= self.abscissa:
            return math.inf
        with np.errstate(all="ignore"):
            return self._expect(tilt, limit, self.threshold)
