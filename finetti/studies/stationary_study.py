"""The law that the surplus settles into under the best policy."""

from types import MappingProxyType

import numpy as np
from numpy.typing import ArrayLike

from finetti.errors import UnsolvableError
from finetti.model import Model
from finetti.problem import Problem
from finetti.results import NEGLIGIBLE, checked_states
from finetti.solvers.closed_form.base import NotApplicableError
from finetti.solvers.regimes.chain import has_regimes
from finetti.studies.checks import check_problem, checked
from finetti.studies.solving import solve
from finetti.studies.stationary_report import LawPoint, Quantile, StationaryReport, with_thresholds

TOLERANCE = 1e-8
PROBABILITIES = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)


def stationary(problem: Problem, *, at: ArrayLike | None = None, tolerance: float | None = None) -> StationaryReport:
    """The stationary law of the surplus under the policy that `solve` gives.

    The relative `tolerance` holds for the density and the distribution function at every state in `at`.
    """
    from finetti.solvers.long_run.stationary import stationary_law

    check_problem(problem)
    states = checked_states(problem.start if at is None else at).ravel()
    aim = TOLERANCE if tolerance is None else checked("tolerance", tolerance, "a relative error between 0 and 1", 0, 1)
    model = _under_best_policy(problem)
    try:
        law = stationary_law(model, aim)
        (density, density_error), (cdf, cdf_error) = law.density(states), law.cdf(states)
        levels, level_errors = law.quantile(PROBABILITIES)
        statistics, cycle = law.statistics, law.cycle
    except NotApplicableError as reason:
        raise UnsolvableError(
            f"the stationary law cannot be found by level crossing: {reason}. A simulation gives its mean and variance"
        ) from None
    quantiles = tuple(map(Quantile, PROBABILITIES, levels.tolist(), level_errors.tolist()))
    met = all(
        np.all(error <= aim * value + NEGLIGIBLE) for value, error in ((density, density_error), (cdf, cdf_error))
    )
    chosen = "The policy is the best for the problem's own objective. The errors take it as given."
    return StationaryReport(
        points=tuple(LawPoint(*row) for row in np.array([states, density, density_error, cdf, cdf_error]).T.tolist()),
        statistics=MappingProxyType(statistics | {f"quantile_{q.probability:g}": q.value for q in quantiles}),
        quantiles=quantiles,
        atoms=MappingProxyType(law.atoms),
        cycle=MappingProxyType(cycle),
        method="level crossing",
        tolerance=aim,
        tolerance_met=met,
        _model=model,
        remarks=(chosen,) if problem.lower().open_controls else (),
    )


def _under_best_policy(problem: Problem) -> Model:
    model = problem.lower()
    if has_regimes(model):
        raise UnsolvableError("the stationary law is not given with regimes; ask for that of one regime's process")
    if not model.payoffs.average:
        raise UnsolvableError(
            f"there is no stationary law under the objective of {model.payoffs.label}, which lets the surplus stop or "
            "grow; choose the long-run-cost objective, under which it goes on below the floor"
        )
    if not model.open_controls:
        return model
    try:
        return with_thresholds(solve(problem)._model)
    except UnsolvableError as refusal:
        if "stationary" in str(refusal):
            raise
        raise UnsolvableError(f"there is no best policy whose stationary law could be given: {refusal}") from None
