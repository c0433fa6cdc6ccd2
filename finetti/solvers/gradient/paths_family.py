"""The open policies of a problem with several states, as one flat array of numbers."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from finetti.arrays import Array, floats
from finetti.control import Constant, Deterministic, Parametric, Policy
from finetti.model import interior
from finetti.solvers.gradient.minimise import Box
from finetti.vector_lowering import FunctionChecker
from finetti.vector_model import Traced, VectorModel

_KNOTS = 33


@dataclass(frozen=True, eq=False)
class _Line:
    """A schedule that is straight between its knots."""

    times: Array
    actions: Any

    def __call__(self, t: Any) -> Any:
        import jax.numpy as jnp

        return jnp.interp(t, self.times, self.actions)


class Family:
    def __init__(self, model: VectorModel) -> None:
        self._model, self._slices = model, dict[str, slice]()
        columns = np.zeros((5, 0))
        for name in model.open_controls:
            if isinstance(policy := model.policy[name], Parametric):
                more = floats([policy.flat, *policy.flat_bounds, policy.flat_scale, 0 * policy.flat])
                _check_rule(model, name, policy)
            else:
                part = model.ranges[name]
                width = part.upper - part.lower
                column = [interior(part), part.lower, part.upper, min(width, part.scale) or 1.0, math.isinf(width)]
                more = np.tile(floats(column)[:, None], 1 if isinstance(policy, Constant) else _KNOTS)
            self._slices[name] = slice(columns.shape[1], columns.shape[1] + more.shape[1])
            columns = np.hstack([columns, more])
        self.guess, self.box, self._is_blind = columns[0], Box(*columns[1:4]), columns[4] > 0

    def starts(self) -> Array:
        """The guess and some points around it. An unbounded action that has no guess may be of any size."""
        guess, scale = self.guess, self.box.scale
        points = [guess, guess / 4, 2 * guess, guess - scale, guess + scale]
        points += [np.where(self._is_blind, sign * 10.0**k, guess) for sign in (1, -1) for k in range(-3, 8)]
        points = list(self.box.clip(floats(points)))
        return floats(points)[np.sort(np.unique(points, axis=0, return_index=True)[1])]

    def basis(self, stage: int) -> tuple[Array, Array]:
        """The numbers that a stage tunes, and the matrix that gives all from those. Schedules gain knots by stages."""
        from scipy.linalg import block_diag

        blocks = []
        for name, span in self._slices.items():
            knots = np.arange(span.stop - span.start)
            tuned = knots[:: max(8 >> stage, 1)] if isinstance(self._model.policy[name], Deterministic) else knots
            blocks.append(floats([np.interp(knots, tuned, row) for row in np.eye(len(tuned))]).T)
        matrix = floats(block_diag(*blocks))
        return matrix.argmax(0), matrix

    def rules(self, point: Any) -> dict[str, Traced]:
        """Every control's rule(t, x). Traceable."""
        return {
            name: self._rule(self._model.policy[name], point[self._slices[name]])
            if name in self._slices
            else self._model.rule(name)
            for name in self._model.policy
        }

    def _rule(self, policy: Policy, numbers: Any) -> Traced:
        if isinstance(policy, Parametric):
            return lambda t, x: policy.rule(t, x, policy.shaped(numbers))
        return (lambda t, x: numbers[0]) if isinstance(policy, Constant) else (lambda t, x: self._line(numbers)(t))

    def _line(self, actions: Any) -> _Line:
        return _Line(np.linspace(0, self._model.horizon, _KNOTS), actions)

    def completed(self, point: Array) -> VectorModel:
        def member(policy: Policy, numbers: Array) -> Policy:
            if isinstance(policy, Parametric):
                return policy.with_flat(numbers)
            if isinstance(policy, Constant):
                return Constant(value=numbers[0])
            return Deterministic(rule=self._line(numbers))

        model = self._model
        return model.with_policy({name: member(model.policy[name], point[at]) for name, at in self._slices.items()})


def _check_rule(model: VectorModel, name: str, policy: Parametric) -> None:
    """With the parameters traced too, since a Python `if` or NumPy may work on them only while they are given."""
    FunctionChecker(model.start, {})(
        f"policy.{name}", lambda t, x: policy.rule(t, x, policy.shaped(policy.flat + 0 * t)), "tx"
    )
