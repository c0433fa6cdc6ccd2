"""Several strategies in one picture."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from finetti.arrays import Array, floats
from finetti.control import Stop
from finetti.model import Model
from finetti.plots.drawing import action_lines, finish, panels, show_zero, state_name
from finetti.plots.states import TOLERANCE, default_states

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from finetti.results import Simulation, Solution

_STYLES = ("-", "--", ":", "-.")
"""Strategies may coincide, and then colour alone would hide one of them."""
_FAN = (0.05, 0.25, 0.5, 0.75, 0.95)
_PATHS_SHOWN = 5


def _style(place: int) -> dict[str, Any]:
    return {"color": f"C{place}", "linestyle": _STYLES[place % len(_STYLES)]}


def plot_values(solutions: Mapping[str, "Solution"]) -> "Figure":
    """Each strategy's value, and below it its actions, against the state."""
    first = next(iter(solutions.values()))
    model, x = first._model, default_states(first, None)
    figure, axes = panels(1 + sum(len(model.parts(name)) for name in model.controls))
    for place, (strategy, solution) in enumerate(solutions.items()):
        curve = solution.at(x, tolerance=TOLERANCE)
        axes[0].plot(x, curve.value, label=strategy, **_style(place))
        lines = [line for name in model.controls for line in action_lines(model, name, curve.actions[name])]
        for panel, (label, actions) in zip(axes[1:], lines, strict=True):
            panel.plot(x, actions, **_style(place))
            panel.set_ylabel(label, parse_math=False)
            show_zero(panel, x[0])
    values = np.concatenate([floats(line.get_ydata()) for line in axes[0].lines])
    if model.payoffs.is_exit_probability and 0 < 100 * values.min() < values.max():
        axes[0].set_yscale("log")
    axes[0].set_ylabel(first.label, parse_math=False)
    finish(axes, state_name(model))
    return figure


def plot_rows(solutions: Mapping[str, "Solution"], runs: Mapping[str, "Simulation"]) -> "Figure":
    """Each strategy's value at the start and its simulation, with their errors."""
    figure, (panel,) = panels(1)
    places = np.arange(len(solutions))
    for shift, label, results in ((-0.12, "solved", solutions), (0.12, "simulated", runs)):
        values, errors = [each.value for each in results.values()], [each.error for each in results.values()]
        panel.errorbar(
            values,
            places[[name in results for name in solutions]] + shift,
            xerr=errors,
            fmt="o",
            capsize=3,
            label=label,
        )
    panel.set_yticks(places, list(solutions), parse_math=False)
    panel.set_ylim(len(places) - 0.5, -0.5)
    finish([panel], next(iter(solutions.values())).label)
    return figure


def plot_paths(solutions: Mapping[str, "Solution"], samples: Mapping[str, tuple[Array, Array]]) -> "Figure":
    """A column for each strategy, with fans of its actions and of the state over time; below, the final laws.

    A sample is the times, and the state on each path (first axis) at them.
    """
    import matplotlib.pyplot as plt

    model = next(iter(solutions.values()))._model
    rows, columns = 1 + sum(len(model.parts(name)) for name in model.controls), len(solutions)
    figure = plt.figure(figsize=(max(7, 1 + 2.4 * columns), 3.5 + 2 * rows), layout="constrained")
    above, below = figure.subfigures(2, squeeze=False, height_ratios=[0.7 + 2 * rows, 2.8])[:, 0]
    grid = above.subplots(rows, columns, sharex=True, sharey="row", squeeze=False)
    for place, (strategy, solution) in enumerate(solutions.items()):
        t, x = samples[strategy]
        for panel, (label, values) in zip(
            grid[:, place], [*_actions(solution._model, t, x), (state_name(model), x)], strict=True
        ):
            _draw_fan(panel, t[: values.shape[1]], values, f"C{place}")
            panel.set_ylabel("" if place else label, parse_math=False)
        grid[0, place].set_title(strategy)
        finish(grid[:, place], "time")
    caption = f"The median, the middle 50% and 90% of paths, and {_PATHS_SHOWN} of them"
    if any(np.isnan(x).any() for _, x in samples.values()):
        caption += ". Paths that have stopped are left out of every panel"
    above.suptitle(caption, fontsize="small", color="dimgray")
    _draw_final_laws(below.subplots(1, 2), {name: x[:, -1] for name, (_, x) in samples.items()}, state_name(model))
    return figure


def _actions(model: Model, t: Array, x: Array) -> list[tuple[str, Array]]:
    """The actions along the paths, before the horizon and until a path stops. A stop shows as the share that has."""
    t, x = t[:-1], x[:, :-1]
    level = x - model.payoffs.floor_growth * t
    running = (level >= model.lower) & (level <= model.upper)
    x = np.where(running, x, model.start)
    lines = [line for name, policy in model.policy.items() for line in action_lines(model, name, policy(t, x))]
    stopped = ("share stopped", 1 - running.mean(axis=0, keepdims=True))
    return [
        stopped if isinstance(model.controls.get(label), Stop) else (label, np.where(running, actions, np.nan))
        for label, actions in lines
    ]


def _draw_fan(panel: "Axes", t: Array, values: Array, color: str) -> None:
    known = ~np.isnan(values).all(axis=0)
    if not known.any():
        return
    lowest, low, median, high, highest = np.nanquantile(values[:, known], _FAN, axis=0)
    for bottom, top in ((lowest, highest), (low, high)):
        panel.fill_between(t[known], bottom, top, color=color, alpha=0.2, linewidth=0)
    panel.plot(t, values[:_PATHS_SHOWN].T, color="black", linewidth=0.4, alpha=0.5)
    panel.plot(t[known], median, color=color, linewidth=2)
    show_zero(panel, t[0])


def _draw_final_laws(axes: Sequence["Axes"], finals: Mapping[str, Array], name: str) -> None:
    """Densities show the bulk, and distribution functions on a logarithmic axis the lower tail."""
    density, tail = axes
    kept = {strategy: np.sort(x[np.isfinite(x)]) for strategy, x in finals.items()}
    pooled = np.concatenate(list(kept.values()))
    edges = np.histogram_bin_edges(pooled, 60, tuple(np.quantile(pooled, [0.002, 0.998])) if pooled.size else None)
    for place, (strategy, x) in enumerate(kept.items()):
        count = len(finals[strategy])
        density.stairs(
            np.histogram(x, edges)[0] / count / np.diff(edges), edges, label=strategy, linewidth=1.5, **_style(place)
        )
        tail.step(x, np.arange(1, len(x) + 1) / count, where="post", **_style(place))
    density.set_ylabel("density")
    # The last few paths of a tail are mostly noise.
    tail.set(ylabel="probability of less", yscale="log", ylim=(min(10 / count, 0.1), 1.2))
    shown = [x[min(9, len(x) - 1)] for x in kept.values() if len(x)]
    tail.set_xlim(min([edges[0], *shown]), edges[-1])
    for panel in axes:
        finish([panel], f"final {name}")


def plot_frontiers(curves: Mapping[str, tuple[Array, Array]]) -> "Figure":
    """For each strategy, target means and their least variances: drawn as the mean against the standard deviation."""
    figure, (panel,) = panels(1)
    figure.set_figheight(4.5)
    for place, (strategy, (means, variances)) in enumerate(curves.items()):
        panel.plot(np.sqrt(np.maximum(variances, 0.0)), means, marker=".", label=strategy, **_style(place))
    panel.set(ylabel="target for the final mean", xlim=(0, None))
    finish([panel], "least final standard deviation")
    return figure
