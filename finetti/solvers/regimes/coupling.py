"""Each regime's own scheme and moves on one mesh, joined by the gain from switching."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from finetti.arrays import Array
from finetti.solvers.hjb.iteration import Goal, check_finite
from finetti.solvers.hjb.linear import Equations, System, Values
from finetti.solvers.hjb.mesh import Mesh, first_mesh
from finetti.solvers.hjb.moves import WAIT, Mover, Moves
from finetti.solvers.hjb.profile import Profile
from finetti.solvers.hjb.scheme import Rows, Scheme, Step, landmarks, limits
from finetti.solvers.hjb.search import Search
from finetti.solvers.regimes.chain import Chain
from finetti.solvers.regimes.linear import joint, read_gain, switching_gain, unwoven


def shared_mesh(chain: Chain, states: Array) -> Mesh:
    """As wide and as fine as any regime asks for."""
    meshes = [first_mesh(model, states) for model in chain.models]
    bottom = min((mesh.ends[0] for mesh in meshes), key=lambda end: (not end.is_cut, end.position))
    top = max((mesh.ends[1] for mesh in meshes), key=lambda end: (end.is_cut, end.position))
    breaks = np.unique(np.concatenate([mesh.breaks for mesh in meshes]))
    middles = np.concatenate([(mesh.base[1:] + mesh.base[:-1]) / 2 for mesh in meshes])
    widths = np.concatenate([np.diff(mesh.base) for mesh in meshes])
    return replace(meshes[0], ends=(bottom, top), breaks=breaks).graded(middles, widths)


class RegimeScheme(Scheme):
    """A row that has left its node reads the gain from switching where it now is, which keeps the second order."""

    leaving = 0.0
    """The rate at which the regime ends."""
    gain: Array | None = None
    """If given, rows count it as a payoff, so that actions can be compared."""

    def readings(self, index: Array, rows: Rows) -> Array:
        """The weights on the gain below, at and above each node."""
        x, model = self.nodes[index], self.model
        shift = rows.position - x
        width = np.abs(self.nodes[np.clip(index + np.where(shift > 0, 1, -1), 0, len(self.nodes) - 1)] - x)
        # Under fast switching a reading in the very middle of a cell would let the regimes' difference zigzag.
        switched = self.leaving * np.abs(shift)
        stiff = (switched / (np.hypot(switched, rows.ahead - rows.behind) + 1e-300)) ** 2
        damping = 1 + 4 * stiff * np.abs(shift) / (model.scale + np.abs(x - model.start))
        share = np.abs(shift) / np.maximum(width, 1e-300) / damping
        return np.stack([share * (shift < 0), 1 - share, share * (shift > 0)]) * ~rows.absorbed

    @np.errstate(all="ignore")
    def rows(self, index: Array, chosen: Array) -> Rows:
        rows = super().rows(index, chosen)
        if self.gain is None:
            return rows
        around = self.gain.take(index + np.arange(-1, 2)[:, None], mode="clip")
        return replace(rows, source=rows.source + np.sum(self.readings(index, rows) * around, axis=0))


@dataclass(frozen=True)
class Held:
    """The equations of every regime under some actions, before any move."""

    rows: list[Rows]
    equations: list[Equations]
    readings: Array


class Coupling:
    """Arrays of values have a row for each regime."""

    def __init__(self, chain: Chain, nodes: Array, guess: Array, level: int) -> None:
        self.chain, self.nodes, self.count = chain, nodes, len(chain.models)
        pairs = zip(chain.models, guess, strict=True)
        self.schemes = [RegimeScheme(model, Profile(nodes, values), level) for model, values in pairs]
        for scheme, rates in zip(self.schemes, chain.rates, strict=True):
            scheme.leaving = rates.sum()
        self.movers = [Mover(model, nodes) for model in chain.models]

    def at(self, steps: Sequence[Step]) -> "Coupling":
        """The equations of one step in time."""
        other = copy.copy(self)
        other.schemes = [scheme.at(step) for scheme, step in zip(self.schemes, steps, strict=True)]  # type: ignore[misc]
        return other

    def hold(self, chosen: Sequence[Array]) -> Held:
        index = np.arange(len(self.nodes))
        rows = [scheme.rows(index, actions) for scheme, actions in zip(self.schemes, chosen, strict=True)]
        pairs = list(zip(self.schemes, rows, strict=True))
        readings = np.stack([scheme.readings(index, each) for scheme, each in pairs])
        return Held(rows, [scheme.equations(each) for scheme, each in pairs], readings)

    def system(self, held: Held, moves: Sequence[Moves]) -> System:
        parts = [mover.imposed(*own) for mover, *own in zip(self.movers, held.equations, moves, strict=True)]  # type: ignore[arg-type]
        waits = np.stack([each.mover == WAIT for each in moves])
        return System(joint(parts, self.chain.rates, held.readings * waits[:, None]))

    def settle(self, held: Held, moves: list[Moves], corrections: int = 2) -> tuple[list[Moves], System, Values]:
        """Policy iteration over the moves alone."""
        seen = set()
        while True:
            system = self.system(held, moves)
            found = system.solve(corrections)
            check_finite(found.relative)
            seen.add(_fingerprint(moves))
            if not self.movers[0].open or len(seen) > 50 + len(self.nodes):
                return moves, system, found
            values, better = unwoven(found.relative, self.count), []
            gains = read_gain(held.readings, switching_gain(self.chain.rates, values))
            for i, (mover, own) in enumerate(zip(self.movers, held.equations, strict=True)):
                leaving = self.schemes[i].leaving * held.readings[i, 1]
                alone = replace(own, decay=own.decay + leaving, source=own.source + gains[i] + leaving * values[i])
                better.append(mover._improved(alone, moves[i], replace(found, relative=values[i])))
            if _fingerprint(better) in seen:
                return moves, system, found
            moves = better

    def judges(self, values: Array) -> list[RegimeScheme]:
        """Schemes that know what a switch would gain."""
        judges = [copy.copy(scheme) for scheme in self.schemes]
        for judge, gain in zip(judges, switching_gain(self.chain.rates, values), strict=True):
            judge.gain = gain
        return judges

    def improved(self, values: Array, chosen: Sequence[Array], goal: Goal, breadth: int) -> list[Array]:
        better = []
        for judge, own, actions in zip(self.judges(values), values, chosen, strict=True):
            cost = partial(judge.hamiltonian, Profile(self.nodes, own))
            bounds = limits(judge.model, judge.t, self.nodes)
            search = Search(cost, judge.model.open_ranges, actions, goal.tolerance, bounds)
            # A probability that underflows says nothing about the actions.
            silent = (np.abs(own) < 1e-280) & ((own != 0) | (not goal.signed))
            better.append(np.where(silent, actions, search.improve(landmarks(judge.model, self.nodes), breadth)))
        return better


def _fingerprint(moves: Sequence[Moves]) -> int:
    return hash(tuple((each.mover.tobytes(), each.target.tobytes()) for each in moves))
