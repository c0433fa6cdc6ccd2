"""Writing to the terminal. Users' names pass through as text, never as markup or control codes."""

import codecs
import io
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import click
from rich import box
from rich.console import Console
from rich.segment import Segment, SegmentLines
from rich.table import Table
from rich.text import Text

from finetti.progress import watched_by
from finetti.report.views import View, printable

PATIENCE = 1.0
"""The seconds that pass before a progress bar appears."""

_IN_ASCII = str.maketrans({"±": "+/-", "…": "...", "×": "x", "−": "-", "–": "-", "≤": "<=", "≥": ">="})


def survive_any_encoding() -> None:
    """Spell out what the console cannot encode."""

    def spelt_out(failure: UnicodeError) -> tuple[str, int]:
        assert isinstance(failure, UnicodeEncodeError)
        text = failure.object[failure.start : failure.end].translate(_IN_ASCII)
        return text.encode("ascii", "backslashreplace").decode(), failure.end

    codecs.register_error("finetti", spelt_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="finetti")


def show(view: View) -> None:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for heading in view.header:
        table.add_column(_text(heading), justify="right")
    for row in view.rows:
        table.add_row(*map(_text, row))
    # Fitting the table to a narrow window would cut digits and exponents off its numbers.
    console = Console(width=100_000)
    lines = console.render_lines(table, pad=False)
    # A comment follows its row from outside the table, so that a long one does not make every line wrap.
    for place, comment in view.comments.items():
        lines[place - len(view.rows)].append(Segment(f"  {printable(comment)}"))
    body = SegmentLines(lines, new_lines=True)
    console.print(_text(view.title, "bold"), "", body, "", *map(_text, view.notes), sep="\n")
    if view.listing:
        console.print("", *map(_text, view.listing), sep="\n")
    if view.sequel is not None:
        console.print()
        show(view.sequel)


def complain(level: str, message: str) -> None:
    lead = click.style(f"{level}:", fg="red" if level == "error" else "yellow", bold=True)
    click.echo(f"{lead} {printable(message)}", file=sys.stderr)


@contextmanager
def progress_bar() -> Iterator[None]:
    """Show how far the work is, if it takes a while and standard error is a terminal."""
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    if not sys.stderr.isatty():
        yield
        return
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    bar = Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
    task = bar.add_task("Working", total=None)
    timer = threading.Timer(PATIENCE, bar.start)
    timer.start()

    def update(name: str, fraction: float) -> None:
        # A task that reaches its total stops its clock, but more tasks may follow on the same bar.
        bar.update(task, description=name, total=1, completed=min(fraction, 0.999))

    try:
        with watched_by(update):
            yield
    finally:
        timer.cancel()
        timer.join()
        if bar.live.is_started:
            bar.stop()


def _text(words: str, style: str = "") -> Text:
    return Text(printable(words), style=style)
