"""The time-consistent policy for mean and variance: the one from which no later self would depart."""

import math
from dataclasses import dataclass, replace
from functools import cache, cached_property
from types import MappingProxyType
from typing import cast

import numpy as np

from finetti.arrays import Array, floats
from finetti.control.policies import Deterministic, Policy, Rule, Ruled, TimeConsistent
from finetti.errors import InputError, UnsolvableError
from finetti.model import Model
from finetti.objectives.final import MeanVariance
from finetti.results import Point, Solution
from finetti.solvers.base import Solver, solution
from finetti.solvers.final.checks import growth_rate
from finetti.solvers.hjb.equilibrium import Balancing, Blend, Moments, has_pole
from finetti.solvers.hjb.horizon import History
from finetti.solvers.hjb.iteration import Goal
from finetti.solvers.hjb.mesh import Mesh
from finetti.solvers.hjb.refinement import Refined, extrapolate, refine
from finetti.solvers.hjb.table import tabulated_policy

_BOLDEST = 1e6
"""An appetite of this many of the model's scales stands for indifference to risk."""


def as_schedules(model: Model) -> Model | None:
    """The same problem for schedules, if the equilibrium is the best of those, as it is when actions are amounts."""
    if not _is_consistent(model) or not isinstance(model.objective, MeanVariance) or growth_rate(model) is None:
        return None
    return model.with_policy({name: Deterministic() for name in model.open_controls})


def relabelled(solution: Solution, model: Model) -> Solution:
    """The answer for `as_schedules(model)`, as one for `model`."""
    solved = solution._model.with_policy({name: _consistent(solution.policy[name]) for name in model.open_controls})
    return replace(solution, policy=MappingProxyType(dict(solved.policy)), _model=solved)


def _is_consistent(model: Model) -> bool:
    return {type(model.policy[name]) for name in model.open_controls} == {TimeConsistent}


@dataclass(frozen=True)
class _Following(Rule):
    policy: Policy

    def __call__(self, t: Array, x: Array) -> Array:
        return floats(self.policy(t, x))


def _consistent(policy: Policy) -> Policy:
    rule = policy.rule if isinstance(policy, Ruled) else None
    return TimeConsistent(rule=rule if isinstance(rule, Rule) else _Following(policy))


class Equilibrium(Solver):
    """Steps the final mean and variance back together, under the actions that each moment's self prefers."""

    name = "hjb"

    def refusal(self, model: Model) -> str | None:
        if not isinstance(model.objective, MeanVariance):
            return "it does not take this objective"
        if not _is_consistent(model):
            return "it finds an equilibrium only where every open policy is time-consistent"
        if model.uncontrolled.waiting is not None:
            return "it needs Poisson arrivals, under which the time since the last claim does not matter"
        if model.open_controls != model.steered_controls or any(map(model.bands, model.interventions)):
            return "it finds no equilibrium with amounts that move at once"
        if model.uncontrolled.marks is not None:
            return "it finds no equilibrium under jump_size; state losses as claims"
        if model.claims is not None and math.isfinite(model.lower):
            return "it finds no equilibrium where claims can carry the state out of its domain"
        return None

    def solve(self, model: Model, states: Array, tolerance: float | None) -> Solution:
        objective, tolerance = model.objective, tolerance or 1e-4
        assert isinstance(objective, MeanVariance)
        starts = np.unique(np.clip(np.append(states, model.start), model.lower, model.upper))

        @cache
        def answer(starts: tuple[float, ...], tolerance: float) -> _Answer:
            goal = Goal(floats(starts), tolerance, True, model.scale)
            if objective.risk_aversion is None:
                aiming = Balancing(replace(model, start=starts[0]), goal, 0.0, _judged(objective))
                return _Aim(objective, aiming).answer()
            equation = Balancing(model, goal, 1 / objective.risk_aversion, _judged(objective))
            return _Answer(equation, refine(equation))

        main = answer(tuple(starts.tolist()) if objective.risk_aversion else (model.start,), tolerance)

        def curve(x: Array, wanted: float) -> Point:
            if objective.risk_aversion is None:  # Each start needs its own risk aversion to meet the target.
                points = [answer((start,), wanted).at(objective, floats([start])) for start in x.tolist()]
                actions = {name: np.concatenate([each.actions[name] for each in points]) for name in model.controls}
                return Point(x, np.hstack([p.value for p in points]), np.hstack([p.error for p in points]), actions)
            point, tried = main.at(objective, x), np.isin(x, starts) & (wanted >= tolerance)
            if np.any((point.error > wanted * np.abs(point.value)) & ~tried):
                return answer(tuple(np.unique(x).tolist()), wanted).at(objective, x)
            return point

        finest = main.refined.levels[-1]
        method = f"hjb ({len(finest.nodes):,} nodes, {len(finest.rows):,} steps)"
        mean, variance = (main.corrected[0] if main.corrected else _moments(main.refined, model.start)).tolist()
        statistics = {"mean": mean, "variance": max(variance, 0.0)}
        return solution(main.solved, curve, states, tolerance, method, main.remarks, statistics)


