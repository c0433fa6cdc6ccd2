"""The cost of given actions on a fixed mesh, by a pass backward, and its gradient, by the adjoint pass forward."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from finetti.arrays import Array, floats
from finetti.model import Model
from finetti.solvers.hjb.frontier import Frame
from finetti.solvers.hjb.horizon import Evolving, step_weights
from finetti.solvers.hjb.iteration import Goal, check_finite
from finetti.solvers.hjb.linear import System
from finetti.solvers.hjb.moves import WAIT, Mover, Moves
from finetti.solvers.hjb.profile import Profile
from finetti.solvers.hjb.scheme import Rows, Scheme

_NUDGE = 1e-7


@dataclass(frozen=True)
class Solved:
    """One linear system and its solution: a step in time, or the whole of a problem without a horizon."""

    scheme: Scheme
    rows: Rows
    moves: Moves
    system: System
    values: Array
    later: Array
    """The values of the step that follows in time."""
    average: float = 0.0


class Stepper(Evolving):
    """Steps back in time under actions that are known in advance."""

    def backward(
        self, guess: Profile, level: int, remaining: Array, choose: Callable[[int, Scheme], Array]
    ) -> list[Solved]:
        schemes, values = list[Scheme](), [self._final(guess.nodes)]

        def noted(k: int, scheme: Scheme, *_: object) -> Array:
            schemes.append(scheme)
            return choose(k, scheme)

        steps = self._steps(guess, level, remaining, values, noted, held=True)
        return [Solved(schemes[-1], rows, moves, system, values[-1], values[-2]) for rows, moves, system, _ in steps]


@dataclass(frozen=True)
class Expected:
    """The expected cost from the start, as a function of a table of actions (step × number × node)."""

    model: Model
    guess: Profile
    level: int
    remaining: Array
    """The time left at each step, rising from zero; empty without a horizon."""

    @property
    def times(self) -> Array:
        return self.remaining[-1] - self.remaining[1:] if len(self.remaining) else floats([0.0])

    def backward(self, table: Array) -> tuple[float, list[Solved]]:
        model, nodes = self.model, self.guess.nodes
        if math.isfinite(model.payoffs.horizon):
            goal = Goal(floats([model.start]), 1e-4, not model.payoffs.is_exit_probability, model.scale)
            steps = Stepper(model, goal, Frame(), implicit=True).backward(
                self.guess, self.level, self.remaining, lambda k, _: table[k - 1]
            )
            return float(self._reading() @ steps[-1].values), steps
        scheme, mover = Scheme(model, self.guess, self.level), Mover(model, nodes)
        rows = scheme.rows(np.arange(len(nodes)), table[0])
        moves, system, found = mover.settle(scheme.equations(rows), mover.first())
        check_finite(found.relative)
        steps = [Solved(scheme, rows, moves, system, found.relative, found.relative, found.average)]
        return float(self._reading() @ found.answer), steps

    def _reading(self) -> Array:
        """The weights on the nodes that give the value at the start."""
        nodes, weights = self.guess.nodes, np.zeros_like(self.guess.nodes)
        place = float(np.interp(self.model.start, nodes, np.arange(len(nodes))))
        cell = min(int(place), len(nodes) - 2)
        weights[cell : cell + 2] = cell + 1 - place, place - cell
        return weights

    def influences(self, steps: list[Solved]) -> Array:
        """How much a residual in each row changes the cost: the time that the state spends there, discounted."""
        nodes, remaining = self.guess.nodes, self.remaining
        found = np.zeros((len(steps), len(nodes)))
        weights = np.zeros((len(steps) + 1, len(nodes)))  # On the values at each step, the horizon first.
        weights[-1] = self._reading()
        values = [steps[0].later, *(step.values for step in steps)]
        for k in range(len(steps), 0, -1):
            step = steps[k - 1]
            acts = (step.moves.mover == WAIT) & ~step.rows.absorbed
            found[k - 1] = influence = step.system.adjoint(weights[k]) * acts
            if k > 1:
                _, on_last, on_earlier = step_weights(remaining, k)
                change = Profile(nodes, values[k - 1] - values[k - 2])
                lagged = _through_lag(change, influence * (nodes - step.rows.position))
                lagged /= remaining[k - 1] - remaining[k - 2]
                weights[k - 1] += on_last * influence + lagged
                weights[k - 2] += on_earlier * influence - lagged
        return found

    def gradient(self, table: Array, steps: list[Solved]) -> Array:
        """With respect to every entry of the table. A row depends on its own action alone, so all move at once."""
        gradient, everywhere = np.zeros_like(table), np.arange(table.shape[2])
        for k, (step, influence) in enumerate(zip(steps, self.influences(steps), strict=True)):
            before = step.system.equations.residual(step.values, step.average)
            for j, part in enumerate(self.model.open_ranges):
                nudge = _NUDGE * np.maximum(np.abs(table[k, j]), min(part.scale, part.upper - part.lower or 1.0))
                nudge = np.where(table[k, j] + nudge > part.upper, -nudge, nudge)
                chosen = table[k].copy()
                chosen[j] += nudge
                rows = step.scheme.rows(everywhere, chosen)
                after = step.scheme.equations(rows).residual(step.values, step.average)
                gradient[k, j] = influence * (after - before) / nudge * ~rows.absorbed
        return gradient

    def stakes(self, table: Array, steps: list[Solved], moves: Array) -> Array:
        """How much each row's residual changes if one number of its action moves this far, either way."""
        stakes, nodes = np.zeros_like(table), self.guess.nodes
        for k, step in enumerate(steps):
            for j, part in enumerate(self.model.open_ranges):
                chosen = np.tile(table[k], 3)
                chosen[j] = np.clip(chosen[j] + np.repeat([-moves[j], 0, moves[j]], len(nodes)), part.lower, part.upper)
                found = step.scheme.hamiltonian(Profile(nodes, step.values), np.tile(np.arange(len(nodes)), 3), chosen)
                with np.errstate(invalid="ignore"):
                    stakes[k, j] = np.abs(np.diff(found[0].reshape(3, -1), axis=0)).sum(axis=0)
        return np.where(np.isfinite(stakes), stakes, 0.0)


def _through_lag(change: Profile, weights: Array) -> Array:
    """From weights on the cautious mean of the slopes beside each node, to weights on the values."""
    below, above = change.padded_slopes[:-1], change.padded_slopes[1:]
    agree = np.sign(below) * np.sign(above) > 0
    share, weights = above / np.where(agree, below + above, 1.0) * agree, 2 * weights * agree
    on_slopes = ((weights * share**2)[1:] + (weights * (1 - share) ** 2)[:-1]) / change.gaps
    return -np.diff(on_slopes, prepend=0.0, append=0.0)
