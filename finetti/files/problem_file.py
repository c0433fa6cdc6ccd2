"""From TOML to a Problem. The components' own classes say which kinds and keys there are."""

import os
import re
import tomllib
import unicodedata
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from pathlib import Path
from typing import Any, get_args, get_origin

from finetti.component import Component, kinds
from finetti.control import Adaptive, Control, Policy
from finetti.errors import InputError, suggestion
from finetti.files import limits
from finetti.files.claims_table import ClaimsTable, read_table
from finetti.files.text import FileError, read_text
from finetti.objectives import Objective
from finetti.problem import Problem
from finetti.processes import Process
from finetti.processes.laws import Empirical, Law

Table = dict[str, Any]

_TABLE_OPTIONS = ("column", "date_column", "sheet", "encoding", "decimal", "day_first")


def load(path: str | os.PathLike[str]) -> Problem:
    """The problem in a TOML file. Paths inside it are relative to the file."""
    if not isinstance(path, (str, os.PathLike)):
        raise InputError(f"must be the path of a problem file, not {path!r:.60}", "path")
    file = Path(os.path.expanduser(path))
    document = read_document(file)
    try:
        return problem_from(document, file.parent)
    except InputError as error:
        raise FileError(file, error.message, error.key) from None


def read_document(file: Path) -> Table:
    """The tables and keys of a file, not yet checked."""
    text = _with_windows_paths(read_text(file))
    too_deep = FileError(file, f"is nested too deeply; keep its lists and tables within {limits.NESTING} levels")
    # A long dotted key would keep the parser busy for minutes.
    if re.search(rf"(?m)^[ \t\[]*+(?:[\w\"' -]++\.){{{limits.NESTING}}}", text):
        raise too_deep
    try:
        document = tomllib.loads(text)
    except ValueError as failure:
        remedy = 'each line must be [table] or key = value, with text in "quotes" and numbers like 1234.5'
        if pasted := re.search(r"(?m)^[^#\n]*?([\xa0\u2009\u200b\u202f\u3000“”„‘’−–])", text):
            line = text.count("\n", 0, pasted.start()) + 1
            remedy = f"line {line} has a {unicodedata.name(pasted[1]).lower()}, so retype it with plain signs"
        raise FileError(file, f"is not valid TOML: {failure}; {remedy}") from None
    except RecursionError:
        raise too_deep from None
    if _is_too_deep(document):
        raise too_deep
    return document


def problem_from(document: Table, folder: Path) -> Problem:
    """The problem that a parsed file states."""
    _refuse_unknown(document, Problem.model_fields)
    keys = dict(document)
    for key, base in (("process", Process), ("objective", Objective)):
        with _at(key):
            if key not in document:
                raise InputError(f"is missing; add the table [{key}] with a kind: {', '.join(kinds(base))}")
            keys[key] = _component(base, document[key], folder)
    for key, family in (("controls", Control), ("policy", Policy)):
        tables = document.get(key, {})
        if not isinstance(tables, dict) or not all(isinstance(table, dict) for table in tables.values()):
            raise InputError(f"must hold one table for each control; head each with [{key}.NAME]", key)
        keys[key] = {}
        for name, table in tables.items():
            with _at(f"{key}.{name}"):
                is_default = family is Policy and not table
                keys[key][name] = Adaptive() if is_default else _component(family, table, folder)
    if "start" not in document:
        raise InputError("is missing; give the surplus at time zero above the first table, as in start = 10", "start")
    return Problem(**keys)


def table_remarks(part: object) -> list[str]:
    """What was used and left out of each claims table in a loaded problem."""
    if isinstance(part, Empirical):
        return list(part.remarks)
    parts = [getattr(part, key) for key in type(part).model_fields] if isinstance(part, Component) else part
    return [remark for each in parts for remark in table_remarks(each)] if isinstance(parts, list | tuple) else []


