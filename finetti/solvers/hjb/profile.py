"""A function known at the nodes of a mesh, and its two readings in between."""

from functools import cached_property

import numpy as np

from finetti.arrays import Array


def cautious_mean(below: Array, above: Array) -> Array:
    """The harmonic mean, or zero where signs differ: right on a smooth stretch, and blind to a jump on one side."""
    agree = np.sign(below) * np.sign(above) > 0
    return np.where(agree, 2 * below * (above / np.where(agree, below + above, 1.0)), 0.0)


class Pieces:
    """A piecewise quadratic, given by its value, slope and half its curvature at the start of each piece."""

    def __init__(self, knots: Array, values: Array, slopes: Array, bends: Array) -> None:
        self._knots, self._values, self._slopes, self._bends = knots, values, slopes, bends

    def __call__(self, x: Array) -> Array:
        piece = np.searchsorted(self._knots[1:-1], x, side="right")
        offset = x - self._knots[piece]
        return self._values[piece] + offset * (self._slopes[piece] + offset * self._bends[piece])


class Profile:
    def __init__(self, nodes: Array, values: Array) -> None:
        self.nodes, self.values = nodes, values
        self.gaps = np.diff(nodes)
        self.slopes = np.diff(values) / self.gaps

    @cached_property
    def padded_slopes(self) -> Array:
        """The slope below each node, and last the slope above the top one. There is none outside the mesh."""
        return np.concatenate([[0.0], self.slopes, [0.0]])

    @cached_property
    def _interpolant(self) -> Pieces:
        turns = np.diff(self.slopes) / (self.gaps[1:] + self.gaps[:-1])
        bends = cautious_mean(np.append(turns[0], turns), np.append(turns, turns[-1]))
        return Pieces(self.nodes, self.values, self.slopes - bends * self.gaps, bends)

    def __call__(self, x: Array) -> Array:
        """The values at states within the mesh."""
        return self._interpolant(x)

    @cached_property
    def rounded(self) -> Pieces:
        """The broken line through the values with its corners rounded off, as claims see it. See `knots`."""
        states, from_above = knots(self.nodes)
        padded = self.padded_slopes
        slopes, values = np.empty_like(states), np.empty_like(states)
        slopes[1::2], slopes[::2] = self.slopes, from_above * padded[1:] + (1 - from_above) * padded[:-1]
        values[1::2] = (self.values[1:] + self.values[:-1]) / 2
        values[:-1:2] = values[1::2] - self.gaps * (slopes[:-1:2] + self.slopes) / 4
        return Pieces(states, values, slopes, np.diff(slopes) / (2 * np.diff(states)))


def knots(nodes: Array) -> tuple[Array, Array]:
    """Nodes and middles of cells, between which the rounded slope is linear; and each node's share of the slope above.

    At a middle it is the cell's slope, and at a node the mean of its two cells, weighted by width. So it is always
    a positive blend of slopes, exact for a parabola on an even mesh, and it adds up to the true change of value.
    """
    states = np.empty(2 * len(nodes) - 1)
    states[::2], states[1::2] = nodes, (nodes[1:] + nodes[:-1]) / 2
    gaps = np.concatenate([[0.0], np.diff(nodes), [0.0]])
    return states, gaps[1:] / (gaps[1:] + gaps[:-1])
