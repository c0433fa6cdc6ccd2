"""The penalties that a barrier would incur at each height, from the exact ruin probability, as polynomial pieces."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from finetti.arrays import Array, floats
from finetti.solvers.long_run.optimum_family import Family
from finetti.solvers.ruin.book import Book
from finetti.solvers.ruin.ladder_phases import phase_type_ruin
from finetti.solvers.ruin.renewal import RenewalEquation
from finetti.solvers.ruin.tail import Tail

_DEGREE = 7
_NODES = (1 - np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)) / 2
_CELLS = 20
"""In each stretch, over which the height grows fourfold."""
_MOST_KINKS = 3000


class RiskTable(NamedTuple):
    """Each cell's rows are coefficients in powers of the fraction of the cell. The last cell holds the level tail."""

    edges: Array
    integral: Array
    """Of the penalty per unit of time, from the floor on."""
    density: Array
    """The penalty per unit of time."""


def kinks(book: Book) -> Array:
    """The rate of drops has a step at each loss with a probability of its own, and a corner at sums of such losses."""
    if book.claims is None or not book.has_losses:
        return np.empty(0)
    sizes, masses = book.claims.atoms
    losses = np.append(book.share * sizes[np.argsort(masses, kind="stable")[-_MOST_KINKS:]], book.cap)
    found = losses = np.unique(losses[(losses > 0) & (losses <= book.cap) & np.isfinite(losses)])
    for _ in range(3):
        if len(found) * len(losses) <= _MOST_KINKS:
            found = np.union1d(found, np.add.outer(found, losses))
    return found


def risk_table(family: Family, least: float, most: float, tolerance: float) -> RiskTable:
    """Heights up to `least` share the first stretch. The table ends at `most`, or where ruin is negligible."""
    ruin, steps = _ruin(family.book, tolerance), kinks(family.book)
    lefts, values, edges = [], [], np.linspace(0, least, 5)
    while True:
        inside = steps[(steps > edges[0]) & (steps < edges[-1])]
        # A sliver of a cell would turn rounding into slope, so kinks push their neighbours out.
        inside = inside[np.diff(inside, prepend=0.0) > 1e-7 * inside]
        clear = np.abs(edges[1:-1, None] - inside).min(axis=1, initial=math.inf) > 1e-4 * edges[1:-1]
        edges = np.union1d(np.append(edges[1:-1][clear], edges[[0, -1]]), inside)
        x = edges[:-1, None] + np.diff(edges)[:, None] * _NODES
        lefts.append(edges[:-1])
        values.append(ruin(x.ravel()).reshape(x.shape) if family.has_penalty else 0 * x)
        if edges[-1] >= most or values[-1][-1, -1] < 1e-17:
            break
        edges = np.geomspace(edges[-1], 4 * edges[-1], _CELLS + 1)
    edges = np.concatenate([*lefts, edges[-1] * floats([1, 2])])
    heights, widths = np.vstack(values), np.diff(edges)[:, None]
    shape = np.linalg.solve(polynomial.polyvander(_NODES, _DEGREE), (heights - heights[:, :1]).T).T
    shape[:, 0] = heights[:, 0]
    shape = np.vstack([shape, np.eye(_DEGREE + 1)[0] * heights[-1, -1]])
    shortfall, drops = family.costs.shortfall_cost, family.costs.drop_penalty * family.book.drift
    area = polynomial.polyint(shape, axis=1) * widths
    area[1:, 0] = np.cumsum(area.sum(axis=1))[:-1]
    # Summed from the cells' own changes, so that errors in the heights leave no steps between them.
    change = np.pad(shape, ((0, 0), (0, 1)))
    change[:, 0] = np.append(0.0, np.cumsum(shape[:-1, 1:].sum(axis=1)))
    # Drops balance the climbs through the floor, whose rate is the speed times the density there.
    slope = np.pad(polynomial.polyder(shape, axis=1), ((0, 0), (0, 1))) / widths
    return RiskTable(edges, shortfall * area - drops * change, shortfall * shape - drops * slope)


def _ruin(book: Book, tolerance: float) -> Callable[[Array], Array]:
    if book.claims is None or not book.has_losses:
        return lambda x: np.exp(-2 * book.drift / book.variance * x)
    if math.isinf(book.cap) and (phases := book.claims.phase_type()) and len(phases[0]) <= 50:
        return lambda x: phase_type_ruin(book, phases, None, x)[0]
    ladder = Tail(book.claims, book.claim_rate / book.drift, book.share, book.cap)
    equation = RenewalEquation(ladder, ladder, book.variance / (2 * book.drift), initial=1.0)
    return lambda x: equation.solve(x, tolerance)[0]
