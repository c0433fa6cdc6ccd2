"""A sweep's value and choices against its keys."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from finetti.arrays import Array, floats
from finetti.errors import UnsolvableError
from finetti.plots.drawing import finish, keep_as_text, panels, show_zero

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from finetti.studies.sweep_table import Sweep

Values = Sequence[float | str]
_MOST_LINES, _MOST_PANELS = 8, 5


def plot_sweep(sweep: "Sweep") -> "Figure":
    """The key with the most values runs across. Of three or more keys, each is varied alone around the best point."""
    if not sweep.solved:
        raise UnsolvableError("no point of this sweep has a value, so there is nothing to plot")
    keys = sorted(sweep.vary, key=lambda key: -len(sweep.vary[key]))
    keys = [key for key in keys if len(sweep.vary[key]) > 1] or keys[:1]
    vary = {key: _in_order(sweep.vary[key]) for key in keys}
    places = {key: {value: place for place, value in enumerate(values)} for key, values in vary.items()}
    index = tuple([places[key][row.settings[key]] for row in sweep.rows] for key in keys)

    def grid(column: Sequence[Any]) -> Array:
        cells = np.full([len(values) for values in vary.values()], np.nan)
        cells[index] = [cell if isinstance(cell, float) else np.nan for cell in column]
        return cells

    value, error = grid([row.value for row in sweep.rows]), grid([row.error for row in sweep.rows])
    choices = {name: cells for name, column in sweep.choices().items() if np.nan_to_num(cells := grid(column)).any()}
    layers = [(sweep.label, value), *choices.items()][:_MOST_PANELS]
    if len(keys) > 2 and value.size > _MOST_LINES * len(value):
        return _slices(vary, layers, error, sweep.maximize)
    return _maps(vary, layers) if value.size > _MOST_LINES * len(value) else _lines(vary, layers, error)


def _lines(vary: Mapping[str, Values], layers: list[tuple[str, Array]], error: Array) -> "Figure":
    figure, axes = panels(len(layers))
    across, *others = vary
    for place, (panel, (name, cells)) in enumerate(zip(axes, layers, strict=True)):
        x = _positions(panel, vary[across])
        for line in np.ndindex(cells.shape[1:]):
            label = ", ".join(f"{key} = {_text(vary[key][i])}" for key, i in zip(others, line, strict=True))
            _draw(panel, x, vary[across], cells[:, *line], None if place else error[:, *line], "" if place else label)
        _name_and_scale(panel, name, cells, x, is_value=not place)
    finish(axes, across)
    if others:
        columns = 2 if max(map(len, axes[0].get_legend_handles_labels()[1])) < 40 else 1
        axes[0].legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=columns, frameon=False, fontsize="small")
        figure.set_figheight(figure.get_figheight() + 0.2 * error[0].size / columns)
        keep_as_text(axes)
    return figure


def _slices(
    vary: Mapping[str, Values], layers: list[tuple[str, Array]], error: Array, maximize: bool | None
) -> "Figure":
    import matplotlib.pyplot as plt

    value = layers[0][1]
    best = np.unravel_index((np.nanargmax if maximize else np.nanargmin)(value), value.shape)
    size = max(7, 2.6 * len(vary)), 1 + 2.3 * len(layers)
    figure, axes = plt.subplots(
        len(layers), len(vary), sharex="col", sharey="row", squeeze=False, figsize=size, layout="constrained"
    )
    for column, (key, values) in enumerate(vary.items()):
        cut: Any = (*best[:column], slice(None), *best[column + 1 :])
        for place, (name, cells) in enumerate(layers):
            x = _positions(panel := axes[place, column], values)
            _draw(panel, x, values, cells[cut], None if place else error[cut], "")
            panel.axvline(x[best[column]], color="0.5", linestyle=":")
            if not column:
                _name_and_scale(panel, name, cells, x, is_value=not place)
        finish(list(axes[:, column]), key)
    figure.suptitle("Each key varied alone, with the others held at the dotted lines", fontsize="medium")
    return figure


def _maps(vary: Mapping[str, Values], layers: list[tuple[str, Array]]) -> "Figure":
    """One cell for each point, however the values are spaced. Points with no finite number stay blank."""
    figure, axes = panels(len(layers))
    (across, columns), (up, rows) = vary.items()
    for place, (panel, (name, cells)) in enumerate(zip(axes, layers, strict=True)):
        norm = "log" if not place and _spans_decades(cells) else None
        image = panel.imshow(np.ma.masked_invalid(cells.T), origin="lower", aspect="auto", norm=norm)
        figure.colorbar(image).set_label(_wrapped(name))
        panel.set_xticks(*_ticks(columns), parse_math=False)
        panel.set_yticks(*_ticks(rows), parse_math=False)
        panel.set_ylabel(up)
    axes[-1].set_xlabel(across)
    keep_as_text(figure.axes)
    return figure


def _draw(panel: "Axes", x: Array, values: Values, y: Array, error: Array | None, label: str) -> None:
    """Nothing lies between two words, so no line joins them. An infinite action is an arrow at the edge."""
    style = "none" if isinstance(values[0], str) else "-"
    finite = np.where(np.isinf(y), np.nan, y)
    bars = None if error is None else np.where(np.isinf(error), np.nan, error)
    size = 4 if len(x) <= 50 else 1.5
    drawn = panel.errorbar(x, finite, bars, marker="o", markersize=size, linestyle=style, label=label or None)
    for end, height, marker in ((math.inf, 1, "^"), (-math.inf, 0, "v")):
        if len(at := x[y == end]):
            edge, colour = panel.get_xaxis_transform(), drawn.lines[0].get_color()
            panel.plot(at, np.full_like(at, height), marker, color=colour, transform=edge, clip_on=False)
            panel.set_title("arrows: infinite (for a retention, no cover)", fontsize="small", loc="right")


def _name_and_scale(panel: "Axes", name: str, cells: Array, x: Array, is_value: bool) -> None:
    panel.set_ylabel(_wrapped(name))
    if is_value and _spans_decades(cells):
        panel.set_yscale("log")
    elif not is_value:
        show_zero(panel, x[0])


def _positions(panel: "Axes", values: Values) -> Array:
    """Words, and numbers among which one is infinite, stand at even steps."""
    if not all(isinstance(value, float) and math.isfinite(value) for value in values):
        panel.set_xticks(*_ticks(values), parse_math=False)
        panel.set_xlim(-0.5, len(values) - 0.5)
        return np.arange(len(values), dtype=float)
    x = floats(values)
    if _spans_decades(x) and np.median(x) < x.max() / 4:
        panel.set_xscale("log")
    return x


def _spans_decades(numbers: Array) -> bool:
    return bool(0 < 100 * np.nanmin(numbers) <= np.nanmax(numbers))


def _in_order(values: Values) -> Values:
    return values if any(isinstance(value, str) for value in values) else sorted(values)


def _ticks(values: Values) -> tuple[list[int], list[str]]:
    places = list(range(len(values) - 1, -1, -math.ceil(len(values) / 9)))[::-1]
    return places, [_text(values[place]) for place in places]


def _text(value: float | str) -> str:
    return value if isinstance(value, str) else f"{value:g}"


def _wrapped(name: str) -> str:
    return textwrap.fill(name, 28)
