"""Views as HTML and as plain text. Every string is escaped here, and nowhere else."""

import html
from collections.abc import Iterable, Sequence
from unicodedata import east_asian_width

from finetti.report.views import View, printable

_LONGEST_NUMBER = 24
"""A longer cell holds words, which may wrap."""


def escaped(words: str) -> str:
    return html.escape(printable(words))


def element(tag: str, words: str, kind: str = "") -> str:
    opening = f'{tag} class="{kind}"' if kind else tag
    return f"<{opening}>{escaped(words)}</{tag}>"


def paragraphs(lines: Iterable[str], kind: str = "") -> str:
    return "".join(element("p", line, kind) for line in lines)


def warnings(view: View) -> str:
    return paragraphs((f"Warning: {warning}" for warning in view.warnings), "warning")


def as_html(view: View) -> str:
    """The title, the table and the notes, and those of any sequel."""
    title = f"<p>{element('strong', view.title)}</p>" if view.title else ""
    listing = "<pre>" + "\n".join(map(escaped, view.listing)) + "</pre>" if view.listing else ""
    sequel = as_html(view.sequel) if view.sequel else ""
    return title + _table(view) + paragraphs(view.notes, "note") + listing + sequel


def _table(view: View) -> str:
    if not view.rows:
        return ""
    head = "".join(element("th", heading) for heading in view.header) + "<td></td>" * bool(view.comments)
    body = "".join(
        f"<tr>{_cells(row)}{element('td', view.comments.get(place, ''), 'words') if view.comments else ''}</tr>"
        for place, row in enumerate(view.rows)
    )
    return f'<div class="wide" tabindex="0"><table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table></div>'


def _cells(row: Sequence[str]) -> str:
    return "".join(element("td", cell, "words" if len(cell) > _LONGEST_NUMBER else "") for cell in row)


def as_text(view: View) -> str:
    table = [[printable(cell) for cell in row] for row in (view.header, *view.rows)] if view.rows else []
    widths = [max(map(_width, column)) for column in zip(*table, strict=True)]
    lines = ["  ".join(" " * (n - _width(cell)) + cell for cell, n in zip(row, widths, strict=True)) for row in table]
    for place, comment in view.comments.items():
        lines[place + 1] += f"  {comment}"
    words = [view.title, *lines, *view.notes, *(f"Warning: {warning}" for warning in view.warnings), *view.listing]
    return "\n".join(map(printable, words)) + (f"\n\n{as_text(view.sequel)}" if view.sequel else "")


def _width(cell: str) -> int:
    return sum(1 + (east_asian_width(letter) in "WF") for letter in cell)
