"""Second-order differences on a mesh, and the generator that they make."""

from functools import reduce
from itertools import combinations
from typing import Any

import numpy as np
from scipy import sparse

from finetti.arrays import Array
from finetti.solvers.hjb.grid.mesh import Mesh


class Stencils:
    """Beyond a cut, the value's slope goes on as a power of the cells' width, which is exact for a power of the state.

    `growth` holds that power for each state and end; −inf stands for a cut that reflects.
    """

    def __init__(self, mesh: Mesh, growth: Array) -> None:
        self.mesh, self.growth = mesh, growth
        lines = [_differences(x, a.cut, g) for x, a, g in zip(mesh.lines, mesh.axes, growth, strict=True)]

        def along(kinds: dict[int, str]) -> Any:
            parts = [lines[i][kinds[i]] if i in kinds else sparse.identity(n) for i, n in enumerate(mesh.shape)]
            return reduce(lambda a, b: sparse.kron(a, b, "csr"), parts)

        states = range(len(lines))
        self._slopes = [[along({i: kind}) for kind in ("central", "ahead", "behind")] for i in states]
        self._curvatures = [along({i: "second"}) for i in states]
        # Kushner's seven points: the diagonal along which the noise moves, for either sign of the correlation.
        self._crosses = {
            (i, j): [
                (along({i: "up", j: a}) + along({i: "down", j: b})) / 2 for a, b in (("up", "down"), ("down", "up"))
            ]
            for i, j in combinations(states, 2)
        }
        self._widths = [_spans(x)[index] for x, index in zip(mesh.lines, mesh.indices, strict=True)]
        self._walls = [
            np.any([mesh.face(i, end) & ~(axis.cut[end] & np.isfinite(growth[i, end])) for end in (0, 1)], 0)
            for i, axis in enumerate(mesh.axes)
        ]

    def _shares(self, state: int, drift: Array, covariance: Array) -> tuple[Array, Array, Array]:
        """Central differences where noise rules a cell, and a third upwind where drift does, blended smoothly.

        That third damps ripples, and cancels the leading error of the central part.
        """
        flow, noise = drift[:, state] * self._widths[state], covariance[:, state, state]
        upwind = (flow / np.maximum(np.hypot(flow, noise), 1e-300)) ** 2 / 3
        upwind[self._walls[state]] = 0.0
        return 1 - upwind, upwind * (flow > 0), upwind * (flow < 0)

    def generator(self, drift: Array, covariance: Array) -> Any:
        terms = []
        for i, slopes in enumerate(self._slopes):
            shares = self._shares(i, drift, covariance)
            terms += [(share * drift[:, i], slope) for share, slope in zip(shares, slopes, strict=True)]
            terms.append((covariance[:, i, i] / 2, self._curvatures[i]))
        for (i, j), (rising, falling) in self._crosses.items():
            terms += [(np.maximum(covariance[:, i, j], 0), rising), (np.minimum(covariance[:, i, j], 0), falling)]
        nothing = sparse.csr_array((self.mesh.size,) * 2)
        return sum((rows_scaled(matrix, weight) for weight, matrix in terms if weight.any()), nothing)

    def derivatives(self, values: Array, drift: Array, covariance: Array) -> tuple[Array, Array]:
        """The gradient and the Hessian, as the generator with these coefficients sees them."""
        gradient, hessian = np.zeros_like(drift), np.zeros_like(covariance)
        for i, slopes in enumerate(self._slopes):
            shares = self._shares(i, drift, covariance)
            gradient[:, i] = sum(share * (slope @ values) for share, slope in zip(shares, slopes, strict=True))
            curvature = self._curvatures[i] @ values
            rounding = 1e-13 * np.abs(values) / self._widths[i] ** 2
            hessian[:, i, i] = np.where(np.abs(curvature) > rounding, curvature, 0.0)
        for (i, j), (rising, falling) in self._crosses.items():
            hessian[:, i, j] = hessian[:, j, i] = (rising @ values + falling @ values) / 2
        return gradient, hessian


def rows_scaled(matrix: Any, weights: Array) -> Any:
    data = matrix.data * np.repeat(weights, np.diff(matrix.indptr))
    return sparse.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)


def _spans(x: Array) -> Array:
    """The mean width of the cells on either side of each node, with the grading carried on beyond the ends."""
    h = np.diff(x)
    return (np.r_[h[0] ** 2 / h[1], h] + np.r_[h, h[-1] ** 2 / h[-2]]) / 2


def _differences(x: Array, cut: tuple[bool, bool], growth: Array) -> dict[str, Any]:
    """Along one axis. At an end of the domain these mirror the value, unless its growth is NaN: a natural end."""
    count, h = len(x), np.diff(x)
    inner = (np.eye(count, k=1) - np.eye(count))[:-1] / h[:, None]
    beyond, widths, bends = [], [], []
    for end, (near, far) in enumerate(((0, 1), (-1, -2))):
        ratio = h[near] / h[far]
        widths.append(h[near] * ratio if cut[end] else h[near])
        bends.append(ratio ** (growth[end] - 1) if cut[end] and np.isfinite(growth[end]) else 1.0)
        if np.isnan(growth[end]):
            beyond.append(inner[near] + (inner[near] - inner[far]) * 2 * h[near] / (h[near] + h[far]))
        else:
            beyond.append(inner[near] * (ratio ** growth[end] if cut[end] and np.isfinite(growth[end]) else -1.0))
    slopes, h = np.vstack([beyond[0], inner, beyond[1]]), np.r_[widths[0], h, widths[1]][:, None]
    up, down = slopes[1:], slopes[:-1]
    second = 2 * (up - down) / (h[1:] + h[:-1])
    matrices = {
        "up": up,
        "down": down,
        "second": second,
        "central": up - h[1:] / 2 * second,
        "ahead": up - h[1:] / 2 * np.vstack([second[1:], bends[1] * second[-1:]]),
        "behind": down + h[:-1] / 2 * np.vstack([bends[0] * second[:1], second[:-1]]),
    }
    return {kind: sparse.csr_array(matrix) for kind, matrix in matrices.items()}


def measured_growth(mesh: Mesh, values: Array, known: Array) -> Array:
    """The power at each cut, read well inside it, where the cut itself has little say."""
    growth, table = known.copy(), values.reshape(mesh.shape)
    for i, (axis, x) in enumerate(zip(mesh.axes, mesh.lines, strict=True)):
        h, middle = np.diff(x), np.argmin(np.abs(axis.chart.measure(x) - axis.centre))
        rises = np.diff(np.moveaxis(table, i, 0), axis=0)
        for end in np.flatnonzero(axis.cut):
            near, far = (round(middle + part * (end * (len(h) - 1) - middle)) for part in (0.55, 0.8))
            near, far = min(near, len(h) - 1), min(far, len(h) - 1)
            telling = (np.sign(rises[near]) == np.sign(rises[far])) & (
                np.abs(rises[near]) > 1e-6 * np.abs(np.take(table, near, i))
            )
            if telling.any() and abs(stretch := np.log(h[far] / h[near])) > 0.02:
                power = np.median(np.log(rises[far][telling] / rises[near][telling])) / stretch - 1
                growth[i, end] = np.clip(power, *((-30, 30) if any(axis.chart.repels) or axis.bend < 1 else (-6, 8)))
    return growth
