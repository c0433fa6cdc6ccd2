"""Pictures of solutions."""

import math
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from finetti.arrays import Array, floats
from finetti.control import Range
from finetti.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from finetti.results import Point, Solution

POINTS = 400
TOLERANCE = 1e-3
"""Finer than the eye can see."""


def plot_solution(solution: "Solution", states: ArrayLike | None = None) -> "Figure":
    """The value, and below it each control's action, at `states`: a pair of ends, or the points themselves."""
    import matplotlib.pyplot as plt

    model = solution._model
    curve = solution.at(_default_states(solution) if states is None else _given_states(states), tolerance=TOLERANCE)
    panels = 1 + len(model.controls)
    figure, grid = plt.subplots(panels, sharex=True, squeeze=False, figsize=(7, 1 + 2.3 * panels), layout="constrained")
    axes = grid[:, 0]
    _draw_value(axes[0], curve, solution)
    for panel, name in zip(axes[1:], model.controls, strict=True):
        _draw_actions(panel, curve.state, curve.actions[name], model.parts(name))
        panel.set_ylabel(name, parse_math=False)
        panel.set_title(model.controls[name].kind, loc="left", fontsize="small", color="dimgray")
    for panel in axes:
        panel.grid(alpha=0.3)
        panel.spines[["top", "right"]].set_visible(False)
        if panel.get_legend_handles_labels()[0]:
            panel.legend(frameon=False, fontsize="small")
    axes[-1].set_xlabel("surplus" if model.process.kind else "state")
    return figure


def _given_states(states: ArrayLike) -> Array:
    try:
        x = np.unique(floats(states))
    except (TypeError, ValueError):
        x = np.empty(0)
    if len(x) < 2 or not np.isfinite(x).all():
        raise InputError(f"must be two ends, like (0, 50), or more finite numbers, not {states!r:.60}", "states")
    return np.linspace(x[0], x[1], POINTS) if len(x) == 2 else x


def _default_states(solution: "Solution") -> Array:
    model = solution._model
    start = min(max(model.start, model.lower), model.upper)
    if math.isfinite(model.lower) and math.isinf(model.upper) and model.payoffs.is_exit_probability:
        # Out to where an exponential decay through the start would reach one in a thousand.
        distance = start - model.lower + model.scale
        reach = math.log(1e-3) / math.log(solution.value) if 0 < solution.value < 1 else 0
        return np.linspace(model.lower, model.lower + distance * min(max(reach, 1.5), 100), POINTS)
    span = 3 * max([model.scale, *(abs(start - end) for end in (model.lower, model.upper) if math.isfinite(end))])
    lower = model.lower if math.isfinite(model.lower) else start - span
    upper = model.upper if math.isfinite(model.upper) else start + span
    return np.linspace(lower, upper, POINTS + 2)[1:-1]  # The value may be singular on an end itself.


def _draw_value(panel: "Axes", curve: "Point", solution: "Solution") -> None:
    model = solution._model
    panel.plot(curve.state, curve.value)
    if curve.state[0] <= model.start <= curve.state[-1]:
        panel.plot(model.start, solution.value, "o", color="black", markersize=4, label="start")
    if model.payoffs.is_exit_probability:
        positive = curve.value[curve.value > 0]
        if len(positive) == len(curve.value) and positive.max() > 100 * positive.min():
            panel.set_yscale("log")
        else:
            panel.set_ylim(bottom=0 if curve.value.min() > 0 else None)
    # The band shows only where the error is large enough to see. It must not set the limits of the axis.
    panel.set_ylim(panel.get_ylim())
    panel.fill_between(curve.state, curve.value - curve.error, curve.value + curve.error, alpha=0.25, linewidth=0)
    panel.set_ylabel(solution.label, parse_math=False)


def _draw_actions(panel: "Axes", x: Array, actions: Array, parts: tuple[Range, ...]) -> None:
    for place, (action, part) in enumerate(zip(actions.reshape(len(x), -1).T, parts, strict=True)):
        infinite = np.isinf(action)
        finite = np.where(infinite, np.nan, action)
        cuts = _jumps(x, finite) + 1
        label = f"asset {place + 1}" if len(parts) > 1 else None
        panel.plot(np.insert(x, cuts, np.nan), np.insert(finite, cuts, np.nan), label=label)
        if infinite.any():
            _shade(panel, x, infinite, "no cover" if part.idle == math.inf else "unlimited")
    if np.isinf(actions).all():
        panel.set_yticks([])
    else:
        # With zero in view, the rounding noise of a level action cannot fill the panel.
        panel.update_datalim([(x[0], 0.0)])
        panel.autoscale_view()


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
