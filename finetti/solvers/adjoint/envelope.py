"""The optimal value of a nearby problem, with no new search: to first order the best policy stays best.

The mesh is kept too, so that its error cancels from a difference. Nodes on a floor, a barrier or the start move with
it, and so do actions on a bound.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from finetti.arrays import Array, floats
from finetti.model import Model
from finetti.solvers.adjoint.passes import Stepper
from finetti.solvers.hjb.curve import MeshCurve
from finetti.solvers.hjb.frontier import Frame, frame_of
from finetti.solvers.hjb.horizon import History
from finetti.solvers.hjb.iteration import Discrete, Goal, Steady, iterate
from finetti.solvers.hjb.linear import System
from finetti.solvers.hjb.mesh import first_mesh
from finetti.solvers.hjb.moves import Mover, polish
from finetti.solvers.hjb.profile import Profile
from finetti.solvers.hjb.scheme import Scheme, carried, landmarks
from finetti.solvers.hjb.table import own_frame


class NotNearbyError(Exception):
    """The changed problem has another shape, so the same mesh and policy do not serve it."""


@dataclass(frozen=True)
class Expectation:
    """A problem as the HJB solver sees it."""

    model: Model
    value: Callable[[float], float]
    """From the expected payoff to the problem's value."""
    frame: Frame

    @classmethod
    def plain(cls, model: Model) -> "Expectation":
        return cls(
            replace(model, lower=-math.inf) if model.can_rescue else model, float, own_frame(model) or frame_of(model)
        )

    @property
    def state(self) -> float:
        """Where the value is read. A long-run average is the same from everywhere."""
        model = self.model
        return model.floor if model.payoffs.average and model.lower < model.floor else model.start

    def anchors(self) -> Array:
        """The states that nodes must follow. Of two that coincide, the first counts."""
        model, state = self.model, floats([self.state])
        return np.concatenate([[model.lower, model.upper, self.frame.top], first_mesh(model, state).breaks, state])


class Envelope:
    """The solutions on the finest meshes, from which those of nearby problems follow."""

    def __init__(self, base: Expectation, curve: MeshCurve, tolerance: float) -> None:
        self.tolerance = tolerance
        self._base, self._anchors, state = base, base.anchors(), floats([base.state])
        self._goal = Goal(state, 1e-8, not base.model.payoffs.is_exit_probability, base.model.scale)
        self._solved, self._settled = curve.refined.levels, dict[int, tuple[Discrete | History, float]]()
        self._mesh, self.levels = curve.refined.mesh, range(len(self._solved))[-4:]
        self.can_refine = isinstance(last := self._solved[-1], Discrete) and Steady(base.model, self._goal).can_refine(
            last
        )
        """Whether one more level may be asked for."""
        self.cut_effect = float(curve.refined.cut_effect(state)[0] / self._goal.sizes(self._solved[-1].profile)[0])
        """The relative change of the value that the cut ends of the mesh may cause."""

    def here(self, level: int) -> float:
        """The value on one mesh. An error of the policy counts in it by its square, but in a derivative in full."""
        if level not in self._settled:
            model, solved = self._base.model, self._solved[min(level, self.levels[-1])]
            if isinstance(solved, Discrete) and (model.open_ranges or level not in self.levels):
                solved = iterate(model, self._mesh.nodes(level), self._goal, solved, level)
            self._settled[level] = solved, self._value(self._base, level, solved, solved.nodes)
        return self._settled[level][1]

    def rises(self, near: Expectation) -> Callable[[int], float]:
        """From the level of a mesh to how much more the nearby problem is worth on it."""
        old, new = self._anchors, near.anchors()
        fixed_costs = [[bool(each.fixed_cost) for each in e.model.interventions.values()] for e in (self._base, near)]
        if not np.array_equal(np.isfinite(old), np.isfinite(new)) or fixed_costs[0] != fixed_costs[1]:
            raise NotNearbyError
        places, first = np.unique(old[np.isfinite(old)], return_index=True)
        moved = new[np.isfinite(old)][first]
        if np.any(np.diff(moved) <= 0):
            raise NotNearbyError

        def rise(level: int) -> float:
            here, (solved, _) = self.here(level), self._settled[level]
            nodes = solved.nodes + np.interp(solved.nodes, places, moved - places)
            for before, after in zip(places, moved, strict=True):
                nodes[solved.nodes == before] = after
            return self._value(near, level, solved, nodes) - here

        return rise

    def _value(self, near: Expectation, level: int, solved: Discrete | History, nodes: Array) -> float:
        model = near.model
        if isinstance(solved, Discrete):
            scheme, mover = Scheme(model, Profile(nodes, solved.relative.values), level), Mover(model, nodes)
            chosen = _followed(self._base.model, model, solved.chosen, solved.nodes, nodes)
            equations = scheme.equations(scheme.rows(np.arange(len(nodes)), chosen))
            costs = System(mover.imposed(equations, solved.moves)).solve().answer
            costs = costs + polish(mover, equations, solved.moves, costs).gain
        else:
            costs = self._replayed(near, level, solved, nodes)
        cost = float(Profile(nodes, costs)(floats(near.state)))
        return near.value(-cost if model.payoffs.maximize else cost)

    def _replayed(self, near: Expectation, level: int, solved: History, nodes: Array) -> Array:
        base, horizon = self._base, solved.remaining[-1]

        def choose(k: int, scheme: Scheme) -> Array:
            rows, old = solved.rows[k - 1], base.frame.placed(horizon - solved.remaining[k], solved.nodes)
            chosen = carried(base.model, rows.chosen, rows.position, old)
            return _followed(base.model, near.model, chosen, old, scheme.nodes)

        remaining = solved.remaining * (near.model.payoffs.horizon / horizon)
        stepper = Stepper(near.model, self._goal, near.frame)
        return stepper.backward(Profile(nodes, solved.values[-1]), level, remaining, choose)[-1].values


def _followed(before: Model, after: Model, chosen: Array, old: Array, new: Array) -> Array:
    """The same actions, except that one on a bound or a landmark moves with it."""
    result = chosen.copy()
    marks = zip(landmarks(before, old), landmarks(after, new), strict=True)
    for k, (was, now, (olds, news)) in enumerate(zip(before.open_ranges, after.open_ranges, marks, strict=True)):
        places: list[tuple[Array | float, Array | float]] = [(was.lower, now.lower), (was.upper, now.upper)]
        for here, there in (*zip(olds, news, strict=True), *places):
            result[k] = np.where(chosen[k] == here, there, result[k])
        result[k] = np.clip(result[k], now.lower, now.upper)
    return result
