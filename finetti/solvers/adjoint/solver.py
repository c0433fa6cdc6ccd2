"""The best schedule, or the best parameters of a user's rule, for any problem whose policies the HJB solver values."""

import math
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from finetti import progress
from finetti.arrays import Array, floats
from finetti.control import Constant, Deterministic
from finetti.control.parametric import Parametric
from finetti.errors import FinettiError, InfiniteValueError, UnsolvableError
from finetti.model import Model
from finetti.objectives import MeanVariance
from finetti.results import Point, Solution
from finetti.solvers.adjoint.criterion import Criterion, Setting
from finetti.solvers.adjoint.descent import Descent, descend
from finetti.solvers.adjoint.family import Family, Formula, Knots, NoSlopeError
from finetti.solvers.base import Solver, solution
from finetti.solvers.families import Solve, best_in_family
from finetti.solvers.final.target import QuadraticTarget
from finetti.solvers.final.utility_hjb import ExpectedUtility
from finetti.solvers.hjb import HJB
from finetti.solvers.hjb.frontier import Frontier, frame_of

_TOLERANCE = 1e-4
_SCHEDULE_STAGES = ((4, 1, 16), (8, 1, 32), (16, 2, 48), (32, 2, 96), (64, 3, 128))
_RULE_STAGES = ((1, 1, 16), (1, 2, 32), (1, 3, 64), (1, 4, 128))
"""The segments of a schedule, the level of the mesh, and the steps in time."""
_MOST_WORK = 200
"""At the default tolerance, no stage follows one whose gradient costs more than this."""
_FAR = 0.05
"""After a gain of this share of the value, the mesh no longer suits the policy."""


class AdjointGradient(Solver):
    name = "gradient"

    def __init__(self, value: Solve) -> None:
        """`value` solves a model whose policies are complete."""
        self._value = value

    def refusal(self, model: Model) -> str | None:
        policies = {name: model.policy[name] for name in model.open_controls}
        if not any(isinstance(policy, (Deterministic, Parametric)) for policy in policies.values()):
            return "it has no schedule or parametric policy to tune for this objective"
        for name, policy in policies.items():
            if name in model.interventions or not isinstance(policy, (Deterministic, Parametric, Constant)):
                return (
                    f"it chooses deterministic, parametric and constant policies, and that of {name} is {policy.kind}"
                )
            if isinstance(policy, Deterministic) and policy.limits:
                return f"the limits on {name} need the convex solver"
            if isinstance(policy, Deterministic) and math.isinf(model.payoffs.horizon):
                return f"a schedule for {name} needs a horizon; give one, or choose a constant"
        held = model.with_policy(Family.of(model).policy)
        reasons = [solver.refusal(held) for solver in (HJB(), ExpectedUtility(), QuadraticTarget())]
        own = [reason for reason in reasons if reason and not reason.endswith(" objective")]
        return None if None in reasons else (own or reasons)[-1]

    def solve(self, model: Model, states: Array, tolerance: float | None) -> Solution:
        aim = tolerance or _TOLERANCE
        try:
            if isinstance(model.objective, MeanVariance):
                return self._trade_off(model, states, aim)
            tuned = _tune(model, aim, self._value)
        except NoSlopeError:
            if len(model.parametric_controls) < len(model.open_controls) or len(Family.of(model).point) > 4:
                raise
            return best_in_family(model, states, tolerance or aim, self._value)
        best = self._value(model.with_policy(tuned.family.policy), states, max(0.6 * aim, tuned.doubt / 4))
        error = best.error + tuned.gain_left(best)
        points = tuple(replace(point, error=error) if point.state == model.start else point for point in best.points)
        return replace(best, error=error, points=points, tolerance=aim, method=tuned.method(best))

    def _trade_off(self, model: Model, states: Array, aim: float) -> Solution:
        """A target holds from one start only, so each state has a policy of its own."""

        @cache
        def started(start: float) -> Solution:
            return _met(there := replace(model, start=start), _tune(there, aim, self._value), aim, self._value)

        def curve(x: Array, tolerance: float) -> Point:
            found = [started(start) for start in x.tolist()]
            actions = {name: floats([each.points[0].actions[name] for each in found]) for name in model.controls}
            return Point(x, floats([each.value for each in found]), floats([each.error for each in found]), actions)

        best = started(model.start)
        return solution(model.with_policy(best.policy), curve, states, aim, best.method, best.remarks, best.statistics)


@dataclass(frozen=True)
class _Tuned:
    family: Family
    gain: float = 0.0
    """What finer schedules and meshes may still gain, to judge by the last ones."""
    last: Descent | None = None

    @property
    def price(self) -> float:
        return self.last.price if self.last else 0.0

    @property
    def doubt(self) -> float:
        """The gain as a share of the value. To value the policy much more closely would be wasted."""
        return min(self.gain / abs(self.last.cost), 0.01) if self.last and self.last.cost else 0.0

    def gain_left(self, valued: Solution) -> float:
        """A mesh that misjudges the value by some share misplaces the policy as much, which loses its square."""
        size = abs(valued.value)
        miss = abs(abs(self.last.cost) - size) if self.last else 0.0
        gain = self.gain + (miss * min(miss / size, 1.0) if size else miss)
        return float(min(gain, size) if valued._model.payoffs.is_exit_probability else gain)

    def method(self, valued: Solution) -> str:
        return f"gradient (adjoint, {len(self.family.point)} numbers), valued by {valued.method}"


