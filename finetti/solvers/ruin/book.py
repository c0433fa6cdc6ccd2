"""A surplus whose coefficients never change, which is what the exact ruin methods need."""

import math
from dataclasses import dataclass

from finetti.arrays import floats
from finetti.model import Model
from finetti.processes.laws import Law
from finetti.solvers.closed_form.base import require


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


def book_of(model: Model) -> Book:
    """Raises NotApplicableError unless the model asks for ruin under actions that are held and level."""
    payoffs = model.payoffs
    require(payoffs.is_exit_probability and math.isfinite(payoffs.floor), "it needs the ruin objective")
    require(not model.open_controls, "it needs every action to be given")
    require(model.is_level, "it needs coefficients that do not change with the surplus, as they do with interest")
    x = floats([model.lower])
    motion = model.motion(0.0, x, model.actions(0.0, x))
    numbers = ("drift", "variance", "claim_rate", "share", "cap", "lump_premium")
    values = {name: floats(getattr(motion, name)).item() for name in numbers}
    return Book(claims=motion.claims, waiting=motion.waiting, **values)
