"""Singular and impulse control: at a node, the state may move at once instead of following its row."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from finetti.arrays import Array, floats
from finetti.model import Model
from finetti.solvers.hjb.linear import Equations, System, Values

WAIT = -1


@dataclass(frozen=True)
class Moves:
    """For each node, which of the model's interventions acts, if any, and the node that it leads to.

    Without a fixed cost that is the next node, so a long move is a chain of short ones.
    """

    mover: Array
    target: Array

    def runs(self) -> Iterator[tuple[int, int, int]]:
        """Each stretch with one mover: that mover, and its first and last node."""
        starts = np.flatnonzero(np.diff(self.mover, prepend=WAIT - 1))
        for first, end in zip(starts.tolist(), [*starts[1:].tolist(), len(self.mover)], strict=True):
            if self.mover[first] != WAIT:
                yield int(self.mover[first]), first, end - 1

    def changed(self, where: Array | slice | int, mover: Array | int, target: Array | int) -> "Moves":
        moves = Moves(self.mover.copy(), self.target.copy())
        moves.mover[where], moves.target[where] = mover, target
        return moves


def stop_costs(model: Model, payoff: Callable[..., Array], t: float, x: Array) -> Array:
    values = model.checked_payoff("payoff", payoff, t, x)
    return -values if model.payoffs.maximize else values


class Mover:
    """The interventions on one mesh."""

    def __init__(self, model: Model, nodes: Array, t: float = 0.0) -> None:
        self.nodes, self.terms, self._each = nodes, list(model.interventions.values()), np.arange(len(nodes))
        self.open = [k for k, name in enumerate(model.interventions) if name in model.open_controls]
        self._stops: dict[int, Array] = {}
        given = Moves(np.full(len(nodes), WAIT), self._each.copy())
        for k, name in enumerate(model.interventions):
            direction = self.terms[k].direction
            if payoff := self.terms[k].payoff:
                self._stops[k] = stop_costs(model, payoff, t, nodes)
            for band in model.bands(name, t):
                if not direction:
                    inside = (nodes >= band.low) & (nodes <= band.high)
                    given = given.changed(inside, k, self._each[inside])
                    continue
                target = self._nearest(floats(band.target))
                inside = (nodes >= band.low) & (nodes <= band.high) & (direction * (target - self._each) > 0)
                if band.target in (band.low, band.high) and nodes[target] > self.terms[k].least:
                    # A reflecting node pushes the state to its twin, since it must not wait there.
                    inside[target] = direction < 0 < target
                chained = self._each[inside] + direction
                given = given.changed(
                    inside,
                    k,
                    target if self.terms[k].fixed_cost or band.target not in (band.low, band.high) else chained,
                )
        self._given, self._free = given, given.mover == WAIT

    def _nearest(self, x: Array) -> Array:
        return np.searchsorted((self.nodes[1:] + self.nodes[:-1]) / 2, x)

    def first(self, old: Array | None = None, known: Moves | None = None) -> Moves:
        """The given moves, and the open ones as they were on `old` nodes."""
        moves = self._given
        if old is None or known is None:
            return moves
        nearest = np.searchsorted((old[1:] + old[:-1]) / 2, self.nodes)
        for k in self.open:
            terms = self.terms[k]
            target = self._nearest(old[known.target[nearest]]) if terms.fixed_cost else self._each + terms.direction
            where = (known.mover[nearest] == k) & self._free & self.allows(k, self._each, target)
            moves = moves.changed(where, k, target[where])
        return moves

    def allows(self, k: int, node: Array | int, target: Array | int) -> Array:
        terms, count = self.terms[k], len(self.nodes)
        if not terms.direction:
            return np.equal(node, target)
        lands = self.nodes[np.clip(target, 0, count - 1)] >= terms.least
        passes = terms.direction > 0 and not terms.fixed_cost
        return (terms.direction * (target - node) > 0) & (target >= 0) & (target < count) & (lands | passes)

    def _costs(self, k: int, node: Array, target: Array) -> Array:
        if k in self._stops:
            return self._stops[k][node]
        return self.terms[k].fixed_cost + self.terms[k].unit_cost * np.abs(self.nodes[target] - self.nodes[node])

    def imposed(self, equations: Equations, moves: Moves) -> Equations:
        """The equations with each moving node's row replaced by V = V(target) + cost."""
        rows = np.flatnonzero(moves.mover != WAIT)
        if not len(rows):
            return equations
        target, source = moves.target[rows], equations.source.copy()
        # Following a neighbour that has the same target keeps most rows short, and their rounding small.
        toward = rows + np.sign(target - rows)
        follows = (moves.mover[toward] == moves.mover[rows]) & (moves.target[toward] == target) & (toward != target)
        target = np.where(follows, toward, target)
        for k, terms in enumerate(self.terms):
            own = moves.mover[rows] == k
            source[rows[own]] = self._costs(k, rows[own], target[own]) - terms.fixed_cost * follows[own]

        old, above = equations.weights, max(equations.above, int(np.max(target - rows)) - 1)
        weights = np.zeros((len(source), above + max(old.shape[1] - equations.above, int(np.max(rows - target)) + 1)))
        weights[:, above - equations.above :][:, : old.shape[1]] = old
        weights[rows] = 0.0
        short, long = np.abs(target - rows) == 1, np.abs(target - rows) > 1
        up = target[short] > rows[short]
        weights[rows[short], above + ~up] = np.where(up, 1, -1) * equations.gaps[rows[short] - ~up]
        for i, j in zip(rows[long], target[long], strict=True):
            cells = np.arange(min(i, j), max(i, j))
            weights[i, i + above - cells] = np.sign(j - i) * equations.gaps[cells]
        waits = moves.mover == WAIT
        clock = None if equations.clock is None else equations.clock * waits
        decay = np.where(waits, equations.decay, moves.target == self._each)
        return Equations(equations.gaps, weights, above, decay, equations.leak * waits, source, clock)

    def settle(self, equations: Equations, moves: Moves, corrections: int = 2) -> tuple[Moves, System, Values]:
        """Policy iteration over the moves alone."""
        seen = set()
        while True:
            system = System(self.imposed(equations, moves))
            values = system.solve(corrections)
            seen.add(hash((moves.mover.tobytes(), moves.target.tobytes())))
            if not self.open or not np.isfinite(values.relative).all() or len(seen) > 50 + len(self.nodes):
                return moves, system, values
            better = self._improved(equations, moves, values)
            if hash((better.mover.tobytes(), better.target.tobytes())) in seen:
                return moves, system, values
            moves = better

    def _improved(self, equations: Equations, moves: Moves, found: Values) -> Moves:
        values, each = found.relative, self._each
        with np.errstate(all="ignore"):
            waiting = equations.residual(values, found.average) / np.maximum(equations.pace(), 1e-300)
        # The present choice has a residual of zero, so anything that is clearly negative beats it.
        least = np.where(self._free, -4e-15 * np.abs(values), -np.inf)
        options = [(WAIT, each, np.where(moves.mover == WAIT, np.inf, waiting))]
        for k in self.open:
            if k in self._stops:
                options.append((k, each, np.where(moves.mover != k, self._stops[k] - values, np.inf)))
                continue
            terms, goal = self.terms[k], self._best_targets(k, values)
            target = goal if terms.fixed_cost else each + terms.direction
            allowed = self.allows(k, each, goal) & ((moves.mover != k) | (moves.target != target))
            options.append((k, target, np.where(allowed, values[goal] - values + self._costs(k, each, goal), np.inf)))
        for mover, target, residual in options:
            better = residual < least
            moves, least = moves.changed(better, mover, target[better]), np.where(better, residual, least)
        return self._without_circles(moves)

    def _best_targets(self, k: int, values: Array) -> Array:
        terms, order = self.terms[k], -self.terms[k].direction
        worth = np.where(self.nodes >= terms.least, values + terms.direction * terms.unit_cost * self.nodes, np.inf)
        worth, each = worth[::order], self._each
        so_far = np.maximum.accumulate(np.where(worth <= np.minimum.accumulate(worth), each, 0))
        return each[::order][np.append(0, so_far[:-1])][::order]

    def _without_circles(self, moves: Moves) -> Moves:
        """Two moves that undo each other would never let time pass."""
        circles = (moves.target < self._each) & (moves.target[moves.target] == self._each) & self._free
        return moves.changed(circles, WAIT, self._each[circles])


