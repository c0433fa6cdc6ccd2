"""The claims' term of the equation: E[V(x − loss)] − V(x) = −∫ V′(x − y) P(loss > y) dy, plus the step at the floor.

The integral needs only limited moments of the law, so atoms, data and heavy tails are treated alike.
"""

import math
from dataclasses import dataclass

import numpy as np

from finetti.arrays import Array
from finetti.processes.laws import Law
from finetti.solvers.hjb.profile import Profile

_LANDING = 1 + 1e-12
"""A loss that equals the distance to the floor, up to rounding, lands on it."""


@dataclass(frozen=True)
class Losses:
    """The retained loss min(share × claim, cap) at a batch of points. Shares are positive."""

    law: Law
    share: Array
    cap: Array

    def __getitem__(self, index: slice) -> "Losses":
        return Losses(self.law, self.share[index], self.cap[index])

    def chance_beyond(self, distance: Array, window: Array) -> Array:
        """P(loss > distance). Small atoms are spread over `window`, or each would add an error of first order."""
        law, gross = self.law, distance * _LANDING / self.share
        sizes, masses = law.heavy_atoms
        chance = law.survival(gross)
        if np.count_nonzero(law.atoms[0]) > len(sizes):
            half = np.minimum(window / (2 * self.share), gross)
            spread = half > 1e-9 * np.abs(gross)
            low, width = np.maximum(gross - half, 0.0), np.where(spread, 2 * half, 1.0)
            mean = (law.primitive(low + width) - law.primitive(low)) / width
            for size, mass in zip(sizes, masses, strict=True):
                mean += mass * ((size > gross) - np.clip((size - low) / width, 0, 1))
            chance = np.where(spread, np.maximum(mean, 0.0), chance)
        return np.where(self.cap > distance * _LANDING, chance, 0.0)

    def slope_weights(self, x: Array, rows: Array, reach: Array, knots: tuple[Array, Array]) -> Array:
        """The integral at each x, exactly, as weights on slopes: column k is for the cell k below the row's node."""
        states, from_above = knots
        lowest = np.searchsorted(states, x - np.minimum(self.cap, reach), side="right") // 2 - 1
        width = max(np.max(rows - np.maximum(lowest, 0)), 0) + 1
        # The knots run down from the middle of the cell above the node: middle, node, middle, …
        drops = x[:, None] - states[np.clip(2 * rows[:, None] + 1 - np.arange(2 * width + 1), 0, len(states) - 1)]
        share = self.share[:, None]
        gross = np.clip(drops, 0, self.cap[:, None]) / share
        mass = np.diff(self.law.primitive(gross), axis=1) * share
        moment = np.diff(self.law.primitive(gross, 2), axis=1) * (share**2 / 2)

        lengths = np.diff(drops, axis=1)
        # Across a narrow piece far away the chance is level, and the moment is all rounding error.
        wide = lengths > 1e-5 * np.abs(drops[:, 1:])
        lower = np.clip((moment - drops[:, :-1] * mass) / np.where(wide, lengths, 1.0), 0, np.abs(mass))
        lower = np.where(wide, lower, mass / 2)
        upper = mass - lower
        at_nodes = lower[:, ::2] + upper[:, 1::2]
        ahead = at_nodes * from_above[np.maximum(rows[:, None] - np.arange(width), 0)]
        weights = np.zeros((len(rows), width + 1))
        weights[:, :-1] = upper[:, ::2] + ahead
        weights[:, 1:] += lower[:, 1::2] + at_nodes - ahead
        return weights


def largest_claim(law: Law, chance: Array) -> Array:
    """A size that claims exceed with no more than each `chance`."""
    sizes = law.scale_of_sizes * np.geomspace(1e-2, 1e15, 400)
    survival = np.minimum.accumulate(law.survival(sizes))
    return np.append(sizes, math.inf)[np.searchsorted(-survival, -chance)]


class Panels:
    """The same integral on a few panels of claim sizes, with V quadratic on each.

    It costs far less than the exact weights and serves to compare actions, where an error counts only by its square.
    """

    def __init__(self, law: Law, span: float, ratio: float) -> None:
        unit = law.scale_of_sizes / 2
        count = math.ceil(math.log1p(span / unit) / math.log(ratio))
        edges = unit * (ratio ** np.arange(count + 1.0) - 1)
        edges = edges[: np.count_nonzero(law.survival(edges) > 1e-40) + 1]
        self._edges = np.append(np.union1d(edges, law.heavy_atoms[0]), math.inf)
        self._unit = unit
        self._first, self._second = law.primitive(self._edges), law.primitive(self._edges, 2)

    def integral(self, losses: Losses, x: Array, profile: Profile) -> Array:
        # A steep layer at the bottom of the mesh gets a panel of its own.
        nodes = profile.nodes
        near = nodes[:-1][nodes[:-1] < nodes[0] + self._unit]
        ahead, count = np.minimum(near + self._unit, nodes[-1]), len(near)
        steep = np.abs(profile.slopes[:count]) * (ahead - near) > 1.5 * np.abs(profile(ahead) - profile.values[:count])
        layer = nodes[np.argmin(steep) + 1] if steep[0] else nodes[0]
        reach, bottom = (np.clip(x - state, 0, losses.cap) / losses.share for state in (layer, nodes[0]))
        total = self._above_layer(losses, x, reach, profile)
        if layer > nodes[0]:
            rise = profile.rounded(x - losses.share * reach) - profile.rounded(x - losses.share * bottom)
            total += rise * losses.law.survival((reach + bottom) / 2)
        return total

    def _above_layer(self, losses: Losses, x: Array, reach: Array, profile: Profile) -> Array:
        # Points are laid end to end, each with just the panels that its losses reach.
        counts = np.maximum(np.searchsorted(self._edges, reach), 1) + 1
        ends = np.cumsum(counts)
        starts = ends - counts
        index = np.arange(ends[-1]) - np.repeat(starts, counts)
        edges, first, second = self._edges[index], self._first[index], self._second[index]
        edges[ends - 1] = reach
        first[ends - 1], second[ends - 1] = losses.law.primitive(reach), losses.law.primitive(reach, 2)

        origin, share = np.repeat(x, counts), np.repeat(losses.share, counts)
        widths, middles = np.diff(edges), (edges[1:] + edges[:-1]) / 2
        at_edges = profile.rounded(origin - share * edges)
        at_middles = profile.rounded(origin[1:] - share[1:] * middles)
        mass = np.diff(first)
        with np.errstate(all="ignore"):
            # Within this limit both halves of a panel count positively.
            lever = np.clip((np.diff(second) / 2 - middles * mass) / widths, -np.abs(mass) / 4, 0.0)
            parts = (np.diff(at_edges) * mass + 4 * (at_edges[1:] - 2 * at_middles + at_edges[:-1]) * lever) / widths
        return -np.add.reduceat(np.where(widths > 0, parts, 0.0), starts)
