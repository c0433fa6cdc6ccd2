"""The time that a Markov chain takes to be absorbed."""

import math
from functools import cached_property

import numpy as np

from finetti.arrays import Array, floats
from finetti.component import Finite
from finetti.errors import InputError
from finetti.processes.laws.amounts import Probabilities
from finetti.processes.laws.base import Phases
from finetti.processes.laws.table import OCTAVES, Table
from finetti.processes.laws.tabulated import Tabulated

_TERMS = 24
"""Of the exponential series over one step, in which the chain expects at most one move."""


class PhaseType(Tabulated):
    """P(Y > y) = initial · exp(generator × y) · 1."""

    kind = "phase-type"
    initial: Probabilities
    generator: tuple[tuple[Finite, ...], ...]

    def _check(self) -> None:
        count = len(self.initial)
        if [len(row) for row in self.generator] != [count] * count:
            raise InputError(f"must be {count} rows of {count} numbers, one for each entry of initial", "generator")
        matrix = floats(self.generator)
        moves = matrix - np.diag(np.diag(matrix))
        if (moves < 0).any() or (np.diag(matrix) >= 0).any():
            raise InputError("must be negative on its diagonal, and zero or positive elsewhere", "generator")
        if (self.exits < 0).any():
            row = int(np.argmin(self.exits))
            raise InputError(f"row {row + 1} sums to {-self.exits[row]:g}; no row may sum to more than 0", "generator")
        ending = self.exits > 0
        for _ in range(count):
            ending |= moves @ ending > 0
        if not ending.all():
            phase = np.argmin(ending) + 1
            raise InputError(f"never ends from phase {phase}; let it reach a row that sums to below 0", "generator")
        super()._check()

    @cached_property
    def exits(self) -> Array:
        """The rate of absorption from each phase. A row that sums to zero but for rounding has none."""
        exits = -floats([math.fsum(row) for row in self.generator])
        return np.where(np.abs(exits) <= -4 * np.finfo(float).eps * np.diag(self.generator), 0.0, exits)

    def _phases(self) -> Phases:
        """Without the phases that are never reached."""
        generator, reached = floats(self.generator), self.initial > 0
        for _ in self.initial:
            reached |= reached @ (generator > 0)
        return self.initial[reached] / self.initial.sum(), generator[np.ix_(reached, reached)]

    @cached_property
    def _decay(self) -> float:
        return float(-np.linalg.eigvals(self._phases()[1]).real.max())

    @cached_property
    def _step(self) -> float:
        """A power of two, so that sizes divide into steps exactly."""
        return 2.0 ** -math.ceil(math.log2(-np.diag(self.generator).min()))

    def _advance(self, rows: Array, fractions: Array | float) -> Array:
        """Each row times exp(generator × fraction of a step), with absorption as a last phase; no term is negative."""
        count = len(self.initial)
        chain = np.eye(count + 1)
        chain[:count] += self._step * np.column_stack([self.generator, self.exits])
        total = term = rows
        for k in range(1, _TERMS):
            term = term @ chain * (fractions / k)
            total = total + term
        return total * np.exp(-fractions)

    @cached_property
    def _doublings(self) -> list[Array]:
        """The transitions over 1, 2, 4, … steps, until nothing survives."""
        found = [self._advance(np.eye(len(self.initial) + 1), 1.0)]
        while found[-1][:-1, :-1].any():
            # Restoring the row sums keeps a slow phase accurate beside a fast one; squaring alone doubles its error.
            found[-1] /= found[-1].sum(axis=1, keepdims=True)
            found.append(found[-1] @ found[-1])
        return found

    def _exact_survival(self, y: Array) -> Array:
        steps, fractions = np.divmod(np.minimum(y / self._step, 2.0 ** (len(self._doublings) - 1)), 1.0)
        rows = self._advance(np.append(self.initial / self.initial.sum(), 0.0)[None], fractions[:, None])
        for transition in self._doublings:
            steps, odd = np.divmod(steps, 2.0)
            rows[odd > 0] = rows[odd > 0] @ transition
        return rows[:, :-1].sum(axis=1)

    def _tabulate(self) -> Table:
        return Table(self._exact_survival, np.append(0.0, self._step * OCTAVES[OCTAVES >= 1]))