@dataclass(frozen=True)
class _Answer:
    equation: Balancing
    refined: Refined[Moments]
    remarks: tuple[str, ...] = ()
    corrected: tuple[Array, float] | None = None
    """The mean and the variance from the start once they are carried to a target, and the error of the value."""

    @cached_property
    def solved(self) -> Model:
        model, refined = self.equation.model, cast("Refined[History]", self.refined)
        policy = tabulated_policy(model, refined, self.equation.goal.states)
        return model.with_policy({name: _consistent(each) for name, each in policy.items()})

    def at(self, objective: MeanVariance, x: Array) -> Point:
        judged = _judged(objective)
        value, error = _read(self.refined, judged, x)
        if self.corrected:
            value, error = np.full_like(x, judged(self.corrected[0])), np.full_like(x, self.corrected[1])
        if has_pole(self.equation.model, self.refined.levels[-1]):
            values = [self.equation.blend(level.at(x)) for level in self.refined.levels[-3:]]
            error = error + np.maximum(2 * np.abs(values[2] - values[1]), np.abs(values[1] - values[0]))
        value = value if objective.target_mean is None else np.maximum(value, 0.0)
        return Point(x, value, error, self.solved.actions(0.0, x))


def _judged(objective: MeanVariance) -> Blend:
    return Blend(0.0, 1.0) if objective.target_mean is not None else Blend(1.0, -(objective.risk_aversion or 0.0) / 2)


def _read(refined: Refined[Moments], blend: Blend, x: Array) -> tuple[Array, Array]:
    """Any blend at states x, and its error."""
    levels = tuple(replace(level, values=blend(level.moments)[None]) for level in refined.levels)
    return replace(refined, levels=levels).estimate(x)


def _moments(refined: Refined[Moments], start: float) -> Array:
    return extrapolate(np.stack([level.at(floats([start]))[:, 0] for level in refined.levels]))[0]


