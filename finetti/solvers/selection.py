"""Choosing a solver. Each loads when its turn comes, so that a quick answer does not wait for the others."""

from collections.abc import Iterable, Iterator
from functools import partial

from finetti.arrays import Array
from finetti.errors import InputError, UnsolvableError, suggestion
from finetti.model import Model
from finetti.results import Solution
from finetti.solvers.base import Solver
from finetti.solvers.closed_form import CLOSED_FORMS
from finetti.solvers.closed_form.transfers import without_needless_transfers
from finetti.solvers.regimes.chain import has_regimes


def _solvers() -> Iterator[Solver]:
    """The most accurate first."""
    yield from CLOSED_FORMS

    from finetti.solvers.ruin.horizon import HorizonRuin
    from finetti.solvers.ruin.ultimate import UltimateRuin
    from finetti.solvers.ruin.wiener_hopf import RenewalRuin, ThinnedRuin

    yield from (ThinnedRuin(), RenewalRuin(), HorizonRuin(), UltimateRuin())

    from finetti.solvers.adjoint.solver import AdjointGradient
    from finetti.solvers.convex import Convex
    from finetti.solvers.final.closed_form import FINAL_FORMS
    from finetti.solvers.final.consistent import Equilibrium
    from finetti.solvers.final.moments import ScheduleValue
    from finetti.solvers.final.target import QuadraticTarget
    from finetti.solvers.final.utility_hjb import ExpectedUtility
    from finetti.solvers.gradient import LongRunGradient, ScheduleGradient
    from finetti.solvers.hjb import HJB
    from finetti.solvers.long_run.optimum import LongRunOptimum
    from finetti.solvers.long_run.value import LongRunValue

    yield from (LongRunValue(), LongRunOptimum(), LongRunGradient())
    yield from (*FINAL_FORMS, ScheduleValue(), Convex(), ScheduleGradient(), AdjointGradient(solve_model))
    yield from (QuadraticTarget(), ExpectedUtility(), Equilibrium(), HJB())

    from finetti.solvers.simulation import SimulationSolver

    yield SimulationSolver()


def _candidates(solver: str | Solver | None) -> Iterable[Solver]:
    if isinstance(solver, Solver):
        return [solver]
    if solver is not None and all(each.name != solver for each in _solvers()):
        names = dict.fromkeys(each.name for each in _solvers())
        raise InputError(f"there is no solver {solver!r}; {suggestion(solver, names)}", "solver")
    return (each for each in _solvers() if solver in (None, each.name))


def solve_model(model: Model, states: Array, tolerance: float | None, solver: str | Solver | None = None) -> Solution:
    """Solve with the first solver that applies, or with the one that is named or given."""
    candidates = _candidates(solver)
    if has_regimes(model):
        from finetti.solvers.regimes.solver import solve_regimes

        return solve_regimes(model, states, tolerance, solver)
    model = without_needless_transfers(model)
    if model.payoffs.average:
        from finetti.solvers.long_run.checks import check_long_run
        from finetti.solvers.long_run.value import with_breakdown

        check_long_run(model)
        return with_breakdown(_solve_by_first(candidates, model, states, tolerance, solver))
    if model.payoffs.final is not None:
        from finetti.solvers.final.checks import check_final
        from finetti.solvers.final.consistent import as_schedules, relabelled

        check_final(model)
        if solver != "hjb" and (schedules := as_schedules(model)):
            return relabelled(solve_model(schedules, states, tolerance, solver), model)
    return _solve_by_first(candidates, model, states, tolerance, solver)


def _solve_by_first(
    candidates: Iterable[Solver], model: Model, states: Array, tolerance: float | None, solver: str | Solver | None
) -> Solution:
    refusals = {}
    for candidate in candidates:
        if (reason := candidate.refusal(model)) is None:
            return candidate.solve(model, states, tolerance)
        # Of those that share a name, the last that was made for this objective is the most general.
        if not reason.endswith(" objective"):
            refusals[candidate.name] = reason
    if model.uncontrolled.waiting is not None and (model.moves_at_once or model.outflows):
        raise UnsolvableError("no solver takes transfers under renewal arrivals; use the cramer-lundberg process")
    if model.uncontrolled.waiting is not None and model.open_controls != model.parametric_controls:
        raise UnsolvableError(
            "under renewal arrivals an adaptive policy would also have to follow the time since the last claim; "
            "choose the constant strategy, or Poisson arrivals"
        )
    if model.parametric_controls:
        from finetti.solvers.families import best_in_family

        return best_in_family(model, states, tolerance, partial(solve_model, solver=solver))
    if solver is None:
        raise UnsolvableError("no solver takes this problem. " + " ".join(f"{n}: {r}." for n, r in refusals.items()))
    name, reason = refusals.popitem() if refusals else (candidate.name, "it does not take this objective")
    raise UnsolvableError(f"the {name} solver does not apply: {reason}. Leave the solver out to have one chosen.")
