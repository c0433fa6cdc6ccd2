"""What the user states, and its lowering to a model."""

import math
from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
from pydantic import Field, PlainValidator

from finetti.arrays import floats
from finetti.component import Component, Finite, instance_of
from finetti.control import Action, Adaptive, Constant, Control, Policy, Range
from finetti.control.policies import as_policy
from finetti.errors import InputError, suggestion
from finetti.model import Model, interior
from finetti.objectives import Objective
from finetti.processes import Process


class Problem(Component):
    """A process, the controls that act on it, an objective and a start.

    `policy` holds some controls to a family, or to one rule; the others are adaptive.
    """

    process: Annotated[Process, instance_of(Process, "a process such as CramerLundberg(…)")]
    controls: Mapping[str, Annotated[Control, instance_of(Control, "a control such as Action(0, 1)")]] = Field(
        default_factory=dict
    )
    objective: Annotated[Objective, instance_of(Objective, "an objective such as Ruin()")]
    start: Finite
    policy: Mapping[str, Annotated[Any, PlainValidator(as_policy)]] = Field(default_factory=dict)

    def _check(self) -> None:
        for name in self.policy:
            if name not in self.controls:
                raise InputError(f"there is no such control; {suggestion(name, self.controls)}", f"policy.{name}")
        self.lower()

    def lower(self) -> Model:
        """The controlled jump-diffusion and the payoffs that solvers work on."""
        payoffs = self.objective.payoffs()
        bottom, upper = self.process.state_space()
        if not bottom <= self.start <= upper:
            raise InputError(f"must lie in the domain [{bottom:g}, {upper:g}], not at {self.start:g}", "start")
        if math.isfinite(payoffs.floor) and (math.isfinite(upper) or bottom > payoffs.floor):
            raise InputError("must reach from the ruin floor to infinity; widen it", "process.domain")
        lower = max(bottom, payoffs.floor)
        gaps = [gap for gap in (self.start - lower, upper - self.start) if 0 < gap < math.inf]
        scale = self.process.state_scale() or min(gaps, default=abs(self.start) or min(upper - lower, 1.0))

        own = {name: c for name, c in self.controls.items() if isinstance(c, Action)}
        trial = {name: floats([0.0]) for name in self.controls}
        trial |= {name: floats([interior(Range(c.min, c.max))]) for name, c in own.items()}
        uncontrolled = self.process.motion(0.0, floats([self.start]), trial)
        ranges = {}
        for name, control in self.controls.items():
            try:
                ranges[name] = control.ranges(uncontrolled, scale)
            except InputError as error:
                raise error.within(f"controls.{name}") from None
        policy = {name: self.policy.get(name, Adaptive()) for name in self.controls}
        for name, rule in policy.items():
            _check_constant(name, rule, ranges[name])
        return Model(
            self.process, self.controls, ranges, policy, payoffs, self.start, lower, upper, scale, uncontrolled
        )


def _check_constant(name: str, policy: Policy, ranges: Range | tuple[Range, ...]) -> None:
    """A held action must be allowed, or be the one that leaves the control unused."""
    if not isinstance(policy, Constant) or policy.value is None:
        return
    key = f"policy.{name}.value"
    if np.shape(policy.value) != ((len(ranges),) if isinstance(ranges, tuple) else ()):
        raise InputError(f"must be a list of {len(ranges)}" if isinstance(ranges, tuple) else "must be one number", key)
    for value, part in zip(np.atleast_1d(policy.value), ranges if isinstance(ranges, tuple) else [ranges], strict=True):
        if value != part.idle and not (part.lower <= value <= part.upper and math.isfinite(value)):
            raise InputError(
                f"must be a finite number in the control's range [{part.lower:g}, {part.upper:g}], not {value:g}", key
            )
