"""The probability of ruin under the best policy: exact, and by the named approximations."""

import math
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from types import MappingProxyType

import numpy as np
from numpy.typing import ArrayLike

from finetti.arrays import Array, floats
from finetti.errors import InfiniteValueError, InputError, UnsolvableError, suggestion
from finetti.model import Model
from finetti.objectives import Ruin
from finetti.problem import Problem
from finetti.results import NEGLIGIBLE, Solution, checked_states, columns
from finetti.solvers.closed_form.base import NotApplicableError
from finetti.solvers.closed_form.capped import RuinUnderBarrier, ceiling
from finetti.solvers.regimes.chain import has_regimes
from finetti.solvers.ruin.adjustment import adjustment_coefficient
from finetti.solvers.ruin.approximations import APPROXIMATIONS, Formula, approximation
from finetti.solvers.ruin.book import book_of
from finetti.studies.bootstrap import Figures, Resampling, figures_of
from finetti.studies.capital import least_capital
from finetti.studies.checks import check_problem, checked
from finetti.studies.deficit import causes, deficit_given_ruin, has_two_causes
from finetti.studies.ruin_report import Approximation, Chance, RuinReport
from finetti.studies.solving import solve

METHODS = ("exact", *APPROXIMATIONS, "all")


def ruin(
    problem: Problem,
    *,
    at: ArrayLike | None = None,
    method: str = "exact",
    horizon: float | None = None,
    capital_for: float | None = None,
    deficit: ArrayLike | None = None,
    tolerance: float | None = None,
    bootstrap: int | None = None,
    seed: int = 0,
    executor: Executor | None = None,
) -> RuinReport:
    """The probability of ruin under the policy that `solve` gives, at the start and at the states in `at`.

    `method` is "exact", the name of an approximation, or "all" to set them side by side. `capital_for` asks for the
    least surplus with at most that probability of ruin, and `deficit` for the chance, given ruin, of landing more than
    each of those sizes below the floor. `bootstrap`, `seed` and `executor` are as in `solve`.
    """
    check_problem(problem)
    if not isinstance(method, str) or method not in METHODS:
        raise InputError(f"there is no method {method!r:.60}; {suggestion(method, METHODS)}", "method")
    if horizon is not None and not (isinstance(horizon, float) and horizon == math.inf):
        horizon = checked("horizon", horizon, "a length of time above zero", 0, math.inf)
    if capital_for is not None:
        capital_for = checked("capital_for", capital_for, "a probability between 0 and 1, such as 0.005", 0, 1)
    sizes = _deficit_sizes(deficit, method)
    resampling = Resampling.of(problem, bootstrap, seed, executor)
    if resampling and method in APPROXIMATIONS:
        raise InputError(f"gives intervals for the exact method, not the {method} approximation; use that", "bootstrap")

    exact = _solve_for_ruin(problem, horizon, at, tolerance)
    model = exact._model
    coefficient, no_coefficient_because = _coefficient(model)
    formulas = {name: _formula(name, model) for name in APPROXIMATIONS if method in (name, "all")}
    if isinstance(refusal := formulas.get(method), str):
        raise UnsolvableError(f"the {method} approximation does not apply: {refusal}. Use the exact method.")
    remarks = [*exact.remarks, *_remarks(problem, exact, capital_for)]

    capital = None if capital_for is None else _capital(exact, capital_for, coefficient)
    deficits = {size: deficit_given_ruin(exact, size, tolerance) for size in sizes}
    by_cause = {}
    if method == "exact" and has_two_causes(model):
        try:
            by_cause = causes(exact, tolerance)
        except UnsolvableError:
            remarks.append("Ruin is not split into claims and noise, because no solver does that for this problem.")
    approximations = {name: _approximate(formula, exact, capital_for, capital) for name, formula in formulas.items()}

    report = RuinReport(
        value=exact.value,
        error=exact.error,
        method=exact.method if exact.method.startswith("simulation") else f"exact, by {exact.method}",
        loading=_loading(model),
        adjustment_coefficient=coefficient,
        no_coefficient_because=no_coefficient_because,
        capital=None if capital is None else capital[0],
        capital_error=None if capital is None else capital[1],
        capital_for=capital_for,
        points=tuple(map(Chance, *(column.tolist() for column in columns(exact.points)))),
        causes=MappingProxyType(by_cause),
        deficit=MappingProxyType({size: chances for size, (chances, _) in deficits.items()}),
        approximations=MappingProxyType(approximations),
        tolerance=exact.tolerance,
        tolerance_met=exact.tolerance_met and all(met for _, met in deficits.values()),
        _exact=exact,
        remarks=tuple(remarks),
        warnings=tuple(
            f"{name}: {warning}"
            for name, formula in formulas.items()
            if isinstance(formula, Formula)
            for warning in (*formula.warnings, *_out_of_range(approximations[name]))
        ),
    )
    if resampling:
        intervals = resampling.around(exact, partial(_figures, horizon, at, capital_for), report.capital)
        return replace(report, bootstrap=intervals)
    return _led_by(method, report, tolerance) if method in APPROXIMATIONS else report


