"""The equation over a horizon: implicit steps of second order (BDF2), back from the final payoff."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from finetti.arrays import Array
from finetti.model import Model
from finetti.solvers.hjb.frontier import Frame, Frontier
from finetti.solvers.hjb.iteration import Goal, check_finite, inherited
from finetti.solvers.hjb.linear import System
from finetti.solvers.hjb.mesh import Mesh, first_mesh
from finetti.solvers.hjb.moves import WAIT, Mover, Moves, stop_costs
from finetti.solvers.hjb.profile import Profile, cautious_mean
from finetti.solvers.hjb.scheme import Rows, Scheme, Step, carried, first_actions, landmarks, limits
from finetti.solvers.hjb.search import Search

_MOST_WORK = 3e8
"""A bound on one pass through time, in entries of its matrices."""
_ROW_WORK, _SEARCH_WORK = 40, 200
"""What a row costs beside its entries, and what the search for one number of its action adds."""


@dataclass(frozen=True)
class History:
    """The solution on one mesh at every step, the horizon first."""

    nodes: Array
    """At time zero."""
    remaining: Array
    """The time left."""
    values: Array
    rows: Sequence[Rows]
    """One for each step, so none for the horizon itself."""
    moves: Sequence[Moves]
    unsettled: Array
    work: float
    frame: Frame

    @property
    def profile(self) -> Profile:
        return Profile(self.nodes, self.values[-1])

    def by_time(self) -> tuple[Array, Sequence[Rows]]:
        """The times, rising from zero, and the rows at each."""
        return self.remaining[-1] - self.remaining[:0:-1], self.rows[::-1]


def final_values(model: Model, x: Array) -> Array:
    payoffs = model.payoffs
    if payoffs.terminal is None:
        return np.zeros_like(x)
    return model.checked_payoff("terminal", payoffs.terminal, payoffs.horizon, x) + 0 * x


def step_weights(remaining: Array, k: int) -> tuple[float, float, float]:
    """The value's rate of change at step k, as weights on it and, with a minus sign, on the two steps before."""
    length = remaining[k] - remaining[k - 1]
    ratio = length / (remaining[k - 1] - remaining[k - 2]) if k > 1 else 0.0
    return (1 + 2 * ratio) / (1 + ratio) / length, (1 + ratio) / length, -(ratio**2) / (1 + ratio) / length


