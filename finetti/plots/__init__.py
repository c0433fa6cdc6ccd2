"""Pictures of results. Matplotlib loads when the first is drawn."""

from finetti.plots.states import TOLERANCE, Spread, plot_solution, plot_spread
from finetti.plots.strategies import plot_frontiers, plot_paths, plot_rows, plot_values

__all__ = [
    "TOLERANCE",
    "Spread",
    "plot_frontiers",
    "plot_paths",
    "plot_rows",
    "plot_solution",
    "plot_spread",
    "plot_values",
]
