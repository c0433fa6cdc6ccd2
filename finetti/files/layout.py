"""Where the headings, the amounts and the dates are, judged from the top of a table."""

from collections import Counter
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from unicodedata import normalize

from finetti.errors import InputError
from finetti.files import limits, words
from finetti.files.amounts import is_amount
from finetti.files.cells import Row, plain, shown
from finetti.files.dates import is_date, is_numeric_date


class Kind(Enum):
    EMPTY = auto()
    NUMBER = auto()
    DATE = auto()
    TEXT = auto()


def kind_of(cell: str) -> Kind:
    if not cell.strip():
        return Kind.EMPTY
    return Kind.DATE if is_date(cell) else Kind.NUMBER if is_amount(cell) else Kind.TEXT


@dataclass(frozen=True)
class Column:
    place: int
    heading: str
    cells: list[str]
    """Those at the top that are not empty."""

    @property
    def name(self) -> str:
        return self.heading or str(self.place + 1)

    def __str__(self) -> str:
        return repr(self.heading) if self.heading else self.name

    @cached_property
    def kind(self) -> Kind:
        counts = Counter(map(kind_of, self.cells))
        likelier = max(Kind.NUMBER, Kind.DATE, key=counts.__getitem__)
        return Kind.EMPTY if not counts else likelier if 4 * counts[likelier] >= len(self.cells) else Kind.TEXT

    @cached_property
    def _numbers(self) -> list[str]:
        # Data frames write whole numbers as 12.0.
        return [cell.removesuffix(".0") for cell in self.cells if self.kind is Kind.NUMBER and is_amount(cell)]

    @property
    def holds_dates(self) -> bool:
        if self.kind is not Kind.NUMBER:
            return self.kind is Kind.DATE
        if not all(map(is_numeric_date, self._numbers)):
            return False
        unnamed = not words.names_identifiers(self.heading) and self.holds_identifiers and not self._counts
        return words.names_dates(self.heading) or unnamed

    @property
    def _counts(self) -> bool:
        values = sorted({int(cell) for cell in self._numbers})
        return len(values) == len(self._numbers) >= 3 and values[-1] - values[0] < 1.2 * len(values)

    @property
    def holds_identifiers(self) -> bool:
        """Claim numbers, policy numbers or years: whole numbers that are headed so, or too alike to be losses."""
        if not self._numbers or not all(cell.isdecimal() for cell in self._numbers):
            return False
        if words.names_identifiers(self.heading) or words.names_amounts(self.heading):
            return words.names_identifiers(self.heading)
        values = [int(cell) for cell in self._numbers]
        padded = any(cell.startswith("0") and len(cell) > 2 for cell in self._numbers)
        return padded or self._counts or (len(values) >= 5 and min(values) >= 1900 and max(values) < 1.2 * min(values))


@dataclass(frozen=True)
class Layout:
    columns: list[Column]
    header: list[str]
    """Empty if there is none."""
    start: int
    """The place among the given rows where the claims begin."""
    left_out: dict[int, str]

    def amounts(self, name: str | None) -> Column:
        if name is not None:
            return self._named(name, "column")
        numeric = [column for column in self.columns if column.kind is Kind.NUMBER and not column.holds_dates]
        fullest = max(len(column.cells) for column in self.columns)
        # A few numbers beside the table, under no heading, are no rival.
        rivals = [c for c in numeric if not c.holds_identifiers and (c.heading or 4 * len(c.cells) > fullest)]
        headed = [c for c in self.columns if words.names_amounts(c.heading) and not words.names_dates(c.heading)]
        if not any(column in headed for column in rivals):  # Missing amounts must not lose to other numbers.
            rivals += [c for c in headed if c.kind is not Kind.DATE and c not in numeric and _lacks_values(c)]
        if not rivals and len(self.columns) == 1 and not words.names_identifiers(self.columns[0].heading):
            rivals = [column for column in self.columns if column.kind is not Kind.DATE]
        if len(rivals) > 1:
            raise InputError(f"the amounts could be in column {' or '.join(map(str, rivals))}; choose one", "column")
        if not rivals:
            raise InputError(f"no column looks like amounts; add one, or choose from {self._choices}", "column")
        return rivals[0]

    def dates(self, name: str | None, amounts: Column) -> Column | None:
        if name is not None:
            return self._named(name, "date_column")
        others = [column for column in self.columns if column is not amounts]
        rivals = [column for column in others if column.holds_dates]
        if len(rivals) > 1:
            raise InputError(f"the dates could be in column {' or '.join(map(str, rivals))}; choose one", "date_column")
        return rivals[0] if rivals else None

    def key(self, amounts: Column) -> Column | None:
        """The column that tells a claim from a total or a note: its date, or else its number."""
        others = sorted((c for c in self.columns if c is not amounts), key=lambda column: -len(column.cells))
        return next((column for column in others if column.holds_dates or column.holds_identifiers), None)

    @property
    def _choices(self) -> str:
        return ", ".join(str(column) for column in self.columns if column.heading or column.cells)

    def _named(self, name: str, option: str) -> Column:
        found = [column for column in self.columns if _same(column.heading, name)]
        found = found or [column for column in self.columns if str(column.place + 1) == name]
        if len(found) > 1:
            places = " or ".join(str(column.place + 1) for column in found)
            raise InputError(f"{len(found)} columns are called {name!r:.60}; choose by number, {places}", option)
        if not found:
            raise InputError(f"there is no column {name!r:.60}; choose from {self._choices}", option)
        return found[0]


