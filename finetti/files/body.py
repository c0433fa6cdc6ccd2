"""The rows below the headings: which are claims, and why the others are not."""

import math
import re
from collections import Counter
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from finetti.arrays import Array
from finetti.errors import InputError
from finetti.files import words
from finetti.files.amounts import AmountColumn, judged, shapes
from finetti.files.cells import SEPARATOR, Row, joined, listed, shown
from finetti.files.layout import Column, Kind, Layout, kind_of

Mask = NDArray[np.bool_]

_TOTAL = "a total"


class Body:
    """Takes the rows block by block, and looks at single ones only where something is odd."""

    def __init__(self, layout: Layout, amounts: Column, dates: Column | None, top: list[Row], delimiter: str) -> None:
        self._layout, self._amounts, self._dates, self._key = layout, amounts, dates, layout.key(amounts)
        self._delimiter = delimiter
        self._usual_length = Counter(len(cells) for _, cells in top).most_common(1)[0][0]
        self._headed = len(layout.header) or self._usual_length
        after = layout.columns[amounts.place + 1 :]
        if delimiter == "," and amounts.heading and not any(c.heading or c.kind is Kind.TEXT for c in after):
            self._headed = amounts.place + 1  # A comma that ends the headings must not hide a split amount.
        self._column = AmountColumn()
        self._numbers: list[NDArray[np.int64]] = []
        self._key_shapes: dict[str, bool] = {}
        self._keyless: list[int] = []
        self._odd: list[Row] = []
        self._labelled: list[int] = []
        self.date_blocks: list[str] = []
        self.left_out = dict(layout.left_out)
        self.remarks: list[str] = []

    def add(self, block: list[Row]) -> None:
        self._even_out(block)
        text = joined([cells[self._amounts.place] for _, cells in block])
        shaped = shapes(text)
        if unreadable := {shape for shape in set(shaped) if not judged(shape)}:
            readable = [shape not in unreadable for shape in shaped]
            self._odd += [row for row, ok in zip(block, readable, strict=True) if not ok and "".join(row[1]).strip()]
            block, shaped = list(compress(block, readable)), list(compress(shaped, readable))
            text = SEPARATOR.join(compress(text.split(SEPARATOR), readable))
        if not block:
            return
        numbers = [number for number, _ in block]
        self._column.add(text, shaped, numbers)
        self._numbers.append(np.array(numbers, np.int64))
        for column in self._layout.columns:
            if column is not self._amounts:
                self._add_other(column, joined([cells[column.place] for _, cells in block]), numbers)

    def _add_other(self, column: Column, text: str, numbers: list[int]) -> None:
        if column is self._key:
            shaped = shapes(text)
            for shape in (distinct := set(shaped)) - self._key_shapes.keys():
                self._key_shapes[shape] = _is_key(text.split(SEPARATOR)[shaped.index(shape)])
            if others := {shape for shape in distinct if not self._key_shapes[shape]}:
                self._keyless += [number for number, shape in zip(numbers, shaped, strict=True) if shape in others]
        if column is self._dates:
            self.date_blocks.append(text)
        folded = text.casefold()
        has_letters = folded != text.upper() or not text.isascii()
        if has_letters and any(word in folded for word in words.TOTALS):
            cells = text.split(SEPARATOR)
            labels = set(filter(words.is_total, set(cells)))
            self._labelled += [number for number, cell in zip(numbers, cells, strict=True) if cell in labels]

    def _even_out(self, block: list[Row]) -> None:
        """Pad short rows. A long row of text has a stray delimiter, which may have split or shifted its amount."""
        width, headed = len(self._layout.columns), self._headed
        if {len(cells) for _, cells in block} == {width} and width <= headed:
            return
        for number, cells in block:
            is_long = len(cells) > max(headed, self._usual_length) and "".join(cells).strip()
            if self._delimiter and (is_long or "".join(cells[headed:]).strip()):
                raise InputError(
                    f"has {len(cells)} cells where the table has {headed}; "
                    f"put quotation marks around any cell that holds {self._delimiter!r}",
                    f"row {number}",
                )
            cells += [""] * (width - len(cells))

    def finish(self, decimal: str | None) -> tuple[Array, NDArray[np.int64], Mask]:
        """The amounts, their rows, and which of them are claims."""
        rows = np.concatenate(self._numbers or [np.empty(0, np.int64)])
        self._sort_out_odd_rows(int(rows[-1]) if len(rows) else 0)
        if not len(rows):
            raise InputError("has no rows of amounts below its headings; give one claim in each row")
        amounts = self._column.values(decimal, self._delimiter)
        if len(huge := rows[amounts > 1e100]):
            raise InputError("the amount is too large to be a claim; correct it", listed(huge.tolist()))
        kept = np.ones(len(rows), bool)
        keyless = np.isin(rows, self._keyless)
        if self._key:  # The word alone is not enough, since it may describe a claim.
            kept &= ~(keyless & np.isin(rows, self._labelled))
            _drop_subtotals(amounts, np.flatnonzero(keyless), kept)
        else:
            self._drop_labelled_totals(amounts, rows, kept)
        if len(negative := np.flatnonzero(kept & (amounts < 0))):
            cause = f"the amount {amounts[negative[0]]:.12g} is negative"
            raise InputError(f"{cause}; correct it or delete the row", listed(rows[negative].tolist()))
        self._drop_bare_total(amounts, rows, kept, keyless)
        if undated := rows[kept & keyless].tolist():
            self.remarks.append(f"Counted as claims, with no date or number in column {self._key}: {listed(undated)}.")
        self.left_out |= dict.fromkeys(rows[~kept].tolist(), _TOTAL)
        if not amounts[kept].any():
            raise InputError("every amount is zero; choose the column that holds the losses", "column")
        return amounts, rows, kept

    def _sort_out_odd_rows(self, last_claim: int) -> None:
        faults, occupied = {}, last_claim or math.inf
        for number, cells in self._odd:
            occupied += number == occupied + 1
            if reason := self._not_a_claim([cell.strip() for cell in cells], is_set_apart=number > occupied):
                self.left_out[number] = reason
            else:
                faults[number] = shown(cells[self._amounts.place])
        for cell in faults.values():
            cause = f"cannot read {cell!r} as an amount" if cell else "has no amount"
            remedy = f"write a number like 1234.5 in column {self._amounts}, or delete the row"
            raise InputError(f"{cause}; {remedy}", listed(list(faults)))

    def _not_a_claim(self, cells: list[str], is_set_apart: bool) -> str | None:
        """Why a row without an amount is no claim, unless it may be one."""
        filled, amount = [cell for cell in cells if cell], cells[self._amounts.place]
        if filled == [cell.strip() for cell in self._layout.header if cell.strip()]:
            return "the headings again"
        if all(re.fullmatch(r"[-=_*`~]{3,}", cell) for cell in filled):
            return "a rule"
        key = cells[self._key.place] if self._key else ""
        if _is_key(key) or words.is_missing(amount):
            return None
        if any(map(words.is_total, filled)) and (self._key or len(filled) == 1):
            return _TOTAL
        if self._key and not amount and (len(filled) == 1 or is_set_apart):
            return "a note"
        return "a note" if is_set_apart and len(filled) == 1 and len(filled[0].split()) > 1 else None

    def _drop_labelled_totals(self, amounts: Array, rows: NDArray[np.int64], kept: Mask) -> None:
        """With no dates or claim numbers to go by, a total must add up."""
        places = np.searchsorted(rows, sorted(set(self._labelled))).tolist()
        before, section = np.concatenate([[0], np.cumsum(amounts)]), 0
        unlabelled = before[-1] - amounts[places].sum()
        for place in places:
            sums_section = place > section + 1 and _is_sum(amounts[place], before[place] - before[section])
            if sums_section or _is_sum(amounts[place], unlabelled):
                kept[place], section = False, place + 1
        doubtful = [place for place in places if kept[place]]
        if doubtful and (len(doubtful) < len(places) or doubtful[0] >= len(rows) - len(doubtful)):
            raise InputError(
                "is labelled like a total but is not the sum of the other rows; delete it, or change the label",
                listed(rows[doubtful].tolist()),
            )

    def _drop_bare_total(self, amounts: Array, rows: NDArray[np.int64], kept: Mask, keyless: Mask) -> None:
        """A total that passed for a claim would be by far the largest one, and would dominate the answer."""
        place, count = int(np.argmax(np.where(kept, amounts, -1))), int(kept.sum()) - 1
        others = amounts.sum(where=kept) - amounts[place]
        if count < 2 or not others or not _is_sum(amounts[place], others):
            return
        is_at_an_end = not kept[:place].any() or not kept[place + 1 :].any()
        is_no_chance = count >= 8 and math.isclose(amounts[place], others, rel_tol=1e-9)
        if keyless[place] or (not self._key and is_no_chance):
            kept[place] = False
        elif is_at_an_end and count > 2 and (is_no_chance or not self._key):
            raise InputError(
                "equals the sum of the other rows; delete it if it is a total, or move it among them if it is a claim",
                f"row {rows[place]}",
            )


def _drop_subtotals(amounts: Array, places: NDArray[np.intp], kept: Mask) -> None:
    """Rows with no date or number are subtotals if most of them sum the rows above, or the rows below."""
    if len(places) < 2:
        return
    before = np.concatenate([[0], np.cumsum(amounts)])
    edges = np.concatenate([[-1], places, [len(amounts)]])
    sections = before[edges[1:]] - before[edges[:-1] + 1]
    for sums in (sections[:-1], sections[1:]):
        agree = np.isclose(amounts[places], sums, rtol=1e-3, atol=0) & (sums > 0)
        if 2 * agree.sum() > len(places):
            kept[places[agree]] = False
            return


def _is_key(cell: str) -> bool:
    return kind_of(cell) in (Kind.DATE, Kind.NUMBER)


def _is_sum(amount: float, total: float) -> bool:
    return math.isclose(amount, total, rel_tol=1e-3)  # Totals are often rounded.
