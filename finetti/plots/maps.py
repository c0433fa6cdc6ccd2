"""Maps over two states."""

from typing import TYPE_CHECKING

import numpy as np

from finetti.arrays import Array
from finetti.plots.drawing import keep_as_text
from finetti.vector_model import VectorModel

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from finetti.vector_results import VectorSolution

_TOLERANCE = 0.05
_POINTS = 41


def plot_maps(solution: "VectorSolution", corners: Array | None) -> "Figure":
    """The value and each action at time zero. A simulated value is too costly to map, and an average is level."""
    import matplotlib.pyplot as plt

    model = solution._model
    corners = _corners(model) if corners is None else corners.reshape(-1, model.size)
    across, up = (np.linspace(side.min(), side.max(), _POINTS) for side in corners.T[:2])
    states = np.tile(model.start, (_POINTS, _POINTS, 1))
    states[..., 0], states[..., 1] = np.meshgrid(across, up)
    maps = {name: policy(0.0, states) for name, policy in solution.policy.items()}
    if not maps or (solution.method.startswith("hjb") and not model.average):
        found = solution.at(states, _TOLERANCE)
        maps = {model.label: found.value, **found.actions}
    figure, grid = plt.subplots(1, len(maps), squeeze=False, figsize=(4.6 * len(maps), 3.9), layout="constrained")
    for panel, (name, heights) in zip(grid[0], maps.items(), strict=True):
        # Colours span at least a tenth of the size, so that the grid's noise in a level action does not show.
        middle = (heights.max() + heights.min()) / 2
        half = max(np.ptp(heights) / 2, abs(middle) / 20) or 1.0
        figure.colorbar(
            panel.contourf(across, up, heights, np.linspace(middle - 1.001 * half, middle + 1.001 * half, 16)),
            format="%.3g",
        )
        panel.plot(*model.start[:2], "wo", markeredgecolor="black")
        panel.set(title=name, xlabel="x[0]", ylabel="x[1]")
    keep_as_text(figure.axes)
    if model.size > 2:
        figure.suptitle(", ".join(f"x[{i}] = {model.start[i]:g}" for i in range(2, model.size)))
    return figure


def _corners(model: VectorModel) -> Array:
    """A box about the start that keeps off the domain's ends, where a value may be infinite."""
    gap = np.minimum(model.start - model.lower, model.upper - model.start)
    free = np.full(model.size, 2 * np.abs(model.start[np.isinf(gap)]).max(initial=0.0) or 1.0)
    reach = np.where((gap > 0) & np.isfinite(gap), gap, free)
    below = np.minimum(reach, 0.7 * (model.start - model.lower))
    return np.array([model.start - below, model.start + np.minimum(reach, 0.7 * (model.upper - model.start))])
