"""What each result says to a reader: a title, a table and notes, all as plain text."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any
from unicodedata import category

import numpy as np

from finetti.component import kind_of
from finetti.control import Band
from finetti.model import Model
from finetti.report.digits import ACTION_DIGITS, rough, with_error
from finetti.results import Bootstrap, Interval, Simulation, Solution
from finetti.studies.ruin_report import RuinReport
from finetti.studies.stationary_report import StationaryReport
from finetti.vector_model import VectorModel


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
    listing: Sequence[str] = ()
    """Lines to copy into a file, which follow the notes."""


def printable(words: str) -> str:
    """Control codes spelt out, so that a user's name can neither drive a terminal nor turn the text around."""
    return "".join(each if each.isprintable() or category(each) == "Zs" else repr(each)[1:-1] for each in words)


def solution(best: Solution) -> View:
    model = best._model
    rows = [
        [
            spelt(point.state, digits=10),
            *with_error(point.value, point.error),
            *(action_text(point.actions[name], model, name) for name in best.policy),
        ]
        for point in best.points
    ]
    value, error = with_error(best.value, best.error)
    return View(
        f"{title(best)}: {value} ± {error}",
        [state_word(model), "value", "error", *best.policy],
        rows,
        [
            *policies(model),
            *regions(best),
            *figures("Parts of the cost", best.costs),
            *figures("Cycle", best.cycle),
            *figures("Stationary surplus" if is_average(model) else "Statistics", best.statistics),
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
            return [action_text(number, model, control) for number in numbers]
        return [", ".join("no bound" if math.isinf(x) else rough(x) for x in np.ravel(n).tolist()) for n in numbers]

    if all(point.state != model.start for point in found.points):
        yield [f"value at {spelt(model.start, digits=10)}", *cells(found.value)]
    for point in found.points:
        state = spelt(point.state, digits=10)
        yield [f"value at {state}", *cells(point.value)]
        for name, each in point.actions.items():
            if not model.policy[name].is_steady:
                yield [f"{name} at {state}", *cells(each, name)]
    for name, parameters in found.policy.items():
        for key, each in parameters.items():
            yield [name, *cells(each, name)] if key == "value" else [f"{name}: {key}", *cells(each)]
    for name, edges in found.regions.items():
        for place, side in np.ndindex(np.shape(edges.estimate)):
            estimate, low, high = (n[place][side] for n in (edges.estimate, edges.low, edges.high))
            edge = Interval(estimate, low, high, edges.replicates)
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
    return f"{best.label[:1].upper()}{best.label[1:]} {scope(best._model)}"


def scope(model: Model | VectorModel) -> str:
    return "per unit of time" if is_average(model) else f"from a {state_word(model)} of {spelt(model.start, 10)}"


def is_average(model: Model | VectorModel) -> bool:
    return model.average if isinstance(model, VectorModel) else model.payoffs.average


def is_final(model: Model | VectorModel) -> bool:
    return isinstance(model, Model) and model.payoffs.final is not None


def state_word(model: Model | VectorModel) -> str:
    return "surplus" if isinstance(model, Model) and model.process.kind else "state"


def spelt(value: Any, digits: int = ACTION_DIGITS) -> str:
    """A number, or any nest of lists and tables of them."""
    if isinstance(value, (np.ndarray, np.generic)):
        value = value.tolist()
    if isinstance(value, Mapping):
        return f"({', '.join(f'{key} {spelt(item, digits)}' for key, item in value.items())})"
    if isinstance(value, (list, tuple)):
        return f"[{', '.join(spelt(item, digits) for item in value)}]"
    return rough(value, digits) if isinstance(value, float) else str(value)


def action_text(action: Any, model: Model | VectorModel, name: str) -> str:
    """A control that is idle at infinity is a limit on losses, and a limit that is never reached covers nothing."""
    if isinstance(model, VectorModel):
        return spelt(action)
    return ", ".join(
        "no cover" if math.isinf(number) and number == part.idle else rough(number)
        for number, part in zip(np.atleast_1d(action).tolist(), model.parts(name), strict=True)
    )


def policies(model: Model) -> list[str]:
    return [f"Policy for {name} ({kind_of(model.controls[name])}): {_policy(model, name)}." for name in model.policy]


def _policy(model: Model, name: str) -> str:
    parameters = model.policy[name].to_dict()
    if isinstance(model, Model) and name in model.interventions and parameters["kind"] == "constant":
        return "unused"
    words = [parameters.pop("kind") or kind_of(model.policy[name])]
    for key, value in parameters.items():
        number = action_text(value, model, name) if key == "value" else spelt(value)
        words.append(number if list(parameters) == ["value"] else f"{key} {number}")
    return ", ".join(words)


def regions(best: Solution) -> Iterable[str]:
    """Where each transfer acts, and what it does there."""
    model = best._model
    for name, intervals in best.regions.items():
        if name in model.interventions:
            moves = [_move(band, model.interventions[name].direction) for band in model.bands(name)]
        else:
            moves = [f"{where(low, high)}, {flow(best, name, low, high)}" for low, high in intervals]
        yield f"Action of {name}: {'; '.join(moves) or 'none at any surplus'}."


def where(low: float, high: float) -> str:
    if math.isinf(high):
        return "at any surplus" if math.isinf(low) else f"from {rough(low)} up"
    if math.isinf(low):
        return f"from {rough(high)} down"
    return f"at {rough(low)}" if low == high else f"from {rough(low)} to {rough(high)}"


def _move(band: Band, direction: int) -> str:
    if not direction:
        return f"{where(band.low, band.high)}, stop"
    return f"{where(band.low, band.high)}, {'top up' if direction > 0 else 'pay down'} to {rough(band.target)} at once"


def flow(best: Solution, name: str, low: float, high: float) -> str:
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
