"""The Hamilton–Jacobi–Bellman equation in two and three states, on a grid."""

import math

import numpy as np

from finetti.arrays import Array
from finetti.control import Adaptive
from finetti.errors import UnsolvableError
from finetti.results import Solution
from finetti.solvers.hjb.grid.hamiltonian import Hamiltonian
from finetti.solvers.hjb.grid.refinement import GridCurve
from finetti.vector_model import VectorModel
from finetti.vector_results import vector_solution

_DEFAULT_TOLERANCE = {2: 1e-3, 3: 1e-2}
_FINEST_TOLERANCE = {2: 1e-7, 3: 1e-5}
_ALTERNATIVE = "give each control a Parametric policy, which the gradient solver tunes"


class GridHJB:
    """Optimises every adaptive control and evaluates the others."""

    name = "hjb"

    def refusal(self, model: VectorModel) -> str | None:
        if model.size > 3:
            return f"a grid in {model.size} states would not fit in memory; {_ALTERNATIVE}"
        if others := [name for name in model.open_controls if not isinstance(model.policy[name], Adaptive)]:
            return f"it chooses adaptive policies, and that of {others[0]!r} is {model.policy[others[0]].kind}"
        if model.jumps:
            return f"it takes jumps in one state only; {_ALTERNATIVE}"
        if model.moves:
            return "it moves amounts at once in one state only; use an Action with a large max as the rate"
        if model.horizon == 0:
            return "a horizon of zero leaves nothing to solve; give a positive one"
        return None

    def solve(self, model: VectorModel, states: Array, tolerance: float | None) -> Solution:
        tolerance = tolerance or _DEFAULT_TOLERANCE[model.size]
        if tolerance < (finest := _FINEST_TOLERANCE[model.size]):
            raise UnsolvableError(
                f"a grid in {model.size} states for a tolerance of {tolerance:g} would not fit in memory; "
                f"ask for {finest:g} or more, or {_ALTERNATIVE}"
            )
        hamiltonian = Hamiltonian(model)
        if math.isinf(model.horizon) and _varies_with_time(hamiltonian):
            raise UnsolvableError("the problem changes with time; give it a horizon")
        curve = GridCurve(hamiltonian, states, tolerance)
        return vector_solution(curve.solved, curve, states, tolerance, curve.method)


def _varies_with_time(hamiltonian: Hamiltonian) -> bool:
    model = hamiltonian.model
    shifts = np.random.default_rng(0).normal(size=(32, model.size)) * (np.abs(model.start) + 0.1)
    x = np.clip(model.start + shifts, model.lower, model.upper)
    first = hamiltonian.coefficients(0.0, x)
    return not all(
        np.array_equal(now, then, equal_nan=True)
        for t in np.geomspace(1.1e-3, 1e6, 14)
        for now, then in zip(first, hamiltonian.coefficients(t, x), strict=True)
    )
