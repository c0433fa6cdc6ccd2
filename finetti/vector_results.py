"""The solution of a problem with several states."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from finetti.arrays import Array, read_only
from finetti.errors import InputError
from finetti.regions import Regions
from finetti.results import NEGLIGIBLE, Curve, Point, Solution
from finetti.vector_model import VectorModel, checked_vectors

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class VectorSolution(Solution):
    """A solution whose states are vectors, along the last axis of any array."""

    _model: VectorModel = field(repr=False)  # type: ignore[assignment]

    @property
    def regions(self) -> Regions:
        """Empty: with several states they are no intervals. The policy says where a control acts."""
        return {}

    @property
    def label(self) -> str:
        return self._model.label

    @property
    def tolerance_met(self) -> bool:
        answers = [(self.value, self.error), *((point.value, point.error) for point in self.points)]
        largest = max(abs(value) for value, _ in answers)
        return all(error <= self.tolerance * abs(value) + 1e-14 * largest + NEGLIGIBLE for value, error in answers)

    def at(self, state: ArrayLike, tolerance: float | None = None) -> Point:
        """The value and the actions at any state, or array of states. Far from those solved for, it solves again."""
        states = states_inside(self._model, state, "state")
        return _read(self._model, self._curve, states, tolerance or self.tolerance)

    def plot(self, states: ArrayLike | None = None) -> "Figure":
        """Maps of the value and each action over the first two states, with the others at their start.

        `states` gives two opposite corners of the map.
        """
        from finetti.plots.maps import plot_maps

        return plot_maps(self, None if states is None else states_inside(self._model, states, "states"))


def states_inside(model: VectorModel, states: ArrayLike, key: str = "at") -> Array:
    x = checked_vectors(states, model.size, key)
    if (outside := ((x < model.lower) | (x > model.upper)).any(-1)).any():
        raise InputError(f"must lie in the domain, unlike {x[outside][0].tolist()}", key)
    return x


def _read(model: VectorModel, curve: Curve, states: Array, tolerance: float) -> Point:
    found = curve(states.reshape(-1, model.size), tolerance)
    value, error = found.value, found.error
    if model.equivalent:
        value = model.equivalent(found.value)
        ends = model.equivalent(found.value + np.outer([-1, 1], found.error))
        error = np.nan_to_num(np.abs(ends - value).max(0), nan=np.inf, posinf=np.inf)

    def shaped(values: Array) -> Any:
        return read_only(np.reshape(values, states.shape[:-1] + np.shape(values)[1:]))

    actions = {name: shaped(action) for name, action in found.actions.items()}
    return Point(shaped(found.state), shaped(value), shaped(error), actions)


def vector_solution(
    solved: VectorModel,
    curve: Curve,
    states: Array,
    tolerance: float,
    method: str,
    remarks: tuple[str, ...] = (),
    statistics: Mapping[str, float] | None = None,
) -> VectorSolution:
    """Read `curve` at the start and at `states`, one in each row. `solved` has every policy complete.

    The curve gives the expectation, to which `solved.equivalent` is applied here.
    """
    solved = solved.on_vectors()
    found = _read(solved, curve, np.vstack([solved.start, states]), tolerance)
    return VectorSolution._of(found, solved, curve, tolerance, method, remarks, statistics)
