"""Running integrals over time, on panels that are split until the integrands are as good as polynomials."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from finetti.arrays import Array

# The nodes include both ends, so that no kink can hide beside an edge.
_NODES = chebyshev.chebpts2(11)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))
_RUNNING = chebyshev.chebval(_NODES, chebyshev.chebint(_TO_SERIES, lbnd=-1)) / 2
_MOST_PANELS = 20_000


@dataclass(frozen=True)
class Panels:
    """Functions of time are arrays whose last two axes are the panel and the node in it."""

    edges: Array

    @property
    def widths(self) -> Array:
        return np.diff(self.edges)

    @property
    def times(self) -> Array:
        """The nodes, a hair inside each panel, so that a step at an edge is seen from the right side."""
        left, right = self.edges[:-1, None], self.edges[1:, None]
        return np.clip(left + (right - left) * (1 + _NODES) / 2, np.nextafter(left, right), np.nextafter(right, left))

    def running(self, values: Array) -> Array:
        """The integral from the first edge to each node."""
        within = values @ _RUNNING * self.widths[:, None]
        return within + (np.cumsum(within[..., -1], axis=-1) - within[..., -1])[..., None]

    def remaining(self, values: Array) -> Array:
        """The integral from each node to the last edge."""
        running = self.running(values)
        return running[..., -1:, -1:] - running

    def total(self, values: Array) -> Array:
        return np.sum(self.each(values), axis=-1)

    def error(self, values: Array) -> Array:
        """The error of `total`, rounding included."""
        return np.sum(self.unresolved(values), axis=-1) + 1e-14 * self.total(np.abs(values))

    def unresolved(self, values: Array) -> Array:
        """For each panel, the size of the integral of the last terms of the series."""
        return np.abs(values @ _TO_SERIES[-3:].T).sum(axis=-1) * self.widths

    def each(self, values: Array) -> Array:
        """The integral over each panel."""
        return values @ _RUNNING[:, -1] * self.widths


def resolved(edges: Array, integrands: Callable[[Panels], tuple[Array, Array]]) -> tuple[Panels, Array]:
    """Panels fine enough for the integrands (first axis), and those on them.

    `integrands` also gives, for each, an amount beside which an error of 1e-12 times as much does not matter.
    """
    while True:
        panels = Panels(edges)
        values, sizes = integrands(panels)
        if not np.isfinite(values).all():
            return panels, values
        allowed = 1e-12 * (sizes + panels.total(np.abs(values)))[:, None]
        missed = panels.unresolved(values)
        rough = (missed > allowed / len(edges)) & (missed.sum(axis=-1, keepdims=True) > allowed)
        split = rough.any(axis=0) & (panels.widths > 1e-13 * edges[-1])
        if not split.any() or len(edges) + 3 * split.sum() > _MOST_PANELS:
            return panels, values
        edges = np.union1d(edges, edges[:-1][split] + np.outer([0.25, 0.5, 0.75], panels.widths[split]))
