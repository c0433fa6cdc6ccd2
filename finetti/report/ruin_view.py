"""What a report on ruin says to a reader."""

import math
from collections.abc import Iterator

from finetti.report.digits import rough, rounded_up, with_error
from finetti.report.views import View, intervals, missed_tolerance, policies
from finetti.studies.ruin_report import Approximation, Chance, RuinReport

FORMULA_DIGITS = 6
"""An approximation is a number in its own right, which readers compare with books, so it is not cut to its error."""


def ruin(report: RuinReport) -> View:
    exact = report._exact
    within = f" within {rough(report.horizon, digits=10)}" if math.isfinite(report.horizon) else ""
    title = f"Probability of ruin{within} from a surplus of {rough(exact._model.start, digits=10)}"
    header, rows = _side_by_side(report) if report.approximations else _exact_table(report)
    return View(
        f"{title}: {' ± '.join(with_error(report.value, report.error))}",
        header,
        rows,
        [*_figures(report), *policies(exact._model), f"Method: {report.method}.", *report.remarks],
        [*report.warnings, *missed_tolerance(report), *(report.bootstrap.warnings if report.bootstrap else ())],
        {row: found.refusal for row, found in enumerate(report.approximations.values(), 1) if found.refusal},
        intervals(report.bootstrap, exact._model) if report.bootstrap else None,
    )


def _exact_table(report: RuinReport) -> tuple[list[str], list[list[str]]]:
    columns = {"value": report.points} | {f"by {cause}": points for cause, points in report.causes.items()}
    header = ["surplus", *(heading for name in columns for heading in (name, "error"))]
    rows = [
        [_state(row[0]), *(cell for point in row for cell in with_error(point.value, point.error))]
        for row in zip(*columns.values(), strict=True)
    ]
    return header, rows


def _side_by_side(report: RuinReport) -> tuple[list[str], list[list[str]]]:
    rows = []
    for place, true in enumerate(report._exact.points):
        state = rough(true.state, digits=10)
        rows.append([state, "exact", *with_error(true.value, true.error), ""])
        for name, found in report.approximations.items():
            if found.refusal is None:
                rows.append([state, name, *_approximate_cells(found, place)])
            elif not place:
                rows.append([state, name, "none", "", ""])
    return ["surplus", "method", "value", "error", "relative"], rows


def _approximate_cells(found: Approximation, place: int) -> list[str]:
    point, relative = found.points[place], found.relative_errors[place]
    percent = "" if relative is None else f"{relative:+z.3%}" if abs(relative) < 100 else f"{100 * relative:+.1e}%"
    value = f"{point.value:#.{FORMULA_DIGITS}g}"
    return [value, rounded_up(point.error + abs(float(value) - point.value), digits=2), percent]


def _figures(report: RuinReport) -> Iterator[str]:
    if report.loading is not None:
        yield f"Loading: {report.loading:z.6g}."
    if reason := report.no_coefficient_because:
        yield f"{reason[0].upper()}{reason[1:]}."
    else:
        yield f"Adjustment coefficient: {report.adjustment_coefficient:.8g}."
    if report.capital is not None and report.capital_error is not None:
        capital = " ± ".join(with_error(report.capital, report.capital_error))
        yield f"Capital for a probability of {report.capital_for:g}: {capital}."
        for name, found in report.approximations.items():
            if found.capital is not None:
                yield f"Capital by {name}: {rough(found.capital, FORMULA_DIGITS)}."
    for size, points in report.deficit.items():
        for point in points:
            chance = " ± ".join(with_error(point.value, point.error))
            yield f"Given ruin from {_state(point)}, the deficit exceeds {size:g} with probability {chance}."


def _state(point: Chance) -> str:
    return rough(point.state, digits=10)
