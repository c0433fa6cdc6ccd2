"""From TOML to a Problem. The components' own classes say which kinds and keys there are."""

import os
import re
import tomllib
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from pathlib import Path
from typing import Any, get_args, get_origin

from finetti.arrays import Array
from finetti.component import Component
from finetti.control import Adaptive, Control, Policy
from finetti.errors import InputError, suggestion
from finetti.files.claims_table import read_losses
from finetti.files.text import FileError, read_text
from finetti.objectives import Objective
from finetti.problem import Problem
from finetti.processes import Process
from finetti.processes.laws import Empirical, Law

Table = dict[str, Any]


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
    try:
        return tomllib.loads(text)
    except ValueError as failure:
        remedy = 'each line must be [table] or key = value, with text in "quotes" and numbers like 1234.5'
        raise FileError(file, f"is not valid TOML: {failure}; {remedy}") from None
    except RecursionError:
        raise FileError(file, "is nested too deeply; flatten its lists and tables") from None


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


def kinds(base: type[Component]) -> dict[str, type[Component]]:
    """The built-in classes under `base` by their names in files, so that a file means the same in any program."""
    found = {base.kind: base} if vars(base).get("kind") and base.__module__.startswith("finetti.") else {}
    if (rule := base.model_fields.get("rule")) and rule.is_required():  # A file holds no functions.
        found = {}
    for subclass in base.__subclasses__():
        found |= kinds(subclass)
    return dict(sorted(found.items()))


def _component(base: type[Component], table: Any, folder: Path) -> Component:
    tag = "law" if base is Law else "kind"
    chosen = _class_of(table, tag, kinds(base))
    fields = {key: f.annotation for key, f in chosen.model_fields.items() if not _holds(f.annotation, Callable)}
    keys = {key: value for key, value in table.items() if key != tag}
    if chosen is Empirical:
        _refuse_unknown(keys, ["file", "column", *(key for key in fields if key != "losses")])
        keys["losses"] = _losses(keys.pop("file", None), keys.pop("column", None), folder)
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


def _losses(file: Any, column: Any, folder: Path) -> Array:
    if file is None:
        raise InputError('is missing; name the table of losses, as in file = "losses.csv"', "file")
    if not isinstance(file, str) or not file:
        raise InputError(f"must be a path in quotes, not {file!r:.60}", "file")
    if not isinstance(column, str | None):
        raise InputError(f"must be a heading in quotes, not {column!r:.60}", "column")
    try:
        return read_losses(folder / os.path.expanduser(file.replace("\\", "/")), column)
    except FileError as error:
        raise InputError(str(error), "file") from None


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

    return re.sub(r'\bfile *= *"[^"\n]*"', kept, text)


@contextmanager
def _at(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise error.within(place) from None
