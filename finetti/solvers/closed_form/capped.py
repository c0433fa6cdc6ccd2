"""Ultimate ruin of a surplus that payouts hold below a level."""

import math
from collections.abc import Mapping

import numpy as np

from finetti.control import Constant, Policy
from finetti.model import Model
from finetti.solvers.closed_form.base import Answer, ClosedForm, NotApplicableError, require
from finetti.solvers.closed_form.foregone import is_always_exposed
from finetti.solvers.closed_form.insurer import Insurer

_FAINT = 1e-4
"""A risk that fades to this part of its peak may fade altogether, and then the floor may never be reached."""


def ceiling(model: Model) -> float:
    """The level from which on a lump always leaves; infinite if there is none."""
    return min(_ceilings(model).values(), default=math.inf)


def _ceilings(model: Model) -> dict[str, float]:
    paying = [name for name, terms in model.interventions.items() if terms.direction < 0]
    return {name: band.low for name in paying for band in model.bands(name) if math.isinf(band.high)}


class RuinUnderBarrier(ClosedForm):
    """Below a ceiling, every unit of time brings some least chance of ruin, so it comes sooner or later."""

    def answer(self, model: Model) -> Answer:
        require(math.isfinite(level := ceiling(model)), "it needs a barrier or a trigger")
        require(model.payoffs.floor_growth >= 0, "it needs a floor that does not fall")
        try:
            policy = _resting_policy(model)
        except NotApplicableError:
            if model.open_controls:
                raise
            _check_given_rules(model, level)
            policy = {}
        remark = (
            f"Ruin is certain: payouts hold the surplus at or below {level:.4g}. A horizon shows how soon it comes."
        )
        return Answer("certain ruin", policy, lambda u: (np.ones_like(u), np.zeros_like(u)), (remark,))


def _resting_policy(model: Model) -> Mapping[str, Policy]:
    """Where no action that is open or held constant sheds the risk, none does better than resting."""
    insurer = Insurer(model.with_policy(dict.fromkeys(_ceilings(model), Constant(value=0.0))))
    if model.uncontrolled.waiting is not None:
        require(not model.open_controls and insurer.interest <= 0, "it needs held actions and no interest")
    require(is_always_exposed(insurer), "it needs every action to carry a risk or a loss")
    return insurer.policy(insurer.resting)


def _check_given_rules(model: Model, level: float) -> None:
    """Actions that follow the surplus have no corners to try, so the risk is read at each surplus."""
    payoffs = model.payoffs
    require(payoffs.is_exit_probability and math.isfinite(payoffs.floor), "it needs the ruin objective")
    require(math.isinf(payoffs.horizon), "it needs an infinite horizon")
    require(payoffs.deficit is None, "it does not give the deficit at ruin")
    require(not model.can_rescue, "it needs a barrier or a trigger, and no injection")
    require(model.is_plain and not model.varies_with_time, "it needs a built-in process and a steady policy")
    require(_is_exposed(model, level), "it needs a risk that stays at every surplus up to the level of payment")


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
