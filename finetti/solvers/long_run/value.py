"""The long-run cost of a policy that is given."""

from dataclasses import replace
from types import MappingProxyType

import numpy as np

from finetti.arrays import Array
from finetti.errors import UnsolvableError
from finetti.model import Model
from finetti.objectives import LongRunCost
from finetti.results import Solution
from finetti.solvers.base import Solver, formula_curve, solution
from finetti.solvers.closed_form.base import NotApplicableError, require
from finetti.solvers.long_run.regime import regime_of
from finetti.solvers.long_run.stationary import StationaryLaw, stationary_law

_TOLERANCE = 1e-8


class LongRunValue(Solver):
    name = "closed-form"

    def refusal(self, model: Model) -> str | None:
        try:
            require(isinstance(model.objective, LongRunCost), "it needs the long-run-cost objective")
            regime_of(model)
        except NotApplicableError as reason:
            return str(reason)
        return None

    def solve(self, model: Model, states: Array, tolerance: float | None) -> Solution:
        tolerance = tolerance or _TOLERANCE
        law = stationary_law(model, tolerance)
        if law.cost[1] > tolerance * abs(law.cost[0]):  # The parts cancel, so each needs more digits.
            law = min(law, stationary_law(model, tolerance / 100), key=lambda each: each.cost[1])
        value, error = law.cost
        curve = formula_curve(model, lambda x: (np.full_like(x, value), np.full_like(x, error)))
        return _described(solution(model, curve, states, tolerance, f"{self.name} (level crossing)"), law)


def with_breakdown(found: Solution) -> Solution:
    """Any solver's long-run solution, with the costs, cycle and statistics of its policy if level crossing has them."""
    if found.costs or not isinstance(found._model.objective, LongRunCost):
        return found
    try:
        return _described(found, stationary_law(found._model, min(found.tolerance, 1e-6)))
    except UnsolvableError:
        return found


def _described(found: Solution, law: StationaryLaw) -> Solution:
    return replace(
        found,
        costs=MappingProxyType({part: value for part, (value, _) in law.costs.items()}),
        cycle=MappingProxyType(law.cycle),
        statistics=MappingProxyType({**found.statistics, **law.statistics}),
    )
