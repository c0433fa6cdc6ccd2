"""Transfers that do nothing, or had better."""

import math

from finetti.control import (
    Adaptive,
    CapitalInjection,
    Constant,
    Dividends,
    ExcessOfLoss,
    InvestmentRate,
    LumpInvestment,
    ProportionalReinsurance,
    RiskyInvestment,
)
from finetti.model import Model
from finetti.processes import CramerLundberg, DiffusionSurplus, SparreAndersen, ThinnedPolicies

TRANSFERS = {CapitalInjection, Dividends, InvestmentRate, LumpInvestment}
BUILT_IN_CONTROLS = {ProportionalReinsurance, ExcessOfLoss, RiskyInvestment, *TRANSFERS}
SURPLUS_PROCESSES = (CramerLundberg, DiffusionSurplus, SparreAndersen, ThinnedPolicies)


def is_idle(model: Model, name: str) -> bool:
    """Whether a transfer is held to moving nothing."""
    if name in model.open_controls:
        return False
    policy = model.policy[name]
    return not model.bands(name) if name in model.interventions else policy.is_steady and not policy(0.0, 0.0)


def without_needless_transfers(model: Model) -> Model:
    """Under the ruin objective, hold every open transfer at its least, wherever more surplus is surely safer.

    It need not be if another action is tied to the surplus, which may be reckless where the surplus is high.
    """
    payoffs = model.payoffs
    is_ruin = payoffs.is_exit_probability and not payoffs.maximize and math.isfinite(payoffs.floor)
    built_in = type(model.process) in SURPLUS_PROCESSES and set(map(type, model.controls.values())) <= BUILT_IN_CONTROLS
    if not (is_ruin and built_in and payoffs.deficit is None):
        return model
    free = [name for name in model.open_controls if type(model.controls[name]) in TRANSFERS]
    rested = model.with_policy({name: Constant(value=model.parts(name)[0].resting) for name in free})
    untied = all(each.is_steady or (type(each) is Adaptive and each.rule is None) for each in rested.policy.values())
    plain = all(_may_rest(model, name) for name in free)
    return rested if untied and plain else model


def _may_rest(model: Model, name: str) -> bool:
    """Whether resting is a member of the control's family, or the limit of its members as their level rises."""
    policy = model.policy[name]
    if type(policy) in (Adaptive, Constant):
        return True
    return "level" in policy.open_parameters and not model.parts(name)[0].resting
