"""What the closed forms for the final surplus share."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from finetti.arrays import Array, floats
from finetti.control import Constant, Policy
from finetti.control.policies import Rule
from finetti.model import Model
from finetti.results import Point, Solution
from finetti.solvers.base import Solver, solution
from finetti.solvers.closed_form.base import NotApplicableError, require
from finetti.solvers.final.choices import Choice, Choices


@dataclass(frozen=True)
class Plan:
    """The best policy from one start, and what it gives."""

    detail: str
    policy: Mapping[str, Policy]
    """For the controls that were open."""
    value: float
    error: float
    mean: float
    variance: float
    remarks: tuple[str, ...] = ()
    growth: float | None = None
    """If the same actions are best from every start, what a unit more at the start adds to the value."""


@dataclass(frozen=True)
class FormulaRule(Rule):
    """`parts(t, x)` gives the numbers of the action along its last axis."""

    parts: Callable[[Array, Array], Array]
    is_list: bool

    def __call__(self, t: Array, x: Array) -> Array:
        return self.parts(t, x) if self.is_list else self.parts(t, x)[..., 0]


def policies(model: Model, action: Callable[[str, Array, Array], Array]) -> dict[str, Policy]:
    """For each open control, the member of its family that acts as `action(name, t, x)`."""
    found: dict[str, Policy] = {}
    for name in model.open_controls:
        rule, family = FormulaRule(partial(action, name), isinstance(model.ranges[name], tuple)), model.policy[name]
        if isinstance(family, Constant):
            value = rule(floats(0.0), floats(model.start))
            found[name] = Constant(value=tuple(value.tolist()) if value.ndim else float(value))
        else:
            found[name] = family.replace(rule=rule)
    return found


def steady_policies(model: Model, choice: Choice) -> dict[str, Policy]:
    return policies(model, lambda name, t, x: np.broadcast_to(choice[name], (*x.shape, len(choice[name]))))


def started_at(model: Model, start: float) -> Model:
    return replace(model, start=start, uncontrolled=model.process.motion(0.0, floats([start]), {}))


class FinalForm(Solver):
    """At any other state than the start, the answer is that of the same problem started there."""

    name = "closed-form"

    @abstractmethod
    def plan(self, model: Model) -> Plan:
        """Raises NotApplicableError unless every condition holds."""

    def check(self, model: Model) -> None:
        """The conditions alone, where they cost much less than the plan."""
        self.plan(model)

    def refusal(self, model: Model) -> str | None:
        try:
            self.check(model)
        except NotApplicableError as reason:
            return str(reason)
        return None

    def solve(self, model: Model, states: Array, tolerance: float | None) -> Solution:
        plan = self.plan(model)

        def point(x: float, tolerance: float | None) -> Point:
            there = plan
            if plan.growth is not None:
                shift = (x - model.start) * plan.growth
                there = replace(plan, value=plan.value + shift, error=plan.error + 1e-15 * abs(shift))
            elif x != model.start:
                try:
                    there = self.plan(started_at(model, x))
                except NotApplicableError:
                    from finetti.solvers.selection import solve_model

                    return solve_model(started_at(model, x), floats([x]), tolerance).points[0]
            return Point(x, there.value, there.error, model.with_policy(there.policy).actions(0.0, floats(x)))

        def curve(x: Array, wanted: float) -> Point:
            # Where a bound binds, a numerical solver takes over, at its own default tolerance.
            points = [point(float(each), tolerance if wanted == 1e-8 else wanted) for each in x]
            actions = {name: floats([each.actions[name] for each in points]) for name in model.controls}
            return Point(x, floats([p.value for p in points]), floats([p.error for p in points]), actions)

        method, statistics = f"{self.name} ({plan.detail})", {"mean": plan.mean, "variance": plan.variance}
        solved = model.with_policy(plan.policy)
        return solution(solved, curve, states, tolerance or 1e-8, method, plan.remarks, statistics)


def open_choices(model: Model, *families: type) -> tuple[Choices, type]:
    """The choices, and the family that is sought, if it is one of `families`."""
    choices = Choices(model)
    require(model.open_controls, "it needs a control to choose")
    family = choices.family()
    require(family in families, f"it does not take {model.policy[model.open_controls[0]].kind} policies")
    return choices, family
