"""A product of graded axes. Finer meshes divide the same coarse cells, so that their errors can be extrapolated."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from finetti.arrays import Array

_STEP = 0.5
_REACH = 6.0
"""The first cut lies this many mean deviations of the state beyond the states that are asked for."""


@dataclass(frozen=True)
class Chart:
    """Measures a state by the logarithm of its distance from the ends that it only ever approaches."""

    lower: float
    upper: float
    repels: tuple[bool, bool]

    def measure(self, x: Array) -> Array:
        if not any(self.repels):
            return x
        below = np.log(x - self.lower) if self.repels[0] else np.zeros_like(x)
        return below - (np.log(self.upper - x) if self.repels[1] else 0.0)

    def state(self, y: Array) -> Array:
        if all(self.repels):
            return self.lower + (self.upper - self.lower) * expit(y)
        return self.lower + np.exp(y) if self.repels[0] else self.upper - np.exp(-y) if self.repels[1] else y


@dataclass(frozen=True)
class Axis:
    """Even steps from `first` to `last`, spread by a sinh about `centre`, or by the chart if that is logarithmic."""

    chart: Chart
    centre: float
    width: float
    first: float
    last: float
    cells: int
    cut: tuple[bool, bool]
    """Whether each end is the mesh's own, and not the domain's."""
    bend: float
    """How fast the cells widen. A value that grows exponentially needs nearly even ones."""

    @staticmethod
    def around(chart: Chart, states: Array, spread: float, bend: float) -> "Axis":
        y, ends = chart.measure(states), (chart.lower, chart.upper)
        centre, half = (y.max() + y.min()) / 2, np.ptp(y) / 2
        cut = (chart.repels[0] or math.isinf(ends[0]), chart.repels[1] or math.isinf(ends[1]))
        if logarithmic := any(chart.repels):
            width = min(2 * spread + half, 1.0)
            reach = (half + min(_REACH * spread, 4.0)) / width
        else:
            width = 2 * spread + half
            reach = math.asinh(bend * (half + _REACH * spread) / width) / bend
        first, last = -reach, reach
        if not all(cut):
            own = [
                (float(chart.measure(np.array(end))) - centre) / width if not c else 0
                for end, c in zip(ends, cut, strict=True)
            ]
            own = own if logarithmic else [math.asinh(bend * each) / bend for each in own]
            first, last = first if cut[0] else own[0], last if cut[1] else own[1]
        return Axis(chart, centre, width, first, last, max(6, math.ceil((last - first) / _STEP)), cut, bend)

    def widened(self) -> "Axis":
        """With more cells beyond each cut, and the others where they were."""
        more = max(2, self.cells // 5) if any(self.chart.repels) else 1 + (self.cells > 11)
        step = more * (self.last - self.first) / self.cells
        first, last = self.first - step * self.cut[0], self.last + step * self.cut[1]
        return replace(self, first=first, last=last, cells=self.cells + more * sum(self.cut))

    def nodes(self, division: int) -> Array:
        even = np.linspace(self.first, self.last, self.cells * division + 1)
        spaced = even if any(self.chart.repels) else np.sinh(self.bend * even) / self.bend
        x = self.chart.state(self.centre + self.width * spaced)
        x[0], x[-1] = x[0] if self.cut[0] else self.chart.lower, x[-1] if self.cut[1] else self.chart.upper
        return x


@dataclass(frozen=True)
class Mesh:
    """Values on it are flat arrays, with the last state running fastest."""

    axes: tuple[Axis, ...]
    division: int

    @cached_property
    def lines(self) -> tuple[Array, ...]:
        return tuple(axis.nodes(self.division) for axis in self.axes)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.cells * self.division + 1 for axis in self.axes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def points(self) -> Array:
        return np.stack(np.meshgrid(*self.lines, indexing="ij"), -1).reshape(self.size, -1)

    @cached_property
    def indices(self) -> NDArray[np.intp]:
        return np.indices(self.shape).reshape(len(self.axes), -1)

    @cached_property
    def inward(self) -> NDArray[np.intp]:
        """For each node, the nearest one that lies on no face."""
        inner = [np.clip(index, 1, count - 2) for index, count in zip(self.indices, self.shape, strict=True)]
        return np.ravel_multi_index(inner, self.shape)

    @cached_property
    def core(self) -> NDArray[np.bool_]:
        """The nodes about the states that are asked for, which the cuts hardly touch."""
        near = []
        for axis, line, index in zip(self.axes, self.lines, self.indices, strict=True):
            distance = np.abs(axis.chart.measure(line) - axis.centre)
            near.append((distance <= max(axis.width, np.sort(distance)[3]))[index])
        return np.all(near, 0)

    def face(self, state: int, end: int) -> NDArray[np.bool_]:
        return self.indices[state] == end * (self.shape[state] - 1)

    def read(self, values: Array, states: Array, order: int = 4) -> Array:
        """Polynomials through `order` nodes along each axis. Beyond the mesh the values stay level."""
        flat, weights = np.zeros((len(states), 1), int), np.ones((len(states), 1))
        for line, x in zip(self.lines, states.T, strict=True):
            x = np.clip(x, line[0], line[-1])
            near = np.clip(np.searchsorted(line, x) - order // 2, 0, len(line) - order)[:, None] + np.arange(order)
            nodes, basis = line[near], np.ones(near.shape)
            for shift in range(1, order):
                other = np.roll(nodes, shift, 1)
                basis *= (x[:, None] - other) / (nodes - other)
            flat = (flat[:, :, None] * len(line) + near[:, None]).reshape(len(x), -1)
            weights = (weights[:, :, None] * basis[:, None]).reshape(len(x), -1)
        return np.einsum("nk,nk...->n...", weights, values[flat])
