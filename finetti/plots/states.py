"""Values, actions and stationary laws against the state."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from finetti.arrays import Array, floats
from finetti.component import kind_of
from finetti.errors import InputError
from finetti.plots.drawing import draw_actions, draw_broken, finish, panels, state_name
from finetti.plots.times import add_times, plot_final

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from finetti.results import Point, Solution

POINTS = 400
TOLERANCE = 1e-3
"""Finer than the eye can see."""


@dataclass(frozen=True)
class Spread:
    """A stationary law, as much as it takes to draw it."""

    density: Callable[[Array], Array]
    cdf: Callable[[Array], Array]
    ends: tuple[float, float]
    """Nearly all the probability lies between these."""
    atoms: tuple[tuple[float, float], ...] = ()
    """States with a probability of their own, and that probability."""


def plot_solution(solution: "Solution", states: ArrayLike | None = None, spread: Spread | None = None) -> "Figure":
    """The value, and below it each control's action, at `states`: a pair of ends, or the points themselves.

    A long-run cost is the same from every state, so the stationary density takes its place, if there is one.
    With a horizon, the actions are also drawn against time.
    """
    model = solution._model
    if model.payoffs.final is not None:
        return plot_final(solution, None if states is None else given_states(states))
    x = default_states(solution, spread) if states is None else given_states(states)
    curve = solution.at(x, tolerance=TOLERANCE)
    figure, axes = panels(1 + len(model.controls))
    if spread is None:
        _draw_value(axes[0], curve, solution)
    else:
        _draw_density(axes[0], x, spread)
    regions = solution.regions
    for place, (panel, name) in enumerate(zip(axes[1:], model.controls, strict=True)):
        draw_actions(panel, curve.state, curve.actions[name], model.parts(name))
        panel.set_ylabel(name, parse_math=False)
        panel.set_title(kind_of(model.controls[name]), loc="left", fontsize="small", color="dimgray")
        _draw_region(axes[0], x, regions.get(name, []), f"C{place + 2}", f"{model.controls[name].kind or name} region")
        _draw_region(panel, x, regions.get(name, []), f"C{place + 2}", None)
    finish(axes, state_name(model))
    if math.isfinite(model.payoffs.horizon) and model.controls:
        add_times(figure, model, np.quantile(x, [0.05, 0.15, 0.3, 0.6]), x)
    return figure


def plot_spread(spread: Spread, floor: float, states: ArrayLike | None = None) -> "Figure":
    """The stationary density, and below it the distribution function."""
    x = _around(*spread.ends) if states is None else given_states(states)
    figure, axes = panels(2)
    _draw_density(axes[0], x, spread)
    draw_broken(axes[1], x, spread.cdf(x))
    axes[1].set(ylabel="distribution function", ylim=(0, 1.03))
    for panel in axes if x[0] <= floor <= x[-1] else ():
        panel.axvline(floor, color="dimgray", linestyle=":", label="floor" if panel is axes[0] else None)
    finish(axes, "surplus")
    return figure


def _around(low: float, high: float) -> Array:
    margin = 0.1 * (high - low) or 0.1 * abs(high) or 1.0
    return np.linspace(low - margin / 4, high + margin, POINTS)


def given_states(states: ArrayLike) -> Array:
    try:
        x = np.unique(floats(states))
    except (TypeError, ValueError):
        x = np.empty(0)
    if len(x) < 2 or not np.isfinite(x).all():
        raise InputError(f"must be two ends, like (0, 50), or more finite numbers, not {states!r:.60}", "states")
    return np.linspace(x[0], x[1], POINTS) if len(x) == 2 else x


def default_states(solution: "Solution", spread: Spread | None) -> Array:
    model = solution._model
    start = min(max(model.start, model.lower), model.upper)
    borders = [end for region in solution.regions.values() for ends in region for end in ends if math.isfinite(end)]
    if spread is not None:
        x = _around(min([spread.ends[0], *borders]), max([spread.ends[1], *borders]))
        return x[(x >= model.lower) & (x <= model.upper)]
    if borders and math.isfinite(model.floor) and (reach := max(start, *borders) - model.floor) > 0:
        low = min(model.floor, *borders) - reach / 5 * (model.can_rescue or model.payoffs.average)
        return np.linspace(
            low if model.can_rescue else max(low, model.lower), min(model.floor + 1.5 * reach, model.upper), POINTS
        )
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


def _draw_density(panel: "Axes", x: Array, spread: Spread) -> None:
    density = spread.density(x)
    draw_broken(panel, x, density)
    panel.fill_between(x, density, alpha=0.15, linewidth=0)
    for state, probability in spread.atoms:
        if x[0] <= state <= x[-1]:
            panel.axvline(state, color="C0", linewidth=3, label=f"probability {probability:.3g} at {state:.3g}")
    panel.set_ylim(bottom=0)
    panel.set_ylabel("stationary density")


def _draw_region(panel: "Axes", x: Array, region: list[tuple[float, float]], color: str, label: str | None) -> None:
    in_view = [(max(low, x[0]), min(high, x[-1])) for low, high in region if low <= x[-1] and high >= x[0]]
    for count, (low, high) in enumerate(in_view):
        # The edge keeps a region of one point visible.
        panel.axvspan(low, high, color=color, alpha=0.15, linewidth=2 * (low == high), label=None if count else label)