def layout_of(top: list[Row], named: list[str]) -> Layout:
    """From the first rows that are not empty, and the headings that the user has named."""
    if not top:
        raise InputError("is empty; give one claim in each row")
    width = max(place for _, cells in top for place, cell in enumerate(cells, 1) if cell.strip())
    if width > limits.COLUMNS:
        raise InputError(f"has more than the limit of {limits.COLUMNS} columns; keep the dates and the amounts")
    rows = [[cell.strip() for cell in cells[:width]] + [""] * (width - len(cells)) for _, cells in top]
    heading, start = _headings([number for number, _ in top], rows, named)
    if start == len(rows):
        raise InputError("has no rows of amounts below its headings; give one claim in each row")
    header = [] if heading is None else rows[heading]
    left_out = {
        top[place][0]: "above the table" if heading is None or place < heading else "part of the headings"
        for place in range(start)
        if place != heading
    }
    body = [cells for cells in rows[start:] if cells != header]
    body = [cells for cells in body if not any(map(words.is_total, cells))] or body
    return Layout(_columns(header, body, width), [] if heading is None else top[heading][1], start, left_out)


def _columns(header: list[str], rows: list[list[str]], width: int) -> list[Column]:
    return [
        Column(place, shown(header[place]) if header else "", [plain(row[place]) for row in rows if row[place]])
        for place in range(width)
    ]


def _headings(numbers: list[int], rows: list[list[str]], named: list[str]) -> tuple[int | None, int]:
    """The place of the headings, if any, and that of the first claim."""
    columns = _columns([], rows[min(len(rows) // 2, 30) :][:100], len(rows[0]))
    typed: dict[int, Kind] = {
        column.place: column.kind for column in columns if column.kind in (Kind.NUMBER, Kind.DATE)
    }
    if not typed:
        return 0, 1

    def fits(row: list[str]) -> list[bool]:
        return [kind_of(row[place]) is kind for place, kind in typed.items() if row[place]]

    def could_head(row: list[str]) -> bool:
        cells = [(row[place], kind) for place, kind in typed.items() if row[place]]
        # A year may head a column of amounts.
        data = any(kind_of(cell) is kind and not _is_year(cell) for cell, kind in cells)
        return not (all(fits(row)) or data or any(words.is_missing(cell) for cell, _ in cells))

    def merit(place: int) -> tuple[int, ...]:
        row = rows[place]
        is_named = any(_same(cell, name) for cell in row for name in named)
        has_digits = any(letter.isdigit() for letter in "".join(row))
        return is_named, sum(map(bool, row)), any(map(words.is_heading, row)), not has_digits, place

    # Details of an export, such as "Year, 2020", can look like claims; an empty row then sets the table apart.
    begin = 0
    for place, row in enumerate(rows[:20]):
        if could_head(row) and all(row[p] for p in typed) and any(words.names_amounts(row[p]) for p in typed):
            begin = place if place and numbers[place] > numbers[place - 1] + 1 else 0
            break
    clean = (place for place in range(begin, len(rows)) if (fit := fits(rows[place])) and all(fit))
    first = next(clean, len(rows))
    candidates = [place for place in range(first) if could_head(rows[place])][-3:]
    heading = max(candidates, key=merit, default=None)
    if heading is not None and len(typed) > 1 and sum(map(bool, rows[heading])) == 1:  # A title, and no headings.
        return None, heading + 1
    if heading is None:
        return None, next((place for place, row in enumerate(rows) if fits(row)), 0)
    start = heading + 1
    while start < first and _is_units(rows[start], typed):
        start += 1
    return heading, start


def _is_units(row: list[str], typed: dict[int, Kind]) -> bool:
    cells = [row[place] for place in typed if row[place]]
    if len(typed) > 1 and "".join(row) == "-":
        return True
    has_digits = any(letter in "123456789" for cell in cells for letter in cell.replace("1000", ""))
    return bool(cells) and not has_digits and not any(map(is_amount, cells)) and not all(map(words.is_missing, cells))


def _is_year(cell: str) -> bool:
    return len(cell) == 4 and cell.isdecimal() and 1950 <= int(cell) <= 2060


def _lacks_values(column: Column) -> bool:
    return all(words.is_missing(cell) or any(map(str.isdigit, cell)) for cell in column.cells)


def _same(heading: str, name: str) -> bool:
    return normalize("NFKC", shown(heading)).casefold() == normalize("NFKC", shown(name)).casefold()
