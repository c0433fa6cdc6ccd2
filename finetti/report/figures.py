"""A result's plot as an image inside the page."""

import base64
import io
import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import matplotlib.pyplot as plt
from matplotlib.figure import Figure
from matplotlib.text import Text

from finetti.plots.drawing import keep_as_text
from finetti.report import extras
from finetti.report.markup import element, escaped
from finetti.report.views import printable

_ONE_COLUMN, _ON_A_PHONE = 7.5, 4.2
"""Widths in inches. A plot of one column is drawn again for a phone; a wider one scrolls there."""
_HEAVIEST = 600_000
"""The bytes beyond which the lines of a plot become pixels."""


def picture(draw: Callable[[], Figure], description: str) -> str:
    """The plot, or the reason why there is none."""
    try:
        with _off_screen(), extras.time_limit(extras.PATIENCE):
            return _embedded(draw(), description)
    except extras.OutOfTimeError:
        return element("p", "The plot is left out, because it would take long. In Python, plot() draws it.", "note")
    except Exception as failure:
        return element("p", f"The plot could not be drawn: {failure}", "note")


@contextmanager
def _off_screen() -> Iterator[None]:
    """Text stays text, which the browser sets in its own fonts. So Matplotlib's lack of a letter does not matter."""
    others, log = set(plt.get_fignums()), logging.getLogger("matplotlib.font_manager")
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        with plt.ioff(), plt.rc_context({"svg.fonttype": "none", "svg.hashsalt": "finetti"}), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        log.setLevel(level)
        for number in set(plt.get_fignums()) - others:
            plt.close(number)


def _embedded(figure: Figure, description: str) -> str:
    keep_as_text(figure.axes)
    for text in figure.findobj(Text):
        text.set_text("\n".join(map(printable, text.get_text().split("\n"))))
    if len(address := _address(figure)) > _HEAVIEST:
        for panel in figure.axes:
            panel.set_rasterization_zorder(2.4)  # Above lines, and below text.
        address = _address(figure)
    image = f'<img alt="{escaped(description)}" src="{address}">'
    if figure.get_figwidth() > _ONE_COLUMN:
        return f'<figure class="wide" tabindex="0">{image}</figure>'
    figure.set_size_inches(_ON_A_PHONE, 0.9 * figure.get_figheight())
    narrow = f'<source media="screen and (max-width: 520px)" srcset="{_address(figure)}">'
    return f"<figure><picture>{narrow}{image}</picture></figure>"


def _address(figure: Figure) -> str:
    drawn = io.BytesIO()
    figure.savefig(drawn, format="svg", dpi=150, metadata={"Date": None, "Creator": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(drawn.getvalue()).decode()}"
