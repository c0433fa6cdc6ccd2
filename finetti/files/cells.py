"""Columns of cells as joined text, so that millions of them are small and are searched at once."""

import re
from collections.abc import Iterable

Row = tuple[int, list[str]]
"""Its number, as a spreadsheet shows it, and its cells."""

SEPARATOR = "\0"
POINT = "\u066b"
"""Unicode's decimal separator, which never groups thousands. It marks the numbers that a workbook stores as such."""

_PLAIN = (
    {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)}
    | {zero + digit: ord("0") + digit for zero in (0x660, 0x6F0) for digit in range(10)}
    | dict.fromkeys(map(ord, "\xa0\u2007\u2009\u202f\u3000"), ord(" "))
    | dict.fromkeys(map(ord, "−–—"), ord("-"))
    | dict.fromkeys(map(ord, "’´\u066c"), ord("'"))
    | dict.fromkeys(map(ord, "\u200b\u200e\u200f\ufeff"))
)


def plain(text: str) -> str:
    """With the digits, spaces and signs of a keyboard in place of full-width and typographic ones."""
    return text if text.isascii() else text.translate(_PLAIN)


def joined(cells: Iterable[str]) -> str:
    return plain(SEPARATOR.join(cells))


def shown(cell: str) -> str:
    return re.sub(r"\s+", " ", cell.strip().replace(POINT, "."))[:60]


def listed(rows: list[int]) -> str:
    """As in "rows 3, 8 and 12", cut short if there are many."""
    if len(rows) == 1:
        return f"row {rows[0]}"
    first, last = (rows[:-1], rows[-1]) if len(rows) <= 10 else (rows[:10], f"{len(rows) - 10} more")
    return f"rows {', '.join(map(str, first))} and {last}"
