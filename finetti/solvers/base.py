"""What every solver provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import ClassVar

import numpy as np

from finetti.arrays import Array
from finetti.model import Model
from finetti.results import Curve, Point, Solution, read_curve


class Solver(ABC):
    """Says which models it takes, and solves those."""

    name: ClassVar[str]
    """As `--solver` spells it. Several solvers may share a name."""

    @abstractmethod
    def refusal(self, model: Model) -> str | None:
        """Why this solver does not apply, as a clause such as "it needs an infinite horizon", or None if it does."""

    @abstractmethod
    def solve(self, model: Model, states: Array, tolerance: float | None) -> Solution:
        """The best policy and its value, to a relative `tolerance` (None: the default) at the start and at `states`."""


def formula_curve(solved: Model, formula: Callable[[Array], tuple[Array, Array]]) -> Curve:
    """The curve of a solver whose `formula` gives value and error at any state."""
    return lambda x, tolerance: Point(x, *formula(x), solved.actions(0.0, x))


def solution(
    solved: Model,
    curve: Curve,
    states: Array,
    tolerance: float,
    method: str,
    remarks: tuple[str, ...] = (),
    statistics: Mapping[str, float] | None = None,
) -> Solution:
    """Read `curve` at the start and at `states`. `solved` is the model with every policy complete."""
    found = read_curve(solved, curve, np.append(solved.start, states), tolerance)
    if solved.start < solved.lower and not solved.can_rescue:
        remarks = (*remarks, "The start lies below the floor, so ruin has already happened.")
    return Solution._of(found, solved, curve, tolerance, method, remarks, statistics)