@dataclass(frozen=True)
class Polish:
    """What letting the edges and targets of moves lie between nodes gains, and where they then lie."""

    gain: Array
    edges: dict[int, float]
    targets: dict[int, float]
    """By the node at which the state enters a run; and by its first node."""


def polish(mover: Mover, equations: Equations, moves: Moves, answer: Array) -> Polish:
    """A parabola through the answers with each edge or target one node either way.

    Holding them to nodes costs an error of second order that jumps from mesh to mesh, and would spoil extrapolation.
    """
    found, x = Polish(np.zeros_like(answer), {}, {}), mover.nodes

    def vertex(node: int, places: Array, variants: list[Moves]) -> float:
        below, above = places[1] - places[0], places[2] - places[1]
        gaps = np.diff(x[max(node - 2, 0) : node + 3])
        if gaps.max() > 30 * gaps.min():  # Beside a break the answer is no parabola.
            return float(places[1])
        down, up = (System(mover.imposed(equations, each)).solve(1).answer - answer for each in variants)
        bend = (up / above + down / below) / (above + below)
        slope = up / above - bend * above
        # The few nodes that changed sides do not follow the parabola.
        apart = (x < places[0] - below) | (x > places[2] + above)
        if not np.isfinite(bend).all() or not bend[apart].sum() > 0:
            return float(places[1])
        offset = np.clip(-slope[apart].sum() / (2 * bend[apart].sum()), -below / 2, above / 2)
        found.gain[:] += np.interp(x, x[apart], (offset * (slope + offset * bend))[apart])
        return float(places[1] + offset)

    for k, first, last in moves.runs():
        if k not in mover.open:
            continue
        way, lumpy = mover.terms[k].direction, bool(mover.terms[k].fixed_cost)
        for edge, side in ((first, -1), (last, 1)):
            if way == -side:
                continue
            # The node beside the edge would join the run with this target.
            wider = (int(moves.target[edge]) if lumpy else edge + 2 * way) if way else edge + side
            near, within = edge + np.arange(-1, 2), 0 if lumpy else way
            found.edges[edge] = (x[edge] + x[edge + within]) / 2
            inner = 1 < edge < len(x) - 2 and last > first
            if inner and mover.allows(k, edge + side, wider) and moves.mover[edge + side] == WAIT:
                variants = [moves.changed(edge + side, k, wider), moves.changed(edge, WAIT, edge)][::-side]
                found.edges[edge] = vertex(edge, (x[near] + x[near + within]) / 2, variants)
        edge = first if way < 0 else last
        found.targets[first] = x[target := int(moves.target[edge])]
        if lumpy and mover.allows(k, edge, target + np.array([-1, 1])).all():
            variants = [moves.changed(slice(first, last + 1), k, target + side) for side in (-1, 1)]
            found.targets[first] = vertex(target, x[target - 1 : target + 2], variants)
    return found
