"""The lowered form of a problem: one controlled jump-diffusion with its payoffs. General solvers read nothing else."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from finetti.arrays import Actions, Array, floats
from finetti.control import Adaptive, Band, Control, Intervention, Policy, Range
from finetti.control.policies import TimedBandRule
from finetti.errors import InputError, UnsolvableError
from finetti.objectives import Objective, Payoffs
from finetti.processes import Motion, Process, Regimes
from finetti.processes.laws import Law


@dataclass(frozen=True)
class Model:
    """States here are measured in a frame that rises with the floor, so that the domain stands still.

    At time zero, and whenever the floor is level, they are the user's own states.
    """

    process: Process
    controls: Mapping[str, Control]
    ranges: Mapping[str, Range | tuple[Range, ...]]
    policy: Mapping[str, Policy]
    """One for each control. The open ones are for the solver to choose."""
    payoffs: Payoffs
    start: float
    lower: float
    upper: float
    scale: float
    """A distance over which the value may change noticeably."""
    uncontrolled: Motion
    """The motion at the start, before any control acts."""
    objective: Objective
    """For closed forms to recognise. General solvers read `payoffs`."""
    path: Callable[..., Array] | None = None
    """Another frame for the states: its height at a time, or, given the order 1, its speed."""

    @property
    def claims(self) -> Law | None:
        return self.uncontrolled.claims

    @property
    def floor(self) -> float:
        """The level that transfers respect."""
        return max(self.lower, self.payoffs.floor, self.payoffs.soft_floor)

    @cached_property
    def interventions(self) -> dict[str, Intervention]:
        """The controls that move the state at once. Their costs are zero if the objective ignores transfers."""
        value = self.payoffs.outflow_value
        terms = {name: control.intervention(value or 0.0, self.floor) for name, control in self.controls.items()}
        free = {"fixed_cost": 0.0, "unit_cost": 0.0} if value is None else {}
        return {name: replace(each, **free) for name, each in terms.items() if each}  # type: ignore[arg-type]

    def bands(self, name: str, t: float = 0.0) -> tuple[Band, ...]:
        """Where an intervention acts; nowhere while its policy is open."""
        if isinstance(rule := getattr(self.policy[name], "rule", None), TimedBandRule):
            return rule.bands[int(rule.index(t))]
        return () if name in self.open_controls else self.policy[name].bands() or ()

    @cached_property
    def has_timed_bands(self) -> bool:
        return any(isinstance(getattr(policy, "rule", None), TimedBandRule) for policy in self.policy.values())

    @cached_property
    def acting_interventions(self) -> tuple[str, ...]:
        """Those that are open, or that act somewhere at time zero."""
        return tuple(name for name in self.interventions if name in self.open_controls or self.bands(name))

    @cached_property
    def moves_at_once(self) -> bool:
        """Whether any intervention may ever act."""
        return self.has_timed_bands or bool(self.acting_interventions)

    @cached_property
    def outflows(self) -> tuple[str, ...]:
        """The controls that move money out at a rate."""
        return tuple(name for name, control in self.controls.items() if control.pays_at_a_rate)

    @cached_property
    def can_rescue(self) -> bool:
        """Whether a state below the floor may be lifted back, and so is not yet ruined."""
        lifts = any(self.interventions[name].direction > 0 for name in self.acting_interventions)
        return math.isfinite(self.payoffs.floor) and lifts

    @cached_property
    def open_controls(self) -> tuple[str, ...]:
        return tuple(name for name, policy in self.policy.items() if policy.open_parameters)

    @cached_property
    def parametric_controls(self) -> tuple[str, ...]:
        """The open controls that are held to a family with a few parameters."""
        return tuple(name for name in self.open_controls if self.policy[name].is_parametric)

    @cached_property
    def adaptive_controls(self) -> tuple[str, ...]:
        """The open controls that may be any function of time and state."""
        return tuple(name for name in self.open_controls if isinstance(self.policy[name], Adaptive))

    @cached_property
    def steered_controls(self) -> tuple[str, ...]:
        """The open controls that act all the time, and not at once."""
        return tuple(name for name in self.open_controls if name not in self.interventions)

    def parts(self, name: str) -> tuple[Range, ...]:
        ranges = self.ranges[name]
        return ranges if isinstance(ranges, tuple) else (ranges,)

    @cached_property
    def open_ranges(self) -> tuple[Range, ...]:
        """The numbers that a solver chooses at each point: the steered controls' actions, laid end to end."""
        return tuple(part for name in self.steered_controls for part in self.parts(name))

    def with_policy(self, policy: Mapping[str, Policy]) -> "Model":
        return replace(self, policy={**self.policy, **policy})

    def named(self, chosen: Array) -> Actions:
        """The steered controls' actions, from an array whose first axis follows `open_ranges`."""
        actions, rows = {}, iter(chosen)
        for name in self.steered_controls:
            ranges = self.ranges[name]
            actions[name] = np.stack([next(rows) for _ in ranges], -1) if isinstance(ranges, tuple) else next(rows)
        return actions

    def actions(self, t: Array | float, x: Array, chosen: Array | None = None) -> Actions:
        """Every control's action: by its policy where that is complete, and from `chosen` where it is open."""
        actions, state = {} if chosen is None else self.named(chosen), self.own_state(t, x)
        for name, policy in self.policy.items():
            if name in self.interventions and name in self.open_controls:
                actions[name] = np.zeros_like(x)
            elif name not in actions:
                actions[name] = floats(policy(t, state))
                if not policy.is_parametric:
                    self._check_allowed(name, x, actions[name])
            if limits := self.controls[name].limits(t, state):
                actions[name] = np.clip(actions[name], *limits)
        return actions

    def _check_allowed(self, name: str, x: Array, action: Array) -> None:
        parts = self.parts(name)
        if action.shape != x.shape + ((len(parts),) if isinstance(self.ranges[name], tuple) else ()):
            raise InputError(f"must give {len(parts)} number(s) at each point", f"policy.{name}")
        for part, values in zip(parts, action.reshape(x.size, len(parts)).T, strict=True):
            if not (allowed := (values >= part.lower) & (values <= part.upper)).all():
                i = np.argmin(allowed)
                raise InputError(
                    f"gives {values[i]:g} at x = {x.flat[i]:g}, outside the control's range "
                    f"[{part.lower:g}, {part.upper:g}]; clip it, or widen min and max",
                    f"policy.{name}",
                )

    def own_state(self, t: Array | float, x: Array) -> Array:
        """The state as the user measures it."""
        if self.path:
            return x + self.path(t)
        return x + self.payoffs.floor_growth * t if self.payoffs.floor_growth else x

    def motion(self, t: Array | float, x: Array, actions: Actions) -> Motion:
        if isinstance(self.process, Regimes):  # One motion would answer for one regime in silence.
            raise UnsolvableError("this is not available with regimes; ask it of one regime's process")
        state = self.own_state(t, x)
        motion = self.process.motion(t, state, actions)
        for name, control in sorted(self.controls.items(), key=lambda item: item[1].stage):
            motion = control.apply(motion, state, actions[name])
        if self.outflows or self.payoffs.floor_growth or self.path:
            leaving = self.outflow(x, actions) + (self.path(t, 1) if self.path else self.payoffs.floor_growth)
            motion = replace(motion, other_drift=motion.other_drift - leaving)
        return motion

    def outflow(self, x: Array, actions: Actions) -> Array | float:
        """The rate at which money is moved out."""
        return sum((self.controls[name].outflow(x, actions[name], self.floor) for name in self.outflows), 0.0)

    @property
    def has_running(self) -> bool:
        return self.payoffs.running is not None or bool(self.outflows and self.payoffs.outflow_value)

    def running(self, t: Array | float, x: Array, actions: Actions) -> Array | float:
        """The payoff per unit of time, with the worth of the outflow, and without penalties for drops."""
        payoffs = self.payoffs
        rate = 0.0 if payoffs.running is None else payoffs.running(t, self.own_state(t, x), actions)
        if self.outflows and payoffs.outflow_value:
            return rate + (1 if payoffs.maximize else -1) * payoffs.outflow_value * self.outflow(x, actions)
        return rate

    def exit_payoff(self, t: Array | float, x: Array) -> Array:
        """What is paid on leaving the domain for states `x`."""
        payoffs = self.payoffs
        return payoffs.exit(t, self.own_state(t, x), {}) if payoffs.exit else np.full_like(x, payoffs.on_exit)

    def checked_payoff(self, name: str, payoff: Callable[..., Array], t: float, x: Array) -> Array:
        """A payoff of time and state alone, refused under its `name` where it is not a number."""
        values = payoff(t, self.own_state(t, x), {})
        if np.isnan(values).any():
            nearest = min(x[np.isnan(values)], key=lambda state: abs(state - self.start))
            raise InputError(f"is not a number at x = {nearest:.6g}; define it there, or narrow the domain", name)
        return values

    def landmarks(self, name: str, x: Array) -> list[Array]:
        """The control's special actions at states `x`; they may lie outside its range."""
        return self.controls[name].landmarks(self.uncontrolled, x - self.floor) if math.isfinite(self.floor) else []

    def probe_states(self) -> Array:
        """States spread over the whole domain, for questions about the coefficients."""
        steps = self.scale * np.geomspace(1e-3, 1e6, 46)
        states = np.concatenate([self.start + steps, self.start - steps, self.lower + steps, self.upper - steps])
        return np.unique(states[(states > self.lower) & (states < self.upper)])

    @cached_property
    def is_plain(self) -> bool:
        """Whether no code of the user's reads the state, where it could do what no probe would find."""
        try:
            for name, control in self.controls.items():
                if not control.is_built_in:
                    action = floats([[interior(part) for part in self.parts(name)]])
                    unreadable: Any = None
                    action = action if isinstance(self.ranges[name], tuple) else action[0]
                    control.apply(self.uncontrolled, unreadable, action)
                    if control.limits(unreadable, unreadable):
                        return False
        except Exception:
            return False
        return self.process.is_plain

    @cached_property
    def is_level(self) -> bool:
        """Whether the coefficients are certainly the same at every time and state.

        Probing could miss a narrow feature of a function, so those that take the state are never taken for level.
        """
        steady = all(policy.is_steady for policy in self.policy.values())
        return steady and self.is_plain and not (self.varies_with("x") or self.varies_with_time)

    @cached_property
    def varies_with_time(self) -> bool:
        return self.varies_with("t")

    def varies_with(self, variable: str) -> bool:
        """Whether the coefficients depend on "t" or on "x", judged at a spread of points and actions."""
        x = self.probe_states()
        t = np.geomspace(1e-3, 1e6, len(x))[np.arange(len(x)) * 17 % len(x)]
        chosen = floats([np.full_like(x, interior(part)) for part in self.open_ranges])

        def coefficients(t: Array, x: Array) -> Array:
            actions = self.actions(t, x, chosen)
            m = self.motion(t, x, actions)
            parts = (m.drift, m.variance, m.claim_rate, m.share, m.cap, m.lump_premium, self.running(t, x, actions), x)
            sizes = m.jump_size(m.marks.quadrature(3)[0]).T if m.jump_size and m.marks else ()
            stops = [terms.payoff(t, x, {}) for terms in self.interventions.values() if terms.payoff]
            more = (m.jump_rate, *sizes, *stops, self.exit_payoff(t, x))
            return np.stack(np.broadcast_arrays(*more, *parts)[:-1])

        here = coefficients(t, x)
        there = coefficients(0 * t, x) if variable == "t" else coefficients(t, np.roll(x, len(x) // 2))
        return not np.allclose(here, there, rtol=1e-6 if self.payoffs.floor_growth else 1e-12, atol=0, equal_nan=True)


def interior(part: Range) -> float:
    """An ordinary action strictly inside the range, where every effect of the control shows."""
    if math.isfinite(part.upper - part.lower):
        return (part.lower + part.upper) / 2
    if math.isfinite(part.upper):
        return part.upper - part.scale / 2
    return (part.lower if math.isfinite(part.lower) else 0.0) + part.scale / 2
