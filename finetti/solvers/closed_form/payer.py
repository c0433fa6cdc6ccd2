"""Recognising the dividend problem of a Brownian surplus, or of one with exponential claims."""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from finetti.arrays import Array, floats
from finetti.control import Constant, Control, Dividends, RiskyInvestment
from finetti.model import Model
from finetti.objectives import DiscountedDividends
from finetti.processes import CramerLundberg, DiffusionSurplus
from finetti.processes.laws import Exponential
from finetti.solvers.closed_form.base import ROUNDING, Answer, ClosedForm, require
from finetti.solvers.closed_form.transfers import BUILT_IN_CONTROLS, TRANSFERS, is_idle


@dataclass(frozen=True)
class Surplus:
    """Either noise or exponential claims. Where nothing is paid, every value is a multiple of the scale function

    W(x) = exp(up × x) − weight × exp(down × x).
    """

    drift: float
    variance: float
    claim_rate: float
    claim_mean: float
    discount: float

    @cached_property
    def roots(self) -> tuple[float, float]:
        """up > 0 > down: the roots of Lundberg's equation, a quadratic."""
        square = self.variance / 2 + self.drift * self.claim_mean
        linear = self.drift - (self.claim_rate + self.discount) * self.claim_mean
        half = (abs(linear) + math.hypot(linear, 2 * math.sqrt(square) * math.sqrt(self.discount))) / 2
        large, small = half / square, self.discount / half
        return (small, -large) if linear > 0 else (large, -small)

    @cached_property
    def log_weight(self) -> float:
        up, down = self.roots
        mean = self.claim_mean
        if down * mean > -0.5:
            return math.log1p(down * mean) - math.log1p(up * mean)
        # The product of the two factors is known, which spares the one that cancels.
        return math.log(self.claim_rate * mean / self.drift) - 2 * math.log1p(up * mean)

    @cached_property
    def flattest(self) -> float:
        """Where W′, which is convex, is least: de Finetti's barrier."""
        if self.drift <= 0:
            return 0.0
        up, down = self.roots
        return max((self.log_weight + 2 * math.log(-down / up)) / (up - down), 0.0)

    def height(self, x: Array | float, level: float) -> Array:
        """W(x). This and the next two are in units of exp(up × level), so that nothing overflows below `level`."""
        up, down = self.roots
        return floats(np.exp(up * (x - level)) * -np.expm1(self.log_weight - (up - down) * x))

    def slope(self, x: float, level: float) -> float:
        """W′(x)."""
        up, down = self.roots
        return math.exp(up * (x - level)) * (up - down * math.exp(self.log_weight - (up - down) * x))

    def rise(self, amount: float, level: float) -> float:
        """W(level) − W(level − amount)."""
        up, down = self.roots
        fading = math.exp(self.log_weight + down * (level - amount) - up * level)
        return -math.expm1(-up * amount) - fading * math.expm1(down * amount)


class DividendForm(ClosedForm):
    """A closed form whose error is found by deriving it again from inputs that are moved by their rounding."""

    partner: type[Control] | None = None
    """The one other control that may act by more than a constant."""

    @abstractmethod
    def derive(self, model: Model, surplus: Surplus, dividends: str, partner: str) -> Answer:
        """The answer, with the rounding of its own arithmetic as its error."""

    def answer(self, model: Model) -> Answer:
        require_dividends(model)
        active = {name: type(control) for name, control in model.controls.items() if not _is_held(model, name)}
        kinds = [Dividends, self.partner] if self.partner else [Dividends]
        fits = len(active) == len(kinds) and set(active.values()) == set(kinds)
        require(fits, "it needs one control for dividends, with the other actions held constant")
        names = {kind: name for name, kind in active.items()}
        dividends, partner = names[Dividends], names[self.partner] if self.partner else ""
        surplus, doubt = _surplus(model, list(active))
        answer = self.derive(model, surplus, dividends, partner)
        moved = [
            self.derive(model, replace(surplus, **change), dividends, partner)
            for change in ({"drift": surplus.drift + doubt}, {"discount": surplus.discount * (1 + 2 * ROUNDING)})
        ]

        def formula(x: Array) -> tuple[Array, Array]:
            value, error = answer.formula(x)
            return value, error + sum(np.abs(other.formula(x)[0] - value) for other in moved)

        policy = {name: policy for name, policy in answer.policy.items() if name in model.open_controls}
        return replace(answer, policy=policy, formula=formula)


def require_dividends(model: Model) -> None:
    require(type(model.objective) is DiscountedDividends, "it needs the discounted-dividends objective")
    require(set(map(type, model.controls.values())) <= BUILT_IN_CONTROLS, "it needs built-in controls")


def _is_held(model: Model, name: str) -> bool:
    if type(model.controls[name]) in TRANSFERS:
        return is_idle(model, name)
    return name not in model.open_controls and model.policy[name].is_steady


def _surplus(model: Model, active: list[str]) -> tuple[Surplus, float]:
    """The surplus with the active controls at rest, and how far rounding may have moved its drift."""
    require(type(model.process) in (CramerLundberg, DiffusionSurplus), "it needs a classical or Brownian surplus")
    require(not model.uncontrolled.interest, "it needs no interest")
    model = model.with_policy({name: Constant(value=model.parts(name)[0].resting) for name in active})
    x = floats([model.lower])
    actions, gains = model.actions(0.0, x), 0.0
    for name, asset in model.controls.items():
        if isinstance(asset, RiskyInvestment):
            require(asset.measure != "weight" or not actions[name].any(), "it needs investment measured by amount")
            gains += float(np.abs(actions[name] * floats(asset.expected_return)).sum())
    motion = model.motion(0.0, x, actions)
    drift, variance, share = (floats(number).item() for number in (motion.drift, motion.variance, motion.share))
    doubt = ROUNDING * float(np.sum(model.uncontrolled.premium + np.abs(motion.premium) + share * motion.claim_flow))
    doubt += ROUNDING * gains
    if motion.claims is None or not np.all(motion.gross_cap):
        require(variance > 0, "it needs some risk to be retained")
        return Surplus(drift, variance, 0.0, 0.0, model.payoffs.discount), doubt
    claims = motion.claims
    require(type(claims) is Exponential and np.isinf(motion.cap).all(), "it needs exponential claims, without a cap")
    require(not variance and drift > doubt, "under claims, it needs a positive net premium and no noise")
    rate = floats(motion.claim_rate).item()
    return Surplus(drift, 0.0, rate, share * claims.moment(1), model.payoffs.discount), doubt


def crossing(function: Callable[[float], float], low: float, high: float) -> float:
    """Where a function that changes sign once, upwards, crosses zero; the nearer end if it does not."""
    from scipy.optimize import brentq

    if function(low) >= 0:
        return low
    if function(high) <= 0:
        return high
    return float(brentq(function, low, high, xtol=ROUNDING * high / 8, rtol=ROUNDING, maxiter=500))
