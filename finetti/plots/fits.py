"""Losses beside the laws fitted to them."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from finetti.arrays import Array
from finetti.plots.drawing import finish
from finetti.processes.laws import Law

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FEWEST_ABOVE = 5
"""A mean of fewer excesses than this is noise."""


def plot_fits(losses: Array, laws: Mapping[str, Law]) -> "Figure":
    """`losses` are positive and rising."""
    import matplotlib.pyplot as plt

    figure, (quantiles, excesses) = plt.subplots(2, figsize=(7, 7), layout="constrained")
    count = len(losses)
    # Every one of the largest losses, and fewer and fewer of the rest.
    ranks = np.concatenate([count - np.geomspace(1, count, 200), np.linspace(0, count - 1, 100)])
    ranks = np.unique(ranks.round().astype(int))
    levels = np.unique(losses[ranks])
    above = count - np.searchsorted(losses, levels, side="right")
    levels, above = levels[above >= _FEWEST_ABOVE], above[above >= _FEWEST_ABOVE]

    quantiles.plot(losses[[0, -1]], losses[[0, -1]], color="black", linewidth=0.8, label="perfect fit")
    excesses.plot(levels, np.cumsum(losses[::-1])[above - 1] / above - levels, "k.", markersize=4, label="losses")
    for place, (name, law) in enumerate(laws.items()):
        style = {"color": f"C{place}", "zorder": 5 - place}
        fitted = _quantiles(law, 1 - (ranks + 0.5) / count, losses)
        quantiles.plot(losses[ranks], fitted, "os^"[place % 3], markersize=3, alpha=0.7, label=name, **style)
        survival = law.survival(levels)
        excess = law.excess_moment(levels) / np.where(survival > 0, survival, np.nan)
        label = f"{name}: infinite" if np.isinf(excess).any() else name
        excesses.plot(levels, excess, ("-", "--", ":")[place % 3], label=label, **style)
    quantiles.set(xscale="log", yscale="log", ylabel="fitted quantile")
    excesses.set(ylabel="mean excess over the level", ylim=(0, None))
    finish([quantiles], "observed loss")
    finish([excesses], "level")
    return figure


def _quantiles(law: Law, survival: Array, losses: Array) -> Array:
    lower, upper = (np.full_like(survival, np.log(end)) for end in (losses[0] * 1e-9, losses[-1] * 1e9))
    for _ in range(40):
        middle = (lower + upper) / 2
        too_low = law.survival(np.exp(middle)) > survival
        lower, upper = np.where(too_low, middle, lower), np.where(too_low, upper, middle)
    return np.exp(upper)