def _figures(
    horizon: float | None, at: ArrayLike | None, capital_for: float | None, problem: Problem, tolerance: float
) -> Figures:
    exact = _solve_for_ruin(problem, horizon, at, tolerance)
    if capital_for is None:
        return figures_of(exact)
    try:
        return figures_of(exact, _capital(exact, capital_for, _coefficient(exact._model)[0])[0])
    except InfiniteValueError:
        return figures_of(exact, math.inf)


def _deficit_sizes(deficit: ArrayLike | None, method: str) -> list[float]:
    if deficit is None:
        return []
    if method in APPROXIMATIONS:
        raise InputError(f"the {method} approximation says nothing of the deficit; use the exact method", "deficit")
    sizes = checked_states(deficit, "deficit").ravel()
    if (sizes < 0).any():
        raise InputError(f"is a distance below the floor, so it must be zero or more, not {sizes.min():g}", "deficit")
    return [float(size) for size in sizes]


def _solve_for_ruin(problem: Problem, horizon: float | None, at: ArrayLike | None, tolerance: float | None) -> Solution:
    if isinstance(problem.objective, Ruin):
        if horizon is not None:
            problem = problem.replace(objective=problem.objective.replace(horizon=horizon))
        return _solve(problem, at, tolerance)

    payoffs = problem.objective.payoffs()
    floor = max(payoffs.floor, payoffs.soft_floor)
    floor = floor if math.isfinite(floor) else 0.0
    bottom, top = problem.process.state_space()
    if bottom > floor or math.isfinite(top):
        raise UnsolvableError(
            f"ruin is a fall below {floor:g}, which has no meaning in the domain [{bottom:g}, {top:g}]; "
            "let the domain reach from there to infinity"
        )
    if horizon is not None and horizon > payoffs.horizon:
        raise InputError(f"must be at most {payoffs.horizon:g}, where the objective and its policy end", "horizon")
    question = Ruin(horizon=horizon or payoffs.horizon, floor=floor, floor_growth=payoffs.floor_growth)
    policy = solve(problem).policy if problem.lower().open_controls else problem.policy
    held = problem.lower().with_policy(policy)
    if lifts := [name for name, terms in held.interventions.items() if terms.direction > 0 and held.bands(name)]:
        raise UnsolvableError(
            f"the probability of ruin is not given under a policy that injects capital, as that of {lifts[0]!r} does; "
            "hold that control at the constant 0, or remove it"
        )
    return _solve(problem.replace(objective=question, policy=dict(policy)), at, tolerance)


def _solve(problem: Problem, at: ArrayLike | None, tolerance: float | None) -> Solution:
    model, capped = problem.lower(), RuinUnderBarrier()
    if has_regimes(model) or math.isinf(ceiling(model)) or math.isfinite(model.payoffs.horizon) or model.open_controls:
        return solve(problem, at=at, tolerance=tolerance)
    if reason := capped.refusal(model):
        raise UnsolvableError(f"whether ruin is certain under these payouts cannot be told: {reason}. Give a horizon")
    return solve(problem, solver=capped, at=at, tolerance=tolerance)


def _remarks(problem: Problem, exact: Solution, capital_for: float | None) -> list[str]:
    model, posed = exact._model, problem.lower()
    remarks = []
    if not isinstance(problem.objective, Ruin):
        remarks.append(f"Ruin is a fall below {model.lower:g}.")
        if posed.open_controls:
            remarks.append("The policy is the best for the problem's own objective. The error takes it as given.")
    if capital_for is not None and posed.parametric_controls:
        remarks.append(
            f"The capital holds {' and '.join(posed.parametric_controls)} at what is best from a surplus of "
            f"{model.start:g}. Starting from the capital itself, another choice may need less."
        )
    if not all(policy.is_steady for policy in model.policy.values()) and _loading(model) is not None:
        remarks.append("The loading is that of the actions at the start.")
    if model.start >= model.lower and columns(exact.points)[0].min() < model.lower:
        remarks.append(f"Below the floor of {model.lower:g}, ruin has already happened.")
    return remarks


