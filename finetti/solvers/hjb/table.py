"""A policy between the nodes."""

from collections.abc import Callable

import numpy as np

from finetti.arrays import Array
from finetti.control import Adaptive, Policy, Range
from finetti.control.policies import Rule
from finetti.model import Model
from finetti.solvers.hjb.refinement import Refined


class Table:
    """One number of an action: linear where it is smooth, and a clean step where it jumps."""

    def __init__(
        self, states: Array, borders: Array, values: Array, part: Range, landmarks: Callable[[Array], list[Array]]
    ) -> None:
        self._states, self._borders, self._values = states, borders, values
        self._part, self._landmarks = part, landmarks
        with np.errstate(all="ignore"):
            chords = np.nan_to_num(np.diff(values) / np.diff(states), nan=0.0, posinf=0.0, neginf=0.0)
        below, above = np.append(0.0, chords), np.append(chords, 0.0)
        # The harmonic mean is the slope of a smooth stretch, and near zero beside a jump.
        agree = np.sign(below) * np.sign(above) > 0
        self._slopes = np.where(agree, 2 / (1 / np.where(agree, below, 1.0) + 1 / np.where(agree, above, 1.0)), 0.0)
        self._sides = [np.sign(values - landmark) for landmark in landmarks(states)]

    def __call__(self, x: Array) -> Array:
        nearest = np.searchsorted(self._borders, x, side="right")
        action = self._values[nearest] + self._slopes[nearest] * (x - self._states[nearest])
        # The outcome jumps at a landmark, so stay on it, or on the same side of it.
        for sides, landmark in zip(self._sides, self._landmarks(x), strict=True):
            side = sides[nearest]
            action = np.where((side == 0) | (side * (action - landmark) < 0), landmark, action)
        return np.clip(action, self._part.lower, self._part.upper)


class TabulatedRule(Rule):
    def __init__(self, model: Model, name: str, states: Array, borders: Array, values: Array) -> None:
        self._model, self._name = model, name
        columns = values.reshape(len(states), -1).T
        self._tables = [
            Table(states, borders, v, part, self._landmarks) for v, part in zip(columns, model.parts(name), strict=True)
        ]

    def _landmarks(self, x: Array) -> list[Array]:
        return self._model.landmarks(self._name, x)

    def __call__(self, t: Array, x: Array) -> Array:
        actions = [table(x - self._model.payoffs.floor_growth * t) for table in self._tables]
        return np.stack(actions, axis=-1) if isinstance(self._model.ranges[self._name], tuple) else actions[0]


def tabulated_policy(model: Model, refined: Refined, states: Array) -> dict[str, Policy]:
    """The finest mesh's actions, as far out as the cut ends leave them alone; beyond that they are held."""
    finest = refined.levels[-1]
    nodes = finest.nodes
    wanted = (nodes >= states.min()) & (nodes <= states.max())
    spoilt = (refined.cut_effect(nodes) > 1e-2 * np.abs(finest.profile.values)) & ~wanted
    first = int(np.max(np.flatnonzero(spoilt & (nodes < states.min())), initial=-1)) + 1
    last = int(np.min(np.flatnonzero(spoilt & (nodes > states.max())), initial=len(nodes)))
    kept = np.arange(max(min(first, last - 3), 0), min(max(last, first + 3), len(nodes)))
    kept = kept[~finest.rows.absorbed[kept]]
    actions = model.named(finest.rows.chosen[:, kept])
    positions = finest.rows.position[kept]
    # Each row governs the stretch around its node, moved along with the row.
    nodes, shifts = nodes[kept], positions - nodes[kept]
    borders = (nodes[1:] + nodes[:-1]) / 2 + np.where(shifts[:-1] > 0, shifts[:-1], np.minimum(shifts[1:], 0))
    return {name: Adaptive(rule=TabulatedRule(model, name, positions, borders, u)) for name, u in actions.items()}
