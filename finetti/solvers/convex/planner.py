"""The best schedule on one grid of times, valued exactly."""

import math
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from finetti.arrays import Array
from finetti.errors import InfiniteValueError, UnsolvableError
from finetti.model import Model
from finetti.objectives import MeanVariance
from finetti.solvers.convex.grid import Grid
from finetti.solvers.convex.program import Program
from finetti.solvers.final.moments import final_moments, judged


class NoScheduleError(UnsolvableError):
    """No schedule on this grid will do, though one on a finer grid might."""


@dataclass(frozen=True)
class Plan:
    actions: Array
    """At the grid's times."""
    model: Model
    mean: float
    variance: float
    value: float
    error: float
    """Against the best schedule on the same grid."""
    remarks: tuple[str, ...] = ()


class Planner:
    def __init__(self, grid: Grid, goal: MeanVariance) -> None:
        self.grid, self._goal, self._origin = grid, goal, grid.response.origin
        self._programs: dict[int, Program] = {}
        self._base = self._valued(np.tile(self._origin, (len(grid.times), 1)), 0.0)

    def best(self, start: float) -> Plan:
        if (target := self._goal.target_mean) is not None:
            return self._with_mean(target, start)
        # The start only shifts the mean, so that one schedule serves all.
        return self._valued(self._common[0], start, *self._common[1:])

    def _valued(self, actions: Array, start: float, doubt: float = 0.0, remarks: tuple[str, ...] = ()) -> Plan:
        model = self.grid.completed(actions)
        moments = final_moments(model, start)
        value, error = map(float, judged(self._goal, *moments))
        return Plan(actions, model, float(moments[0]), float(moments[1]), value, error + doubt, remarks)

    def _program(self, deviation: float) -> Program:
        """One for each size of plan, so that neighbouring targets share a compiled program."""
        size = round(math.log(deviation, 4))
        if size not in self._programs:
            self._programs[size] = Program(self.grid, 4.0**size)
        return self._programs[size]

    def _found(self, program: Program, actions: Array | None) -> Array:
        if actions is not None:
            return actions
        if program.status.startswith("unbounded"):
            raise InfiniteValueError("an action gains without risk and without end; bound it", favourable=True)
        if program.status.startswith("infeasible"):
            raise NoScheduleError("no schedule keeps to the limits, max_change and bounds together; loosen one of them")
        raise NoScheduleError("the convex program could not be solved accurately; ease the target or any limits")

    @cached_property
    def _safest(self) -> Plan:
        """The plan of least variance, from a start of zero."""
        program = self._program(float(np.linalg.norm(self.grid.risks * self.grid.response.steps)) or 1.0)
        actions = self._found(program, program.least_variance())
        if (actions == self._origin).all():
            return self._base
        program = self._program(self._deviation(actions) or math.sqrt(program.variance_size))
        actions = self._found(program, program.least_variance())
        return self._valued(
            actions, 0.0, (self._goal.target_mean is not None) * program.accuracy * program.variance_size
        )

    def _deviation(self, actions: Array) -> float:
        return float(np.linalg.norm(self.grid.root @ (actions - self._origin).ravel()))

    def _with_mean(self, target: float, start: float) -> Plan:
        grid, safest, grown = self.grid, self._safest, self.grid.growth * start
        rounding = 1e-13 * (abs(target) + abs(grown))
        if (gap := target - grown - safest.mean) <= rounding:
            remark = f"The policy of least variance already has a mean of {safest.mean + grown:.6g}, above the target."
            return self._valued(safest.actions, start, safest.error, (remark,) if gap < -rounding else ())
        program = self._program(gap / grid.sharpe_ratio + self._deviation(safest.actions))
        gain = target - grown - self._base.mean
        if (actions := program.with_mean(gain)) is None:
            actions = self._at_the_edge(program, target, start)
        elif (deviation := self._deviation(actions)) ** 2 > 100 * program.variance_size:
            program = self._program(deviation)
            actions = self._found(program, program.with_mean(gain))
        plan = self._valued(actions, start)
        if abs(miss := target - plan.mean) > 100 * program.accuracy * program.mean_size and (
            grid.is_definite or miss > 0
        ):
            # A coefficient that jumps between the grid's times has spoilt the program's integrals.
            plan = self._valued(self._found(program, program.with_mean(gain + miss)), start)
        actions = self._nudged(plan.actions, grid.gain, target - plan.mean)
        doubt = program.accuracy * max(program.variance_size, abs(grid.variance(actions - self._origin)))
        return self._valued(actions, start, doubt + 2 * (plan.variance - safest.variance) * rounding / gap)

    def _at_the_edge(self, program: Program, target: float, start: float) -> Array:
        """For a target that the program could not meet: the boldest plan if that just meets it, and else a refusal."""
        status = program.status
        program = self._program(float(np.linalg.norm(self.grid.risks * self.grid.response.steps)) or 1.0)
        if (boldest := program.most_mean()) is not None:
            least, most = self._safest.mean + self.grid.growth * start, self._valued(boldest, start).mean
            if abs(most - target) <= 1e-12 * (abs(most) + abs(least)):
                return boldest
            if most < target or status.startswith("infeasible"):
                raise NoScheduleError(
                    f"target_mean: {target:.8g} is out of reach from a start of {start:g}. Within the bounds and "
                    f"limits, efficient schedules have means from {least:.6g} to {most:.6g}; lower it, or loosen them"
                )
        program.status = "failed"
        return self._found(program, None)

    def _nudged(self, actions: Array, gradient: Array, miss: float) -> Array:
        """Close what the solver's own accuracy left of a target, by moving the actions that are off their bounds."""
        response = self.grid.response
        move = (actions - self._safest.actions) * ((actions > response.lower) & (actions < response.upper))
        if abs(miss) >= 1e-5 * abs(effect := float(np.vdot(gradient, move))):
            return actions
        return np.clip(actions + miss / effect * move, response.lower, response.upper)

    @cached_property
    def _common(self) -> tuple[Array, float, tuple[str, ...]]:
        """The actions, the doubt in their value, and any remarks, for the forms in which the start does not matter."""
        if (cap := self._goal.target_variance) is not None:
            return self._with_variance(cap)
        aversion = self._goal.risk_aversion
        assert aversion is not None
        program = self._program(self.grid.sharpe_ratio / aversion + self._deviation(self._safest.actions))
        actions = self._found(program, program.with_aversion(aversion))
        return actions, program.accuracy * max(program.mean_size, aversion / 2 * program.variance_size), ()

    def _with_variance(self, cap: float) -> tuple[Array, float, tuple[str, ...]]:
        safest = self._safest
        if (room := cap - safest.variance) < -1e-12 * safest.variance:
            raise NoScheduleError(
                f"target_variance: {cap:.8g} is out of reach. Within the bounds and limits, schedules have variances "
                f"from {safest.variance:.6g} up; raise it, or loosen them"
            )
        if room <= 1e-12 * safest.variance and self.grid.is_definite:
            # Away from the origin, a flat minimum is known only to the root of the solver's accuracy.
            return safest.actions, 1e-4 * self.grid.sharpe_ratio * self._deviation(safest.actions), ()
        program = self._program(math.sqrt(max(room, 0.0)) + self._deviation(safest.actions) or 1.0)
        actions, appetite = self._spending(program, cap)
        variance = self._valued(actions, 0.0).variance
        actions = self._nudged(actions, self.grid.variance_gradient(actions - self._origin), cap - variance)
        remark = f"The cap does not bind: the most mean that can be had comes with a variance of {variance:.6g}."
        doubt = program.accuracy * program.mean_size * max(1.0, 1 / appetite)
        return actions, doubt, (remark,) if cap - variance > 1e-3 * room > 0 else ()

    def _spending(self, program: Program, cap: float) -> tuple[Array, float]:
        """The efficient actions whose variance is `cap`, or else the boldest, and the appetite that gives them.

        A search along the frontier finds minor actions far more exactly than one program with a cone would.
        """
        from scipy.optimize import brentq

        @cache
        def actions(level: float) -> Array:
            return self._found(program, program.with_appetite(math.exp(level)))

        @cache
        def overspent(level: float) -> float:
            return self._valued(actions(level), 0.0).variance - cap

        level, step = 0.0, -2.0 if overspent(0.0) > 0 else 2.0
        boldest = program.most_mean() if step > 0 else None
        while overspent(level + step) * step < 0:
            level += step
            left = math.inf if boldest is None else np.vdot(self.grid.gain, boldest - actions(level))
            if level < -15 or left <= program.accuracy / 10 * program.mean_size:
                return actions(level), math.exp(level)
            if level > 40:
                program.status = "failed"
                self._found(program, None)
        level = brentq(overspent, level, level + step, xtol=1e-9)
        return actions(level), math.exp(level)
