"""Recognising a built-in surplus under reinsurance and investment, and the actions that are left to choose."""

import math
from collections.abc import Mapping
from itertools import product

import numpy as np

from finetti.arrays import Array, floats
from finetti.control import Constant, ExcessOfLoss, ProportionalReinsurance, RiskyInvestment
from finetti.model import Model
from finetti.processes import CramerLundberg, DiffusionSurplus, Motion, SparreAndersen, ThinnedPolicies
from finetti.solvers.closed_form.base import require
from finetti.solvers.closed_form.transfers import TRANSFERS, is_idle

Choice = Mapping[str, Array]
"""An action for some of the controls, each as a flat array of its parts."""
PROCESSES = (CramerLundberg, DiffusionSurplus, SparreAndersen, ThinnedPolicies)
FAR = 1e6
"""A ceded share of minus this stands for an unbounded one."""


def annuity(rate: float, time: float) -> float:
    """What a unit paid in steadily has grown to."""
    return float(np.expm1(rate * time) / rate) if rate else time


def loss_square(motion: Motion) -> float:
    """The second moment of the retained loss from one claim."""
    return float(motion.share**2 * motion.claims.limited_moment(motion.gross_cap, 2)) if motion.claims else 0.0


class Choices:
    """For each control a box that holds its actions: a single point where it is held to a constant.

    Raises NotApplicableError for any other model. Types are matched exactly, because a subclass may move differently.
    """

    def __init__(self, model: Model) -> None:
        require(type(model.process) in PROCESSES, "it needs a built-in surplus process")
        require(model.uncontrolled.waiting is None, "it needs Poisson arrivals")
        self.model, self.interest, self.horizon = model, model.uncontrolled.interest, model.payoffs.horizon
        self.quotas = {n: c for n, c in model.controls.items() if type(c) is ProportionalReinsurance}
        self.covers = {n: c for n, c in model.controls.items() if type(c) is ExcessOfLoss}
        self.assets = {n: c for n, c in model.controls.items() if type(c) is RiskyInvestment}
        self.lower: dict[str, Array] = {}
        self.upper: dict[str, Array] = {}
        for name, control in model.controls.items():
            policy, parts = model.policy[name], model.parts(name)
            if type(control) in TRANSFERS:
                require(is_idle(model, name), "it needs no money to be moved in or out")
                self.lower[name] = self.upper[name] = np.zeros(1)
                continue
            require(name in self.quotas | self.covers | self.assets, "it needs built-in controls")
            if name not in model.open_controls and policy.is_steady:
                self.lower[name] = self.upper[name] = np.atleast_1d(policy(0.0, 0.0))
            else:
                self.lower[name], self.upper[name] = floats([(part.lower, part.upper) for part in parts]).T
        self.weighted = [
            name
            for name, asset in self.assets.items()
            if asset.measure == "weight" and (self.lower[name].any() or self.upper[name].any())
        ]

    def family(self) -> type:
        """The one kind of policy that is sought, with nothing further asked of it and every other control steady."""
        policies = self.model.policy
        sought = [policies[name] for name in self.model.open_controls]
        steady = all(policy.is_steady or policy.open_parameters for policy in policies.values())
        require(steady, "it needs each policy to be constant or left to the solver")
        kinds = {type(policy) for policy in sought} or {Constant}
        require(len(kinds) == 1, "it needs the same kind of policy for every open control")
        limited = any(getattr(policy, key, None) is not None for policy in sought for key in ("max_change", "limits"))
        require(not limited, "it takes no further limits on a schedule")
        return kinds.pop()

    def is_held(self, name: str) -> bool:
        return np.array_equal(self.lower[name], self.upper[name])

    def excess_return(self, name: str) -> Array:
        return np.atleast_1d(self.assets[name].expected_return) - self.interest

    def filled(self, choice: Choice) -> dict[str, Array]:
        """`choice`, with the other controls as near to doing nothing as they may be."""
        return {
            name: choice.get(name, np.clip(math.inf if name in self.covers else 0.0, lower, self.upper[name]))
            for name, lower in self.lower.items()
        }

    def motion(self, choice: Choice) -> Motion:
        """The coefficients at a surplus of zero, where neither interest nor weights have any effect."""
        ranges = self.model.ranges
        actions = {n: a if isinstance(ranges[n], tuple) else floats(a[0]) for n, a in self.filled(choice).items()}
        return self.model.motion(0.0, floats(0.0), actions)

    def corners(self, far: float = FAR) -> list[dict[str, Array]]:
        """Every combination of the treaties' bounds, with nothing invested."""
        names = [*self.quotas, *self.covers]
        ends = [
            (np.where(np.isinf(self.lower[n]) & (n in self.quotas), -far, self.lower[n]), self.upper[n]) for n in names
        ]
        idle = {name: np.zeros_like(self.lower[name]) for name in self.assets}
        return [idle | dict(zip(names, corner, strict=True)) for corner in product(*ends)]

    def must_invest(self, name: str) -> bool:
        return bool(np.any((self.lower[name] > 0) | (self.upper[name] < 0)))

    def outcome(self, drift: float) -> float:
        """The final mean under a steady `drift` besides interest."""
        growth = float(np.exp(self.interest * self.horizon))
        return self.model.start * growth + drift * annuity(self.interest, self.horizon)

    def turnover(self, choice: Choice) -> float:
        """The size of the terms that cancel in the drift, for judging its rounding."""
        gross, net = self.model.uncontrolled, self.motion(choice)
        steady = (gross.premium, net.premium, net.share * net.claim_flow, net.other_drift)
        lumps = (gross.claim_rate * each for each in (gross.lump_premium, net.lump_premium, net.mean_loss))
        return sum(abs(float(term)) for term in (*steady, *lumps))

    def outcome_size(self, choice: Choice) -> float:
        """The same for the final mean."""
        return abs(self.outcome(0.0)) + self.turnover(choice) * annuity(self.interest, self.horizon)
