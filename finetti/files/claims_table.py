"""The claims in a CSV file or a workbook. Whatever could be read in two ways is refused, never guessed."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from finetti.arrays import Array, floats
from finetti.errors import InputError
from finetti.files import limits
from finetti.files.body import Body
from finetti.files.cells import Row, listed
from finetti.files.dates import Dates, read_dates
from finetti.files.delimited import decoded, delimiter_of, rows_of
from finetti.files.layout import Column, layout_of
from finetti.files.text import FileError, read_bytes
from finetti.files.workbook import is_workbook, sheet_rows

_TOP = 1000
"""How many rows decide the layout."""
_BLOCK = 500
"""Rows at a time: so few that they are gone before the garbage collector scans them again and again."""


@dataclass(frozen=True)
class ClaimsTable:
    """Claims by rising amount, so that nothing depends on the order of the rows."""

    amounts: Array
    dates: Dates | None
    """The day of each amount, if dates were asked for and the table has them."""
    column: str
    """Its heading, or its number from 1 if it has none."""
    date_column: str | None
    left_out: dict[int, str]
    """The reason for each row, by its number in the file. Empty rows are not listed."""
    remarks: tuple[str, ...]


def read_table(
    path: str | os.PathLike[str],
    *,
    column: str | int | None = None,
    date_column: str | int | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
    dates: bool = False,
) -> ClaimsTable:
    """The claims in a file. Options are needed only where the file leaves a doubt, and an error then has their key."""
    column, date_column = _heading(column, "column"), _heading(date_column, "date_column")
    _check_options(sheet, encoding, decimal, day_first)
    file = Path(os.path.expanduser(path))
    named = [name for name in (column, date_column) if name]
    try:
        source, delimiter, remarks = _open(file, sheet, encoding, decimal, named)
        top = list(islice((row for row in source if "".join(row[1]).strip()), _TOP))
        layout = layout_of(top, named)
        amounts_in = layout.amounts(column)
        dates_in = layout.dates(date_column, amounts_in) if dates else None
        if dates_in is amounts_in:
            raise InputError("is the column of the amounts; choose another", "date_column")
        block = top[layout.start :]
        body = Body(layout, amounts_in, dates_in, block, delimiter)
        while block:
            body.add(block)
            block = list(islice(source, _BLOCK))
        amounts, rows, kept = body.finish(decimal)
        days = read_dates(body.date_blocks, rows, kept, day_first) if dates_in else None
    except InputError as error:
        raise FileError(file, error.message, error.key) from None
    amounts, days = _in_order(amounts[kept], days)
    left_out = dict(sorted(body.left_out.items()))
    remarks = [_used(file, len(amounts), amounts_in, dates_in), *remarks, *_omissions(left_out), *body.remarks]
    return ClaimsTable(amounts, days, amounts_in.name, dates_in.name if dates_in else None, left_out, tuple(remarks))


def _heading(name: object, option: str) -> str | None:
    if name is not None and (isinstance(name, bool) or not isinstance(name, str | int) or name == ""):
        raise InputError(f"must be a heading in quotes or a column's number, not {name!r:.60}", option)
    return None if name is None else str(name)


def _check_options(sheet: object, encoding: object, decimal: object, day_first: object) -> None:
    for option, name in (("sheet", sheet), ("encoding", encoding)):
        if not isinstance(name, str | None):
            raise InputError(f"must be a name in quotes, not {name!r:.60}", option)
    if decimal not in (None, ".", ","):
        raise InputError(f'must be "." or ",", not {decimal!r:.60}', "decimal")
    if not isinstance(day_first, bool | None):
        raise InputError(f"must be true or false, not {day_first!r:.60}", "day_first")


def _open(
    file: Path, sheet: str | None, encoding: str | None, decimal: str | None, named: list[str]
) -> tuple[Iterator[Row], str, list[str]]:
    """The rows, the delimiter if there is one, and remarks."""
    data = read_bytes(file, limits.TABLE_BYTES)
    if is_workbook(data):
        rows, remarks = sheet_rows(data, sheet)
        return rows, "", remarks
    if sheet is not None:
        raise InputError("the file is text, which has no sheets; leave this out", "sheet")
    text, remarks = decoded(data, encoding, named)
    delimiter = delimiter_of(text, decimal)
    return rows_of(text, delimiter), delimiter, remarks


def _in_order(amounts: Array, days: Dates | None) -> tuple[Array, Dates | None]:
    if days is None:
        return floats(np.sort(amounts)), None
    pairs = np.sort(amounts + 1j * days.astype(np.int64))  # By amount and then by day, faster than lexsort.
    return floats(pairs.real), pairs.imag.astype(np.int64).astype("datetime64[D]")


def _used(file: Path, count: int, amounts: Column, dates: Column | None) -> str:
    dated = f", with dates from column {dates}" if dates else ""
    return f"Read {count} claim{'s' * (count != 1)} from column {amounts} of {file.name}{dated}."


def _omissions(left_out: dict[int, str]) -> Iterator[str]:
    for reason in dict.fromkeys(left_out.values()):
        yield f"Left out {listed([row for row, why in left_out.items() if why == reason])}: {reason}."
