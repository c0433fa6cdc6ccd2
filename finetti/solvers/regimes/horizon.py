"""The coupled equations over a horizon, in the same implicit steps as those of one regime."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from finetti.arrays import Array
from finetti.model import Model
from finetti.solvers.hjb.frontier import Frame
from finetti.solvers.hjb.horizon import Evolving, History, step_weights
from finetti.solvers.hjb.iteration import Goal, inherited
from finetti.solvers.hjb.linear import System
from finetti.solvers.hjb.mesh import Mesh
from finetti.solvers.hjb.moves import Moves
from finetti.solvers.hjb.profile import Profile, cautious_mean
from finetti.solvers.hjb.scheme import Rows, Step, carried, first_actions
from finetti.solvers.regimes.chain import Chain
from finetti.solvers.regimes.coupling import Coupling, shared_mesh
from finetti.solvers.regimes.linear import unwoven, woven

_ROW_WORK, _SEARCH_WORK = 40, 200
"""What a row costs beside its entries, and what the search for one number of its action adds."""

Steps = Iterator[tuple[list[Rows], list[Moves], System, Array]]
Choose = Callable[[int, Coupling, Array, int], list[Array]]
"""From the step, its equations, a forecast of the costs and the attempt to each regime's actions."""


@dataclass(frozen=True)
class Histories:
    """The solution on one mesh. Its profile and its error are those of the initial regime."""

    regimes: list[History]

    @property
    def profile(self) -> Profile:
        return self.regimes[0].profile

    @property
    def unsettled(self) -> Array:
        return self.regimes[0].unsettled

    def values(self, nodes: Array, step: int = -1) -> Array:
        inside = np.clip(nodes, *self.profile.nodes[[0, -1]])
        return np.stack([Profile(each.nodes, each.values[step])(inside) for each in self.regimes])


@dataclass(frozen=True)
class EvolvingRegimes:
    chain: Chain
    goal: Goal

    @property
    def model(self) -> Model:
        return self.chain.model

    @property
    def _alone(self) -> Evolving:
        return Evolving(self.model, self.goal, Frame())

    def first_mesh(self) -> Mesh:
        return shared_mesh(self.chain, self.goal.states)

    def solve(self, mesh: Mesh, level: int, guess: Histories | None) -> Histories:
        models, nodes, count = self.chain.models, mesh.nodes(level), mesh.steps * 2**level
        remaining = self.model.payoffs.horizon * np.linspace(0, 1, count + 1) ** 2
        known = np.zeros((len(models), len(nodes))) if guess is None else guess.values(nodes)
        chosen, held = [first_actions(model, len(nodes)) for model in models], not self.model.open_ranges
        has_claims = self.model.claims is not None

        def choose(k: int, coupling: Coupling, forecast: Array, attempt: int) -> list[Array]:
            # Unless claims can ruin, a better action seldom appears far from all known ones.
            wide = k == 1 or (attempt == 0 and (has_claims or guess is None or k % max(count // 8, 1) == 0))
            if not held:
                chosen[:] = coupling.improved(forecast, chosen, self.goal, (12 + 2 * min(level, 6)) * wide)
            return chosen

        values, rows, moves, work, rounding = list[Array](), [], [], 0, 0 * nodes
        for row, move, system, error in self._steps(nodes, known, level, remaining, values, choose, held):
            rows.append([replace(each, jumps=None) for each in row])
            moves.append(move)
            work += system.size // len(models) + known.size * (_ROW_WORK + _SEARCH_WORK * len(chosen[0]))
            rounding = rounding + error
        work *= 8 if has_claims and not held else 1
        parts = zip(np.stack(values, axis=1), zip(*rows, strict=True), zip(*moves, strict=True), strict=True)
        return Histories([History(nodes, remaining, *own, rounding, work, Frame()) for own in parts])

    def _steps(
        self, nodes: Array, guess: Array, level: int, remaining: Array, values: list[Array], choose: Choose, held: bool
    ) -> Steps:
        """Append each step's costs to `values`, and yield its equations and their rounding error."""
        coupling, alone = Coupling(self.chain, nodes, guess, level), self._alone
        moves = [mover.first() for mover in coupling.movers]
        values.append(np.tile(alone._final(nodes), (coupling.count, 1)))
        for k in range(1, len(remaining)):
            t, length = remaining[-1] - remaining[k], remaining[k] - remaining[k - 1]
            rate, on_last, on_earlier = step_weights(remaining, k)
            last, earlier = values[-1], values[max(k - 2, 0)]
            pace = (last - earlier) / (remaining[k - 1] - remaining[k - 2]) if k > 1 else np.zeros_like(last)
            slopes = np.pad(np.diff(pace) / np.diff(nodes), ((0, 0), (1, 1)))
            pasts = zip(
                on_last * last + on_earlier * earlier, cautious_mean(slopes[:, :-1], slopes[:, 1:]), strict=True
            )
            now, forecast = coupling.at([Step(t, rate, *past, 0.0) for past in pasts]), last + pace * length
            if not self.goal.signed:
                forecast = np.where(pace < 0, last * (last / np.maximum(last - pace * length, 1e-300)), forecast)
            for attempt in range(6):
                equations = now.hold(choose(k, now, forecast, attempt))
                moves, system, solved = now.settle(equations, moves, corrections=1)
                found = unwoven(solved.answer if self.goal.signed else np.clip(solved.answer, 0, 1), coupling.count)
                if held or alone._foreseen(last, forecast, found):
                    break
                forecast = found
            values.append(found)
            yield equations.rows, moves, system, solved.rounding[:: coupling.count]

    def _replay(self, solved: Histories, nodes: Array) -> tuple[list[System], list[Array]]:
        """The equations and the costs at each step of the same policy on other nodes."""
        old, values = solved.profile.nodes, list[Array]()

        def choose(k: int, *_: object) -> list[Array]:
            pairs = zip(self.chain.models, (each.rows[k - 1] for each in solved.regimes), strict=True)
            return [inherited(m, old, carried(m, rows.chosen, rows.position, old), nodes) for m, rows in pairs]

        steps = self._steps(nodes, solved.values(nodes), 0, solved.regimes[0].remaining, values, choose, held=True)
        return [system for _, _, system, _ in steps], values

    def cut_off(self, solved: Histories, kept: Array) -> Array:
        return self._replay(solved, solved.profile.nodes[kept])[1][-1][0]

    def blame(self, coarse: Histories, fine: Histories, importance: Array) -> tuple[Array, float]:
        """The coarse nodes with the fine steps part the error in space from that in time."""
        nodes, count = coarse.profile.nodes, len(fine.regimes)
        systems, values = self._replay(fine, nodes)
        better = [woven(fine.values(nodes, k)) for k in range(len(values))]
        blame, weight = np.zeros(count * len(nodes)), woven(np.eye(count)[0][:, None] * importance)
        for k in range(len(systems), 0, -1):
            rate, on_last, on_earlier = step_weights(fine.regimes[0].remaining, k)
            last, earlier = (better[j] - woven(values[j]) for j in (k - 1, max(k - 2, 0)))
            influence, equations = systems[k - 1].influence(weight), systems[k - 1].equations
            waits = equations.decay > 0
            blame += influence * np.abs(equations.residual(better[k]) + waits * (on_last * last + on_earlier * earlier))
            weight = rate * influence * waits
        return unwoven(blame, count).sum(axis=0), float(importance @ np.abs(values[-1][0] - coarse.profile.values))

    def can_refine(self, solved: Histories) -> bool:
        return self._alone.can_refine(solved.regimes[0])
