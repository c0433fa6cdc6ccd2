"""Choosing a solver."""

from functools import partial

from finetti.arrays import Array
from finetti.errors import InputError, UnsolvableError, suggestion
from finetti.model import Model
from finetti.results import Solution
from finetti.solvers.adjoint.solver import AdjointGradient
from finetti.solvers.base import Solver
from finetti.solvers.closed_form import CLOSED_FORMS
from finetti.solvers.closed_form.transfers import without_needless_transfers
from finetti.solvers.convex import Convex
from finetti.solvers.families import best_in_family
from finetti.solvers.final.checks import check_final
from finetti.solvers.final.closed_form import FINAL_FORMS
from finetti.solvers.final.consistent import Equilibrium, as_schedules, relabelled
from finetti.solvers.final.moments import ScheduleValue
from finetti.solvers.final.target import QuadraticTarget
from finetti.solvers.final.utility_hjb import ExpectedUtility
from finetti.solvers.gradient import LongRunGradient, ScheduleGradient
from finetti.solvers.hjb import HJB
from finetti.solvers.long_run.checks import check_long_run
from finetti.solvers.long_run.optimum import LongRunOptimum
from finetti.solvers.long_run.value import LongRunValue, with_breakdown
from finetti.solvers.regimes import has_regimes, solve_regimes
from finetti.solvers.ruin.horizon import HorizonRuin
from finetti.solvers.ruin.ultimate import UltimateRuin
from finetti.solvers.ruin.wiener_hopf import RenewalRuin, ThinnedRuin
from finetti.solvers.simulation import SimulationSolver

SOLVERS: tuple[Solver, ...] = (
    *CLOSED_FORMS,
    ThinnedRuin(),
    RenewalRuin(),
    HorizonRuin(),
    UltimateRuin(),
    LongRunValue(),
    LongRunOptimum(),
    LongRunGradient(),
    *FINAL_FORMS,
    ScheduleValue(),
    Convex(),
    ScheduleGradient(),
    AdjointGradient(lambda model, states, tolerance: solve_model(model, states, tolerance)),
    QuadraticTarget(),
    ExpectedUtility(),
    Equilibrium(),
    HJB(),
    SimulationSolver(),
)
"""The most accurate first."""


def solve_model(model: Model, states: Array, tolerance: float | None, solver: str | Solver | None = None) -> Solution:
    """Solve with the first solver that applies, or with the one that is named or given."""
    names = dict.fromkeys(each.name for each in SOLVERS)
    if isinstance(solver, Solver):
        candidates = [solver]
    elif solver is None or solver in names:
        candidates = [each for each in SOLVERS if solver in (None, each.name)]
    else:
        raise InputError(f"there is no solver {solver!r}; {suggestion(solver, names)}", "solver")
    if has_regimes(model):
        return solve_regimes(model, states, tolerance, solver)
    model = without_needless_transfers(model)
    if model.payoffs.average:
        check_long_run(model)
    if model.payoffs.final is not None:
        check_final(model)
    if solver != "hjb" and (schedules := as_schedules(model)):
        return relabelled(solve_model(schedules, states, tolerance, solver), model)
    refusals = {}
    for candidate in candidates:
        if (reason := candidate.refusal(model)) is None:
            return with_breakdown(candidate.solve(model, states, tolerance))
        # Of those that share a name, the last that was made for this objective is the most general.
        if not reason.endswith(" objective"):
            refusals[candidate.name] = reason
    if model.uncontrolled.waiting is not None and model.open_controls != model.parametric_controls:
        raise UnsolvableError(
            "under renewal arrivals an adaptive policy would also have to follow the time since the last claim; "
            "choose the constant strategy, or Poisson arrivals"
        )
    if model.parametric_controls:
        return best_in_family(model, states, tolerance, partial(solve_model, solver=solver))
    if solver is None:
        raise UnsolvableError("no solver takes this problem. " + " ".join(f"{n}: {r}." for n, r in refusals.items()))
    name, reason = refusals.popitem() if refusals else (candidates[0].name, "it does not take this objective")
    raise UnsolvableError(f"the {name} solver does not apply: {reason}. Leave the solver out to have one chosen.")
