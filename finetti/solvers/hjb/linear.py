"""The linear equations of one policy."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from finetti.arrays import Array

_TILT = 1 + 1e-3
"""Unknown i is scaled by this to the power i, so that rounding cannot tip LAPACK into exchanging rows."""


@dataclass(frozen=True)
class Equations:
    """0 = Σ_k weights[i, k]·slope[i + above − k] − decay[i]·V[i] − leak[i]·V[0] + source[i] − clock[i]·average."""

    gaps: Array
    weights: Array
    above: int
    decay: Array
    leak: Array
    source: Array
    clock: Array | None
    """For a long-run average: one in the rows in which time passes. V is then known only up to a constant."""

    def by_offset(self, of_cells: Array) -> Array:
        """Numbers for each cell, laid out like the weights."""
        width = self.weights.shape[1]
        padded = np.concatenate([np.zeros(width - 1 - self.above), of_cells, np.zeros(self.above + 1)])
        (step,) = padded.strides
        return np.ndarray(self.weights.shape, float, padded, (width - 1) * step, (step, -step))

    def residual(self, values: Array, average: float = 0.0) -> Array:
        flow = np.einsum("ik,ik->i", self.weights, self.by_offset((values[1:] - values[:-1]) / self.gaps))
        residual = flow - self.decay * values - self.leak * values[0] + self.source
        return residual if self.clock is None else residual - average * self.clock

    def pace(self) -> Array:
        """The rate at which each node is left."""
        upward, downward = self.weights[:-1, self.above] / self.gaps, self.weights[1:, self.above + 1] / self.gaps
        return np.append(upward, 0.0) - np.append(0.0, downward) + self.decay + self.leak


def added(*parts: tuple[Array, int]) -> tuple[Array, int]:
    """The sum of weights, each with its `above`."""
    above = max(own for _, own in parts)
    total = np.zeros((len(parts[0][0]), above + max(weights.shape[1] - own for weights, own in parts)))
    for weights, own in parts:
        total[:, above - own :][:, : weights.shape[1]] += weights
    return total, above


@dataclass(frozen=True)
class Values:
    relative: Array
    """V, from which actions are chosen."""
    average: float
    answer: Array
    """What is asked for: V itself, or the long-run average at every node."""
    rounding: Array


class System:
    """The equations, factored.

    Rows reach far down but seldom far up, so the transpose factors in time proportional to its size, and, being
    diagonally dominant, without the pivoting that would swamp small probabilities.
    """

    def __init__(self, equations: Equations) -> None:
        self.equations, self.size = equations, equations.weights.size
        (count, width), up = equations.weights.shape, equations.above + 1
        rates = equations.weights * equations.by_offset(1 / equations.gaps)

        # Row i of `band` holds the matrix's row i from column i + up downward, and spare places for LAPACK.
        self._bands, band = (up, width - up), np.zeros((count, width + 1 + up))
        band[:, :width] = rates
        band[:, 1 : width + 1] -= rates
        band[:, up] -= equations.decay
        leaking = np.flatnonzero(equations.leak)
        band[leaking, leaking + up] -= equations.leak[leaking]
        # A trace of discount keeps the matrix regular where a policy traps the state. Corrections take it out again.
        diagonal = band[:, up]
        if equations.clock is None:
            diagonal[:] = np.where(diagonal == 0, -1.0, diagonal * (1 + 1e-15))
        else:
            diagonal[:] = diagonal * (1 + 1e-14) - 1e-14 * np.median(np.abs(diagonal)) * equations.clock
        band *= _TILT ** np.arange(-up, width + 1)
        self._tilt = _TILT ** np.arange(count)
        self._factors, self._pivots, _ = lapack.dgbtrf(band[:, ::-1].T, *self._bands)

    def _inverse(self, right: Array, transposed: bool = False) -> Array:
        tilt = 1 / self._tilt if transposed else self._tilt
        solved = lapack.dgbtrs(self._factors, *self._bands, right * tilt, self._pivots, trans=int(not transposed))
        return solved[0] / tilt

    @np.errstate(all="ignore")
    def solve(self, corrections: int = 2) -> Values:
        if self.equations.clock is not None:
            return self._solve_average(self.equations.clock)
        values = self._inverse(-self.equations.source)
        # The residual is formed from slopes, so it recovers the digits that narrow cells cost the matrix.
        for _ in range(corrections):
            correction = self._inverse(-self.equations.residual(values))
            values = values + correction
        return Values(values, 0.0, values, np.abs(correction))

    def _solve_average(self, clock: Array) -> Values:
        shares, values, average = self._shares_of_time(clock), np.zeros_like(clock), 0.0
        for _ in range(4):
            residual = self.equations.residual(values, average)
            average += (change := float(shares @ residual))
            values = values + self._inverse(change * clock - residual)
            values -= (shares * clock) @ values
        return Values(values, average, np.full_like(values, average), np.full_like(values, abs(change)))

    def _shares_of_time(self, clock: Array) -> Array:
        """The stationary law, and in the rows that take no time, how often they are used."""
        visits = self._inverse(clock, transposed=True)
        return visits / (visits @ clock)

    def effect(self, residuals: Array) -> Array:
        """How much residuals of these sizes change the answer at each node."""
        if (clock := self.equations.clock) is not None:
            return np.full_like(clock, abs(self._shares_of_time(clock) @ residuals))
        return np.abs(self._inverse(residuals))

    def adjoint(self, weights: Array) -> Array:
        """The derivative of Σ weights·answer with respect to each row's source."""
        if (clock := self.equations.clock) is not None:
            return self._shares_of_time(clock) * weights.sum()
        return -self._inverse(weights, transposed=True)

    def influence(self, importance: Array) -> Array:
        """How much a residual in each row changes Σ importance·answer."""
        if (clock := self.equations.clock) is not None:
            return np.abs(self._shares_of_time(clock)) * importance.sum()
        return np.abs(self._inverse(importance, transposed=True))
