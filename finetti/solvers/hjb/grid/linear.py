"""A run of sparse systems, each close to the one before."""

from typing import Any

import numpy as np
from scipy.sparse import linalg

from finetti.arrays import Array
from finetti.errors import UnsolvableError
from finetti.solvers.hjb.grid.stencils import rows_scaled

_SMALL = 1500


class Systems:
    """In two states an LU factor is cheap, and serves later systems as a preconditioner. In three it would not fit."""

    def __init__(self, states: int) -> None:
        self._flat, self._factor = states == 2, None

    def solve(self, matrix: Any, right: Array, guess: Array) -> Array:
        weights = 1 / abs(matrix).sum(1)
        matrix, right = rows_scaled(matrix, weights), right * weights
        if len(right) <= _SMALL:
            return _factored(matrix).solve(right)
        residual = right - matrix @ guess
        # Values may span many powers of ten, and each equation counts beside its own.
        size = np.abs(guess) + np.abs(residual)
        size += np.quantile(size, 0.1) or size.max() or 1.0
        scaled = linalg.LinearOperator(matrix.shape, lambda v: matrix @ (v * size) / size, dtype=float)

        def corrected(factor: Any, steps: int) -> Array | None:
            inverse = factor and linalg.LinearOperator(
                matrix.shape, lambda v: factor.solve(v * size) / size, dtype=float
            )
            norm = np.linalg.norm(residual / size) or 1.0
            change, failed = linalg.bicgstab(scaled, residual / size / norm, rtol=1e-6, maxiter=steps, M=inverse)
            return None if failed or not np.isfinite(change).all() else guess + change * size * norm

        if self._flat:
            if self._factor is not None and (found := corrected(self._factor, 5)) is not None:
                return found
            self._factor = factor = _factored(matrix)
            return factor.solve(right)
        if (found := corrected(self._factor, 1500 if self._factor is None else 100)) is None:
            self._factor = linalg.spilu(matrix.tocsc(), drop_tol=1e-3, fill_factor=8)
            found = corrected(self._factor, 500)
        if found is None:
            raise UnsolvableError("the equations on the grid did not converge; try a Parametric policy instead")
        return found


def _factored(matrix: Any) -> Any:
    try:
        return linalg.splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.01, options={"SymmetricMode": True})
    except RuntimeError:
        raise UnsolvableError("the value is not determined, as the state may never exit; give a discount") from None
