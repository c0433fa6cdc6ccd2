"""Ultimate ruin of a surplus that payouts hold below a level."""

import math

import numpy as np

from finetti.model import Model
from finetti.solvers.closed_form.base import Answer, ClosedForm, require

_FAINT = 1e-4
"""A risk that fades to this part of its peak may fade altogether, and then the floor may never be reached."""


def ceiling(model: Model) -> float:
    """The level from which on a lump always leaves; infinite if there is none."""
    paying = [name for name, terms in model.interventions.items() if terms.direction < 0]
    lows = [band.low for name in paying for band in model.bands(name) if math.isinf(band.high)]
    return min(lows, default=math.inf)


class CappedRuin(ClosedForm):
    """Below a ceiling, every unit of time brings some least chance of ruin, so it comes sooner or later."""

    def answer(self, model: Model) -> Answer:
        payoffs, level = model.payoffs, ceiling(model)
        require(payoffs.is_exit_probability and math.isfinite(payoffs.floor), "it needs the ruin objective")
        require(math.isinf(payoffs.horizon), "it needs an infinite horizon")
        require(payoffs.deficit is None, "it does not give the deficit at ruin")
        require(not model.open_controls, "it needs every action to be given")
        require(math.isfinite(level) and not model.can_rescue, "it needs a barrier or a trigger, and no injection")
        require(payoffs.floor_growth >= 0, "it needs a floor that does not fall")
        require(
            model.is_plain and not model.varies_with("t"), "it needs a built-in process and a steady policy"
        )
        require(_is_exposed(model, level), "it needs a risk that stays at every surplus up to the level of payment")
        remark = (
            f"Ruin is certain: payouts hold the surplus at or below {level:.4g}. A horizon shows how soon it comes."
        )
        return Answer("certain ruin", {}, lambda u: (np.ones_like(u), np.zeros_like(u)), (remark,))


def _is_exposed(model: Model, level: float) -> bool:
    x = np.linspace(model.lower, max(level, model.lower), 2001)
    motion = model.motion(0.0, x, model.actions(0.0, x))
    loss = np.minimum(motion.mean_loss, model.scale)
    if motion.claims is not None and (motion.waiting is not None or motion.per_policy):
        # Only a claim that can exceed all that may come in before it is sure to do harm.
        income = motion.lump_premium + (0.0 if motion.waiting is None else level - model.lower)
        loss = loss * (motion.cap > income) * (motion.claims.survival(income / np.maximum(motion.share, _FAINT)) > 0)
    risk = motion.variance + motion.claim_rate * loss**2 + 0 * x
    return bool(risk.min() > _FAINT * risk.max())
