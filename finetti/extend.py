"""What it takes to write a new process, control, objective or solver: subclass one of these bases."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from finetti.arrays import Array, floats
from finetti.control import Control, Range
from finetti.control.policies import as_policy
from finetti.errors import InputError
from finetti.model import Model
from finetti.objectives import Objective, Payoffs
from finetti.processes import Motion, Process
from finetti.results import Solution
from finetti.solvers.base import Solver, formula_curve, solution

__all__ = ["Control", "Model", "Motion", "Objective", "Payoffs", "Process", "Range", "Solver", "answer"]


def answer(
    model: Model,
    states: Array,
    tolerance: float | None,
    *,
    policy: Mapping[str, Any],
    value: Callable[[Array], tuple[ArrayLike, ArrayLike]],
    method: str,
) -> Solution:
    """What `Solver.solve` returns, given its own three arguments.

    `policy` holds a number, a function of (t, x) or a policy for each open control. `value` maps an array of states to
    their values at time zero and the absolute errors of those.
    """
    solved = model.with_policy({name: as_policy(each) for name, each in policy.items()})
    if solved.open_controls or solved.policy.keys() != model.controls.keys():
        raise InputError(f"must give the action or rule of the open controls {list(model.open_controls)}", "policy")

    def formula(x: Array) -> tuple[Array, Array]:
        values, errors = (np.broadcast_to(floats(each), x.shape) for each in value(x))
        return values, errors

    return solution(solved, formula_curve(solved, formula), states, tolerance or 1e-5, method)
