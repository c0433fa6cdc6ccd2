"""The best trigger, barrier, threshold or constant rate, for any claim law."""

import numpy as np

from finetti.arrays import Array
from finetti.model import Model
from finetti.results import Solution
from finetti.solvers.base import Solver
from finetti.solvers.closed_form.base import NotApplicableError
from finetti.solvers.gradient.long_run_search import Search
from finetti.solvers.gradient.minimise import corrected, minimise
from finetti.solvers.long_run.optimum_family import chosen, family_of
from finetti.solvers.long_run.stationary import stationary_law
from finetti.solvers.long_run.value import LongRunValue

_TOLERANCE = 1e-8


class LongRunGradient(Solver):
    """Minimises a differentiable copy of the cost, then values the policy exactly."""

    name = "gradient"

    def refusal(self, model: Model) -> str | None:
        if model.payoffs.average and not model.open_controls:
            return LongRunValue().refusal(model)
        try:
            family = family_of(model)
        except NotApplicableError as reason:
            return str(reason)
        far = model.scale + sum(number for key, number in family.held.items() if key != "rate")
        trial = {"threshold": 0.0, "rate": family.rates[1], "level": far, "amount": far}
        return LongRunValue().refusal(family.model_at(trial))

    def solve(self, model: Model, states: Array, tolerance: float | None) -> Solution:
        aim = tolerance or _TOLERANCE
        if not model.open_controls:
            return chosen(LongRunValue().solve(model, states, aim), f"{self.name} (nothing to choose)", 0.0, aim, ())
        family = family_of(model)
        family.check_attained()
        search = Search(family)

        def valued(point: Array) -> Solution:
            return LongRunValue().solve(family.model_at(search.choice(point)), states, aim / 2)

        def exact(point: Array) -> float:
            """The value alone, which takes a fraction of the work of the statistics."""
            solved = family.model_at(search.choice(point))
            value, error = stationary_law(solved, aim / 2).cost
            return value if error <= aim / 2 * abs(value) else valued(point).value

        cost = search.cost(min(max(aim, 1e-7), 1e-5))
        found = minimise(cost, search.box, search.candidates(), aim)
        point, corner = found.point, search.corner_near(found.point)
        if corner is not None and np.allclose(corner, point, rtol=1e-6, atol=0):
            point = corner
        best = valued(point)
        # A copy that is out may misplace the optimum by as much. If that matters, the exact cost decides.
        gain = found.gain_left + 2 * abs(best.value - found.value)
        if corner is None and gain > max(aim * abs(best.value) / 2, 4 * best.error):
            better = corrected(found, cost, exact, search.box)
            gain = min(gain, better.gain_left)  # At a corner, differences promise a gain that no step delivers.
            if (better.point != point).any():
                point, best = better.point, valued(better.point)
        elif corner is not None and point is not corner and (there := valued(corner)).value < best.value:
            point, best = corner, there
        return chosen(best, f"{self.name} (L-BFGS-B)", gain, aim, family.bound_remarks(search.choice(point)))
