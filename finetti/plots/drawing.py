"""What all pictures share."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from finetti.arrays import Array
from finetti.control import Range
from finetti.model import Model

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FIRST_EAST_ASIAN = "\u1100"
_EAST_ASIAN_FONTS = (
    "Noto Sans CJK JP",
    "Noto Sans CJK KR",
    "Malgun Gothic",
    "Microsoft YaHei",
    "Yu Gothic",
    "Apple SD Gothic Neo",
    "Hiragino Sans",
    "Arial Unicode MS",
)


def panels(count: int) -> tuple["Figure", list["Axes"]]:
    import matplotlib.pyplot as plt

    figure, grid = plt.subplots(count, sharex=True, squeeze=False, figsize=(7, 1 + 2.3 * count), layout="constrained")
    return figure, list(grid[:, 0])


def finish(axes: Sequence["Axes"], across: str) -> None:
    for panel in axes:
        panel.grid(alpha=0.3)
        panel.spines[["top", "right"]].set_visible(False)
        if panel.get_legend_handles_labels()[0]:
            panel.legend(frameon=False, fontsize="small")
    axes[-1].set_xlabel(across)
    keep_as_text(axes)


def keep_as_text(axes: Sequence["Axes"]) -> None:
    """Users' names are never formulas, and get a font that has their letters if one is installed."""
    from matplotlib import font_manager
    from matplotlib.text import Text

    for panel in axes:
        legend = panel.get_legend()
        entries = [*legend.get_texts(), legend.get_title()] if legend else []
        for text in (*panel.get_children(), panel.xaxis.label, panel.yaxis.label, *entries):
            if isinstance(text, Text):
                text.set(parse_math=False, usetex=False)
                if max(text.get_text(), default="") >= _FIRST_EAST_ASIAN:
                    installed = font_manager.get_font_names()
                    text.set(fontfamily=["sans-serif", *(font for font in _EAST_ASIAN_FONTS if font in installed)])


def draw_actions(panel: "Axes", x: Array, actions: Array, parts: tuple[Range, ...]) -> None:
    for place, (action, part) in enumerate(zip(actions.reshape(len(x), -1).T, parts, strict=True)):
        infinite = np.isinf(action)
        draw_broken(panel, x, np.where(infinite, np.nan, action), f"asset {place + 1}" if len(parts) > 1 else None)
        if infinite.any():
            _shade(panel, x, infinite, "no cover" if part.idle == math.inf else "unlimited")
    if np.isinf(actions).all():
        panel.set_yticks([])
    else:
        show_zero(panel, x[0])


def draw_broken(panel: "Axes", x: Array, y: Array, label: str | None = None) -> None:
    cuts = _jumps(x, y) + 1
    panel.plot(np.insert(x, cuts, np.nan), np.insert(y, cuts, np.nan), label=label)


def _jumps(x: Array, action: Array) -> Array:
    """The steps that are visible and far steeper than the steps on either side."""
    rise = np.abs(np.diff(action))
    slope = np.pad(rise / np.diff(x), 1, constant_values=np.nan)
    height = np.abs(action[np.isfinite(action)]).max(initial=0.0)
    steep = (slope[1:-1] > 5 * np.fmax(slope[:-2], slope[2:])) & (rise > 0.02 * height)
    return np.flatnonzero(steep)


def _shade(panel: "Axes", x: Array, marked: Array, label: str) -> None:
    """Hatch each run of marked states, out to halfway to its neighbours."""
    edges = np.concatenate([x[:1], (x[:-1] + x[1:]) / 2, x[-1:]])
    runs = edges[np.flatnonzero(np.diff(marked, prepend=False, append=False))].reshape(-1, 2)
    for count, (left, right) in enumerate(runs):
        panel.axvspan(left, right, color="C1", alpha=0.25, hatch="//", linewidth=0, label=None if count else label)


def state_name(model: Model) -> str:
    return "surplus" if model.process.kind else "state"


def action_lines(model: Model, name: str, actions: Array) -> list[tuple[str, Array]]:
    """Each number of a control's action, with a name for it. An infinite action leaves a gap."""
    finite = np.where(np.isinf(actions), np.nan, actions)
    if not isinstance(model.ranges[name], tuple):
        return [(name, finite)]
    return [(f"{name}, asset {place + 1}", part) for place, part in enumerate(np.moveaxis(finite, -1, 0))]


def show_zero(panel: "Axes", x: float) -> None:
    """With zero in view, the rounding noise of a level action cannot fill the panel."""
    panel.update_datalim([(x, 0.0)])
    panel.autoscale_view()
