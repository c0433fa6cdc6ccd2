"""The tail of a retained loss as weights on a lattice, which integrate smooth functions as the tail itself does."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre, polynomial

from finetti.arrays import Array, floats
from finetti.processes.laws import Discrete, Law

ORDER = 8
STENCIL = np.arange(ORDER) - (ORDER // 2 - 1)
"""The nodes that serve the cell from node 0 to node 1."""


def _lagrange(node: int) -> Array:
    others = STENCIL[node != STENCIL]
    return floats(polynomial.polyfromroots(others - 0.5)) / np.prod(node - others)


LAGRANGE = np.column_stack([_lagrange(node) for node in STENCIL.tolist()])
"""Each node's polynomial, in powers of the distance from the middle of the cell."""
_MOST_JUMPS = 100
_FINE_RULE, _QUICK_RULE = legendre.leggauss(10), legendre.leggauss(5)


def interpolate(values: Array, places: Array) -> Array:
    """Between the values at the whole numbers."""
    cells = np.floor(places).astype(int)
    weights = polynomial.polyvander(places - cells - 0.5, ORDER - 1) @ LAGRANGE
    return (weights * values[cells[..., None] + STENCIL]).sum(axis=-1)


@dataclass(frozen=True, eq=False)
class Tail:
    """The function weight × P(min(share·Y, cap) > shift + x) of x ≥ 0, for Y of the given law."""

    law: Law
    weight: float
    share: float = 1.0
    cap: float = math.inf
    shift: float = 0.0

    def beyond(self, x: Array | float) -> Array:
        """The integral from `x` on."""
        primitive, at_cap = self._primitive
        size = np.minimum((x + self.shift) / self.share, self.cap / self.share)
        return self.weight * self.share * np.maximum(at_cap - primitive(size), 0.0)

    @cached_property
    def whole(self) -> float:
        return float(self.beyond(0.0))

    @cached_property
    def _primitive(self) -> tuple[Callable[[Array], Array], Array]:
        """The primitive of the law's survival function whose differences cancel least, and its value at the cap."""
        limit = floats(self.cap / self.share)
        is_low = math.isfinite(limit) and self.law.limited_moment(limit) < self.law.excess_moment(limit)
        primitive = self.law.limited_moment if is_low else self.law.primitive
        return primitive, primitive(limit)

    def rounding(self, x: Array | float) -> Array:
        """The error in `beyond`. Far out in a light tail, it is a small difference of terms that fall steeply."""
        loss = floats(x + self.shift)
        level = self.law.survival(loss / self.share) * (loss < self.cap)
        term = self.weight * loss * level
        steepness = np.minimum(term / np.maximum(self.beyond(x), 1e-300), 4 - 4 * np.log(np.maximum(level, 1e-300)))
        return 16 * np.finfo(float).eps * term * steepness

    @cached_property
    def jumps(self) -> "Tail | None":
        """The step function that makes this one's largest jumps, and the one at the cap."""
        sizes, masses = self.law.atoms
        largest = np.argsort(masses, kind="stable")[-_MOST_JUMPS:]
        losses = np.append(self.share * sizes[largest], self.cap)
        masses = np.append(masses[largest], self.law.survival(self.cap / self.share))
        if not (kept := (self.shift < losses) & (losses <= self.cap) & (masses > 0)).any():
            return None
        return Tail(Discrete(values=losses[kept] - self.shift, weights=masses[kept]), self.weight * masses[kept].sum())

    def smoothed(self, x: Array, layer: float) -> tuple[Array, Array]:
        """A tail of `jumps` convolved once, and twice, with the exponential density whose mean is `layer`."""
        sizes, masses = self.law.atoms
        places, falls = np.append(0.0, sizes), self.weight * np.append(-1.0, masses)
        past = np.clip(x[:, None] - places, 0.0, 800 * layer) / layer
        return np.exp(-past) @ falls, ((1 + past) * np.exp(-past)) @ falls

    def lattice(self, step: float, cells: int) -> Array:
        """Weights for the tail up to cells × step, at the nodes from STENCIL[0] on."""
        end = min(max(self.cap - self.shift, 0.0) / step, cells)
        moments = self._atomic_moments(step, cells, end) + self._continuous_moments(step, cells, end)
        weights = np.zeros(cells + ORDER - 1)
        for node, row in enumerate(LAGRANGE.T @ moments):
            weights[node : node + cells] += row
        return self.weight * step * weights

    def _places(self, sizes: Array, step: float, end: float) -> Array:
        """Claim sizes in steps of the lattice."""
        return np.clip(self.share * sizes - self.shift, 0.0, end * step) / step

    def _atomic_moments(self, step: float, cells: int, end: float) -> Array:
        """Each cell's moments about its middle. An atom covers the cells below it, and a part of its own."""
        moments, (sizes, masses) = np.zeros((ORDER, cells)), self.law.atoms
        if not sizes.size:
            return moments
        places = self._places(sizes, step, end)
        firsts = np.append(np.searchsorted(places, np.arange(cells)), len(places))
        held = np.flatnonzero(np.diff(firsts))
        fractions = places - np.repeat(held, np.diff(firsts)[held])
        own = np.zeros(cells, np.longdouble)
        own[held] = np.add.reduceat(masses, firsts[held])
        above = np.append(np.cumsum(own[:0:-1])[::-1], 0.0).astype(float)
        # (f − ½)^n − (−½)^n by a recurrence, which keeps its accuracy for an atom far smaller than the step.
        first = masses * fractions
        term, offsets = first.copy(), fractions - 0.5
        for n in range(1, ORDER + 1):
            moments[n - 1] = above * (0.5**n - (-0.5) ** n) / n
            moments[n - 1, held] += np.add.reduceat(term, firsts[held]) / n
            term *= offsets
            term += (-0.5) ** n * first
        return moments

    def _continuous_moments(self, step: float, cells: int, end: float) -> Array:
        moments = np.zeros((ORDER, cells))
        if not self.law.pieces.size:
            return moments
        pieces = np.union1d(self._places(self.law.pieces, step, end), [0.0, end])
        edges = np.union1d(pieces, np.arange(math.ceil(end)))
        lefts, widths = edges[:-1], np.diff(edges)
        narrow = 32 * widths < np.diff(pieces)[np.searchsorted(pieces, lefts, side="right") - 1]
        for chosen, (nodes, weights) in ((narrow, _QUICK_RULE), (~narrow, _FINE_RULE)):
            left, half = lefts[chosen], widths[chosen] / 2
            cell = np.minimum(left.astype(int), cells - 1)
            places = left + np.outer(1 + nodes, half)
            terms = self.law.continuous_survival((places * step + self.shift) / self.share) * half
            places -= cell + 0.5
            for row in moments:
                row += np.bincount(cell, weights @ terms, cells)
                terms *= places
        return moments
