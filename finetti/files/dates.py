"""Dates as people write them. A column is read in one order of day and month, which its own dates must settle."""

import re
from collections import defaultdict
from datetime import date, timedelta
from itertools import count

import numpy as np
from numpy.typing import NDArray

from finetti.errors import InputError
from finetti.files.cells import POINT, SEPARATOR, listed, plain, shown
from finetti.files.words import month_of

Dates = NDArray[np.datetime64]

_TIME = re.compile(r"(?:T|,? +)\d\d?:\d\d[^\0]*")
_YEAR_FIRST = re.compile(r"(\d{4}) ?[-/.年년 ] ?(\d\d?) ?[-/.月월 ] ?(\d\d?) ?[.日일]?|((?:19|20)\d\d)(\d\d)(\d\d)")
_YEAR_LAST = re.compile(r"(\d\d?)([-/. ]) ?(\d\d?)\2 ?(\d{4}|\d\d)")
_SERIAL = re.compile(rf"(\d{{5}})([.,{POINT}]\d*)?")
_SERIAL_ZERO = date(1899, 12, 30)


def is_date(cell: str) -> bool:
    """Whether it is written as a date, and could not be an amount."""
    text = _TIME.sub("", plain(cell)).strip()
    if len(text) > 40 or text.isdigit():
        return False
    return bool(_YEAR_FIRST.fullmatch(text) or _YEAR_LAST.fullmatch(text) or _with_month_name(text))


def is_numeric_date(cell: str) -> bool:
    """Whether it could be a spreadsheet's serial number of a day, or a date like 20200131."""
    day = _day(cell, day_first=True)
    return day is not None and 1950 <= day.year <= 2060


def read_dates(blocks: list[str], rows: NDArray[np.int64], kept: NDArray[np.bool_], day_first: bool | None) -> Dates:
    """The dates of the rows that are kept, from blocks of joined cells. Each spelling is read once."""
    spellings: dict[str, int] = defaultdict(count().__next__)
    timeless = (_TIME.sub("", text) if ":" in text else text for text in blocks)
    codes = np.concatenate([np.fromiter(map(spellings.__getitem__, t.split(SEPARATOR)), np.int32) for t in timeless])
    codes, rows = codes[kept], rows[kept]
    cells = [cell.strip() for cell in spellings]
    if day_first is None:
        day_first = _settled_order([cells[code] for code in np.flatnonzero(np.bincount(codes))])
    days = np.array([_day(cell, day_first) for cell in cells], "datetime64[D]")[codes]
    if len(faults := np.flatnonzero(np.isnat(days))):
        cell = shown(cells[codes[faults[0]]])
        cause = f"cannot read {cell!r} as a date" if cell else "has no date"
        raise InputError(f"{cause}; write it like 2020-01-31", listed(rows[faults].tolist()))
    return days


def _settled_order(cells: list[str]) -> bool:
    matches = [match for cell in cells if (match := _YEAR_LAST.fullmatch(cell))]
    if not matches:
        return True
    remedy = "say whether the day comes first (true) or the month (false)"
    if all(len(m[4]) == 2 and len(m[1]) == 2 and _date(2000, int(m[3]), int(m[4])) for m in matches):
        firsts, lasts = {m[1] for m in matches}, {m[4] for m in matches}
        if len(firsts) < len(lasts):  # Years vary less than days.
            cause = f"{matches[0][0]} may begin with the year"
            raise InputError(f"{cause}; write years with four digits, or {remedy}", "day_first")
    days = next((m[0] for m in matches if int(m[1]) > 12), None)
    months = next((m[0] for m in matches if int(m[3]) > 12), None)
    if days and months:
        raise InputError(f"{days} has the day first and {months} the month; write all dates in one way")
    # Nobody puts the month first between points.
    unsettled = next((m[0] for m in matches if m[2] != "." and int(m[1]) != int(m[3])), None)
    if unsettled and not (days or months):
        raise InputError(f"{unsettled} may have the day or the month first; {remedy}", "day_first")
    return not months


def _day(cell: str, day_first: bool) -> date | None:
    if match := _YEAR_FIRST.fullmatch(cell):
        return _date(*(int(part) for part in match.groups() if part))
    if match := _YEAR_LAST.fullmatch(cell):
        day, month = (match[1], match[3]) if day_first else (match[3], match[1])
        return _date(int(match[4]), int(month), int(day))
    if match := _SERIAL.fullmatch(cell):
        return _SERIAL_ZERO + timedelta(int(match[1]))
    return _with_month_name(cell)


def _with_month_name(cell: str) -> date | None:
    numbers = re.findall(r"\d+", cell)
    if len(numbers) != 2 or len(cell) > 40:
        return None
    # The last name, since a weekday such as "mardi" may come before it.
    months = [month for name in re.findall(r"[^\W\d_]{3,}", cell) if (month := month_of(name))]
    day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
    return _date(int(year), months[-1], int(day)) if months and len(day) <= 2 and len(year) in (2, 4) else None


def _date(year: int, month: int, day: int) -> date | None:
    if year < 100:
        year += 2000 if year < 50 else 1900
    try:
        return date(year, month, day) if 1800 <= year <= 2200 else None
    except ValueError:
        return None
