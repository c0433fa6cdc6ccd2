"""The convex programs on one grid of times."""

# mypy: disable-error-code="attr-defined"
# cvxpy exports its atoms in a way that mypy cannot follow.

import math
import warnings
from functools import cached_property
from typing import Any

import numpy as np

from finetti.arrays import Array, floats
from finetti.control import Deterministic
from finetti.errors import UnsolvableError
from finetti.solvers.convex.grid import Grid
from finetti.solvers.convex.limits import user_limits

_AIMS = (1e-11, 1e-9, 1e-8, 1e-7, 1e-6)
"""The solver's tolerances, tried in turn: with cones, rounding may spoil its last steps."""
_NEAR = 1e-8


class Program:
    """The programs on a grid, scaled for plans that bring a standard deviation of about `deviation`.

    Each method returns the actions at the grid's times, or None if there are none that it could be sure of.
    """

    def __init__(self, grid: Grid, deviation: float) -> None:
        import cvxpy as cp

        self.grid, response = grid, grid.response
        wanted = np.divide(deviation, grid.risks, out=response.steps.copy(), where=grid.risks > 0)
        self.units = np.minimum(wanted, response.upper - response.lower)
        self.status = ""
        self.accuracy = _NEAR
        """What the answers so far are good to, beside the size of the program's terms."""
        self._controls: list[tuple[Any, slice, list[Any]]] = []
        self._constraints: list[Any] = []
        first, moves = 0, []
        for name in grid.model.steered_controls:
            columns = slice(first, first := first + len(grid.model.parts(name)))
            moves.append(self._add_control(name, columns))
        self._moves = cp.hstack(moves)
        flat, units = cp.vec(self._moves, order="C"), np.tile(self.units, len(grid.times))
        self.mean_size = float(np.abs(grid.gain).sum(axis=0) @ self.units) or deviation
        self.variance_size = float(np.sum((grid.risks * self.units) ** 2)) or deviation**2
        self._mean = (grid.gain.ravel() * units / self.mean_size) @ flat
        root = (grid.root * (units / math.sqrt(self.variance_size))).tocsr()
        slope = (grid.slope.ravel() * units / self.variance_size) @ flat
        self._variance = slope + cp.sum_squares(root @ flat)

    def _add_control(self, name: str, columns: slice) -> Any:
        import cvxpy as cp

        grid, response, policy = self.grid, self.grid.response, self.grid.model.policy[name]
        units, origin, count = self.units[columns], response.origin[columns], len(grid.times)
        timed = isinstance(policy, Deterministic) and policy.max_change != 0
        variable = cp.Variable((count if timed else 1, len(units)))
        moves = variable if timed else np.ones((count, 1)) @ variable

        def at_most(expression: Any, bound: float) -> None:
            if math.isfinite(bound):
                self._constraints.append(expression / max(bound, 1.0) <= bound / max(bound, 1.0))

        for i, (unit, lower, upper) in enumerate(
            zip(units, response.lower[columns], response.upper[columns], strict=True)
        ):
            if not unit:
                self._constraints.append(variable[:, i] == 0)
                continue
            at_most(variable[:, i], (upper - origin[i]) / unit)
            at_most(-variable[:, i], (origin[i] - lower) / unit)
            if timed and isinstance(policy, Deterministic) and policy.max_change is not None:
                for sign in (1, -1):
                    at_most(sign * cp.diff(variable[:, i]), policy.max_change * grid.times[1] / unit)
        limits = []
        if isinstance(policy, Deterministic):
            action = np.tile(origin, (count, 1)) + moves @ np.diag(units)
            several = isinstance(grid.model.ranges[name], tuple)
            limits = user_limits(name, policy, grid.times, action if several else action[:, 0])
        self._constraints += limits
        self._controls.append((variable, columns, limits))
        return moves

    def _problem(self, cost: Any, *constraints: Any) -> Any:
        import cvxpy as cp

        return cp.Problem(cp.Minimize(cost), [*self._constraints, *constraints])

    def _solve(self, problem: Any) -> Array | None:
        for aim in _AIMS:
            self.status = _status(problem, aim)
            if self.status != "failed":
                self.accuracy = max(self.accuracy, 10 * aim)
                break
        if not self.status.startswith("optimal"):
            return None
        response = self.grid.response
        actions = response.origin + floats(self._moves.value) * self.units
        # An interior-point method never quite reaches a bound.
        for bound in (response.lower, response.upper):
            actions = np.where(np.abs(actions - bound) < _NEAR * self.units, bound, actions)
        return np.clip(actions, response.lower, response.upper)

    def least_variance(self) -> Array | None:
        if (actions := self._solve(self._problem(self._variance))) is None:
            return None
        # The origin is exact, whereas the solver finds a flat minimum only to the root of its accuracy.
        origin = self.grid.response.origin
        least = self.grid.variance(actions - origin) + _NEAR / 100 * self.variance_size
        for variable, columns, limits in self._controls:
            variable.value, resting = np.zeros(variable.shape), actions.copy()
            resting[:, columns] = origin[columns]
            with np.errstate(all="ignore"):
                allowed = all(np.all(limit.violation() <= 1e-14) for limit in limits)
            if allowed and self.grid.variance(resting - origin) <= least:
                actions = resting
        return actions

    def most_mean(self) -> Array | None:
        return self._solve(self._problem(-self._mean))

    @cached_property
    def _targeted(self) -> tuple[Any, Any]:
        import cvxpy as cp

        target = cp.Parameter()
        return self._problem(self._variance, self._mean >= target), target

    def with_mean(self, gain: float) -> Array | None:
        """The least variance with at least this much more mean than at the origin."""
        problem, target = self._targeted
        target.value = gain / self.mean_size
        return self._solve(problem)

    @cached_property
    def _weighed(self) -> tuple[Any, Any]:
        import cvxpy as cp

        appetite = cp.Parameter()
        return self._problem(self._variance - appetite * self._mean), appetite

    def with_appetite(self, appetite: float) -> Array | None:
        """The least variance less `appetite` times the mean, each measured in the program's own size of it."""
        problem, parameter = self._weighed
        parameter.value = appetite
        return self._solve(problem)

    def with_aversion(self, risk_aversion: float) -> Array | None:
        price = risk_aversion / 2 * self.variance_size / self.mean_size
        return self._solve(self._problem((price * self._variance - self._mean) / max(price, 1.0)))


def _status(problem: Any, aim: float) -> str:
    """Solve, and say how it went."""
    import cvxpy as cp

    aims = {f"tol_{key}": aim for key in ("gap_abs", "gap_rel", "feas")}
    enough = {f"reduced_{key}": max(aim, _NEAR / 10) for key in aims}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # "Inaccurate" here still means within `enough`.
        try:
            problem.solve(solver=cp.CLARABEL, warm_start=False, **aims, **enough)
        except cp.SolverError:
            return "failed"
        except ValueError as failure:
            raise UnsolvableError(f"cvxpy cannot take this problem; check any limits. It says: {failure}") from None
    return problem.status if problem.status.startswith(("optimal", "infeasible", "unbounded")) else "failed"
