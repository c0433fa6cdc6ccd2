"""Recognising ultimate ruin of a built-in surplus process under built-in controls."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from finetti.arrays import Array, floats
from finetti.control import Adaptive, Constant, Control, ExcessOfLoss, Policy, ProportionalReinsurance, RiskyInvestment
from finetti.control.policies import Rule
from finetti.model import Model
from finetti.processes import DiffusionSurplus, Motion
from finetti.solvers.closed_form.base import ROUNDING, require
from finetti.solvers.closed_form.transfers import BUILT_IN_CONTROLS, SURPLUS_PROCESSES, TRANSFERS, is_idle

Choice = Mapping[str, Array]
"""One constant action for each control, as a flat array of its parts."""
C = TypeVar("C", bound=Control)


@dataclass(frozen=True)
class SteadyRule(Rule):
    """An adaptive policy whose best action turned out to be the same everywhere."""

    is_steady = True
    action: float | tuple[float, ...]

    def __call__(self, t: Array, x: Array) -> Array:
        return np.broadcast_to(floats(self.action), x.shape + np.shape(self.action))


class Insurer:
    """A recognised model, and the box of actions that is left to choose from: a single point where one is held.

    Types are matched exactly, because a subclass may move differently.
    """

    def __init__(self, model: Model) -> None:
        payoffs, kinds = model.payoffs, [type(control) for control in model.controls.values()]
        is_ruin = payoffs.is_exit_probability and not payoffs.maximize and math.isfinite(payoffs.floor)
        require(is_ruin, "it needs the ruin objective")
        require(math.isinf(payoffs.horizon), "it needs an infinite horizon")
        require(payoffs.deficit is None, "it does not give the deficit at ruin")
        require(type(model.process) in SURPLUS_PROCESSES, "it needs a built-in surplus process")
        require(set(kinds) <= BUILT_IN_CONTROLS, "it needs built-in controls")
        transfers = [name for name, control in model.controls.items() if type(control) in TRANSFERS]
        require(all(is_idle(model, name) for name in transfers), "it needs no money to be moved in or out")
        treaties = max(kinds.count(ProportionalReinsurance), kinds.count(ExcessOfLoss))
        require(treaties <= 1, "it takes at most one treaty of each kind")

        self.model, self.interest = model, model.uncontrolled.interest
        self.lower: dict[str, Array] = {}
        self.upper: dict[str, Array] = {}
        for name in model.controls:
            self.lower[name], self.upper[name] = np.zeros((2, 1)) if name in transfers else _bounds(model, name)
        self.assets = self.controls(RiskyInvestment)
        self.weighted = [
            name
            for name, asset in self.assets.items()
            if asset.measure == "weight" and (self.lower[name].any() or self.upper[name].any())
        ]
        require(
            not (payoffs.floor_growth and (self.interest or self.weighted)),
            "it needs a level floor when there is interest or investment by weight",
        )

    def controls(self, kind: type[C]) -> dict[str, C]:
        return {name: control for name, control in self.model.controls.items() if isinstance(control, kind)}

    def is_held(self, name: str) -> bool:
        return np.array_equal(self.lower[name], self.upper[name])

    def excess_return(self, name: str) -> Array:
        return np.atleast_1d(self.assets[name].expected_return) - self.interest

    @property
    def resting(self) -> dict[str, Array]:
        """The allowed actions nearest to doing nothing."""
        return {
            name: np.clip(floats([part.idle or 0.0 for part in self.model.parts(name)]), lower, self.upper[name])
            for name, lower in self.lower.items()
        }

    def action(self, name: str, parts: Array) -> float | tuple[float, ...]:
        """An action in the shape that the user gives it."""
        return tuple(parts.tolist()) if isinstance(self.model.ranges[name], tuple) else float(parts[0])

    def motion(self, choice: Choice) -> Motion:
        """The coefficients at the floor, seen from the floor."""
        actions = {name: floats(self.action(name, parts)) for name, parts in choice.items()}
        return self.model.motion(0.0, floats(self.model.lower), actions)

    def rounding(self, choice: Choice) -> float:
        """How far rounding may have moved the drift at the floor, in which larger terms cancel."""
        gross, net = self.model.uncontrolled, self.motion(choice)
        gains = sum(np.abs(choice[name]) @ np.abs(self.excess_return(name)) for name in self.assets)
        terms = (gross.premium, net.premium, net.share * net.claim_flow, self.interest * self.model.lower, gains)
        lumps = gross.claim_rate * (np.abs(gross.lump_premium) + np.abs(net.lump_premium))
        return ROUNDING * float(sum(np.abs(term) for term in terms) + lumps + abs(self.model.payoffs.floor_growth))

    def policy(self, choice: Choice) -> dict[str, Policy]:
        """Constant actions for the open controls, each in its own family."""
        actions = {name: self.action(name, choice[name]) for name in self.model.open_controls}
        return {
            name: Constant(value=action)
            if name in self.model.parametric_controls
            else Adaptive(rule=SteadyRule(action))
            for name, action in actions.items()
        }


def _bounds(model: Model, name: str) -> tuple[Array, Array]:
    policy, parts = model.policy[name], model.parts(name)
    lower, upper = floats([part.lower for part in parts]), floats([part.upper for part in parts])
    if type(policy) in (Adaptive, Constant) and policy.open_parameters:
        return lower, upper
    steady = type(policy) is Adaptive and type(policy.rule) is SteadyRule
    require(steady or type(policy) is Constant, "it needs each policy to be constant or left to the solver")
    held = np.atleast_1d(policy(0.0, 0.0))
    if steady:
        allowed = held.shape == lower.shape and np.all((lower <= held) & (held <= upper))
        require(allowed, "it needs each action to lie in its control's range")
    return held, held


def brownian_insurer(model: Model) -> Insurer:
    """The insurer, if its surplus is Brownian under every constant action."""
    insurer = Insurer(model)
    require(
        type(model.process) is DiffusionSurplus,
        "it needs the diffusion-surplus process, unless ruin is plainly certain or plainly avoidable",
    )
    require(not insurer.weighted, "it needs investment measured by amount")
    return insurer
