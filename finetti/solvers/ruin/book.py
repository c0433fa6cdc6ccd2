"""A surplus whose coefficients never change, which is what the exact ruin methods need."""

import math
from dataclasses import dataclass

from finetti.arrays import floats
from finetti.control import Constant
from finetti.model import Model
from finetti.processes.laws import Law
from finetti.solvers.closed_form.base import require

_NUMBERS = ("drift", "variance", "claim_rate", "share", "cap", "lump_premium")


@dataclass(frozen=True)
class Book:
    """The distance above the floor, net of cover: drift, noise, and at each claim lump_premium − min(share·Y, cap)."""

    drift: float
    variance: float
    claim_rate: float
    claims: Law | None
    """The law of Y, before cover."""
    share: float
    cap: float
    lump_premium: float
    waiting: Law | None
    claim_flow: float = 0.0
    """The retained mean, per unit of time, of claims that are modelled as Brownian. `drift` is net of it."""

    @property
    def has_losses(self) -> bool:
        return self.claims is not None and min(self.claim_rate, self.share, self.cap) > 0

    @property
    def gross_cap(self) -> float:
        """The claim at which the retained loss stops growing."""
        return self.cap / self.share if self.share else 0.0

    @property
    def net_drift(self) -> float:
        """The expected change per unit of time."""
        return self.drift + self.claim_rate * (self.lump_premium - self.loss_moment(1))

    @property
    def loading(self) -> float:
        """Expected net income over expected net claims, less one; infinite if nothing is retained."""
        expected = self.claim_flow + self.claim_rate * self.loss_moment(1)
        if math.isinf(expected):
            return -1.0
        return self.net_drift / expected if expected else math.inf

    @property
    def abscissa(self) -> float:
        """The supremum of the r at which `loss_mgf` is finite. A cap makes any tail light."""
        if self.claims is None or not self.has_losses or math.isfinite(self.cap):
            return math.inf
        return self.claims.abscissa / self.share

    def loss_moment(self, order: int) -> float:
        """E[L^order] for the retained loss L = min(share·Y, cap)."""
        return self.loss_mgf(0.0, order)

    def loss_mgf(self, r: float, order: int = 0) -> float:
        """E[L^order × e^(rL)], which may be infinite."""
        if self.claims is None or not self.has_losses:
            return float(order == 0)
        return self.share**order * self.claims.mgf(r * self.share, order, self.gross_cap)

    def loss_mgf_less_one(self, r: float) -> float:
        """E[e^(rL) − 1], with its relative accuracy at small r."""
        if self.claims is None or not self.has_losses:
            return 0.0
        return self.claims.mgf_less_one(r * self.share, self.gross_cap)


def _is_bare(model: Model) -> bool:
    """Whether it is level with no need to probe: nothing acts on it, and no coefficient took the state's shape."""
    if model.controls or model.path or model.payoffs.running or model.payoffs.exit or not model.is_plain:
        return False
    motion = model.uncontrolled
    return not motion.jump_size and all(isinstance(getattr(motion, name), (int, float)) for name in _NUMBERS)


def book_of(model: Model) -> Book:
    """Raises NotApplicableError unless the model asks for ruin under actions that are held and level."""
    payoffs = model.payoffs
    require(payoffs.is_exit_probability and math.isfinite(payoffs.floor), "it needs the ruin objective")
    require(not model.open_controls, "it needs every action to be given")
    require(not any(map(model.bands, model.interventions)), "it needs no money to be moved in or out at once")
    if model.interventions:
        model = model.with_policy(dict.fromkeys(model.interventions, Constant(value=0.0)))
    is_level = _is_bare(model) or model.is_level
    require(is_level, "it needs coefficients that do not change with the surplus, as they do with interest")
    x = floats([model.lower])
    motion = model.motion(0.0, x, model.actions(0.0, x))
    values = {name: floats(getattr(motion, name)).item() for name in _NUMBERS}
    return Book(claims=motion.claims, waiting=motion.waiting, claim_flow=values["share"] * motion.claim_flow, **values)
