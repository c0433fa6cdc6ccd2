"""What a sweep says to a reader."""

import math
from collections.abc import Iterator

from finetti.report.digits import rough, with_error
from finetti.report.views import View
from finetti.studies.sweep_keys import Setting
from finetti.studies.sweep_table import Row, Sweep, setting_text

_MOST_ROWS, _MOST_REMARKS = 1000, 5


def sweep(result: Sweep) -> View:
    rows, solved = result.rows[:_MOST_ROWS], result.solved
    chosen = result.choices()
    notes = [result.recommendation]
    if len(result.rows) > len(rows):
        notes.append(f"These are the first {len(rows):,} of {len(result.rows):,} points; --out and --json give all.")
    if chosen:
        notes.append("Actions are those at the start.")
    if solved:
        notes.append(f"Method: {'; '.join(dict.fromkeys(str(row.method) for row in solved))}.")
    if result.resumed:
        notes.append(f"{result.resumed:,} of the points came from the saved sweep.")
    return View(
        f"{result.label[:1].upper()}{result.label[1:]} by {' and '.join(result.vary)}",
        [*result.vary, "value", "error", *chosen],
        [_cells(row, {name: column[place] for name, column in chosen.items()}) for place, row in enumerate(rows)],
        [*notes, *_remarks(solved)],
        list(_warnings(result)),
        {place: f"failed: {row.failure}" for place, row in enumerate(rows) if row.failure},
    )


def _cells(row: Row, chosen: dict[str, Setting | None]) -> list[str]:
    answer = ("", "") if row.value is None or row.error is None else with_error(row.value, row.error)
    choices = ("" if each is None else each if isinstance(each, str) else rough(each) for each in chosen.values())
    return [*map(setting_text, row.settings.values()), *answer, *choices]


def _remarks(solved: tuple[Row, ...]) -> Iterator[str]:
    counts: dict[str, list[Row]] = {}
    for row in solved:
        if row.remarks:
            counts.setdefault(row.remarks, []).append(row)
    for remark, rows in list(counts.items())[:_MOST_REMARKS]:
        more = f" and {len(rows) - 1:,} more" * (len(rows) > 1)
        yield remark if len(rows) == len(solved) else f"At {rows[0].where}{more}: {remark}"
    if len(counts) > _MOST_REMARKS:
        yield "Further remarks are in the table that --out and --json give."


def _warnings(result: Sweep) -> Iterator[str]:
    total = math.prod(map(len, result.vary.values()))
    if failed := len(result.rows) - len(result.solved):
        yield f"{failed:,} of {total:,} points failed; the table gives each reason."
    if missed := sum(not row.tolerance_met for row in result.solved):
        yield f"the tolerance was not reached at {missed:,} of {total:,} points; rely on their wider errors."
