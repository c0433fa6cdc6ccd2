"""What the closed forms share: each derives its answer, or stops at the first condition that fails."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from finetti.arrays import Array
from finetti.control import Policy
from finetti.errors import UnsolvableError
from finetti.model import Model
from finetti.results import Solution
from finetti.solvers.base import Solver, formula_curve, solution

ROUNDING = 8 * float(np.finfo(float).eps)
"""The relative error allowed for a short chain of arithmetic."""


class NotApplicableError(UnsolvableError):
    """A condition of a closed form fails. The message is the solver's refusal."""


def require(condition: object, reason: str) -> None:
    if not condition:
        raise NotApplicableError(reason)


@dataclass(frozen=True)
class Answer:
    detail: str
    policy: Mapping[str, Policy]
    """For the controls that were open."""
    formula: Callable[[Array], tuple[Array, Array]]
    """From distances above the floor to the value and its error."""
    remarks: tuple[str, ...] = ()


class ClosedForm(Solver):
    name = "closed-form"

    @abstractmethod
    def answer(self, model: Model) -> Answer:
        """Raises NotApplicableError unless every condition holds."""

    def refusal(self, model: Model) -> str | None:
        try:
            self.answer(model)
        except NotApplicableError as reason:
            return str(reason)
        return None

    def solve(self, model: Model, states: Array, tolerance: float | None) -> Solution:
        answer = self.answer(model)
        solved = model.with_policy(answer.policy)
        curve = formula_curve(solved, lambda x: answer.formula(x - model.lower))
        return solution(solved, curve, states, tolerance or 1e-8, f"{self.name} ({answer.detail})", answer.remarks)


def probability(exponent: Array, shifted: Array, doubt: Array | float = 0.0) -> tuple[Array, Array]:
    """exp(−exponent) and its error.

    `shifted` is the exponent with the inputs moved by their uncertainty; `doubt` is any further relative error.
    """
    exponent, shifted = np.clip(exponent, 0, 800), np.clip(shifted, 0, 800)
    spread = np.abs(shifted - exponent) + 4 * ROUNDING * (1 + exponent) + doubt
    error = np.exp(np.minimum(spread - exponent, 0)) * -np.expm1(-spread)
    return np.exp(-exponent), error + np.finfo(float).tiny
