"""Money as people write it. Cells that differ only in their digits have one shape, and each shape is judged once."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from finetti.arrays import Array
from finetti.errors import InputError
from finetti.files.cells import POINT, SEPARATOR, plain, shown

_CODES = (
    "AED ARS AUD BGN BRL CAD CHF CLP CNY COP CZK DKK EGP EUR GBP HKD HUF IDR ILS INR ISK JPY KES KRW MXN MYR NGN NOK "
    "NZD PEN PHP PKR PLN RMB RON RUB SAR SEK SGD THB TRY TWD UAH USD VND ZAR"
)
# Japanese and Korean code pages hold their currency sign where others hold the backslash.
_CURRENCY = (
    r"(?:[A-Z]{0,2}\$|[£¤¥\u20a0-\u20c0฿￡￥￦円元원\\]|R(?= )|"
    rf"(?i:{_CODES.replace(' ', '|')}|euros?|[dns]?kr|s?fr|rs|zł|kč|ft|lei|tl|rp|rm|руб|р|грн)\.?)"
)
_AMOUNT = re.compile(
    rf"'?(?P<before>[-+(▲△]?) *(?P<prefix>{_CURRENCY})? *(?P<within>[-(]?) *"
    rf"(?P<digits>[.,{POINT}]?9(?:[9.,' {POINT}]*9)?(?:[.,]?[eE][+-]?9+|[.,]-{{0,2}})?)"
    rf" *(?P<suffix>{_CURRENCY})? *(?P<after>[-)]?)"
)
_DIGITS = str.maketrans("012345678", "9" * 9)
_NAMES = {".": "point", ",": "comma"}


@dataclass(frozen=True)
class Shape:
    marks: frozenset[str]
    """The decimal marks with which it can be read."""
    is_ambiguous: bool
    is_negative: bool
    currency: str
    start: int
    end: int
    """Of its digits."""


def shapes(text: str) -> list[str]:
    return text.translate(_DIGITS).split(SEPARATOR)


def is_amount(cell: str) -> bool:
    return judged(plain(cell).translate(_DIGITS)) is not None


@lru_cache(maxsize=4096)
def judged(shape: str) -> Shape | None:
    """What a shape says, if it is that of an amount."""
    if len(shape) > 200 or not (match := _AMOUNT.fullmatch(shape.strip())):
        return None
    digits = match["digits"].rstrip("-")
    marks = frozenset(mark for mark in _NAMES if re.fullmatch(_number(mark), digits))
    indent = len(shape) - len(shape.lstrip())
    found = Shape(
        marks,
        is_ambiguous=len(marks) == 2 and ("." in digits or "," in digits),
        is_negative=bool(match["before"].strip("+") or match["within"] or match["after"]),
        currency=(match["prefix"] or match["suffix"] or "").rstrip("."),
        start=indent + match.start("digits"),
        end=indent + match.start("digits") + len(digits),
    )
    return found if marks else None


def _number(mark: str) -> str:
    group = "[.' ]" if mark == "," else "[,' ]"
    whole = rf"9*|9{{1,3}}({group})999((?:\1)999)*" + ("|9{1,2}(,99)+,999" if mark == "." else "")
    return rf"(?:{whole})([{mark}{POINT}]9*)?([eE][+-]?9+)?"


class AmountColumn:
    """Gathers the cells of a column, since the last of them may settle how the first is read."""

    def __init__(self) -> None:
        self._blocks: list[str] = []
        self._seen: set[str] = set()
        self._examples: dict[Shape, tuple[int, str]] = {}

    def add(self, text: str, shaped: list[str], rows: list[int]) -> None:
        """Take joined cells that are all amounts, with their shapes and rows."""
        self._blocks.append(text)
        for shape in sorted(set(shaped) - self._seen, key=shaped.index):
            self._seen.add(shape)
            if (found := judged(shape)) and found not in self._examples:
                place = shaped.index(shape)
                self._examples[found] = rows[place], shown(text.split(SEPARATOR, place + 1)[place])

    def values(self, decimal: str | None, delimiter: str) -> Array:
        self._refuse_mixed_currencies()
        mark = self._decimal_mark(decimal, delimiter)
        return np.concatenate([np.fromiter(_values(text, mark), float) for text in self._blocks] or [np.empty(0)])

    def _refuse_mixed_currencies(self) -> None:
        same = {"€": "EUR", "EURO": "EUR", "EUROS": "EUR", "£": "GBP", "US$": "USD", "$": "USD"}
        names = {shape.currency.upper(): example for shape, example in self._examples.items() if shape.currency}
        if len(found := {same.get(name, name): example for name, example in names.items()}) > 1:
            (first, one), (second, other), *_ = found.values()
            raise InputError(f"{other} is not in the currency of {one} in row {first}; convert it", f"row {second}")

    def _decimal_mark(self, decimal: str | None, delimiter: str) -> str:
        only = {min(shape.marks): at for shape, at in reversed(self._examples.items()) if len(shape.marks) == 1}
        if decimal:
            for row, cell in (at for mark, at in only.items() if mark != decimal):
                raise InputError(f"cannot read {cell} in row {row} with a decimal {_NAMES[decimal]}", "decimal")
            return decimal
        if len(only) == 2:
            (first, one), (second, other) = sorted(only.values())
            cause = f"{other} and {one} in row {first} have different decimal marks"
            raise InputError(f"{cause}; write all amounts in one way", f"row {second}")
        if only:
            return min(only)
        unsettled = [at for shape, at in self._examples.items() if shape.is_ambiguous]
        # Commas between the columns settle that a point is decimal, and no thousands follow a lone zero.
        if not unsettled or (delimiter == "," and any("." in cell for _, cell in unsettled)):
            return "."
        for text in self._blocks:
            if small := re.search(r"(?<![\d.,' ]) *0([.,])\d", text):
                return small[1]
        row, cell = unsettled[0]
        mark = "." if "." in cell else ","
        raise InputError(
            f"{cell} in row {row} may mean {cell.replace(mark, '')} or {cell.replace(mark, '.')}0; "
            'give the decimal mark, "." or ","',
            "decimal",
        )


def _values(text: str, mark: str) -> Iterator[float]:
    bare = str.maketrans(dict.fromkeys(".,' ") | {mark: ".", POINT: "."})
    if not re.search(rf"[^\d.,' \0{POINT}]", text):
        return map(float, text.translate(bare).split(SEPARATOR))
    cells = zip(text.split(SEPARATOR), map(judged, shapes(text)), strict=True)
    return (float(cell[of.start : of.end].translate(bare)) * (-1 if of.is_negative else 1) for cell, of in cells if of)
