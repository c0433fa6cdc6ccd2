"""The coupled equations of a problem without a horizon, by policy iteration."""

import copy
from dataclasses import dataclass

import numpy as np

from finetti.arrays import Array
from finetti.model import Model
from finetti.solvers.hjb.iteration import ROUGH_WEIGHT, Discrete, Goal, inherited, switching_residuals
from finetti.solvers.hjb.linear import Equations, System
from finetti.solvers.hjb.mesh import Mesh
from finetti.solvers.hjb.moves import WAIT, Moves, Polish, polish
from finetti.solvers.hjb.profile import Profile
from finetti.solvers.hjb.scheme import first_actions
from finetti.solvers.regimes.chain import Chain
from finetti.solvers.regimes.coupling import Coupling, Held, shared_mesh
from finetti.solvers.regimes.linear import unwoven, woven

_MOST_ITERATIONS, _MOST_UNKNOWNS, _MOST_WEIGHTS = 60, 140_000, 25_000_000


@dataclass(frozen=True)
class Settled:
    """The solution on one mesh. Its profile and its error are those of the initial regime."""

    profile: Profile
    unsettled: Array
    regimes: list[Discrete]

    def values(self, nodes: Array) -> Array:
        return np.stack([each.relative(np.clip(nodes, *each.nodes[[0, -1]])) for each in self.regimes])


@dataclass(frozen=True)
class SteadyRegimes:
    chain: Chain
    goal: Goal

    @property
    def model(self) -> Model:
        return self.chain.model

    def first_mesh(self) -> Mesh:
        return shared_mesh(self.chain, self.goal.states)

    def _resumed(self, nodes: Array, level: int, guess: Settled | None) -> tuple[Coupling, list[Array], list[Moves]]:
        """The equations on `nodes`, with the actions and the moves that were found on another mesh."""
        models = self.chain.models
        if guess is None:
            coupling = Coupling(self.chain, nodes, np.zeros((len(models), len(nodes))), level)
            return coupling, [first_actions(m, len(nodes)) for m in models], [m.first() for m in coupling.movers]
        coupling = Coupling(self.chain, nodes, guess.values(nodes), level)
        chosen = [inherited(m, old.nodes, old.chosen, nodes) for m, old in zip(models, guess.regimes, strict=True)]
        moves = [m.first(old.nodes, old.moves) for m, old in zip(coupling.movers, guess.regimes, strict=True)]
        return coupling, chosen, moves

    def solve(self, mesh: Mesh, level: int, guess: Settled | None) -> Settled:
        nodes, goal, count = mesh.nodes(level), self.goal, len(self.chain.models)
        coupling, chosen, moves = self._resumed(nodes, level, guess)
        previous, changes = None, [np.inf]
        for remaining in range(_MOST_ITERATIONS, -1, -1):
            held = coupling.hold(chosen)
            moves, system, found = coupling.settle(held, moves)
            values, answers = unwoven(found.relative, count), unwoven(found.answer, count)
            profile, unsettled = Profile(nodes, answers[0]), found.rounding[::count]
            if not self.model.open_ranges:
                break
            if previous is not None:
                changes.append(goal.distance(previous, profile))
                # Once the changes fall fast, the next is a small share of this one.
                share = min(max(10 * changes[-1] / changes[-2], 0.03), 1.0) if 0 < changes[-2] < np.inf else 1.0
                unsettled = unsettled + share * np.abs(profile.values - previous.values)
                stalled = len(changes) > 8 and 1e-3 > changes[-1] > 0.5 * max(changes[-5:-1])
                if share * changes[-1] < (0.05 if level > 1 else 1.0) * goal.tolerance or stalled or not remaining:
                    break
            chosen = coupling.improved(values, chosen, goal, 12 + 2 * min(level, 6) if changes[-1] > 1e-3 else 0)
            previous = profile

        regimes = []
        for i, judge in enumerate(coupling.judges(values)):
            relative, polished = Profile(nodes, values[i]), _polished(coupling, held, moves, i, answers[0])
            jumps = switching_residuals(judge, relative, chosen[i]) * (moves[i].mover == WAIT)
            own = chosen[i], held.rows[i], moves[i], polished, unsettled, jumps, system.size
            regimes.append(Discrete(Profile(nodes, answers[i]), relative, found.average, *own))
        gains = np.stack([each.polish.gain for each in regimes])
        unsettled = unsettled + system.effect(woven([each.switching for each in regimes]))[::count]
        return Settled(Profile(nodes, answers[0] + gains.sum(axis=0)), unsettled + 0.1 * np.abs(gains).sum(0), regimes)

    def _system(self, solved: Settled, kept: Array) -> System:
        coupling, _, moves = self._resumed(solved.profile.nodes[kept], 0, solved)
        return coupling.system(coupling.hold([each.chosen[:, kept] for each in solved.regimes]), moves)

    def cut_off(self, solved: Settled, kept: Array) -> Array:
        gain = sum(each.polish.gain[kept] for each in solved.regimes)
        return self._system(solved, kept).solve().answer[:: len(solved.regimes)] + gain

    def blame(self, coarse: Settled, fine: Settled, importance: Array) -> tuple[Array, float]:
        nodes, count = coarse.profile.nodes, len(coarse.regimes)
        system, better = self._system(coarse, np.arange(len(nodes))), fine.values(nodes)
        residuals = np.abs(unwoven(system.equations.residual(woven(better), fine.regimes[0].average), count))
        for residual, values, own in zip(residuals, better, coarse.regimes, strict=True):
            # A row that moves has no residual, but claims and other regimes see the kink beside it.
            gaps = np.diff(nodes)
            bends = np.abs(np.diff(np.diff(values) / gaps)) * (gaps[1:] + gaps[:-1]) / 2
            residual[1:-1] += bends * (own.moves.mover[1:-1] != WAIT) * (gaps[1:] > 1e-3 * gaps[:-1])
            residual += ROUGH_WEIGHT * own.switching
        residuals[:, [0, -1]] *= ROUGH_WEIGHT
        influence = system.influence(woven(np.eye(count)[0][:, None] * importance))
        return np.sum(unwoven(influence, count) * residuals, axis=0), 0.0

    def can_refine(self, solved: Settled) -> bool:
        unknowns = len(solved.profile.nodes) * len(solved.regimes)
        return 2 * unknowns <= _MOST_UNKNOWNS and 4 * solved.regimes[0].size <= _MOST_WEIGHTS


def _polished(coupling: Coupling, held: Held, moves: list[Moves], regime: int, answer: Array) -> Polish:
    """Place one regime's edges between the nodes, by what they do to the answer of all regimes together."""

    def answered(equations: Equations, variant: Moves) -> Equations:
        varied = [variant if i == regime else each for i, each in enumerate(moves)]
        found = coupling.system(held, varied).solve(1).answer[:: coupling.count]
        return Equations(equations.gaps, np.zeros((len(found), 2)), 0, np.ones_like(found), 0 * found, found, None)

    mover = copy.copy(coupling.movers[regime])
    mover.imposed = answered  # type: ignore[method-assign, assignment]
    return polish(mover, held.equations[regime], moves[regime], answer)