def _loading(model: Model) -> float | None:
    """Interest is no part of it, since that would make it grow with the surplus."""
    if has_regimes(model):
        return None
    x = floats([max(model.start, model.lower)])
    motion = model.motion(0.0, x, model.actions(0.0, x))
    claims = floats(motion.claim_rate * motion.mean_loss + motion.share * motion.claim_flow).item()
    if math.isinf(claims):
        return -1.0
    return floats(motion.net_drift - motion.interest * x).item() / claims if claims > 0 else None


def _coefficient(model: Model) -> tuple[float | None, str | None]:
    if has_regimes(model):
        return None, "it is not worked out under regimes"
    if not model.is_level:
        return None, "the coefficients may change with the surplus or with time, so there is no adjustment coefficient"
    try:
        return adjustment_coefficient(book_of(model)), None
    except NotApplicableError as reason:
        return None, str(reason)


def _formula(name: str, model: Model) -> Formula | str:
    """The approximation, or why it does not apply."""
    if has_regimes(model):
        return "it is for one regime"
    try:
        return approximation(name, book_of(model), model.payoffs.horizon)
    except NotApplicableError as reason:
        return str(reason)


def _capital(exact: Solution, target: float, coefficient: float | None) -> tuple[float, float]:
    model = exact._model

    def probability(u: Array, tolerance: float) -> tuple[Array, Array]:
        found = exact.at(model.lower + u, tolerance)
        return found.value, found.error

    # Lundberg's bound is near the answer for ultimate ruin, but may lie far beyond it within a horizon.
    bounded = coefficient and math.isinf(model.payoffs.horizon)
    reach = -math.log(target) / coefficient if coefficient and bounded else model.scale
    hopeless = f"no capital brings the probability of ruin down to {target:g}"
    if _is_certain(model):
        raise InfiniteValueError(
            f"{hopeless}: the net income does not exceed the expected claims, so ruin is certain. "
            "Raise the premiums, or set a horizon"
        )
    if math.isfinite(level := ceiling(model)):
        top = exact.at(np.linspace(model.lower, level + model.scale, 200), 1e-3)
        if (least := top.value.min()) > target:
            raise InfiniteValueError(
                f"{hopeless}: a surplus above {level:.4g} is paid out at once, which leaves at least {least:.3g}. "
                "Raise that level, or ask for a shorter horizon"
            )
    distance, error = least_capital(probability, target, reach, exact.tolerance)
    return model.lower + distance, error


def _is_certain(model: Model) -> bool:
    """Whether ruin is known to come sooner or later from any surplus."""
    try:
        book = book_of(model)
    except NotApplicableError:
        return False
    is_random = book.variance > 0 or book.has_losses
    return math.isinf(model.payoffs.horizon) and is_random and not book.net_drift > 0


def _approximate(
    formula: Formula | str, exact: Solution, target: float | None, exact_capital: tuple[float, float] | None
) -> Approximation:
    if isinstance(formula, str):
        return Approximation(refusal=formula)
    floor = exact._model.lower

    def curve(x: Array) -> Array:
        return np.where(x < floor, 1.0, formula(np.maximum(x - floor, 0.0)))

    points, relative = [], []
    for true in exact.points:
        value = float(curve(floats(true.state)))
        points.append(Chance(float(true.state), value, float(abs(value - true.value) + true.error)))
        relative.append(float(value / true.value - 1) if true.value > true.error + NEGLIGIBLE else None)
    capital = capital_error = None
    if target is not None and exact_capital is not None:
        capital = floor + least_capital(lambda u, _: (formula(u), 0 * u), target, exact._model.scale, 1e-12)[0]
        capital_error = abs(capital - exact_capital[0]) + exact_capital[1]
    return Approximation(tuple(points), tuple(relative), capital, capital_error, _curve=curve)


def _out_of_range(found: Approximation) -> list[str]:
    strays = [point.state for point in found.points if not 0 <= point.value <= 1]
    return [f"at a surplus of {strays[0]:g} the formula leaves [0, 1]; use the exact method."] if strays else []


def _led_by(method: str, report: RuinReport, tolerance: float | None) -> RuinReport:
    """The report with an approximation's figures in place of the exact ones."""
    found = report.approximations[method]
    assert found._curve is not None
    value = float(found._curve(floats(report._exact._model.start)))
    start = Chance(report._exact._model.start, value, abs(value - report.value) + report.error)
    close = tolerance is None or all(p.error <= tolerance * abs(p.value) + NEGLIGIBLE for p in (start, *found.points))
    return replace(
        report,
        value=start.value,
        error=start.error,
        method=method,
        points=found.points,
        capital=found.capital,
        capital_error=found.capital_error,
        tolerance_met=report.tolerance_met and close,
    )
