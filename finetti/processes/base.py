"""How a state moves."""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from finetti.arrays import Actions, Array
from finetti.component import Component
from finetti.processes.laws import Law
from finetti.processes.marks import Marks

Coefficient = Array | float


@dataclass(frozen=True)
class Motion:
    """The coefficients of a jump-diffusion at a batch of points; each broadcasts against the states.

    The state moves with `drift` and `variance`, and at `claim_rate` it changes by
    lump_premium − min(share × claim, cap).
    Drift and variance are kept in parts, because controls act on the parts.
    """

    premium: Coefficient = 0.0
    """Premium income per unit of time, less what is paid for cover."""
    other_drift: Coefficient = 0.0
    other_variance: Coefficient = 0.0
    interest: float = 0.0
    """What uninvested money earns; `other_drift` already includes it."""
    claim_flow: float = 0.0
    """The mean, per unit of time, of claims that are modelled as Brownian."""
    claim_noise: float = 0.0
    """Their volatility."""
    claim_rate: Coefficient = 0.0
    claims: Law | None = None
    share: Coefficient = 1.0
    cap: Coefficient = math.inf
    lump_premium: Coefficient = 0.0
    """What comes in at the instant of each claim, before the claim is paid. Claims of size zero then matter."""
    per_policy: bool = False
    """Whether premiums come, and cover is paid for, through `lump_premium` rather than at a steady rate."""
    waiting: Law | None = None
    """The law of the time between claims if it is not exponential; `claim_rate` is then one over its mean."""
    jump_rate: Coefficient = 0.0
    """The rate of further jumps, of any sign and shape, which no treaty covers."""
    jump_size: Callable[[Array], Array] | None = None
    """From marks (a last axis, or the states' shape plus one) to the changes of state, with that axis added."""
    marks: Marks | None = None

    @property
    def drift(self) -> Coefficient:
        """The speed between jumps."""
        return self.premium + self.other_drift - self.share * self.claim_flow

    @property
    def variance(self) -> Coefficient:
        """The Brownian variance per unit of time."""
        return self.other_variance + (self.share * self.claim_noise) ** 2

    @property
    def gross_cap(self) -> Array:
        """The gross claim at which the retained loss stops growing; zero where nothing is retained."""
        kept = np.asarray(self.share) > 0
        return np.where(kept, self.cap / np.where(kept, self.share, 1.0), 0.0)

    @property
    def mean_loss(self) -> Coefficient:
        """The mean retained loss from one claim."""
        return 0.0 if self.claims is None else self.share * self.claims.limited_moment(self.gross_cap)

    @property
    def net_drift(self) -> Coefficient:
        """The expected change per unit of time, jumps included."""
        change = self.drift + self.claim_rate * (self.lump_premium - self.mean_loss)
        if self.marks is None or self.jump_size is None:
            return change
        marks, weights = self.marks.quadrature(27)
        return change + self.jump_rate * (self.jump_size(marks) @ weights)


class Process(Component):
    """Says how the state moves before any control changes that."""

    @abstractmethod
    def motion(self, t: Coefficient, x: Array, actions: Actions) -> Motion:
        """The coefficients at times `t` and states `x`."""

    @property
    def is_plain(self) -> bool:
        """Whether it is given by numbers alone, with no function or class of the user's."""
        return self.is_built_in and not any(callable(value) for _, value in self)

    def state_space(self) -> tuple[float, float]:
        """The interval that the state lives in. A finite end absorbs if the state can reach it."""
        return -math.inf, math.inf

    def reflects(self) -> tuple[bool, bool]:
        """Whether the lower and the upper end hold the state back instead."""
        return False, False

    def state_scale(self) -> float | None:
        """A distance over which values may change noticeably, if the process knows one."""
        return None
