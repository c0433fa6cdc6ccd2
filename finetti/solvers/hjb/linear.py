"""The linear equations of one policy."""

import numpy as np
from scipy.linalg import lapack

from finetti.arrays import Array

_TILT = 1 + 1e-3
"""Unknown i is scaled by this to the power i, so that rounding cannot tip LAPACK into exchanging rows."""


class System:
    """0 = Σ_k weights[i, k]·slope[i + above − k] − decay[i]·V[i] − leak[i]·V[0] + source[i].

    Rows reach far down but only a little way up, so the transpose factors in time proportional to its size, and,
    being diagonally dominant, without the pivoting that would swamp small probabilities.
    """

    def __init__(self, nodes: Array, weights: Array, above: int, decay: Array, leak: Array, source: Array) -> None:
        count, self._width = weights.shape
        self.size, self._above = weights.size, above
        self._gaps, self._weights, self._leak, self._source = np.diff(nodes), weights, leak, source
        rates = weights * self._by_offset(1 / self._gaps)
        # A state that nothing moves or discounts stays for ever, and pays nothing.
        self._decay = decay if decay.all() else np.where((decay == 0) & (leak == 0) & ~rates.any(axis=1), 1.0, decay)

        # Row i of `band` holds the matrix's row i from column i + up downward, and spare places for LAPACK.
        up = above + 1
        self._bands = up, self._width - up
        band = np.zeros((count, self._width + 1 + up))
        band[:, : self._width] = rates
        band[:, 1 : self._width + 1] -= rates
        band[:, up] -= self._decay
        leaking = np.flatnonzero(leak)
        band[leaking, leaking + up] -= leak[leaking]
        band[:, up] *= 1 + 1e-15  # Keeps a policy that traps the state from making the matrix singular.
        band *= _TILT ** np.arange(-up, self._width + 1)
        self._tilt = _TILT ** np.arange(count)
        self._factors, self._pivots, _ = lapack.dgbtrf(band[:, ::-1].T, *self._bands)

    def _by_offset(self, of_cells: Array) -> Array:
        padded = np.concatenate([np.zeros(self._width - 1 - self._above), of_cells, np.zeros(self._above + 1)])
        (step,) = padded.strides
        return np.ndarray((len(of_cells) + 1, self._width), float, padded, (self._width - 1) * step, (step, -step))

    def residual(self, values: Array) -> Array:
        flow = np.einsum("ik,ik->i", self._weights, self._by_offset(np.diff(values) / self._gaps))
        return flow - self._decay * values - self._leak * values[0] + self._source

    def _inverse(self, right: Array, transposed: bool = False) -> Array:
        tilt = 1 / self._tilt if transposed else self._tilt
        return (
            lapack.dgbtrs(self._factors, *self._bands, right * tilt, self._pivots, trans=int(not transposed))[0] / tilt
        )

    @np.errstate(all="ignore")
    def solve(self, corrections: int = 2) -> tuple[Array, Array]:
        """The values, and the size of their rounding error."""
        values = self._inverse(-self._source)
        # The residual is formed from slopes, so it recovers the digits that narrow cells cost the matrix.
        for _ in range(corrections):
            correction = self._inverse(-self.residual(values))
            values = values + correction
        return values, np.abs(correction)

    def effect(self, residuals: Array) -> Array:
        """How much residuals of these sizes change each value."""
        return np.abs(self._inverse(residuals))

    def influence(self, importance: Array) -> Array:
        """How much a residual in each row changes Σ importance·V."""
        return np.abs(self._inverse(importance, transposed=True))
