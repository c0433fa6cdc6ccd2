"""What was asked, for the reader of a report. Data are summarised, and files go by their names alone."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from finetti.component import Component, kind_of
from finetti.output import PathLike, check_writable
from finetti.problem import Problem
from finetti.report.digits import rough
from finetti.report.views import spelt

_LONGEST_LIST = 12


@dataclass(frozen=True)
class Request:
    """One call of a study."""

    command: str
    subject: Any
    """The problem, or the claims."""
    options: Mapping[str, Any] = field(default_factory=dict)
    files: tuple[Path, ...] = ()
    """Those that were read."""

    def check(self, report: PathLike) -> None:
        """Refuse a path that cannot take the report, before the work starts."""
        others = [value for value in (self.subject, self.options.get("out")) if isinstance(value, (str, os.PathLike))]
        check_writable(report, "report", [*self.files, *others], suffixes=(".html", ".htm"))

    def lines(self) -> Iterator[tuple[str, str]]:
        """Each input's name and value."""
        if self.files:
            yield "files" if len(self.files) > 1 else "file", ", ".join(dict.fromkeys(f.name for f in self.files))
        if isinstance(problem := self.subject, Problem):
            yield "start", _words(problem.start)
            yield from _component_lines("process", problem.process)
            for name, control in problem.controls.items():
                yield f"control {name}", _words(control)
            for name, policy in problem.policy.items():
                yield f"policy for {name}", _words(policy)
            yield "objective", _words(problem.objective)
        elif not self.files:
            yield "data", _words(self.subject)
        for key, value in self.options.items():
            if value is not None and value is not False and key not in ("executor", "out"):
                yield key.replace("_", " "), _words(value)

    def without_folders(self, text: str) -> str:
        """Remarks may name a file by its path, which is nobody's business when the report is handed on."""
        paths = [*self.files, *([Path(out)] if (out := self.options.get("out")) else [])]
        spellings = {str(each): path.name for path in paths for each in (path, path.absolute(), path.resolve())}
        for spelling in sorted(spellings, key=len, reverse=True):
            text = text.replace(spelling, spellings[spelling])
        return text


def _component_lines(name: str, component: Component) -> Iterator[tuple[str, str]]:
    yield name, kind_of(component)
    for key, value in _keys(component):
        yield key.replace("_", " "), _words(value)


def _keys(component: Component) -> Iterator[tuple[str, Any]]:
    for key in type(component).model_fields:
        if key in component.model_fields_set and (value := getattr(component, key)) is not None:
            yield key, value


def _words(value: Any) -> str:
    if isinstance(value, Component):
        keys = "; ".join(f"{key.replace('_', ' ')} {_words(each)}" for key, each in _keys(value))
        return f"{kind_of(value)} ({keys})" if keys else kind_of(value)
    if isinstance(value, Mapping):
        return "; ".join(f"{key}: {_words(each)}" for key, each in value.items())
    if isinstance(value, os.PathLike):
        return Path(value).name
    if isinstance(value, (str, int, float, np.generic)):
        return spelt(value, 10)
    if callable(value):
        return "given by a function"
    if not hasattr(value, "__len__"):
        return type(value).__name__
    if len(value) <= _LONGEST_LIST:
        return f"[{', '.join(map(_words, value))}]"
    try:
        numbers = np.asarray(value, float)
    except (TypeError, ValueError):
        return f"{len(value):,} entries"
    least, mean, most = (rough(float(each), 4) for each in (numbers.min(), numbers.mean(), numbers.max()))
    return f"{numbers.size:,} numbers from {least} to {most}, with a mean of {mean}"
