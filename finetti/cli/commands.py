"""Each command is a study, a view of its result, and one flag for each of the study's keyword arguments."""

import inspect
import json
import os
import sys
from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager, ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from finetti import studies
from finetti.cli import terminal
from finetti.errors import FinettiError, InputError
from finetti.files import FileError, load
from finetti.files.problem_file import read_document, table_remarks
from finetti.parallel import executor_for
from finetti.report import comparison_view, fit_view, ruin_view, stationary_view, sweep_view, views
from finetti.report.inputs import Request
from finetti.studies.sweep_study import SweepInterrupted

REFUSED, TOLERANCE_MISSED, INTERRUPTED = 2, 3, 130


def _numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise ValueError(f"{text!r} is not a list of numbers; write it like 0,2.5,10") from None


FLAGS: dict[str, tuple[str, Any, str]] = {
    "strategy": ("KIND", str, f"Hold each control that it suits to one family: {', '.join(studies.STRATEGIES)}."),
    "solver": ("NAME", str, "Force a solver, such as hjb. By default the most accurate one that applies is taken."),
    "at": ("X,...", _numbers, "The states to report. By default, the start."),
    "tolerance": ("REL", float, "The relative error to reach. If it is missed, the exit status is 3."),
    "method": ("NAME", str, f"One of {', '.join(studies.METHODS)}."),
    "horizon": ("T", float, "Count only ruin within this time. By default, the objective's horizon."),
    "capital_for": ("PROBABILITY", float, "Find the least surplus whose probability of ruin is at most this."),
    "deficit": ("Y,...", _numbers, "Give the chance, given ruin, of landing more than each Y below the floor."),
    "paths": ("N", int, "How many paths to simulate."),
    "seed": ("S", int, "The same seed gives the same result."),
    "bootstrap": ("N", int, "Add 90% intervals from N resamples of the empirical claims, such as 200."),
    "vary": ("KEY=VALUES", [str], "A key, and values like 0.1,0.2,inf or 0:1:11 or 1:1000:4:log. Repeatable."),
    "out": ("FILE", str, "Save each point to this .csv or .json file as it finishes, and resume from it."),
    "workers": ("N", int, "How many local processes to use. By default all cores, if the work is long enough."),
    "scheduler": ("ADDRESS", str, "Run on the Dask cluster whose scheduler is at this address."),
    "column": ("NAME", str, "The column of amounts, where that is not obvious."),
    "threshold": ("T", float, "Keep losses of at least T, and condition each law on exceeding it."),
    "date_column": ("NAME", str, "The column of dates, where that is not obvious."),
    "sheet": ("NAME", str, "The sheet of a workbook."),
    "encoding": ("NAME", str, "The encoding of a text file, such as cp1252."),
    "decimal": ("MARK", str, "The decimal mark: a point or a comma."),
    "day_first": ("true|false", click.BOOL, "Whether 03/04/2020 is the third of April."),
}
"""For each keyword argument of a study: its placeholder, its type and its help.

The type `bool` makes a switch. A type in a list, like `[str]`, makes a flag that may be repeated and gives a tuple.
"""

BUILT_FROM_FLAGS: dict[str, Callable[..., AbstractContextManager[Any]]] = {"executor": executor_for}
"""Arguments that cannot be typed. Each is held open by a context manager, whose own arguments are the flags."""

PYTHON_ONLY = {"policy", "policies"}


@click.group(
    context_settings={"help_option_names": ["-h", "--help"]},
    epilog="\b\nExample:\n  finetti compare examples/fire.toml",
)
@click.version_option(package_name="finetti", message="%(prog)s %(version)s")
def finetti() -> None:
    """Find the best way to manage an insurer's surplus, with an error on every value.

    fit reads a table of claims, and the other commands a problem in a TOML file. The exit status is 0 for an answer,
    2 for wrong input or a question with no answer, and 3 for a --tolerance that was not met.
    """


def _add_command(
    study: Callable[..., Any],
    view: Callable[[Any], views.View],
    summary: str,
    example: str,
    *,
    argument: str = "FILE",
    read: Callable[[str], Any] = load,
    flags: dict[str, tuple[str, Any, str]] | None = None,
) -> None:
    """`read` turns the argument into what the study takes first. `flags` rewords FLAGS for this command."""
    keywords = _keywords(study, skip=1)
    built = {name: _keywords(BUILT_FROM_FLAGS[name]) for name in keywords if name in BUILT_FROM_FLAGS}
    typed = {name: default for name, default in keywords.items() if name not in {*built, *PYTHON_ONLY}}
    for own in built.values():
        typed |= own
    parameters = [
        click.Argument(["file"], metavar=argument),
        *(_option(name, default, *(FLAGS | (flags or {}))[name]) for name, default in typed.items()),
        click.Option(["--json", "as_json"], is_flag=True, help="Print one JSON object, not a table."),
        click.Option(["--report"], metavar="OUT.html", help="Also write a page to hand on, with the plots."),
    ]

    def run(file: str, as_json: bool, report: str | None, **flags: Any) -> None:
        try:
            with terminal.progress_bar(), ExitStack() as held:
                subject, given = read(file), {name: flags[name] for name in keywords if name in typed}
                request = Request(
                    study.__name__, subject, _changed(given, keywords), _files_read(Path(file)) if report else ()
                )
                if report is not None:
                    request.check(report)
                for name, own in built.items():
                    given[name] = held.enter_context(BUILT_FROM_FLAGS[name](**{key: flags[key] for key in own}))
                result = study(subject, **given)
        except FinettiError as error:
            terminal.complain("error", _located(error, Path(file), [*flags, "report"]))
            sys.exit(REFUSED)
        except SweepInterrupted as stop:
            if stop.result.rows:
                _print(stop.result, view(stop.result), as_json)
            terminal.complain("error", str(stop))
            sys.exit(INTERRUPTED)
        except KeyboardInterrupt:
            terminal.complain("error", "interrupted")
            sys.exit(INTERRUPTED)
        shown = view(result)
        shown = replace(shown, notes=[*shown.notes, *dict.fromkeys(table_remarks(subject))])
        _print(result, shown, as_json)
        if report is not None:
            _write_report(report, request, result, shown)
        if flags.get("tolerance") is not None and not result.tolerance_met:
            sys.exit(TOLERANCE_MISSED)

    epilog = f"\b\nExample:\n  finetti {study.__name__} {example}"
    finetti.add_command(click.Command(study.__name__, callback=run, params=parameters, help=summary, epilog=epilog))


