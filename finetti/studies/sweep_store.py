"""Saved sweeps. Every later release must open these files; docs/sweeps.md defines them."""

import csv
import io
import json
import math
import time
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from finetti.errors import InputError
from finetti.output import PathLike, check_writable, write_atomically
from finetti.studies.sweep_keys import Setting
from finetti.studies.sweep_table import Cells, Row, csv_text, headings, inert

FORMAT = 1
_NAME = "finetti-sweep"
_MOST_BYTES = 500_000_000
_TEXT = ("method", "remarks", "failure")
_REMEDY = "choose another name, or delete the file to start again"

Settings = tuple[Setting, ...]


class Store:
    """The finished points, by their settings. With a path, they outlive the process."""

    def __init__(self, keys: Sequence[str], path: PathLike | None = None, fingerprint: str = "") -> None:
        self.rows: dict[Settings, Row] = {}
        self._keys, self._fingerprint, self._due = keys, fingerprint, 0.0
        self._path = None
        if path is not None:
            check_writable(path, "out")
            self._path = Path(path).expanduser()
            self._is_csv = self._path.suffix.lower() == ".csv"
            if not self._is_csv and self._path.suffix.lower() != ".json":
                raise self._refusal("must end in .csv or .json", "rename it")
            if self._path.exists() and self._path.stat().st_size:
                self.rows = {tuple(row.settings.values()): row for row in self._read(self._path)}

    def add(self, row: Row) -> None:
        """Saved at once, unless points come so fast that saving would take over a tenth of the time."""
        self.rows[tuple(row.settings.values())] = row
        if (began := time.monotonic()) >= self._due:
            self.save()
            self._due = began + 10 * (time.monotonic() - began)

    def save(self, first: Sequence[Settings] = ()) -> None:
        """Points that an earlier run asked for are kept, after those in `first`."""
        if self._path is None or not self.rows:
            return
        rows = [self.rows[each] for each in dict.fromkeys([*first, *self.rows]) if each in self.rows]
        if self._is_csv:
            stamped = (cells | {"stamp": self._stamp(cells)} for cells in map(Row.cells, rows))
            # The mark tells Excel that names are in UTF-8.
            text = "\ufeff" + csv_text([*headings(self._keys, rows), "stamp"], stamped)
        else:
            head = {"format": _NAME, "version": FORMAT, "fingerprint": self._fingerprint, "keys": self._keys}
            points = ",\n".join(json.dumps(row.to_dict(), allow_nan=False) for row in rows)
            text = f'{json.dumps(head)[:-1]}, "points": [\n{points}\n]}}\n'
        write_atomically(self._path, text, "out")

    def _stamp(self, cells: Cells) -> str:
        """The checksum shows up numbers that a spreadsheet has rounded, whose errors would no longer hold."""
        numbers = sorted(f"{inert(name)}={cell!r}" for name, cell in cells.items() if isinstance(cell, float))
        return f"{_NAME}/{FORMAT}/{self._fingerprint}/{zlib.crc32(' '.join(numbers).encode()):08x}"

    def _read(self, path: Path) -> list[Row]:
        if path.stat().st_size > _MOST_BYTES:
            raise self._refusal(f"is larger than the {_MOST_BYTES // 10**6} MB that a saved sweep may take")
        try:
            text = path.read_bytes().decode("utf-8-sig")
            points = self._from_csv(text) if self._is_csv else self._from_json(text)
            return [_checked(Row.from_cells(self._keys, cells)) for cells in points]
        except InputError:
            raise
        except OSError as failure:
            raise self._refusal(f"cannot be read: {failure.strerror}") from None
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError, csv.Error):
            raise self._refusal("exists, and is not a sweep as finetti saved it") from None

    def _from_csv(self, text: str) -> Iterator[Cells]:
        header, *lines = filter(None, csv.reader(io.StringIO(text, newline="")))
        if header[-1] != "stamp":
            raise ValueError
        for number, (*line, stamp) in enumerate(lines, 2):
            name, version, rest = stamp.split("/", 2)
            self._check_origin(name, int(version), rest.partition("/")[0])
            cells = {name: _cell(name, cell) for name, cell in zip(header[:-1], line, strict=True) if cell}
            if stamp != self._stamp(cells):
                raise self._refusal(f"was changed in row {number} after it was saved, perhaps rounded by a spreadsheet")
            yield cells

    def _from_json(self, text: str) -> Iterator[Cells]:
        saved = json.loads(text)
        self._check_origin(saved["format"], saved["version"], saved.get("fingerprint"))
        for point in json.loads(text, parse_int=float)["points"]:
            empty = (*_TEXT, "tolerance_met", *(("value", "error") if point["failure"] else ()))
            yield {
                name: cell if name in empty else {None: math.inf, "-inf": -math.inf}.get(cell, cell)
                for name, cell in point.items()
            }

    def _check_origin(self, name: str, version: int, fingerprint: Any) -> None:
        if name != _NAME:
            raise ValueError
        if version > FORMAT:
            raise self._refusal("was saved by a later release", "upgrade finetti, or choose another name")
        if fingerprint != self._fingerprint:
            raise self._refusal("holds a sweep of another problem, or with other data, keys or options")

    def _refusal(self, reason: str, remedy: str = _REMEDY) -> InputError:
        return InputError(f"{self._path} {reason}; {remedy}", "out")


def _cell(name: str, text: str) -> Any:
    text = text.removeprefix("'")
    if name == "tolerance_met":
        return text.lower() == "true"
    try:
        return text if name in _TEXT else float(text)
    except ValueError:
        return text


def _checked(row: Row) -> Row:
    numbers = () if row.failure else (row.value, row.error, *row.actions.values())
    if not all(isinstance(number, float) and not math.isnan(number) for number in numbers):
        raise ValueError
    return row
