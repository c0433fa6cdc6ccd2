"""The one sentence that opens a report: what to do, and what it gives."""

import math
from collections.abc import Iterable, Mapping
from decimal import Decimal

import numpy as np

from finetti.control import (
    Band,
    CapitalInjection,
    Constant,
    Dividends,
    ExcessOfLoss,
    ProportionalReinsurance,
    RiskyInvestment,
    Threshold,
)
from finetti.model import Model
from finetti.objectives import MeanVariance
from finetti.processes import Regimes
from finetti.report.digits import rough, rounded_up, with_error
from finetti.report.views import flow, is_final, scope, spelt, state_word, where
from finetti.results import Bootstrap, Simulation, Solution
from finetti.studies.comparison import Comparison
from finetti.studies.ruin_report import RuinReport
from finetti.studies.stationary_report import StationaryReport

DIGITS = 4
"""As many as a person would say aloud. The tables have the rest."""

_LATER = {
    "adaptive": " now, adjusting as the {state} moves",
    "time-consistent": " now, adjusting as time passes and the {state} moves",
    "deterministic": " now, then follow the schedule",
    "constant": " throughout",
}


def solution(best: Solution, alternatives: Mapping[str, Solution], is_given: bool = False) -> str:
    """A policy that was given is only described, since nothing says that it is a good one."""
    against = _from_data(best.bootstrap, best.label) + _against(best, alternatives.get("none"))
    against += _better(best, alternatives)
    if not best.policy:
        return f"With nothing to decide, {_outcome(best)}{against}."
    if _is_hopeless(best) and not is_given:
        return f"Ruin is certain {scope(best._model)} under any policy of this kind{_better(best, alternatives)}."
    if is_given:
        return f"Under the given policy ({_steps(best)}), {_outcome(best)}{against}."
    return _capital(f"{_steps(best)}: then {_outcome(best)}{against}.")


def comparison(compared: Comparison) -> str:
    rivals = {name: row for name, row in compared.strategies.items() if row.gap is not None}
    if not rivals:
        return "None of the policies that were compared meets the target."
    # Of those that cannot be told from the best, the last is the simplest.
    name = [name for name, row in rivals.items() if (row.gap or 0.0) <= (row.gap_error or 0.0)][-1]
    best = rivals[name].solution
    if not best.policy or _is_hopeless(best):
        return solution(best, {})
    others = {other: row.solution for other, row in rivals.items() if other != name}
    against = _against(best, others.get("none"))
    if not against and others and name != "none":
        second = min(others, key=lambda other: rivals[other].gap or 0.0)
        against = f", against {_value(others[second])} under the {second} strategy"
    lead = "Leave the controls unused" if name == "none" else f"Follow the {name} strategy ({_steps(best)})"
    return f"{lead}: then {_outcome(best)}{against}."


def simulation(run: Simulation, solved: Solution | None) -> str:
    found = f"{_subject(run.label)} {amount(run.value, run.error, run.label == 'probability of ruin')}"
    if solved is None:
        return f"On {run.paths:,} simulated paths, {found}."
    lead = f"Under the policy ({_steps(solved)})" if solved.policy else "With nothing to decide"
    verdict = "agrees" if abs(run.value - solved.value) <= run.error + solved.error else "disagrees"
    paths = f"on {run.paths:,} simulated paths {scope(solved._model)}"
    return f"{lead}, {found} {paths}, which {verdict} with the computed {_value(solved)}."


def ruin(report: RuinReport) -> str:
    exact = report._exact
    found = _outcome(exact) + (f", if you {_steps(exact)}" if exact.policy else "")
    found += _from_data(report.bootstrap, exact.label) if report.capital is None else ""
    if report.capital is None or report.capital_error is None or report.capital_for is None:
        return _capital(f"{found}.")
    target = f"the probability of ruin{_horizon(exact)} to {100 * report.capital_for:g}%"
    if math.isinf(report.capital):
        return f"No capital is enough to hold {target}; {found}."
    capital = amount(report.capital, report.capital_error) + _from_data(report.bootstrap, "capital")
    return f"Start with a surplus of {capital} to hold {target}; {found}."


