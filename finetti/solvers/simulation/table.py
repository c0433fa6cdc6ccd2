"""Functions of the state, tabulated only where straight lines reproduce them."""

from collections.abc import Callable
from functools import reduce

import numpy as np

from finetti.arrays import Array
from finetti.solvers.simulation.mesh import Mesh

TABLE_ERROR = 1e-5
"""The relative error up to which a straight line may stand in for a function."""
_HALVINGS, _MOST_ROUGH_CELLS = 24, 20_000

Columns = dict[str, Array]


class Table:
    """Lines on the cells of a mesh. Cells that hold a kink or a jump are halved again and again, in a second table.

    Beyond the mesh, and where even that fails, the answer is NaN.
    """

    def __init__(self, function: Callable[[Array], Columns], mesh: Mesh) -> None:
        self._mesh = mesh
        left, right = mesh.nodes[:-1], mesh.nodes[1:]
        self._values, self._slopes, rough = _lines(function, left, right)
        for name in self._slopes:  # The outermost cells also receive all states beyond.
            self._slopes[name][[0, -1]] = np.nan
        rough[[0, -1]] = True
        starts, pieces = [], []
        for remaining in reversed(range(_HALVINGS)):
            middle = (left[rough] + right[rough]) / 2
            left, right = np.append(left[rough], middle), np.append(middle, right[rough])
            values, slopes, rough = _lines(function, left, right)
            last = not remaining or not 0 < rough.sum() <= _MOST_ROUGH_CELLS
            kept = ~rough | last
            starts.append(left[kept])
            pieces.append({name: np.stack([values[name][kept], slopes[name][kept]]) for name in values})
            if last:
                break
        order = np.argsort(np.concatenate(starts), kind="stable")
        self._starts = np.concatenate(starts)[order]
        self._pieces = {name: np.hstack([each[name] for each in pieces]).take(order, 1) for name in self._values}

    def read(self, x: Array, names: list[str]) -> tuple[Columns, Array]:
        """The named functions at `x`, and the indices of the states for which the table has no answer."""
        nodes, cell = self._mesh.nodes, self._mesh.cell(x)
        offset = x - nodes.take(cell, mode="clip")
        found = {name: _on_line(self._values[name], self._slopes[name], cell, offset) for name in names}
        rough = np.flatnonzero(np.isnan(reduce(np.add, found.values())))
        if not rough.size:
            return found, rough
        x = x[rough]
        piece = self._starts.searchsorted(x, side="right") - 1
        offset = np.where((x < nodes[0]) | (x > nodes[-1]), np.nan, x - self._starts[piece])
        unknown = np.zeros(x.size, bool)
        for name in names:
            values, slopes = self._pieces[name]
            found[name][rough] = line = _on_line(values, slopes, piece, offset)
            unknown |= np.isnan(line)
        return found, rough[unknown]


def _on_line(values: Array, slopes: Array, index: Array, offset: Array) -> Array:
    line = slopes.take(index, mode="clip")  # Clipping is quicker than checking the bounds.
    line *= offset
    line += values.take(index, mode="clip")
    return line


def _lines(function: Callable[[Array], Columns], left: Array, right: Array) -> tuple[Columns, Columns, Array]:
    """Each function's value at the left of each cell and its slope, and the cells where some line will not do."""
    values, slopes, rough = {}, {}, np.zeros(left.size, bool)
    for name, samples in function(np.concatenate([left, (left + right) / 2, right])).items():
        first, middle, last = samples.reshape(3, -1)
        with np.errstate(all="ignore"):
            straight = abs((first + last) / 2 - middle) <= TABLE_ERROR * np.minimum(abs(first), abs(last))
            slope = np.where(straight, (last - first) / (right - left), np.nan)
        slope[(first == middle) & (last == middle)] = 0.0
        values[name], slopes[name] = first.copy(), slope
        rough |= np.isnan(slope)
    return values, slopes, rough
