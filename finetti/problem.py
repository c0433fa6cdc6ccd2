"""What the user states, and its lowering to a model."""

import math
from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
from pydantic import Field, PlainValidator

from finetti.arrays import floats
from finetti.component import Component, finite, instance_of, one_or_more
from finetti.control import Action, Adaptive, Barrier, Constant, Control, Threshold, TimeConsistent, Trigger
from finetti.control.parametric import Parametric
from finetti.control.policies import as_policy
from finetti.errors import InputError, UnsolvableError, suggestion
from finetti.model import Model, interior
from finetti.objectives import Maximize, MeanVariance, Minimize, Objective
from finetti.processes import Process
from finetti.vector_lowering import lower_vector
from finetti.vector_model import VectorModel


class Problem(Component):
    """A process, the controls that act on it, an objective and a start.

    `policy` holds some controls to a family, or to one rule; the others are adaptive. With several states, `start` is
    a list.
    """

    process: Annotated[Process, instance_of(Process, "a process such as CramerLundberg(…)")]
    controls: Mapping[str, Annotated[Control, instance_of(Control, "a control such as Action(0, 1)")]] = Field(
        default_factory=dict
    )
    objective: Annotated[Objective, instance_of(Objective, "an objective such as Ruin()")]
    start: Annotated[Any, one_or_more(finite)]
    policy: Mapping[str, Annotated[Any, PlainValidator(as_policy)]] = Field(default_factory=dict)

    def _check(self) -> None:
        for name in self.policy:
            if name not in self.controls:
                raise InputError(f"there is no such control; {suggestion(name, self.controls)}", f"policy.{name}")
        if self.is_vector and len(self.start) == 1:
            raise InputError("must be a number for one state, or a list of two or more", "start")
        (self.lower_vector if self.is_vector else self.lower)()

    @property
    def is_vector(self) -> bool:
        """Whether there are several states."""
        return isinstance(self.start, tuple)

    def lower_vector(self) -> VectorModel:
        """What solvers work on if there are several states."""
        return lower_vector(self.process, self.controls, self.objective, floats(self.start), self.policy)

    def lower(self) -> Model:
        """The controlled jump-diffusion and the payoffs that solvers work on."""
        if self.is_vector:
            raise UnsolvableError(f"this needs a problem with one state, not {len(self.start)}; use solve or simulate")
        payoffs = self.objective.payoffs()
        bottom, upper = self.process.state_space()
        if not bottom <= self.start <= upper:
            raise InputError(f"must lie in the domain [{bottom:g}, {upper:g}], not at {self.start:g}", "start")
        if math.isfinite(payoffs.floor) and (math.isfinite(upper) or bottom > payoffs.floor):
            raise InputError("must reach from the ruin floor to infinity; widen it", "process.domain")
        if math.isfinite(payoffs.floor) and self.process.reflects()[0]:
            raise InputError(
                "holds the state back, but this objective stops it at a floor; drop one", "process.reflecting"
            )
        lower = max(bottom, payoffs.floor)
        gaps = [gap for gap in (self.start - lower, upper - self.start) if 0 < gap < math.inf]
        scale = self.process.state_scale() or min(gaps, default=abs(self.start) or min(upper - lower, 1.0))

        own = {name: c for name, c in self.controls.items() if isinstance(c, Action)}
        trial = {name: floats([0.0]) for name in self.controls}
        trial |= {name: floats([interior(c.widest)]) for name, c in own.items()}
        uncontrolled = self.process.motion(0.0, floats([self.start]), trial)
        ranges = {}
        for name, control in self.controls.items():
            try:
                ranges[name] = control.ranges(uncontrolled, scale)
            except InputError as error:
                raise error.within(f"controls.{name}") from None
        policy = {name: self.policy.get(name, Adaptive()) for name in self.controls}
        policy |= {name: each.placed(ranges[name]) for name, each in policy.items() if isinstance(each, Parametric)}
        model = Model(
            self.process,
            self.controls,
            ranges,
            policy,
            payoffs,
            self.start,
            lower,
            upper,
            scale,
            uncontrolled,
            self.objective,
        )
        for name in policy:
            try:
                (_check_moves if name in model.interventions else _check_actions)(model, name)
            except InputError as error:
                raise error.within(f"policy.{name}") from None
        _check_transfers(model)
        paid = model.has_running or model.interventions or payoffs.terminal or payoffs.exit or payoffs.on_exit
        if isinstance(self.objective, (Maximize, Minimize)) and not paid:
            raise InputError("is missing; give running(t, x, u), terminal(x) or both", "objective.running")
        return model