def stationary(report: StationaryReport) -> str:
    low, high = report.quantiles[0], report.quantiles[-1]
    mean = report.statistics.get("mean", math.inf)
    return (
        f"In the long run, expect the surplus to lie between {amount(low.value, low.error)} and "
        f"{amount(high.value, high.error)} for at least {high.probability - low.probability:.0%} of the time"
        f"{f', with a mean of {rough(mean)}' if math.isfinite(mean) else ''}."
    )


def amount(value: float, error: float, is_chance: bool = False) -> str:
    """A value to a few digits, with an error that covers that rounding too."""
    unit = "%" if is_chance and (value >= 1e-6 or not value) else ""
    if unit:
        value, error = 100 * value, 100 * error
    if math.isfinite(value) and error < 10.0**-DIGITS * abs(value):
        digits = rough(value, DIGITS)
        margin = rounded_up(error + abs(float(digits.replace(",", "")) - value), 1)
    else:
        digits, margin = with_error(value, error)
    if margin == "0":
        return digits + unit
    if margin[-3:] in ("e-5", "e-6"):
        margin = f"{Decimal(margin):f}"
    return f"{digits}{unit} (error unknown)" if margin == "unknown" else f"{digits}{unit} ± {margin}{unit}"


def _value(solved: Solution) -> str:
    return amount(solved.value, solved.error, solved.label == "probability of ruin")


def _subject(label: str) -> str:
    return "the expected discounted dividends are" if label == "discounted dividends" else f"the {label} is"


def _horizon(solved: Solution) -> str:
    model = solved._model
    horizon = model.payoffs.horizon if isinstance(model, Model) else model.horizon
    word = "by" if solved.label == "probability of ruin" else "up to"
    return f" {word} time {rough(horizon, 10)}" if math.isfinite(horizon) else ""


def _outcome(solved: Solution) -> str:
    model, beside = solved._model, ""
    if isinstance(model, Model) and isinstance(model.objective, MeanVariance):
        others = [key for key in ("mean", "variance") if solved.label != f"final {key}"]
        beside = ", with " + " and ".join(f"a {key} of {rough(solved.statistics[key], DIGITS)}" for key in others)
    when = _horizon(solved)
    if is_final(model):
        when = when.replace("up to", "at")
    subject, _, verb = _subject(solved.label).rpartition(" ")
    return f"{subject}{when} {scope(model)} {verb} {_value(solved)}{beside}"


def _from_data(found: Bootstrap | None, label: str) -> str:
    """What the data leave open dwarfs the numerical error, so it belongs in the sentence."""
    if found is None or (interval := found.capital if label == "capital" else found.value) is None:
        return ""
    written = _percent if label == "probability of ruin" else rough
    low, high = ("no bound" if math.isinf(end) else written(end) for end in (interval.low, interval.high))
    return f" (the data allow {low} to {high}, with {found.level:.0%} confidence)"


def _against(best: Solution, idle: Solution | None) -> str:
    if idle is None or abs(idle.value - best.value) <= idle.error + best.error:
        return ""
    return f", against {_value(idle)} if nothing is done"


def _better(best: Solution, alternatives: Mapping[str, Solution]) -> str:
    """A policy that was held to a family is not passed off as the best of all."""
    free, model = alternatives.get("adaptive"), best._model
    if free is None or abs(free.value - best.value) <= max(free.error + best.error, 10.0**-DIGITS * abs(best.value)):
        return ""
    is_better = (free.value > best.value) == model.payoffs.maximize
    return f"; the adaptive strategy would give {_value(free)}" if is_better else ""


def _is_hopeless(best: Solution) -> bool:
    return best.label == "probability of ruin" and best.value == 1 and best.error < 1e-12


