"""A run of sparse systems, each close to the one before."""

from typing import Any

import numpy as np
from scipy.sparse import linalg

from finetti.arrays import Array
from finetti.errors import UnsolvableError
from finetti.solvers.hjb.grid.stencils import rows_scaled

_SMALL = 1500
_FACTORABLE = 20_000
"""In three states, the most nodes for which a whole LU factor is the fallback."""


class Systems:
    """In two states an LU factor is cheap, and preconditions later systems. In three it is a last resort."""

    def __init__(self, states: int) -> None:
        self._flat = states == 2
        self._factor: Any = None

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
            enough = max(1e-6 if self._flat else 1e-4, 1e-13 * len(right) ** 0.5 / norm)
            target = residual / size / norm
            # BiCGSTAB is the quicker, but it can break down where drift rules.
            for method, most in [(linalg.bicgstab, steps)] + [(linalg.gcrotmk, steps // 4)] * (factor is None):
                change, _ = method(scaled, target, rtol=enough, maxiter=most, M=inverse)
                if np.linalg.norm(scaled @ change - target) <= 3 * enough:
                    return guess + change * size * norm
            return None

        if self._factor is not None or not self._flat:
            steps = 5 if self._flat else 500 if self._factor is None else 60
            if (found := corrected(self._factor, steps)) is not None:
                return found
        if not self._flat and len(right) > _FACTORABLE:
            self._factor = linalg.spilu(matrix.tocsc(), 1e-3, 10, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0)
            if (found := corrected(self._factor, 500)) is None:
                raise UnsolvableError("the equations on the grid did not converge; try a Parametric policy instead")
            return found
        self._factor = _factored(matrix)
        return self._factor.solve(right)


def _factored(matrix: Any) -> Any:
    try:
        return linalg.splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=1e-4, options={"SymmetricMode": True})
    except RuntimeError:
        raise UnsolvableError("the value is not determined, as the state may never exit; give a discount") from None
