"""Policies that change as the horizon nears."""

import math
from typing import TYPE_CHECKING

import numpy as np

from finetti.arrays import Array, floats
from finetti.control import Stop
from finetti.errors import InputError
from finetti.model import Model
from finetti.plots.drawing import action_lines, finish, panels, show_zero, state_name

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from finetti.results import Solution

_TIMES = 200


def plot_final(solution: "Solution", states: Array | None) -> "Figure":
    """The actions against the surplus and against time. A value at each state would be a new problem to solve."""
    model = solution._model
    if not model.controls:
        raise InputError(
            "has no control, so there is no policy to draw; compare(problem).plot() shows the surplus", "problem"
        )
    x = _likely_states(solution) if states is None else states
    times = model.payoffs.horizon * floats([0.0, 0.5, 0.95])
    lines = _lines(model, times[:, None], x)
    figure, axes = panels(len(lines))
    for panel, (label, actions) in zip(axes, lines, strict=True):
        _draw_family(panel, x, actions, [f"time {t:.3g}" for t in times], "at any time", "plasma")
        panel.set_ylabel(label, parse_math=False)
    finish(axes, state_name(model))
    add_times(figure, model, np.quantile(x, [0.1, 0.35, 0.6, 0.85]), x)
    return figure


def add_times(figure: "Figure", model: Model, states: Array, shown: Array) -> None:
    """Widen the figure by a column that shows each action against time, at about these states.

    For a stop it shows where, among the states `shown`, the process is stopped.
    """
    step = 10.0 ** math.floor(math.log10(np.diff(states).min() / 2))
    x = np.round(states / step) * step + 0.0
    t = np.linspace(0.0, model.payoffs.horizon, _TIMES, endpoint=False)  # At the horizon nothing is left to choose.
    lines = _lines(model, t, x[:, None])
    left = figure.add_gridspec(len(figure.axes), 2)
    for row, panel in enumerate(figure.axes):
        panel.set_subplotspec(left[row, 0])
    figure.set_figwidth(11)
    axes = list(left[:, 1].subgridspec(len(lines), 1).subplots(sharex=True, squeeze=False)[:, 0])
    name = state_name(model)
    for panel, (label, actions) in zip(axes, lines, strict=True):
        if isinstance(model.controls.get(label), Stop):
            panel.contourf(t, shown, model.policy[label](t, shown[:, None]), [0.5, 1.5], colors="C2", alpha=0.3)
            panel.set_title(f"{label} region", loc="left", fontsize="small", color="dimgray", parse_math=False)
            panel.set_ylabel(name)
        else:
            _draw_family(panel, t, actions, [f"{name} {each:.6g}" for each in x], f"at any {name}", "viridis")
            panel.set_ylabel(label, parse_math=False)
    finish(axes, "time")


def _lines(model: Model, t: Array, x: Array) -> list[tuple[str, Array]]:
    return [line for name, policy in model.policy.items() for line in action_lines(model, name, policy(t, x))]


def _draw_family(panel: "Axes", across: Array, rows: Array, labels: list[str], if_alike: str, colors: str) -> None:
    from matplotlib import colormaps

    if np.allclose(rows, rows[0], rtol=1e-9, atol=0, equal_nan=True):
        rows, labels = rows[:1], [if_alike]
    for row, label, color in zip(rows, labels, colormaps[colors](np.linspace(0.1, 0.8, len(rows))), strict=True):
        panel.plot(across, row, color=color, label=label)
    show_zero(panel, across[0])


def _likely_states(solution: "Solution") -> Array:
    model = solution._model
    mean, deviation = solution.statistics.get("mean", model.start), math.sqrt(solution.statistics.get("variance", 0.0))
    reach = 1.5 * deviation if 0 < deviation < math.inf else model.scale
    low, high = min(model.start, mean) - reach, max(model.start, mean) + reach
    if getattr(model.objective, "utility", None) == "power":
        low = max(low, 0.0)
    return np.linspace(max(low, model.lower), min(high, model.upper), _TIMES + 2)[1:-1]
