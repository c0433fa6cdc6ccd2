"""Choosing a solver for a problem with several states."""

from typing import Any, Protocol

from finetti.arrays import Array
from finetti.errors import InputError, UnsolvableError, suggestion
from finetti.results import Solution
from finetti.solvers.gradient.paths import PathGradient
from finetti.solvers.hjb.grid import GridHJB
from finetti.vector_model import VectorModel


class VectorSolver(Protocol):
    """Like a `Solver`, for a `VectorModel` and states in rows. `vector_solution` builds its result."""

    @property
    def name(self) -> str: ...

    def refusal(self, model: VectorModel) -> str | None: ...

    def solve(self, model: VectorModel, states: Array, tolerance: float | None) -> Solution: ...


VECTOR_SOLVERS: tuple[VectorSolver, ...] = (GridHJB(), PathGradient())
"""The most accurate first."""


def solve_vector(model: VectorModel, states: Array, tolerance: float | None, solver: Any = None) -> Solution:
    """Solve with the first solver that applies, or with the one that is named."""
    names = [each.name for each in VECTOR_SOLVERS]
    if solver is not None and solver not in names:
        raise InputError(f"there is no solver {solver!r} for several states; {suggestion(solver, names)}", "solver")
    refusals = []
    for candidate in VECTOR_SOLVERS:
        if solver in (None, candidate.name):
            if (reason := candidate.refusal(model)) is None:
                return candidate.solve(model, states, tolerance)
            refusals.append(f"{candidate.name}: {reason}.")
    verdict = "that solver does not take" if solver else "no solver takes"
    raise UnsolvableError(f"{verdict} this problem. {' '.join(refusals)}")
