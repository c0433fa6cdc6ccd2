"""What each result says to a reader: a title, a table and notes, all as plain text."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from finetti.cli.digits import ACTION_DIGITS, rough, with_error
from finetti.component import kind_of
from finetti.control import Band, Range
from finetti.model import Model
from finetti.results import Bootstrap, Interval, Simulation, Solution
from finetti.studies.ruin_report import RuinReport
from finetti.studies.stationary_report import StationaryReport


@dataclass(frozen=True)
class View:
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    """Reasons to distrust the result. They go to standard error, with or without --json."""
    comments: Mapping[int, str] = field(default_factory=dict)
    """Words that follow a row, by its place."""
    sequel: "View | None" = None
    """A further table, with its own title and notes."""


def solution(best: Solution) -> View:
    model = best._model
    rows = [
        [
            rough(point.state, digits=10),
            *with_error(point.value, point.error),
            *(action_text(point.actions[name], model.parts(name)) for name in best.policy),
        ]
        for point in best.points
    ]
    value, error = with_error(best.value, best.error)
    return View(
        f"{title(best)}: {value} ± {error}",
        ["surplus", "value", "error", *best.policy],
        rows,
        [
            *policies(model),
            *regions(best),
            *figures("Parts of the cost", best.costs),
            *figures("Cycle", best.cycle),
            *figures("Stationary surplus" if model.payoffs.average else "Statistics", best.statistics),
            f"Method: {best.method}.",
            *best.remarks,
        ],
        [*missed_tolerance(best), *(best.bootstrap.warnings if best.bootstrap else ())],
        sequel=intervals(best.bootstrap, model) if best.bootstrap else None,
    )


def intervals(found: Bootstrap, model: Model) -> View:
    failed = f"{found.failed} failed" if found.failed else "none failed"
    return View(
        f"Uncertainty from the data: {found.level:.0%} intervals",
        ["figure", "estimate", "from", "to"],
        list(_interval_rows(found, model)),
        [
            f"From {found.replicates:,} resamples of the claims with seed {found.seed}; {failed}. "
            "The numerical error is given above, and is no part of these intervals.",
            *found.remarks,
        ],
    )


def _interval_rows(found: Bootstrap, model: Model) -> Iterator[list[str]]:
    def cells(each: Interval, control: str | None = None) -> list[str]:
        numbers = (each.estimate, each.low, each.high)
        if control is not None:
            return [action_text(number, model.parts(control)) for number in numbers]
        return [", ".join("no bound" if math.isinf(x) else rough(x) for x in np.ravel(n).tolist()) for n in numbers]

    if all(point.state != model.start for point in found.points):
        yield [f"value at {rough(model.start, digits=10)}", *cells(found.value)]
    for point in found.points:
        state = rough(point.state, digits=10)
        yield [f"value at {state}", *cells(point.value)]
        for name, each in point.actions.items():
            if not model.policy[name].is_steady:
                yield [f"{name} at {state}", *cells(each, name)]
    for name, parameters in found.policy.items():
        for key, each in parameters.items():
            yield [name, *cells(each, name)] if key == "value" else [f"{name}: {key}", *cells(each)]
    for name, edges in found.regions.items():
        for place, side in np.ndindex(np.shape(edges.estimate)):
            edge = Interval(*(n[place][side] for n in (edges.estimate, edges.low, edges.high)), edges.replicates)
            if edge.low != edge.high:  # The others are the ends of the domain.
                yield [f"{name} acts {('from', 'up to')[side]}", *cells(edge)]
    if found.capital:
        yield ["capital", *cells(found.capital)]


def simulation(run: Simulation) -> View:
    return View(
        f"Simulated {run.label}",
        ["value", "error", "paths", "seed"],
        [[*with_error(run.value, run.error), f"{run.paths:,}", str(run.seed)]],
        [
            *figures("Statistics", run.statistics),
            "The error is three standard errors plus an allowance for bias.",
            *run.remarks,
        ],
    )


def title(best: Solution) -> str:
    model = best._model
    scope = "per unit of time" if model.payoffs.average else f"from a surplus of {rough(model.start, digits=10)}"
    return f"{best.label[:1].upper()}{best.label[1:]} {scope}"


def action_text(action: Any, parts: Sequence[Range]) -> str:
    """A control that is idle at infinity is a limit on losses, and a limit that is never reached covers nothing."""
    return ", ".join(
        "no cover" if math.isinf(number) and number == part.idle else rough(number)
        for number, part in zip(np.atleast_1d(action).tolist(), parts, strict=True)
    )


def policies(model: Model) -> list[str]:
    return [f"Policy for {name} ({kind_of(model.controls[name])}): {_policy(model, name)}." for name in model.policy]


def _policy(model: Model, name: str) -> str:
    parameters = model.policy[name].to_dict()
    if name in model.interventions and parameters["kind"] == "constant":
        return "unused"
    words = [parameters.pop("kind")]
    for key, value in parameters.items():
        number = action_text(value, model.parts(name)) if key == "value" else rough(value)
        words.append(number if list(parameters) == ["value"] else f"{key} {number}")
    return ", ".join(words)


def regions(best: Solution) -> Iterable[str]:
    """Where each transfer acts, and what it does there."""
    model = best._model
    for name, intervals in best.regions.items():
        if name in model.interventions:
            moves = [_move(band, model.interventions[name].direction) for band in model.bands(name)]
        else:
            moves = [f"{_where(low, high)}, {_flow(best, name, low, high)}" for low, high in intervals]
        yield f"Action of {name}: {'; '.join(moves) or 'none at any surplus'}."


def _where(low: float, high: float) -> str:
    if math.isinf(high):
        return "at any surplus" if math.isinf(low) else f"from {rough(low)} up"
    if math.isinf(low):
        return f"from {rough(high)} down"
    return f"at {rough(low)}" if low == high else f"from {rough(low)} to {rough(high)}"


def _move(band: Band, direction: int) -> str:
    if not direction:
        return f"{_where(band.low, band.high)}, stop"
    return f"{_where(band.low, band.high)}, {'top up' if direction > 0 else 'pay down'} to {rough(band.target)} at once"


def _flow(best: Solution, name: str, low: float, high: float) -> str:
    x = best._model.probe_states()
    x = np.append(x[(x > low) & (x < high)], [(low + high) / 2] if math.isfinite(high - low) else [])
    rates = best.policy[name](0.0, x)
    least, most = rough(float(rates.min())), rough(float(rates.max()))
    return f"pay at a rate of {most}" if least == most else f"pay at a rate of up to {most}"


def figures(heading: str, numbers: Mapping[str, float], digits: int = ACTION_DIGITS) -> list[str]:
    """Numbers that have no stated error, on one line."""
    listed = "; ".join(f"{key.replace('_', ' ')} {rough(value, digits)}" for key, value in numbers.items())
    return [f"{heading}: {listed}."] if numbers else []


def missed_tolerance(best: Solution | RuinReport | StationaryReport) -> Iterable[str]:
    if not best.tolerance_met:
        yield f"the relative tolerance of {best.tolerance:g} was not reached; rely on the wider error that is given."