def _write_report(path: str, request: Request, result: Any, shown: views.View) -> None:
    """The answer is printed by now, and stays whatever happens here."""
    from finetti.report.page import write_report

    try:
        with terminal.progress_bar():
            write_report(path, request, result, shown)
    except InputError as error:
        terminal.complain("error", f"--report: {error.message}")
        sys.exit(REFUSED)
    except KeyboardInterrupt:
        terminal.complain("error", "interrupted")
        sys.exit(INTERRUPTED)


def _changed(given: dict[str, Any], defaults: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in given.items() if value != defaults[name]}


def _files_read(file: Path) -> tuple[Path, ...]:
    """The argument, and if that is a problem file, the tables that it names."""

    def named(part: Any) -> Iterator[Path]:
        for key, each in part.items() if isinstance(part, dict) else enumerate(part) if isinstance(part, list) else ():
            if key == "file" and isinstance(each, str):
                yield file.parent / os.path.expanduser(each.replace("\\", "/"))
            yield from named(each)

    file = Path(os.path.expanduser(file))
    with suppress(FinettiError):
        if file.suffix.lower() == ".toml":
            return file, *named(read_document(file))
    return (file,)


def _print(result: Any, shown: views.View, as_json: bool) -> None:
    if as_json:
        click.echo(json.dumps(result.to_dict(), indent=2, allow_nan=False))
    else:
        terminal.show(shown)
    for warning in shown.warnings:
        terminal.complain("warning", warning)


def _keywords(function: Callable[..., Any], skip: int = 0) -> dict[str, Any]:
    """The arguments that become flags, with their defaults."""
    arguments = list(inspect.signature(function).parameters.values())[skip:]
    return {each.name: each.default for each in arguments}


def _option(keyword: str, default: Any, metavar: str, convert: Any, text: str) -> click.Option:
    if convert is bool:
        return click.Option([_flag(keyword)], is_flag=True, help=text)
    required, multiple = default is inspect.Parameter.empty, isinstance(convert, list)
    shown: dict[str, Any] = {} if required or multiple else {"default": default, "show_default": True}
    convert = convert[0] if multiple else convert
    return click.Option(
        [_flag(keyword)], metavar=metavar, type=convert, help=text, required=required, multiple=multiple, **shown
    )


def _flag(keyword: str) -> str:
    return "--" + keyword.replace("_", "-")


def _located(error: FinettiError, file: Path, flags: Collection[str]) -> str:
    """The message, led by the flag or the file that is to blame."""
    if isinstance(error, FileError):
        is_flag = error.key in flags and file.suffix.lower() != ".toml"
        return f"{error.path}: {_flag(error.key)}: {error.message}" if is_flag else str(error)
    if isinstance(error, InputError) and error.key in flags:
        return f"{_flag(error.key)}: {error.message}"
    return f"{file}: {error}"


_add_command(
    studies.solve,
    views.solution,
    "Find the best policy and its value.",
    "examples/fire.toml --at 0,10,25,50",
)
_add_command(
    studies.compare,
    comparison_view.comparison,
    "Set the strategies side by side, each with a simulation.",
    "examples/fire.toml",
)
_add_command(
    studies.simulate,
    views.simulation,
    "Solve, then run the policy on random paths.",
    "examples/fire.toml --paths 50000 --seed 1",
)
_add_command(
    studies.ruin,
    ruin_view.ruin,
    "Give the probability of ruin, exact or approximate.",
    "examples/motor.toml --at 0,10,50 --method all --capital-for 0.005",
)
_add_command(
    studies.stationary,
    stationary_view.stationary,
    "Give the law that the surplus settles into.",
    "examples/surplus.toml --at 0,5,10",
)
_add_command(
    studies.fit,
    fit_view.fit,
    "Fit the claim rate and claim laws to a table of claims.",
    "examples/claims.csv --threshold 1",
    argument="CLAIMS",
    read=Path,
)
_add_command(
    studies.sweep,
    sweep_view.sweep,
    "Solve over lists or ranges of the file's keys.",
    "examples/fire.toml --vary controls.retention.loading=0.25:0.5:6 --vary start=10,20 --out sweep.csv",
)