def _component(base: type[Component], table: Any, folder: Path) -> Component:
    tag = "law" if base is Law else "kind"
    chosen = _class_of(table, tag, kinds(base))
    fields = {key: f.annotation for key, f in chosen.model_fields.items() if not _holds(f.annotation, Callable)}
    keys = {key: value for key, value in table.items() if key != tag}
    if chosen is Empirical:
        _refuse_unknown(keys, ["file", *_TABLE_OPTIONS, *(key for key in fields if key != "losses")])
        options = {key: keys.pop(key) for key in _TABLE_OPTIONS if key in keys}
        claims = _claims(keys.pop("file", None), options, folder)
        return Empirical(losses=claims.amounts, **keys).with_remarks(claims.remarks)
    _refuse_unknown(keys, fields)
    for key, value in keys.items():
        if _holds(fields[key], Law):
            with _at(key):
                keys[key] = _laws(value, folder)
    return chosen(**keys)


def _class_of(table: Any, tag: str, known: dict[str, type[Component]]) -> type[Component]:
    choices = ", ".join(known)
    if not isinstance(table, dict):
        raise InputError(f'must be a table {{ {tag} = "…", … }}, not {table!r:.60}; its {tag} is one of {choices}')
    if tag not in table:
        for key, value in table.items():
            if get_close_matches(key.lower(), [tag]) or (isinstance(value, str) and value in known):
                raise InputError(f"unknown key; did you mean {tag!r}?", key)
        raise InputError(f"is missing; choose from {choices}", tag)
    if not isinstance(name := table[tag], str) or name not in known:
        raise InputError(f"there is no {tag} {name!r:.60}; {suggestion(name, known)}", tag)
    return known[name]


def _laws(value: Any, folder: Path) -> Component | list[Component]:
    if not isinstance(value, list):
        return _component(Law, value, folder)
    laws = []
    for place, table in enumerate(value):
        with _at(str(place)):
            laws.append(_component(Law, table, folder))
    return laws


def _claims(file: Any, options: Table, folder: Path) -> ClaimsTable:
    if file is None:
        raise InputError('is missing; name the table of losses, as in file = "losses.csv"', "file")
    if not isinstance(file, str) or not file:
        raise InputError(f"must be a path in quotes, not {file!r:.60}", "file")
    try:
        return read_table(folder / os.path.expanduser(file.replace("\\", "/")), **options)
    except FileError as error:
        if error.key in _TABLE_OPTIONS:
            raise InputError(f"{error.path}: {error.message}", error.key) from None
        raise InputError(str(error), "file") from None


def _is_too_deep(document: Table) -> bool:
    level: list[Any] = [document]
    for _ in range(limits.NESTING):
        parts = (part for whole in level for part in (whole.values() if isinstance(whole, dict) else whole))
        level = [part for part in parts if isinstance(part, dict | list)]
    return bool(level)


def _refuse_unknown(table: Table, known: Collection[str]) -> None:
    for key in table:
        if key not in known:
            # TOML gives a key to the table above it, which is easy to overlook.
            stray = key in Problem.model_fields
            remedy = "move it to the top level, above the first table" if stray else suggestion(key, known)
            raise InputError(f"unknown key; {remedy}", key)


def _holds(annotation: Any, wanted: Any) -> bool:
    """Whether a field of this type holds a `wanted`, alone, optionally or in a list."""
    return wanted in (annotation, get_origin(annotation)) or any(_holds(part, wanted) for part in get_args(annotation))


def _with_windows_paths(text: str) -> str:
    r"""Keep the backslashes of file = "data\new.csv", which TOML would take for escapes."""

    def kept(match: re.Match[str]) -> str:
        lone = "\\" in re.sub(r"\\(\\|u[0-9a-fA-F]{4}|U[0-9a-fA-F]{8})", "", match[0])
        return match[0].replace("\\", "\\\\") if lone else match[0]

    return re.sub(r'\bfile[ \t]*=[ \t]*"[^"\n]*"', kept, text)


@contextmanager
def _at(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise error.within(place) from None
