"""Results as a reader sees them: tables, a notebook's display, and a page to hand on."""

import inspect
import os
import warnings
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any, ParamSpec, Protocol, TypeVar, cast, overload

from finetti.errors import InputError
from finetti.output import PathLike
from finetti.report.display import teach_results_to_show, view_of

__all__ = ["view_of", "with_report"]

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result", covariant=True)


class Reporting(Protocol[Arguments, Result]):
    """A study that also takes `report`."""

    @overload
    def __call__(self, *args: Arguments.args, **keys: Arguments.kwargs) -> Result: ...

    @overload
    def __call__(self, *args: Any, report: PathLike | None, **keys: Any) -> Result: ...


def with_report(study: Callable[Arguments, Result]) -> Reporting[Arguments, Result]:
    """The study as `finetti` exports it. A page that cannot be written after all is a warning, so the work is kept."""
    signature = inspect.signature(study)

    @wraps(study)
    def reporting(*args: Any, report: PathLike | None = None, **keys: Any) -> Result:
        if report is None:
            return study(*args, **keys)
        from finetti.report.inputs import Request
        from finetti.report.page import write_report

        (_, subject), *options = signature.bind(*args, **keys).arguments.items()
        files = (Path(subject),) if isinstance(subject, (str, os.PathLike)) else ()
        request = Request(study.__name__, subject, dict(options), files)
        request.check(report)
        result = study(*args, **keys)
        try:
            write_report(report, request, result, view_of(result))
        except InputError as failure:
            warnings.warn(str(failure), stacklevel=2)
        return result

    added = inspect.Parameter("report", inspect.Parameter.KEYWORD_ONLY, default=None, annotation=PathLike | None)
    vars(reporting)["__signature__"] = signature.replace(parameters=[*signature.parameters.values(), added])
    reporting.__doc__ = f"{inspect.getdoc(study)}\n\n`report` is the path of an HTML page to write about the result."
    reporting.__module__ = "finetti"  # Where pickle finds it.
    return cast("Reporting[Arguments, Result]", reporting)


teach_results_to_show()
