"""The losses in a delimited text file. Whatever could be read in two ways is refused, never guessed."""

import csv
import io
import math
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from finetti.arrays import Array, floats
from finetti.errors import InputError
from finetti.files.text import FileError, read_text

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_MAYBE_THOUSANDS = re.compile(r"\+?(0|[1-9]\d{0,2}([.,]\d{3})?)")
_DATE_OR_WORDS = re.compile(r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}([T ].*)?|\D+")
_TOTAL = re.compile(r"(grand |sub-?)?(totals?|sum):?", re.IGNORECASE)


@dataclass(frozen=True)
class _Table:
    header: list[str]
    rows: dict[int, list[str]]
    """By their line in the file."""
    delimiter: str


@dataclass(frozen=True)
class ClaimsTable:
    amounts: Array
    dates: NDArray[np.datetime64] | None
    column: str
    date_column: str | None
    left_out: dict[int, str]
    """The reason for each row, by its number in the file."""
    remarks: tuple[str, ...]


def read_table(
    path: str | os.PathLike[str],
    *,
    column: str | None = None,
    date_column: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
    dates: bool = False,
) -> ClaimsTable:
    amounts, table = read_losses(Path(path), column), _table(read_text(Path(path)), column)
    name = column or table.header[_only_column(table)]
    dated = dates and len(table.header) > 1
    days = np.array([row[0] for row in table.rows.values()], "datetime64[D]") if dated else None
    return ClaimsTable(amounts, days, name, table.header[0] if dated else None, {}, (f"Amounts are from {name!r}.",))


def read_losses(path: Path, column: str | None = None) -> Array:
    """The amounts under the heading `column`, which may be left out where only one column could hold them."""
    text = read_text(path)
    try:
        table = _table(text, column)
        amounts = _amounts(table, _only_column(table) if column is None else _named_column(table, column))
        _refuse_totals(table, amounts)
    except InputError as error:
        raise FileError(path, error.message, error.key) from None
    return floats(amounts)


def _rows(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
    line = 1
    try:
        for row in reader:
            if any(cells := [cell.strip() for cell in row]):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as failure:
        raise InputError(f"is not valid CSV ({failure}); check its quotation marks", f"row {line}") from None


def _table(text: str, column: str | None) -> _Table:
    unquoted = re.sub(r'"[^"]*"', "", text.lstrip().partition("\n")[0])
    # In a single column a comma belongs to the number, so it must not split the row.
    delimiter = next((mark for mark in "\t;," if mark in unquoted), ";")
    rows = dict(_rows(text, delimiter))
    if not rows:
        raise InputError("is empty; give a heading and one loss in each row")
    top, header = next(iter(rows.items()))
    for line, row in rows.items():
        if len(row) != len(header):
            raise InputError(
                f"has {len(row)} cell(s) where row {top} has {len(header)}; start the file with its headings, "
                "give each row the same columns, and write amounts like 1234.5",
                f"row {line}",
            )
    if column is None and len(header) == 1 and _NUMBER.fullmatch(header[0]):
        return _Table([""], rows, delimiter)
    del rows[top]
    if not rows:
        raise InputError("has no rows below its headings; give one loss in each row")
    return _Table(header, rows, delimiter)


def _named_column(table: _Table, column: str) -> int:
    places = [i for i, name in enumerate(table.header) if name.casefold() == column.strip().casefold()]
    if len(places) > 1:
        raise InputError(f"has {len(places)} columns called {column!r}; rename all but one")
    if not places:
        headings = ", ".join(map(repr, table.header))
        raise InputError(f"has no column {column!r} in its first row; choose from {headings}, or delete any title rows")
    return places[0]


def _only_column(table: _Table) -> int:
    """Any column with digits that is not dates is a rival, so that badly written amounts never lose to an index."""

    def could_hold_amounts(place: int) -> bool:
        cells = [row[place] for row in table.rows.values() if row[place]]
        return not all(map(_DATE_OR_WORDS.fullmatch, cells)) if cells else bool(table.header[place])

    everything = range(len(table.header))
    places = [place for place in everything if could_hold_amounts(place)] or everything
    names = [table.header[place] for place in places]
    if len(places) > 1 or re.search(r"\d", names[0]):  # A heading with digits may really be the first loss.
        raise InputError(
            f"the amounts could be under {' or '.join(map(repr, names))}; "
            'start the file with a row of headings, and choose one with column = "…"'
        )
    return places[0]


def _amounts(table: _Table, place: int) -> list[float]:
    cells = {line: row[place] for line, row in table.rows.items()}
    mark = "." if any("." in cell for cell in cells.values()) else ","
    amounts: list[float] = []
    for line, cell in cells.items():
        written = cell.replace(mark, ".")
        if not cell:
            raise InputError("has no amount; fill it in or delete the row", f"row {line}")
        if not _NUMBER.fullmatch(written) or math.isinf(amount := float(written)):
            remedy = "write a bare number like 1234.5" + ("" if amounts else ", and keep only the headings above it")
            raise InputError(f"cannot read {cell!r:.60} as an amount; {remedy}", f"row {line}")
        if amount < 0:
            raise InputError(f"the amount {cell} is negative; correct it or delete the row", f"row {line}")
        amounts.append(amount)
    if not any(amounts):
        raise InputError("every amount is zero; choose the column that holds the losses")

    # Commas between the columns settle that a point is decimal. Otherwise some amount has to settle it.
    if (table.delimiter, mark) != (",", ".") and all(map(_MAYBE_THOUSANDS.fullmatch, cells.values())):
        for line, cell in cells.items():
            if mark in cell:
                raise InputError(
                    f"{cell} may mean {cell.replace(mark, '')} or {cell.replace(mark, '.')}0; "
                    "remove the thousands separators, or add a zero to one amount if these are decimals",
                    f"row {line}",
                )
    return amounts


def _refuse_totals(table: _Table, amounts: list[float]) -> None:
    """A total that passed for a claim would be by far the largest one, and would dominate the answer."""
    lines = list(table.rows)
    for line, row in table.rows.items():
        if _TOTAL.fullmatch(row[0]):
            raise InputError("is a total, not a claim; delete the row", f"row {line}")
    for end in (0, -1) if len(amounts) > 3 else ():
        if math.isclose(amounts[end], sum(amounts) / 2, rel_tol=1e-4):
            raise InputError(
                "equals the sum of the other rows; delete it if it is a total, or move it among them if it is a claim",
                f"row {lines[end]}",
            )