def _tune(model: Model, tolerance: float, value: Solve) -> _Tuned:
    """Descend on ever finer schedules and meshes, until one more refinement gains next to nothing."""
    family = Family.of(model)
    if model.payoffs.horizon == 0 or not model.lower <= model.start <= model.upper:
        return _Tuned(family)
    knots = {name: block for name, block in family.blocks.items() if isinstance(block, Knots)}
    if len(knots) == len(family.blocks) and isinstance(frame := frame_of(model), Frontier) and model.start >= frame.top:
        safe = model.named(frame.action)  # Taking no risk rules ruin out.
        return _Tuned(replace(family, point=np.concatenate([np.tile(safe[n], len(knots[n].times)) for n in knots])))
    has_schedule = any(isinstance(model.policy[name], Deterministic) for name in model.open_controls)
    stages = _SCHEDULE_STAGES if has_schedule else _RULE_STAGES
    with progress.watched_by(None):
        family, setting = _first(model, family)
    gains, is_stale = [math.inf], False
    for done, (segments, level, steps) in enumerate(stages):
        progress.report("Tuning the policy", done / len(stages))
        for _ in range(20):
            if is_stale:
                with progress.watched_by(None):
                    setting = Setting.around(model, family, 1e-3)
            criterion = Criterion(setting, family := family.refined(segments), level, steps)
            found = descend(criterion, tolerance * (1 if done else 10))
            family = replace(family, point=found.point)
            if not (is_stale := found.gain > _FAR * abs(found.cost) + 1e-250):
                break
            if abs(found.cost) < 1e-6 * found.gain and not criterion.is_probability:
                break  # A cost that can be shed altogether always changes by a large share.
        else:
            raise UnsolvableError("the value keeps improving without limit; bound the actions or the parameters")
        _check_reached(found)
        gains.append(found.gain)
        settled = found.gain <= 0.35 * tolerance * abs(found.cost)
        if (done > has_schedule and settled) or (done and criterion.work > _MOST_WORK * max(_TOLERANCE / tolerance, 1)):
            break
        is_stale |= not done
    for block, own in family.pieces(family.point):
        if isinstance(block, Formula):
            block.check_felt(own, criterion.times, criterion.states)
    # Gains that shrink slowly promise more of them.
    ratio = min(gains[-1] / max(gains[-2], 1e-300), 0.75)
    return _Tuned(family, gains[-1] * max(1.0, ratio / (1 - ratio)) + 0.01 * tolerance * abs(found.cost), found)


def _first(model: Model, family: Family) -> tuple[Family, Setting]:
    """The best of a few constant schedules that have a value, and a mesh for it."""
    levels = (0.4, 0.6, 0.2, 0.8, 0.05, 0.95) if any(isinstance(b, Knots) for b in family.blocks.values()) else (0.4,)
    members = [family.at_level(level) for level in levels]
    for member in members:
        try:
            setting = Setting.around(model, member, 1e-2)
            break
        except InfiniteValueError as failure:
            if failure.favourable:
                raise
            if member is members[-1]:
                raise UnsolvableError(
                    f"the policy from which tuning starts has no value; guess a better one: {failure}"
                ) from None
    criterion = Criterion(setting, member, 0, 8)

    def cost(other: Family) -> tuple[float, float]:
        try:
            found = np.nan_to_num(criterion.values(other.point), nan=math.inf)
        except FinettiError:
            return math.inf, math.inf
        return max(-found[1], 0.0) if len(found) > 1 else 0.0, found[0]

    best = min(members, key=cost)
    return best, setting if best is member else Setting.around(model, best, 1e-2)


def _check_reached(found: Descent) -> None:
    if found.shortfall > 1e-3:
        raise UnsolvableError("the target is out of reach of these policies; ease it, or widen the bounds")


def _met(model: Model, tuned: _Tuned, tolerance: float, value: Solve) -> Solution:
    """The value at the target itself. The mesh's policy misses that slightly, and the miss is made up at its price."""
    objective, at = model.objective, floats([model.start])
    assert isinstance(objective, MeanVariance)
    held = model.with_policy(tuned.family.policy)
    if not tuned.price:
        best = value(held, at, 0.6 * tolerance)
        return replace(best, error=best.error + tuned.gain_left(best), method=tuned.method(best))
    per_variance = tuned.price if objective.target_mean is None else 1 / tuned.price
    priced = MeanVariance(horizon=objective.horizon, risk_aversion=2 * per_variance)
    best = value(replace(held, objective=priced, payoffs=priced.payoffs()), at, 0.5 * tolerance)
    if (mean := objective.target_mean) is None:
        variance = objective.target_variance or 0.0
        mean = found = best.value + per_variance * variance
    else:
        variance = found = (mean - best.value) / per_variance
    moved = abs(variance - best.statistics["variance"])
    error = best.error + per_variance * moved**2 / max(variance, moved, 1e-300)
    error = error / (1.0 if objective.target_mean is None else per_variance)
    error += tuned.gain_left(replace(best, value=found))
    statistics = {"mean": mean, "variance": variance}
    return replace(best, value=found, error=error, statistics=statistics, method=tuned.method(best))
