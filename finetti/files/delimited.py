"""The rows of a text file, in whatever code page and with whatever between its cells."""

import codecs
import csv
import io
import re
from collections.abc import Iterator
from itertools import count, islice

from finetti.errors import InputError
from finetti.files import limits
from finetti.files.amounts import is_amount
from finetti.files.cells import Row
from finetti.files.text import marked_encoding
from finetti.files.words import FOREIGN

_CODE_PAGES = (
    *("cp1252", "cp932", "gb18030", "cp950", "cp949", "euc_jp", "cp1251", "cp1250", "cp1253", "cp1254", "cp1255"),
    *("cp1256", "cp1257", "cp874", "koi8_r", "cp866", "cp850", "mac_roman"),
)
_QUOTED = re.compile(r'"[^"]*"')


def decoded(data: bytes, encoding: str | None, headings: list[str]) -> tuple[str, list[str]]:
    """The text, and a remark if its code page had to be guessed. Headings that the user has named help the guess."""
    remarks = []
    if not (chosen := marked_encoding(data) or encoding):
        if b"\0" in data and re.search(rb"[\1-\7]", data[:4000]):
            raise InputError("is neither text nor an xlsx workbook; save it as CSV or xlsx")
        chosen = "utf-8"
        if not data.isascii() and not _fits(data, chosen):
            chosen = _code_page(data, headings)
            remarks.append(f"The text is read in the code page {chosen}; the option encoding names another.")
    try:
        text = data.decode(chosen)
    except LookupError:
        raise InputError(f'there is no encoding {chosen!r:.60}; name one like "cp1252"', "encoding") from None
    except ValueError:
        raise InputError(f"the file is not {chosen} text; name its encoding, or save it as UTF-8", "encoding") from None
    return text.replace("\0", "").lstrip("\ufeff").rstrip("\x1a"), remarks


def _fits(data: bytes, encoding: str) -> bool:
    try:
        codecs.decode(data, encoding)
    except UnicodeDecodeError:
        return False
    return True


def _code_page(data: bytes, headings: list[str]) -> str:
    """Digits are alike in all of them, so a wrong guess garbles words but changes no number."""
    lines = (line for line in io.BytesIO(data) if not line.isascii())
    sample = b"".join(islice(lines, 300))
    pages = [page for page in _CODE_PAGES if _fits(sample, page)]

    def recognised(page: str) -> int:
        text = sample.decode(page).casefold()
        named = sum(heading.casefold() in text for heading in headings)
        return 100 * named + sum(word in text for word in FOREIGN) + bool(re.search(r"\d ?[円元원]|\d年\d", text))

    # A table has too few words for statistics alone.
    scores = {page: recognised(page) for page in pages}
    pages = [page for page in pages if scores[page] == max(scores.values())]
    if len(pages) > 1 and (pages[0] != "cp1252" or re.search(rb"[\x80-\xff]{3}|[\x81-\x8f].[\x81-\x9f]", sample)):
        from charset_normalizer import from_bytes

        if best := from_bytes(sample, cp_isolation=pages).best():
            pages.insert(0, best.encoding)
    return next((page for page in pages if _fits(data, page)), "mac_roman")


def delimiter_of(text: str, decimal: str | None) -> str:
    """What separates the cells; empty if there is one column."""
    if declared := re.match(r'"?sep=(.)"?\s', text):
        return declared[1]
    lines = [line for line in text[:200_000].splitlines()[:500] if line.strip()]
    bare = [line for line in _QUOTED.sub(_masked, "\n".join(lines)).split("\n") if re.search(r"\d", line)]
    for mark in "\t;|":
        if 2 * sum(mark in line.strip() for line in bare) > len(bare):
            return mark
    with_commas = [line for line in bare if "," in line]
    if not with_commas:
        return "" if bare else next((mark for mark in "\t;|," if mark in text[:1000]), "")
    if 2 * sum(map(is_amount, with_commas)) <= len(with_commas):
        return ","
    # Lines like 12,5 are one amount or two cells.
    first = next((place for place, line in enumerate(lines) if is_amount(line)), 0)
    if first and re.search(r",(?! )", _QUOTED.sub(_masked, lines[first - 1])):
        return ","
    if first and "," in lines[first - 1] and all(", " in line for line in with_commas):
        return ","
    if (first and "," not in lines[first - 1]) or len(with_commas) < len(bare) or decimal == ",":
        return ""
    if decimal is None:
        cause = f"{with_commas[0].strip()} may be one amount or two cells"
        raise InputError(f'{cause}; give the decimal mark, "," for one amount or "." for two cells', "decimal")
    return ","


def _masked(quoted: re.Match[str]) -> str:
    """Hides the delimiters inside a cell, but not whether it has digits."""
    return "x9" if re.search(r"\d", quoted[0]) else "x"


def rows_of(text: str, delimiter: str) -> Iterator[Row]:
    if max(text.count("\n"), text.count("\r")) > limits.ROWS:
        raise InputError(f"has more than the limit of {limits.ROWS:,} rows; use a sample of the claims")
    if '" ' in text:  # Spaces after a closing quotation mark are harmless.
        text = re.sub(r'" +(?=[,;|\t\r\n]|$)', '"', text)
    # A StringIO would hold four bytes for each character.
    lines = io.TextIOWrapper(io.BytesIO(text.encode(errors="replace")), "utf-8", newline="")
    return _records(lines, delimiter or "\0")


def _records(lines: io.TextIOWrapper, delimiter: str) -> Iterator[Row]:
    numbers, reader = count(1), csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        yield from zip(numbers, reader, strict=False)
    except csv.Error:
        raise InputError("is not valid CSV; check its quotation marks", f"row {next(numbers) - 1}") from None