class _Aim:
    """The search for the appetite that meets a target. Rough solves propose it, and accurate ones correct them."""

    def __init__(self, objective: MeanVariance, equation: Balancing) -> None:
        self._equation, self._model, self._judged = equation, equation.model, equation.blend
        self._aimed = int(objective.target_mean is None)
        """Which of the two moments has the target."""
        self._target = float((objective.target_mean, objective.target_variance)[self._aimed] or 0.0)
        self._boldest = _BOLDEST * self._model.scale
        self._rough = cache(self._solve)
        self._mesh: Mesh = equation.first_mesh()

    def _solve(self, appetite: float, level: int) -> Array:
        solved = replace(self._equation, appetite=appetite).solve(self._mesh, level, None)
        return solved.at(floats([self._model.start]))[:, 0]

    def _gauge(self, moment: float) -> float:
        """The mean or the standard deviation, which are nearly linear in the appetite."""
        return math.sqrt(max(moment, 0.0)) if self._aimed else moment

    def _propose(self, near: float, wanted: float, step: float) -> float:
        """The appetite at which the rough gauge is `wanted`, or the end of the range that comes closest."""
        from scipy.optimize import brentq

        def excess(appetite: float) -> float:
            return self._gauge(self._rough(appetite, 0)[self._aimed]) - wanted

        low = high = near
        while excess(low) > 0 and low > 0:
            low, high, step = (low / step if step < 4 else 0.0), low, step**3
        while excess(high) < 0 and high < self._boldest:
            low, high, step = high, min(high * step or self._model.scale, self._boldest), min(step**3, 16)
        if excess(low) >= 0 or excess(high) <= 0:
            return low if excess(low) >= 0 else high
        return float(brentq(excess, low, high, xtol=1e-9 * high, rtol=1e-5))

    def _blend(self, appetite: float, level: int) -> Blend:
        """The value, carried along the frontier to the target: a small change of appetite leaves it alone."""
        change = self._rough(1.002 * appetite, level) - self._rough(appetite, level)
        if not (0 < appetite < self._boldest and change[self._aimed]):
            return self._judged
        slope = float(change[1 - self._aimed] / change[self._aimed])
        return Blend(*((1.0, -slope) if self._aimed else (-slope, 1.0)), slope * self._target)

    def answer(self) -> _Answer:
        model, aimed, goal, start = self._model, self._aimed, self._equation.goal, floats([self._model.start])
        appetite = self._propose(model.scale, self._gauge(self._target), 4.0)
        for attempt in range(4):
            blend = self._blend(appetite, 0)
            if not appetite:  # The least variance may be zero, and then no relative error can be met.
                blend = replace(blend, constant=1e-6 * model.scale ** (2 - aimed))
            staged = goal if attempt else replace(goal, tolerance=max(goal.tolerance, 1e-2))
            equation = replace(self._equation, goal=staged, appetite=appetite, blend=blend, mesh=self._mesh)
            refined = refine(equation)
            moments, self._mesh = _moments(refined, model.start), refined.mesh
            self._rough.cache_clear()
            miss = moments[aimed] - self._target
            if attempt and appetite == (0.0 if miss >= 0 else self._boldest):
                return self._at_limit(_Answer(equation, refined), moments)
            if attempt == 3 or (attempt and abs(miss) <= goal.tolerance * abs(self._target)):
                better = self._blend(appetite, 1)
                value, error = (float(part[0]) for part in _read(refined, better, start))
                doubt = abs(better(moments) - self._blend(appetite, 0)(moments)) + 0.02 * abs(
                    value - moments[1 - aimed]
                )
                if better is self._judged and miss:
                    break
                moments[aimed], moments[1 - aimed] = self._target, value
                if attempt == 3 or doubt <= 0.3 * goal.tolerance * abs(value):
                    return _Answer(equation, refined, corrected=(moments, error + float(doubt)))
                moments = _moments(refined, model.start)
            bias = self._gauge(self._rough(appetite, 0)[aimed]) - self._gauge(moments[aimed])
            appetite = self._propose(appetite, self._gauge(self._target) + bias, 1.05)
        raise UnsolvableError("hjb found no risk aversion that meets the target; give risk_aversion instead")

    def _at_limit(self, found: _Answer, moments: Array) -> _Answer:
        """The answer for a target beyond the most timid or the boldest equilibrium."""
        aimed, timid = self._aimed, not found.equation.appetite
        reached, error = _read(found.refined, Blend(1 - aimed, aimed), floats([self._model.start]))
        if timid == bool(aimed) and abs(reached[0] - self._target) > error[0] + 1e-12 * self._model.scale ** (
            1 + aimed
        ):
            key, side = ("target_variance", "from {:.6g} up") if aimed else ("target_mean", "up to {:.6g}")
            raise InputError(
                f"is out of reach: time-consistent policies give {'variances' if aimed else 'means'} "
                f"{side.format(reached[0])}; move the target, or widen the controls' bounds",
                f"objective.{key}",
            )
        remark = (
            f"The target does not bind: the policy of least variance already has a mean of {moments[0]:.6g}."
            if timid
            else f"The target does not bind: the policy of most mean has a variance of only {moments[1]:.6g}."
        )
        return replace(found, remarks=(remark,) * (timid != bool(aimed)))
