"""What each result says to a reader: a title, a table and notes, all as plain text."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from finetti.cli.digits import rough, with_error
from finetti.control import Range
from finetti.results import Comparison, Simulation, Solution
from finetti.studies.ruin_report import RuinReport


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


def solution(best: Solution) -> View:
    model = best._model
    rows = [
        [
            rough(point.state, digits=10),
            *with_error(point.value, point.error),
            *(_action(point.actions[name], model.parts(name)) for name in best.policy),
        ]
        for point in best.points
    ]
    value, error = with_error(best.value, best.error)
    return View(
        f"{_title(best)}: {value} ± {error}",
        ["surplus", "value", "error", *best.policy],
        rows,
        [*policies(best), *_statistics(best.statistics), f"Method: {best.method}.", *best.remarks],
        list(missed_tolerance(best)),
    )


def simulation(run: Simulation) -> View:
    return View(
        f"Simulated {run.label}",
        ["value", "error", "paths", "seed"],
        [[*with_error(run.value, run.error), f"{run.paths:,}", str(run.seed)]],
        [*_statistics(run.statistics), "The error is three standard errors plus an allowance for bias.", *run.remarks],
    )


def comparison(compared: Comparison) -> View:
    first = next(iter(compared.strategies.values()))
    rows, warnings = [], []
    remarks: dict[str, list[str]] = {}
    for name, strategy in compared.strategies.items():
        best, run = strategy.solution, strategy.simulated
        solved, simulated = with_error(best.value, best.error), with_error(run.value, run.error)
        (start,) = best.points
        actions = [_action(start.actions[control], best._model.parts(control)) for control in best.policy]
        rows.append([name, *solved, *simulated, *actions])
        for remark in dict.fromkeys((*best.remarks, *run.remarks)):
            remarks.setdefault(remark, []).append(name)
        warnings += [f"{name}: {warning}" for warning in missed_tolerance(best)]
        if not strategy.agrees:
            warnings.append(
                f"{name}: the solver ({' ± '.join(solved)}) and the simulation ({' ± '.join(simulated)}) disagree. "
                "Chance does that about once in 370 runs; if it persists with another --seed, trust neither."
            )
    notes = [f"Simulated on {first.simulated.paths:,} paths with seed {first.simulated.seed}."]
    if first.solution.policy:
        notes.append("Actions are those taken at the start.")
    return View(
        _title(first.solution),
        ["strategy", "value", "error", "simulated", "error", *first.solution.policy],
        rows,
        [" ".join(notes), *(f"{', '.join(names)}: {remark}" for remark, names in remarks.items()), *compared.remarks],
        warnings,
    )


def _title(best: Solution) -> str:
    return f"{best.label[:1].upper()}{best.label[1:]} from a surplus of {rough(best._model.start, digits=10)}"


def _action(action: Any, parts: Sequence[Range]) -> str:
    """A control that is idle at infinity is a limit on losses, and a limit that is never reached covers nothing."""
    return ", ".join(
        "no cover" if math.isinf(number) and number == part.idle else rough(number)
        for number, part in zip(np.atleast_1d(action).tolist(), parts, strict=True)
    )


def policies(best: Solution) -> list[str]:
    return [f"Policy for {name} ({best._model.controls[name].kind}): {_policy(best, name)}." for name in best.policy]


def _policy(best: Solution, name: str) -> str:
    parameters = best.policy[name].to_dict()
    words = [parameters.pop("kind")]
    for key, value in parameters.items():
        words.append(_action(value, best._model.parts(name)) if key == "value" else f"{key} {rough(value)}")
    return ", ".join(words)


def _statistics(statistics: Mapping[str, float]) -> Iterable[str]:
    return (f"{key.replace('_', ' ').capitalize()}: {rough(value)}." for key, value in statistics.items())


def missed_tolerance(best: Solution | RuinReport) -> Iterable[str]:
    if not best.tolerance_met:
        yield f"the relative tolerance of {best.tolerance:g} was not reached; rely on the wider error that is given."
