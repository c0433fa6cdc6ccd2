"""Adaptive mean-variance as a quadratic target (Zhou and Li 2000): every efficient policy steers toward some aim."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from finetti.arrays import Array, floats
from finetti.control import Adaptive, Policy
from finetti.errors import UnsolvableError
from finetti.model import Model
from finetti.objectives import MeanVariance, Payoffs
from finetti.results import Point, Solution
from finetti.solvers.base import Solver, solution
from finetti.solvers.closed_form.insurer import SteadyRule
from finetti.solvers.final.aims import Aims, ShiftedAims, Shot
from finetti.solvers.final.checks import growth_rate
from finetti.solvers.hjb import HJB
from finetti.solvers.hjb.paths import mean_path

_TOLERANCE = 1e-4
_FARTHEST = 500
"""How many typical spreads away an aim may lie. A policy that aims further is all but the one with the most mean."""


class QuadraticTarget(Solver):
    name = "hjb"

    def refusal(self, model: Model) -> str | None:
        if not isinstance(model.objective, MeanVariance):
            return "it does not take this objective"
        if model.moves_at_once:
            return "it takes no amounts that move at once under mean-variance"
        if model.payoffs.floor > -math.inf or (any(map(math.isfinite, (model.lower, model.upper))) and _absorbs(model)):
            return "the state must not stop before the horizon; widen its domain"
        return HJB().refusal(replace(model, payoffs=replace(model.payoffs, final=None)))

    def solve(self, model: Model, states: Array, tolerance: float | None) -> Solution:
        study = TargetSearch(model, tolerance or _TOLERANCE)
        best = study.answers(np.append(model.start, states))[0]
        statistics = {"mean": best.mean, "variance": best.variance}
        solved = model.with_policy(best.policy)
        return solution(solved, study.curve, states, study.tolerance, best.method, best.remarks, statistics)


def _absorbs(model: Model) -> bool:
    ends = floats([end for end in (model.lower, model.upper) if math.isfinite(end)])
    chosen = np.repeat(Aims(model).resting[:, None], len(ends), axis=1)
    motion = model.motion(0.0, ends, model.actions(0.0, ends, chosen))
    inward = np.where(ends == model.lower, 1, -1)
    return model.claims is not None or bool(np.any((motion.variance > 0) | (motion.drift * inward < 0)))


@dataclass(frozen=True)
class _Answer:
    value: float
    error: float
    mean: float
    variance: float
    policy: Mapping[str, Policy]
    method: str
    remarks: tuple[str, ...] = ()


@dataclass(frozen=True)
class _Form:
    """One form of the objective. At the right aim its gap is zero, and its value does not change with the aim."""

    gap: Callable[[Shot], float]
    """Rises with the aim."""
    value: Callable[[float, float], float]
    """From the aim and the miss."""
    remarks: tuple[str, ...] = ()


LEAST_VARIANCE = _Form(
    lambda shot: shot.aim - shot.mean,
    lambda aim, miss: miss,
    ("The policy with the least variance of all already exceeds the target mean.",),
)


def form_of(objective: MeanVariance) -> _Form:
    if (mean := objective.target_mean) is not None:
        return _Form(lambda shot: shot.mean - mean, lambda aim, miss: miss - (aim - mean) ** 2)
    if (price := objective.risk_aversion) is not None:
        return _Form(
            lambda shot: shot.aim - shot.mean - 1 / price, lambda aim, miss: aim - (1 / price + price * miss) / 2
        )
    cap = objective.target_variance or 0.0
    return _Form(
        lambda shot: math.sqrt(shot.variance) * (shot.aim > shot.mean) - math.sqrt(cap),
        lambda aim, miss: aim - math.sqrt(max(miss - cap, 0.0)),
    )


class TargetSearch:
    """The problem from any start."""

    def __init__(self, model: Model, tolerance: float) -> None:
        assert isinstance(model.objective, MeanVariance)
        self.model, self.objective, self.tolerance = model, model.objective, tolerance
        self._aims, self._known = Aims(model), dict[float, _Answer]()
        x, horizon = floats([model.start]), model.payoffs.horizon
        motion = model.motion(0.0, x, model.actions(0.0, x, self._aims.resting[:, None]))
        variance = motion.variance + motion.claim_rate * np.minimum(motion.mean_loss, 100 * model.scale) ** 2
        self._spread = math.sqrt(np.max(variance) * horizon) or model.scale
        if model.open_controls and (rate := growth_rate(model)) is not None:
            self._aims = ShiftedAims(model, rate, self._outcome(self._aims.resting, model.start) + self._spread)

    def _outcome(self, action: Array, start: float) -> float:
        return float(mean_path(self.model, action, 0.0, start)(self.model.payoffs.horizon))

    def curve(self, x: Array, tolerance: float) -> Point:
        answers = self.answers(x)
        policies = [{**self.model.policy, **answer.policy} for answer in answers]
        actions = {n: floats([policy[n](0.0, s) for policy, s in zip(policies, x, strict=True)]) for n in policies[0]}
        return Point(x, floats([each.value for each in answers]), floats([each.error for each in answers]), actions)

    def answers(self, starts: Array) -> list[_Answer]:
        plans = {}
        for start in dict.fromkeys(starts.tolist()):
            if start not in self._known:
                if isinstance(plan := self.plan(start), _Answer):
                    self._known[start] = plan
                else:
                    plans[start] = plan
        if plans:
            tolerance = min(self._miss_tolerance(*plan) for plan in plans.values())
            self._aims.prepare(floats([shot.aim for _, shot in plans.values()]), floats(list(plans)), tolerance)
            self._known |= {start: self._polished(start, *plan) for start, plan in plans.items()}
        return [self._known[start] for start in starts.tolist()]

    def plan(self, start: float) -> _Answer | tuple[_Form, Shot]:
        """The form that binds and its aim, roughly; or the answer, where no aim is needed."""
        aims, objective, form = self._aims, self.objective, form_of(self.objective)
        if not self.model.open_controls:
            return self._valued(start)
        lowest = outcome = self._outcome(aims.resting if aims.riskless is None else aims.riskless, start)
        if aims.riskless is not None and (objective.target_variance == 0 or lowest >= _or_inf(objective.target_mean)):
            return self._riskless(lowest)
        if objective.target_mean is not None:
            lowest = objective.target_mean
            if aims.riskless is None and aims.rough(lowest, start).mean >= lowest:
                form = LEAST_VARIANCE
        shot = self._root(form, start, lowest, min(self._spread, abs(lowest - outcome) or math.inf))
        bounded = all(math.isfinite(part.upper - part.lower) for part in self.model.open_ranges)
        if bounded and objective.risk_aversion is None and shot.aim - shot.mean > 2 * self._spread:
            boldest = self._most_mean(start)
            if boldest.variance <= (objective.target_variance or -1.0):
                return boldest
            if boldest.mean + boldest.error < (objective.target_mean or -math.inf):
                raise UnsolvableError(
                    f"target_mean {lowest:g} is out of reach: efficient policies have means from {outcome:.4g} "
                    f"to {boldest.mean:.4g}; lower it, or widen the bounds"
                )
        return form, shot

    def _root(self, form: _Form, start: float, near: float, step: float) -> Shot:
        from scipy.optimize import brentq

        shots: dict[float, Shot] = {}

        def gap(aim: float) -> float:
            if aim not in shots:
                shots[aim] = self._aims.rough(aim, start)
            return form.gap(shots[aim])

        way, other = (1 if gap(near) < 0 else -1), near
        while way * gap(other) < 0:
            if step > _FARTHEST * self._spread * 2 and self.objective.risk_aversion is None:
                return shots[other]
            near, other, step = other, other + way * step, 3 * step
            if self.objective.target_mean is not None and way * gap(other) < way * gap(near):
                return shots[near]  # Further out, a rough solve shows only its own error.
        if near != other:
            gap(
                near := brentq(
                    gap,
                    near,
                    other,
                    xtol=(1e-4 if self._aims.is_free else 2e-2) * abs(other - near),
                    maxiter=30,
                    disp=False,
                )
            )
        return shots[near]

    def _miss_tolerance(self, form: _Form, shot: Shot) -> float:
        value = form.value(shot.aim, shot.miss)
        effect = abs(form.value(shot.aim, 1.001 * shot.miss) - value) / 0.001
        return self.tolerance * float(np.clip(0.9 * abs(value) / max(effect, 1e-300), 1e-3, 10))

    def _polished(self, start: float, form: _Form, rough: Shot) -> _Answer:
        """Newton's steps on accurate solves. What is left of the gap counts only by its square."""
        aims, aim, tolerance = self._aims, rough.aim, self._miss_tolerance(form, rough)
        nudge = 0.1 * math.sqrt(rough.miss) + 1e-9 * self._spread
        slope = (form.gap(aims.rough(aim + nudge, start)) - form.gap(rough)) / nudge
        shot = None
        for _ in range(20 if aims.is_free else 4):
            shot, before = aims.accurate(aim, start, tolerance), shot
            if before and (secant := (form.gap(shot) - form.gap(before)) / (aim - before.aim)) > 0:
                slope = secant
            value, step = form.value(aim, shot.miss), -form.gap(shot) / max(slope, 1e-9)
            stride = float(np.clip(step, *(floats([-0.5, 1.0]) * math.sqrt(shot.miss))))
            near = form.value(aim + stride / 100, shot.miss + 2 * (aim - shot.mean) * stride / 100)
            gain = 50 * (near - value)
            if abs(gain) <= (1e-4 if aims.is_free else 0.2) * self.tolerance * abs(value):
                break
            aim += stride
        assert shot is not None
        if abs(gain) > self.tolerance * abs(value) and abs(step) > 0.2 * math.sqrt(shot.miss):
            raise UnsolvableError("the target lies too near the edge of what the bounds reach; move it inward")
        if shot.variance > 1.02 * _or_inf(self.objective.target_variance):
            raise UnsolvableError(f"target_variance is out of reach: the least is about {shot.variance:.3g}; raise it")
        error = abs(form.value(shot.aim, shot.miss + shot.miss_error) - value) + abs(gain)
        assert shot.policy is not None
        value, (mean, variance) = value + gain, (shot.mean, shot.variance)
        if form is not LEAST_VARIANCE and self.objective.risk_aversion is None:
            target = self.objective.target_mean
            mean, variance = (value, self.objective.target_variance or 0.0) if target is None else (target, value)
        return _Answer(value, error, mean, variance, shot.policy, shot.method, form.remarks)

    def _riskless(self, outcome: float) -> _Answer:
        assert self._aims.riskless is not None
        actions = {name: u.tolist() for name, u in self.model.named(self._aims.riskless).items()}
        policy = {n: Adaptive(rule=SteadyRule(tuple(u) if isinstance(u, list) else u)) for n, u in actions.items()}
        value, remark = self.objective.judge(outcome, 0.0), "The riskless policy already meets the target."
        return _Answer(value, 1e-10 * abs(value), outcome, 0.0, policy, "hjb (riskless)", (remark,))

    def _most_mean(self, start: float) -> _Answer:
        payoffs = Payoffs("mean", maximize=True, terminal=lambda t, x, u: x, horizon=self.model.payoffs.horizon)
        best = HJB().solve(replace(self.model, payoffs=payoffs, start=start), floats([start]), self.tolerance)
        variance = Aims(self.model.with_policy(best.policy)).accurate(best.value, start, 1e-3).variance
        remark = "Even the policy with the most mean of all stays below the target variance."
        return _Answer(best.value, best.error, best.value, variance, best.policy, best.method, (remark,))

    def _valued(self, start: float) -> _Answer:
        """A policy that is given."""
        aims, objective = self._aims, self.objective
        shot = aims.accurate(aims.rough(start, start).mean, start, self.tolerance)
        value, doubt = objective.judge(shot.mean, shot.variance), shot.mean_error
        spread = shot.miss_error + doubt * (2 * abs(shot.aim - shot.mean) + doubt)
        error = abs(objective.judge(shot.mean - doubt, shot.variance + spread) - value)
        short = shot.mean + doubt + 0.01 * math.sqrt(shot.variance) < (objective.target_mean or -math.inf)
        misses = short or shot.variance - spread > 1.01 * _or_inf(objective.target_variance)
        return _Answer(
            value, error, shot.mean, shot.variance, {}, shot.method, ("This policy misses the target.",) * bool(misses)
        )


def _or_inf(target: float | None) -> float:
    return math.inf if target is None else target