@dataclass(frozen=True)
class Evolving:
    """The equation of a problem with a horizon."""

    model: Model
    goal: Goal
    frame: Frame
    endless: bool = False
    """Whether the horizon only stands in for an infinite one."""
    implicit: bool = False
    """Whether general jumps go into the matrix, as an adjoint needs, and do not land on a forecast."""

    def first_mesh(self) -> Mesh:
        model = self.model
        return first_mesh(
            replace(model, upper=self.frame.top) if isinstance(self.frame, Frontier) else model, self.goal.states
        )

    def solve(self, mesh: Mesh, level: int, guess: History | None) -> History:
        model, nodes, count = self.model, mesh.nodes(level), max(mesh.steps, self._least_steps(mesh)) * 2**level
        # Short steps near the horizon resolve a kink of the final payoff, or its clash with an absorbing end.
        remaining = model.payoffs.horizon * np.linspace(0, 1, count + 1) ** 2
        remaining = model.payoffs.horizon - remaining[::-1] if self.endless else remaining
        known = np.zeros_like(nodes) if guess is None else guess.profile(np.clip(nodes, *guess.nodes[[0, -1]]))
        chosen, states = first_actions(model, len(nodes)), nodes

        cliffs = model.claims is not None and math.isfinite(model.lower)

        def choose(k: int, scheme: Scheme, values: Array, attempt: int) -> Array:
            nonlocal chosen, states
            chosen, states = carried(model, chosen, states, scheme.nodes), scheme.nodes
            search = Search(
                partial(scheme.hamiltonian, Profile(states, values)),
                model.open_ranges,
                chosen,
                self.goal.tolerance,
                limits(model, scheme.t, states),
            )
            # Unless claims can ruin, a better action seldom appears far from all known ones.
            due = cliffs or guess is None or k % max(count // 8, 1) == 0
            wide = k == 1 or (attempt == 0 and due)
            better = search.improve(landmarks(model, states), breadth=12 + 2 * min(level, 6) if wide else 0)
            # A probability that underflows says nothing about the actions.
            chosen = better if self.goal.signed else np.where(values > 1e-280, better, chosen)
            return chosen

        held = not model.open_ranges
        values, rows, sizes, rounding = [self._final(nodes)], [], 0, np.zeros_like(nodes)
        steps = self._steps(
            Profile(nodes, known), level, remaining, values, (lambda *_: chosen) if held else choose, held
        )
        moves = []
        for row, move, system, error in steps:
            moves.append(move)
            rows.append(replace(row, jumps=None, shocks=None))
            sizes, rounding = sizes + system.size, rounding + error
        work = sizes + count * len(nodes) * (_ROW_WORK + _SEARCH_WORK * len(chosen))
        work *= 3 if model.uncontrolled.marks else 1
        work *= 8 if model.claims is not None and not held else 1
        return History(nodes, remaining, np.stack(values), rows, moves, rounding, work, self.frame)

    def _least_steps(self, mesh: Mesh) -> int:
        """An implicit step that is longer than the time in which the cost grows by e gives nonsense."""
        model, length, x = self.model, self.model.payoffs.e_folding, mesh.base[:1]
        if math.isinf(length):
            return 0
        motion = model.motion(0.0, x, model.actions(0.0, x, first_actions(model, 1)))
        noise = 0.0 if model.open_ranges else motion.variance + motion.claim_rate * 2 * motion.mean_loss**2
        growth = np.max(np.maximum(-motion.net_drift, 0.0) / length + noise / length**2)
        return min(math.ceil(2.5 * growth * model.payoffs.horizon), 256)

    def _final(self, nodes: Array) -> Array:
        model = self.model
        costs = final_values(model, nodes) * (-1 if model.payoffs.maximize else 1)
        for name, terms in model.interventions.items():
            if terms.payoff and (name in model.acting_interventions or model.has_timed_bands):
                costs = np.minimum(costs, stop_costs(model, terms.payoff, model.payoffs.horizon, nodes))
        return costs

    def _steps(
        self,
        guess: Profile,
        level: int,
        remaining: Array,
        values: list[Array],
        choose: Callable[[int, Scheme, Array, int], Array],
        held: bool,
    ) -> Iterator[tuple[Rows, Moves, System, Array]]:
        """Append each step's costs to `values`, and yield its equations and their rounding error.

        Actions are chosen for a forecast of the costs. Its error is of second order, and counts only by its square.
        """
        scheme, everywhere = Scheme(self.model, guess, level), np.arange(len(guess.nodes))
        mover = Mover(self.model, guess.nodes)
        moves = mover.first()
        for k in range(1, len(remaining)):
            t, length = remaining[-1] - remaining[k], remaining[k] - remaining[k - 1]
            if isinstance(self.frame, Frontier):
                scheme = Scheme(self.model, Profile(self.frame.placed(t, guess.nodes), 0 * guess.values), level)
            rate, on_last, on_earlier = step_weights(remaining, k)
            last, earlier = values[-1], values[max(k - 2, 0)]
            pace = (last - earlier) / (remaining[k - 1] - remaining[k - 2]) if k > 1 else np.zeros_like(last)
            slopes = Profile(scheme.nodes, pace).padded_slopes
            lag = cautious_mean(slopes[:-1], slopes[1:])
            step = Step(t, rate, on_last * last + on_earlier * earlier, lag, self.frame.stretch(t))
            if self.model.moves_at_once:
                mover = Mover(self.model, scheme.nodes, t)
                moves = mover.first(scheme.nodes, moves)
            forecast = last + pace * length
            if not self.goal.signed:
                forecast = np.where(pace < 0, last * (last / np.maximum(last - pace * length, 1e-300)), forecast)
            for attempt in range(6):
                now = scheme.at(step if self.implicit else replace(step, forecast=Profile(scheme.nodes, forecast)))
                rows = now.rows(everywhere, choose(k, now, forecast, attempt))
                moves, system, solved = mover.settle(now.equations(rows), moves, corrections=1)
                check_finite(found := solved.answer)
                if not self.goal.signed:
                    found = np.clip(found, 0.0, 1.0)
                if (held and (self.implicit or rows.shocks is None)) or self._foreseen(last, forecast, found):
                    break
                forecast = found
            values.append(found)
            yield rows, moves, system, solved.rounding

    def _foreseen(self, last: Array, forecast: Array, found: Array) -> bool:
        """Whether the forecast was close, beside the step's change."""
        size = np.abs(found) + np.median(np.abs(found)) + 1e-300 if self.goal.signed else 1.0
        miss, change = (np.max(np.abs(found - other) / size) for other in (forecast, last))
        return bool(miss <= (0.1 if self.goal.signed else 0.02) * change + min(self.goal.tolerance, 1e-4))

    def _replay(
        self, solved: History, nodes: Array, values: list[Array]
    ) -> Iterator[tuple[Rows, Moves, System, Array]]:
        """The steps of the same policy on other nodes."""
        model = self.model

        def choose(k: int, scheme: Scheme, *_: object) -> Array:
            rows, old = solved.rows[k - 1], self.frame.placed(scheme.t, solved.nodes)
            return inherited(model, old, carried(model, rows.chosen, rows.position, old), scheme.nodes)

        values.append(self._final(nodes))
        return self._steps(Profile(nodes, solved.profile(nodes)), 0, solved.remaining, values, choose, held=True)

    def expected(self, solved: History, payoff: Callable[[Array], Array]) -> Profile:
        """The expectation of another function of the final state, under the same policy."""
        payoffs = replace(self.model.payoffs, terminal=lambda t, x, u: payoff(x), maximize=False)
        other = replace(self, model=replace(self.model, payoffs=payoffs))
        return Profile(solved.nodes, other.cut_off(solved, np.arange(len(solved.nodes))))

    def cut_off(self, solved: History, kept: Array) -> Array:
        values: list[Array] = []
        for _ in self._replay(solved, solved.nodes[kept], values):
            pass
        return values[-1]

    def tail(self, solved: History) -> Profile:
        """What the last part of the horizon adds to the costs at time zero."""
        k = len(solved.rows) // 4
        shorter = replace(solved, remaining=solved.remaining[k:] - solved.remaining[k], rows=solved.rows[k:])
        return Profile(solved.nodes, np.abs(solved.values[-1] - self.cut_off(shorter, np.arange(len(solved.nodes)))))

    def blame(self, coarse: History, fine: History, importance: Array) -> tuple[Array, float]:
        """The coarse nodes with the fine steps part the error in space from that in time."""
        nodes, values = coarse.nodes, list[Array]()
        rows, moves, systems, _ = zip(*self._replay(fine, nodes, values), strict=True)
        better = [Profile(fine.nodes, step)(nodes) for step in fine.values]
        blame, weight = np.zeros_like(nodes), importance
        for k in range(len(systems), 0, -1):
            rate, on_last, on_earlier = step_weights(fine.remaining, k)
            last, earlier = (better[j] - values[j] for j in (k - 1, max(k - 2, 0)))
            influence = systems[k - 1].influence(weight)
            equations = systems[k - 1].equations
            waits = (moves[k - 1].mover == WAIT) & ~rows[k - 1].absorbed
            residual = equations.residual(better[k]) + waits * (on_last * last + on_earlier * earlier)
            blame += influence * np.abs(residual)
            weight = rate * influence * waits
        return blame, float(importance @ np.abs(values[-1] - coarse.values[-1]))

    def can_refine(self, solved: History) -> bool:
        # A given policy whose ruin is asked roughly is one of many in a search, and a poor one should not hold that up.
        hurried = not (self.model.open_controls or self.goal.signed) and self.goal.tolerance >= 1e-3
        return 5 * solved.work <= _MOST_WORK / (30 if hurried else 1)
