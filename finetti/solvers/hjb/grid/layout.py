"""Where the mesh lies: its charts, its grading and its cuts, found by solving on coarse meshes."""

import math
from dataclasses import dataclass

import numpy as np

from finetti.arrays import Array
from finetti.errors import InfiniteValueError, UnsolvableError
from finetti.solvers.hjb.grid.hamiltonian import Hamiltonian
from finetti.solvers.hjb.grid.iteration import backward, infinite, steady
from finetti.solvers.hjb.grid.mesh import Axis, Chart, Mesh
from finetti.solvers.hjb.grid.scheme import Layer, Scheme

COARSEST = 2


@dataclass
class Layout:
    hamiltonian: Hamiltonian
    tolerance: float
    time: float = math.nan
    """Over which payoffs count."""

    def solve(self, mesh: Mesh, coarse: Layer | None = None) -> tuple[Layer, Scheme]:
        if math.isfinite(self.hamiltonian.model.horizon):
            layer, scheme = backward(self.hamiltonian, mesh)
        else:
            layer, scheme = steady(self.hamiltonian, mesh, self.time, self.tolerance / 300, coarse)
        if layer.endless > 0.9:
            raise infinite(self.hamiltonian, True)
        return layer, scheme

    def graded(self, states: Array) -> Layer:
        """The answer on a coarse mesh that is about as wide as the states stray under its own policy."""
        model, charts = self.hamiltonian.model, _charts(self.hamiltonian, states)
        start = model.start[None]
        found = self.hamiltonian.coefficients(0.0, start)
        self.hamiltonian.check(0.0, start, found, dict.fromkeys(("drift", "covariance"), True))
        # How fast each state moves in its chart's measure.
        near = [
            min(x - c.lower if c.repels[0] else math.inf, c.upper - x if c.repels[1] else math.inf)
            for c, x in zip(charts, model.start, strict=True)
        ]
        unit = np.nan_to_num(near, posinf=1.0)
        speed, noise = np.abs(found.drift[0]) / unit, np.sqrt(np.diag(found.covariance[0])) / unit
        gap = np.minimum(model.start - model.lower, model.upper - model.start)
        sizes = np.where(np.isfinite(near), 1.0, np.where(np.isfinite(gap) & (gap > 0), gap, np.abs(model.start)))
        limit = min(model.horizon, 1 / model.discount if model.discount else math.inf)
        spreads = noise * math.sqrt(limit) if math.isfinite(limit) else sizes
        spreads = np.where(spreads > 0, spreads, np.where(sizes > 0, sizes, spreads.max() or 1.0))
        bends = np.ones(model.size)
        for attempt in range(6):
            spreads = np.minimum(spreads, np.where(np.isfinite(near), 2.0, model.upper - model.lower))
            pace = np.max((noise / spreads) ** 2 + speed / spreads)
            self.time = limit if math.isfinite(limit) else 1 / (pace or 1.0)
            axes = tuple(Axis.around(*each) for each in zip(charts, states.T, spreads, bends, strict=True))
            try:
                layer, scheme = self.solve(Mesh(axes, COARSEST))
            except UnsolvableError as failure:
                if attempt or isinstance(failure, InfiniteValueError):
                    raise
                spreads = 3 * spreads  # The first guess ignores how states drive each other, so it may cut too near.
                continue
            strayed = np.abs(scheme.spreads(self.time if math.isfinite(limit) else 100 * self.time))
            strayed = np.minimum(
                np.where(strayed > 1e-9 * spreads, strayed, spreads), np.where(np.isfinite(near), 2.0, np.inf)
            )
            steep = (layer.growth > 3.5).any(1) & np.isinf(near) & (bends == 1)
            if (np.abs(np.log(strayed / spreads)) < math.log(2)).all() and not steep.any():
                break
            spreads, bends = strayed, np.where(steep, 0.25, bends)
        return layer

    def cut(self, layer: Layer, states: Array) -> tuple[Layer, Array]:
        """Move the cuts out until they no longer matter, and say what they may still change at each state."""
        changes: list[Array] = []
        for attempt in range(6):
            axes = tuple(axis.widened() for axis in layer.mesh.axes)
            if axes == layer.mesh.axes:
                return layer, np.zeros(len(states))
            wider, _ = self.solve(Mesh(axes, COARSEST))
            changes.append(wider.at(states) - layer.at(states))
            if (np.abs(changes[-1]) <= self.tolerance / 10 * np.abs(wider.at(states)) + 2 * wider.unsettled).all():
                return layer, 2 * np.abs(changes[-1])
            layer = wider
            if attempt > 1 and layer.mesh.size > 12_000:
                break
        lately = np.array(changes[-3:])
        if (
            (lately[1:] * lately[:-1] > 0.9 * lately[:-1] ** 2).all(0)
            & (np.abs(lately[-1]) > 0.05 * np.abs(layer.at(states)))
        ).any():
            raise infinite(self.hamiltonian, lately[-1].sum() > 0)
        return layer, 3 * np.abs(lately[-2:]).max(0)


def _charts(hamiltonian: Hamiltonian, states: Array) -> list[Chart]:
    """An end repels if drift and noise both vanish in proportion to the distance from it, as those of a price do."""
    model, charts = hamiltonian.model, []
    middle = np.where((model.start > model.lower) & (model.start < model.upper), model.start, np.nan)
    room = np.minimum(model.upper - model.lower, np.abs(model.start) + 1) / 2
    middle = np.where(np.isnan(middle), np.clip(model.start, model.lower + room, model.upper - room), middle)
    for i, ends in enumerate(zip(model.lower, model.upper, strict=True)):
        repels = [False, False]
        for side in np.flatnonzero(np.isfinite(ends)):
            probes = np.tile(middle, (2, 1))
            probes[:, i] = ends[side] + (middle[i] - ends[side]) * np.array([1e-3, 1e-6])
            found, distance = hamiltonian.coefficients(0.0, probes), np.abs(probes[:, i] - ends[side])
            inward, variance = found.drift[:, i] * (1 - 2 * side), found.covariance[:, i, i]
            pace = np.abs(inward) / distance + variance / distance**2
            if 0 < pace[1] < 3 * pace[0]:
                repels[side] = not (states[:, i] == ends[side]).any()
            elif (
                variance[1] < 0.01 * variance[0]
                and 0 < inward[1] < 0.499 * variance[1] / distance[1]
                and inward[1] > 0.1 * inward[0]
                and not model.reflecting[i, side]
            ):
                raise UnsolvableError(
                    f"x[{i}] reaches {ends[side]:g} although its noise vanishes there (Feller's condition fails), "
                    "and no grid resolves such an exit; if it returns, as a variance does, make that end reflecting"
                )
        charts.append(Chart(*ends, (repels[0], repels[1])))
    return charts
