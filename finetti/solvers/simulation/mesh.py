"""A mesh on which finding a state's cell takes no search."""

import math

import numpy as np

from finetti.arrays import Array
from finetti.model import Model

_FINEST = 2.0**-20
"""Within this share of the problem's scale from the anchor, cells shrink no further."""


class Mesh:
    """2^`bits` cells to each doubling of the distance from an anchor: the leading bits of a double name the cell."""

    def __init__(self, model: Model, bits: int, span: float) -> None:
        """The mesh covers the domain, or `span` times the problem's scale."""
        self.anchor = next(x for x in (model.lower, model.upper, model.start) if math.isfinite(x))
        self._unit = model.scale * _FINEST
        self._shift, self._first = 52 - bits, 1023 << bits
        extent = min(model.upper - model.lower, span * max(model.scale, abs(model.start - self.anchor)))
        self._cells = int(self._outward(np.array([extent], float))[0]) + 1
        ranks = (self._first + np.arange(self._cells + 1, dtype=np.int64)) << self._shift
        offsets = self._unit * (ranks.view(np.float64) - 1)
        self._mirrored = self.anchor > model.lower
        if self._mirrored:
            offsets = np.append(-offsets[:0:-1], offsets)
        self.nodes: Array = np.clip(self.anchor + offsets, model.lower, model.upper)

    def _outward(self, distance: Array) -> Array:
        """The number of cells up to each distance, which is written over."""
        distance *= 1 / self._unit
        distance += 1
        rank = distance.view(np.int64)
        rank >>= self._shift
        rank -= self._first
        return rank

    def cell(self, x: Array) -> Array:
        """The index of the node to the left of each state; beyond the mesh, that of the outermost cell."""
        rank = self._outward(np.abs(x - self.anchor if self.anchor else x, dtype=float))
        rank[rank >= self._cells] = self._cells - 1
        return self._cells + np.where(x < self.anchor, ~rank, rank) if self._mirrored else rank