def _check_actions(model: Model, name: str) -> None:
    """A held action must be allowed, or be the one that leaves the control unused."""
    policy, ranges = model.policy[name], model.ranges[name]
    if isinstance(policy, (Trigger, Barrier)):
        raise InputError("moves an amount at once, which this control cannot; choose constant or threshold", "kind")
    if isinstance(policy, TimeConsistent) and not isinstance(model.objective, MeanVariance):
        raise InputError(
            "is for mean-variance; under any other objective the adaptive policy is time-consistent", "kind"
        )
    if isinstance(policy, Threshold) and (isinstance(ranges, tuple) or ranges.idle not in (0, None)):
        raise InputError("needs one number whose zero means doing nothing; choose constant or adaptive", "kind")
    if not isinstance(policy, (Constant, Threshold)) or policy.value is None:
        return
    if np.shape(policy.value) != ((len(ranges),) if isinstance(ranges, tuple) else ()):
        raise InputError(
            f"must be a list of {len(ranges)}" if isinstance(ranges, tuple) else "must be one number", "value"
        )
    for value, part in zip(np.atleast_1d(policy.value), model.parts(name), strict=True):
        if value != part.idle and not (part.lower <= value <= part.upper and math.isfinite(value)):
            allowed = f"[{part.lower:g}, {part.upper:g}]"
            raise InputError(f"must be a finite number in the control's range {allowed}, not {value:g}", "value")


def _check_moves(model: Model, name: str) -> None:
    policy, terms = model.policy[name], model.interventions[name]
    if not isinstance(policy, (Trigger, Barrier)) or terms.direction >= 0:
        fits = isinstance(policy, Adaptive) if policy.open_parameters else policy.bands() is not None
        if not fits or isinstance(policy, (Trigger, Barrier)):
            kinds = "adaptive, trigger or barrier" if terms.direction < 0 else "adaptive"
            raise InputError(f"does not suit an amount that moves at once; choose {kinds}, or the constant 0", "kind")
        return
    amount = policy.amount if isinstance(policy, Trigger) else 0.0
    if policy.level is not None and policy.level < terms.least:
        raise InputError(f"lies below the floor of {terms.least:g}, from where nothing may leave; raise it", "level")
    if policy.level is not None and amount and amount > (room := policy.level - terms.least) + 1e-12 * amount:
        raise InputError(f"would take the surplus below the floor; at this level it can be at most {room:g}", "amount")
    if amount == 0 and terms.fixed_cost:
        key = "amount" if isinstance(policy, Trigger) else "kind"
        raise InputError("makes countless payments, each with a fixed cost; use a trigger with a positive amount", key)


def _check_transfers(model: Model) -> None:
    for name, terms in model.interventions.items():
        if terms.direction == 0 and (model.payoffs.outflow_value is None or model.payoffs.average):
            raise InputError(
                "pays into Maximize or Minimize, with a discount or a horizon; choose one", f"controls.{name}"
            )
        if terms.direction <= 0 or name not in model.acting_interventions:
            continue
        if model.payoffs.outflow_value is None:
            remedy = "choose discounted-dividends or long-run-cost, or remove the control"
            raise InputError(f"would be free and endless under this objective; {remedy}", f"controls.{name}")
        if terms.unit_cost < (
            worth := max(
                (-each.unit_cost for each in model.interventions.values() if each.direction < 0), default=-math.inf
            )
        ):
            raise InputError(
                f"is below {worth:g}, the worth of a unit paid out, so money would circle for a profit; raise it",
                f"controls.{name}.{'price' if model.controls[name].kind else 'unit_cost'}",
            )