def _steps(best: Solution) -> str:
    """An ending that the steps share is said once."""
    steps = [_step(best, name) for name in best.policy]
    if isinstance(best._model, Model) and isinstance(best._model.process, Regimes):
        return f"while the starting regime lasts, {_listed(steps)}"
    for ending in (each.format(state=state_word(best._model)) for each in _LATER.values()):
        if all(step.endswith(ending) for step in steps):
            return _listed(step.removesuffix(ending) for step in steps) + ending
    return _listed(steps)


def _step(best: Solution, name: str) -> str:
    model, policy = best._model, best.policy[name]
    state = state_word(model)
    later = _LATER.get(policy.kind, " now").format(state=state)
    if not isinstance(model, Model):
        return f"set {name} to {spelt(policy(0.0, model.start))}{later}"
    if name in model.interventions:
        moves = [_move(model, name, band) for band in model.bands(name)]
        is_timed = math.isfinite(model.payoffs.horizon)
        if not moves:
            return f"make no use of {name}{' for now' * is_timed}"
        return _listed(moves) + " (these levels change with time)" * (is_timed and not policy.is_parametric)
    if name in model.outflows:
        verb = "pay dividends" if isinstance(model.controls[name], Dividends) else "move surplus out"
        rates = [
            f"{verb}{flow(best, name, *ends).removeprefix('pay')} {_while(state, *ends)}" for ends in best.regions[name]
        ]
        return _listed(rates) or f"make no use of {name}"
    if isinstance(policy, Threshold) and policy.level is not None:
        return f"{_action(model, name, policy.value)} while the {state} is above {rough(policy.level)}"
    action = policy(0.0, min(max(model.start, model.lower), model.upper))
    if isinstance(policy, Constant) and np.all(action == [part.idle for part in model.parts(name)]):
        later = ""
    return _action(model, name, action) + later


def _action(model: Model, name: str, action: object) -> str:
    control, numbers = model.controls[name], np.atleast_1d(np.asarray(action, float)).tolist()
    first = numbers[0]
    if isinstance(control, ExcessOfLoss):
        return "buy no excess-of-loss cover" if math.isinf(first) else f"reinsure each claim above {rough(first)}"
    if isinstance(control, ProportionalReinsurance):
        return f"cede {_percent(first)} of each claim" if first else "cede nothing"
    if isinstance(control, RiskyInvestment):
        is_share, assets = control.measure == "weight", "risky asset" + "s" * (len(numbers) > 1)
        held = _listed(map(_percent if is_share else rough, numbers))
        return f"hold {held}{' of the surplus' * is_share} in the {assets}"
    return f"set {name} to {_listed(map(rough, numbers))}"


def _move(model: Model, name: str, band: Band) -> str:
    control, direction, state = model.controls[name], model.interventions[name].direction, state_word(model)
    when, target = _while(state, band.low, band.high).replace("while", "whenever", 1), rough(band.target)
    if not direction:
        return f"stop {when}"
    if direction > 0:
        verb = "inject capital" if isinstance(control, CapitalInjection) else f"use {name}"
        return f"{verb} {when}, to bring it up to {target}"
    if math.isinf(band.high) and rough(band.low) == target:
        when = ""
    verb = "pay out as dividends" if isinstance(control, Dividends) else "move out"
    return f"{verb} everything above {target} {when}".rstrip()


def _while(state: str, low: float, high: float) -> str:
    if math.isinf(low) == math.isinf(high):
        return "at all times" if math.isinf(low) else f"while the {state} is {where(low, high)}"
    return f"while the {state} is {f'{rough(low)} or more' if math.isinf(high) else f'{rough(high)} or less'}"


def _percent(share: float) -> str:
    return f"{rough(float(f'{100 * share:.3g}'))}%"


def _listed(parts: Iterable[str]) -> str:
    *first, last = list(parts) or [""]
    joint = ", and " if any("," in part for part in first) else " and "
    return ", ".join(first) + joint + last if first else last


def _capital(sentence: str) -> str:
    return sentence[:1].upper() + sentence[1:]
