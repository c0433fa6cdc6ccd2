"""The rows of a sheet in an xlsx workbook. Formulas are never evaluated: their saved values are read."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date
from itertools import islice
from typing import Any

from finetti.errors import InputError
from finetti.files import limits
from finetti.files.amounts import is_amount
from finetti.files.cells import POINT, Row


def is_workbook(data: bytes) -> bool:
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("is an old xls workbook, or has a password; save it as xlsx without one, or as CSV")
    return data.startswith(b"PK\3\4")


def sheet_rows(data: bytes, name: str | None) -> tuple[Iterator[Row], list[str]]:
    """The rows of the named sheet, or of the only one with a table of numbers, and a remark on the choice."""
    import openpyxl

    with _reading():
        if sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist()) > limits.UNPACKED_BYTES:
            raise InputError(f"unpacks to more than the limit of {limits.UNPACKED_BYTES / 1e6:g} MB; save it as CSV")
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
        sheets = book.worksheets
        if name is not None:
            fitting = [sheet for sheet in sheets if sheet.title.strip().casefold() == name.strip().casefold()]
        else:
            numbers = {sheet: _rows_with_numbers(sheet) for sheet in sheets if sheet.sheet_state == "visible"}
            # A cover sheet may hold a number or two.
            fitting = [sheet for sheet, n in numbers.items() if n > 2] or [s for s, n in numbers.items() if n] or sheets
    if len(fitting) != 1:
        cause = "several sheets could hold the claims" if fitting else f"there is no sheet {name!r:.60}"
        raise InputError(f"{cause}; choose from {', '.join(repr(s.title) for s in fitting or sheets)}", "sheet")
    return _rows(fitting[0]), [f"The claims are from the sheet {fitting[0].title!r}."] if len(sheets) > 1 else []


def _rows_with_numbers(sheet: Any) -> int:
    return sum(any(map(is_amount, cells)) for _, cells in islice(_rows(sheet), 200))


def _rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # Some programs state a wrong size, which would cut the table short.
    rows = enumerate(sheet.iter_rows(values_only=True), 1)
    while True:
        with _reading():
            block = [(number, list(map(_text, cells[: limits.COLUMNS + 1]))) for number, cells in islice(rows, 200)]
        if not block:
            return
        if block[-1][0] > limits.ROWS:
            raise InputError(f"has more than the limit of {limits.ROWS:,} rows; use a sample of the claims")
        yield from block


def _text(value: object) -> str:
    if isinstance(value, float):
        return repr(value).removesuffix(".0").replace(".", POINT)
    if isinstance(value, date):
        return value.isoformat()[:10]
    return "" if value is None else str(value).replace("\0", "")


@contextmanager
def _reading() -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # They concern styles and extensions.
            yield
    except InputError:
        raise
    except Exception as failure:  # A damaged archive fails in too many ways to list.
        raise InputError("is damaged, or is not an xlsx workbook; save it again as xlsx or CSV") from failure
