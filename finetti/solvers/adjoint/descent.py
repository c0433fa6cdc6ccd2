"""The best numbers on one mesh, within their bounds, their limits of change and any target."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from finetti.arrays import Array, floats
from finetti.errors import FinettiError
from finetti.solvers.adjoint.criterion import Criterion

_MOST_WORK = 6000
"""A bound on the effort of one descent. A missed tolerance shows in the gain."""
_PROBE = 0.02


@dataclass(frozen=True)
class Descent:
    point: Array
    cost: float
    gain: float
    """Since the start, with any change of the slack counted at its price."""
    price: float
    """What the cost would fall by for a unit less of the target; zero if that does not bind."""
    shortfall: float
    """By how much the target is missed, as a relative change of the actions."""


def descend(criterion: Criterion, tolerance: float) -> Descent:
    """Sequential quadratic programming, in coordinates in which a unit is a typical change of the actions."""
    from scipy import optimize

    family = criterion.family
    start, box = family.point, family.box
    axes = _axes(criterion.metric, box.sizes(start))
    first, slopes = criterion.values(start), criterion.gradients(start) @ axes
    has_target, norms = len(first) > 1, np.linalg.norm(slopes, axis=1)
    if not norms.any():
        return Descent(start, first[0], 0.0, 0.0, math.inf if has_target and first[1] < 0 else 0.0)
    norms = np.where(norms > 0, norms, 1e-3 * np.abs(first) + 1e-300)

    lowest: list[Any] = [first[0], np.zeros_like(start)]

    def point(z: Array) -> Array:
        return box.clip(start + axes @ z)

    def values(z: Array) -> Array:
        try:
            found = criterion.values(point(z))
        except FinettiError:  # A policy without a value simply loses.
            found = first + math.nan
        if found[0] < lowest[0]:
            lowest[:] = found[0], z.copy()
        return np.where(np.isfinite(found), found, first + 1e6 * norms * [1, -1][: len(first)])

    def gradients(z: Array) -> Array:
        try:
            return np.nan_to_num(criterion.gradients(point(z)) @ axes)
        except FinettiError:
            return slopes

    # The method's first step and its thresholds suit a cost whose curvature is one.
    downhill = -slopes[0] / norms[0]
    curvature = float((gradients(_PROBE * downhill)[0] - slopes[0]) @ downhill) / _PROBE
    unit = max(curvature, 3 * norms[0])
    matrix, room = _inequalities(criterion, axes)
    constraints = [{"type": "ineq", "fun": lambda z: room - matrix @ z, "jac": lambda z: -matrix}] * bool(len(room))
    if has_target:
        slack = {"fun": lambda z: values(z)[1:] / norms[1], "jac": lambda z: gradients(z)[1:] / norms[1]}
        constraints.insert(0, {"type": "ineq", **slack})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        found = optimize.minimize(
            lambda z: (values(z)[0] - first[0]) / unit,
            np.zeros_like(start),
            jac=lambda z: gradients(z)[0] / unit,
            method="SLSQP",
            constraints=constraints,
            options={
                "ftol": float(np.clip(2e-3 * tolerance * abs(first[0]) / unit, 1e-14, 1e-5)),
                "maxiter": int(np.clip(_MOST_WORK / criterion.work, 8, 100)),
            },
        )
    if not has_target and np.all(matrix @ lowest[1] <= room + 1e-9):
        found.x = lowest[1]  # A search that fails may end above a point that it has seen.
    last, end = values(found.x), point(found.x)
    near = 1e-9 * box.sizes(end)
    end = np.where(end <= box.lower + near, box.lower, np.where(end >= box.upper - near, box.upper, end))
    if not has_target:
        return (
            Descent(end, last[0], first[0] - last[0], 0.0, 0.0)
            if last[0] <= first[0]
            else Descent(start, first[0], 0.0, 0.0, 0.0)
        )
    # At the optimum the cost's gradient is a positive blend of those of the constraints that bind.
    (of_cost, of_slack), binds = gradients(found.x), room - matrix @ found.x < 1e-7
    price = 0.0
    if last[1] < 1e-4 * norms[1]:
        blend = optimize.nnls(np.vstack([of_slack / norms[1], -matrix[binds]]).T, of_cost / norms[0])[0]
        price = blend[0] * norms[0] / norms[1]
    return Descent(end, last[0], abs(floats([1, -price]) @ (first - last)), price, max(-last[1] / norms[1], 0.0))


def _axes(metric: Array, sizes: Array) -> Array:
    """Columns that are orthonormal in the metric, as far as it tells them apart."""
    lengths = np.where(np.diag(metric) > 0, np.sqrt(np.diag(metric)), 1 / sizes)
    correlation = metric / np.outer(lengths, lengths)
    np.fill_diagonal(correlation, 1 + 1e-6)
    return np.linalg.inv(np.linalg.cholesky(correlation)).T / lengths[:, None]


def _inequalities(criterion: Criterion, axes: Array) -> tuple[Array, Array]:
    """Bounds and limits of change, as matrix · z ≤ room, with rows of unit length."""
    family = criterion.family
    (changes, limits), box, each = family.changes(), family.box, np.eye(len(axes))
    matrix = np.vstack([each, -each, changes, -changes])
    room = np.concatenate([box.upper, -box.lower, limits, limits]) - matrix @ family.point
    matrix, room = matrix[np.isfinite(room)] @ axes, room[np.isfinite(room)]
    lengths = np.linalg.norm(matrix, axis=1)
    return matrix / lengths[:, None], np.maximum(room / lengths, 0.0) + 1e-13
