"""The convex program over schedules that are linear between evenly spaced times."""

import math
import warnings
from functools import cached_property
from typing import Any

import numpy as np

from finetti.arrays import Array, floats
from finetti.control import Constant, Deterministic, Policy
from finetti.errors import UnsolvableError
from finetti.model import Model
from finetti.solvers.convex.limits import user_limits
from finetti.solvers.convex.response import Response
from finetti.solvers.final.quadrature import Panels
from finetti.solvers.final.schedule import ScheduleRule

ACCURACY = 1e-8
"""What a solved program is good to, beside the size of its terms."""


class Grid:
    """The final moments of a plan: the moves of the open actions (last axis) from the origin, at each of `times`.

    A plan adds gain·plan to the final mean, and slope·plan + |root plan|² to the final variance.
    """

    def __init__(self, response: Response, intervals: int) -> None:
        from scipy import sparse

        self.response, self.model = response, response.model
        self.times = np.linspace(0.0, self.model.payoffs.horizon, intervals + 1)
        panels, count = Panels(self.times), len(response.origin)
        terms, growth = response.terms(panels.times.ravel()), response.growth(panels.times)
        worth = np.exp(panels.remaining(growth))
        self.growth = math.exp(panels.total(growth))
        """What a unit at the start adds to the final mean."""
        later = (panels.times - self.times[:-1, None]) / panels.widths[:, None]
        ends, shape = np.stack([1 - later, later]), (*later.shape, count)

        def at_times(rate: Array, weight: Array) -> Array:
            before, after = panels.each(np.einsum("apn,pni->aipn", ends * weight, rate.reshape(shape)))
            return (np.pad(before, ((0, 0), (0, 1))) + np.pad(after, ((0, 0), (1, 0)))).T

        self.gain, self.slope = at_times(terms.gain, worth), at_times(terms.slope, worth**2)
        products = np.einsum("apn,bpn,pnij->aibjpn", ends * worth, ends * worth, terms.bend.reshape(*shape, count))
        blocks = panels.each(products).reshape(2 * count, 2 * count, intervals).transpose(2, 0, 1)
        own = np.sqrt(np.maximum(np.einsum("pii->pi", blocks), 0.0))
        units = np.where(own > 0, own, 1.0)
        sizes, axes = np.linalg.eigh(blocks / units[:, :, None] / units[:, None, :])
        roots = np.sqrt(np.maximum(sizes, 0.0))[:, :, None] * axes.transpose(0, 2, 1) * own[:, None, :]
        interval, row, column = np.indices(roots.shape).reshape(3, -1)
        self.root = sparse.csr_array((roots.ravel(), (2 * count * interval + row, count * interval + column)))
        self.is_definite = bool(sizes.min() > 1e-10)
        self.risks = np.sqrt(np.einsum("paibi->i", blocks.reshape(-1, 2, count, 2, count)).clip(0))
        """The standard deviation that a steady unit of each action brings."""

    def variance(self, plan: Array) -> float:
        return float(np.vdot(self.slope, plan) + np.sum((self.root @ plan.ravel()) ** 2))

    def variance_gradient(self, plan: Array) -> Array:
        return self.slope + 2 * (self.root.T @ (self.root @ plan.ravel())).reshape(plan.shape)

    @cached_property
    def sharpe_ratio(self) -> float:
        """Roughly, the final mean that a unit of standard deviation buys."""
        risky = self.risks > 0
        return float(np.linalg.norm(np.abs(self.gain).sum(axis=0)[risky] / self.risks[risky])) or 1.0

    def completed(self, actions: Array) -> Model:
        """The model that follows these actions at `times`."""
        policy: dict[str, Policy] = {}
        for name, values in self.model.named(actions.T).items():
            if isinstance(family := self.model.policy[name], Constant):
                policy[name] = family.replace(value=tuple(values[0].tolist()) if values.ndim > 1 else float(values[0]))
            else:
                policy[name] = family.replace(rule=ScheduleRule(self.times, values))
        return self.model.with_policy(policy)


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
        self._variables: list[Any] = []
        self._constraints: list[Any] = []
        self._limits: list[Any] = []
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
        self._variables.append(variable)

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
        if isinstance(policy, Deterministic):
            action = np.tile(origin, (count, 1)) + moves @ np.diag(units)
            several = isinstance(grid.model.ranges[name], tuple)
            self._limits += user_limits(name, policy, grid.times, action if several else action[:, 0])
        return moves

    def _problem(self, cost: Any, *constraints: Any) -> Any:
        import cvxpy as cp

        return cp.Problem(cp.Minimize(cost), [*self._constraints, *self._limits, *constraints])

    def _solve(self, problem: Any) -> Array | None:
        import cvxpy as cp

        aims = {f"tol_{key}": ACCURACY / 1e3 for key in ("gap_abs", "gap_rel", "feas")}
        enough = {f"reduced_{key}": ACCURACY for key in aims}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # "Inaccurate" here still means within ACCURACY.
            try:
                problem.solve(solver=cp.CLARABEL, warm_start=False, **aims, **enough)
                self.status = problem.status
            except cp.SolverError:
                self.status = "failed"
            except ValueError as failure:
                raise UnsolvableError(f"cvxpy cannot take this problem; check any limits. It says: {failure}") from None
        if not self.status.startswith("optimal"):
            return None
        response = self.grid.response
        actions = response.origin + floats(self._moves.value) * self.units
        # An interior-point method never quite reaches a bound.
        for bound in (response.lower, response.upper):
            actions = np.where(np.abs(actions - bound) < ACCURACY * self.units, bound, actions)
        return np.clip(actions, response.lower, response.upper)

    def least_variance(self) -> Array | None:
        if (actions := self._solve(self._problem(self._variance))) is None:
            return None
        for variable in self._variables:
            variable.value = np.zeros(variable.shape)
        with np.errstate(all="ignore"):
            allowed = all(np.all(limit.violation() <= 1e-14) for limit in self._limits)
        origin = self.grid.response.origin
        # The origin is exact, whereas the solver finds a flat minimum only to the root of its accuracy.
        if allowed and self.grid.variance(actions - origin) > -ACCURACY / 100 * self.variance_size:
            return np.tile(origin, (len(actions), 1))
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

    def with_variance(self, room: float) -> Array | None:
        """The most mean with at most this much more variance than at the origin."""
        if room > 2 * self.variance_size:
            return self._solve(self._problem(-self._mean, self._variance * (self.variance_size / room) <= 1))
        return self._solve(self._problem(-self._mean, self._variance <= room / self.variance_size))

    def with_aversion(self, risk_aversion: float) -> Array | None:
        price = risk_aversion / 2 * self.variance_size / self.mean_size
        return self._solve(self._problem((price * self._variance - self._mean) / max(price, 1.0)))
