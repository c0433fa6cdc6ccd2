"""Long-run problems that have no answer, whichever policy is chosen. Only what is surely so is refused."""

import itertools
import math

import numpy as np

from finetti.arrays import Array, floats
from finetti.control import Adaptive, Constant, Range
from finetti.errors import InfiniteValueError, UnsolvableError
from finetti.model import Model
from finetti.objectives import LongRunCost
from finetti.solvers.closed_form.base import ROUNDING
from finetti.solvers.long_run.regime import endless_growth, no_profit

_MOST_ACTIONS = 4
"""Beyond this many open numbers, their corners are too many to try."""


def countless_drops() -> UnsolvableError:
    return InfiniteValueError(
        "the long-run cost is infinite: under Brownian noise the drops below the floor are countless; "
        "charge a shortfall_cost for the time below it in place of the drop_penalty, or remove the noise"
    )


def infinite_mean() -> UnsolvableError:
    return InfiniteValueError(
        "the long-run cost has no lower bound: the retained claims have an infinite second moment, so the stationary "
        "surplus has a mean of minus infinity; cap them with excess-of-loss cover, or remove the holding_cost",
        favourable=True,
    )


def check_long_run(model: Model) -> None:
    """Raises UnsolvableError, with the cause and the remedy. Policies may be open or complete."""
    prices = model.objective
    if not isinstance(prices, LongRunCost):
        return
    check_debt(model)
    if (allowed := _allowed_motions(model)) is None:
        return
    profit, income, variance, retained = allowed
    rounding = ROUNDING * np.abs(income)
    lifted = any(model.interventions[name].direction > 0 for name in model.acting_interventions)
    if not lifted and (profit <= rounding).all():
        raise no_profit(float(profit.max()))
    if not any(model.interventions[name].direction < 0 for name in model.acting_interventions):
        rate = sum(_highest_rate(model, name) for name in model.outflows)
        if (profit > rounding).all() and (rate <= profit + rounding).all():
            raise endless_growth(rate, float(profit.min()))
        if not rate and not lifted:
            raise endless_growth(0.0, float(profit.max()))
    if lifted:
        return
    if prices.drop_penalty and (variance > 0).all():
        raise countless_drops()
    if prices.holding_cost and model.claims and math.isinf(model.claims.moment(2)) and retained.all():
        raise infinite_mean()
    # Breaking even at no risk does no harm to a constant policy. An adaptive one can wait for a deep deficit first.
    adaptive = not set(_steering(model)) & set(model.parametric_controls)
    if prices.holding_cost and _steering(model) and (profit <= rounding if adaptive else profit < -rounding).any():
        raise InfiniteValueError(
            "the long-run cost has no lower bound: the holding_cost is a gain while the surplus is negative, and "
            f"{' or '.join(_steering(model))} may give away all the profit, so that the surplus sinks without end; "
            "narrow its min and max so that a profit remains, or hold it at a value",
            favourable=True,
        )


def check_debt(model: Model) -> None:
    """Interest on a deep enough deficit exceeds any premium, and sooner or later bad luck brings such a deficit."""
    names = [name for name in model.controls if name not in (*model.outflows, *model.interventions)]
    lifted = any(model.interventions[name].direction > 0 for name in model.acting_interventions)
    if model.uncontrolled.interest > 0 and math.isinf(model.lower) and not names and not lifted:
        raise UnsolvableError(
            "there is no stationary law: interest is also charged on a negative surplus, so a deep enough deficit "
            "grows without end; set interest to 0, and let holding_cost stand for the return that is forgone"
        )


def _steering(model: Model) -> list[str]:
    """The open controls that act below the floor too."""
    return [name for name in model.steered_controls if name not in model.outflows]


def _highest_rate(model: Model, name: str) -> float:
    held = getattr(model.policy[name], "value", None)
    return model.parts(name)[0].upper if held is None else float(held)


def _trials(part: Range) -> Array:
    """Both ends, since profit and risk move one way with each action, and a few points between for any that do not."""
    reach = 1e12 * part.scale
    ends = floats([max(part.lower, min(part.upper, 0.0) - reach), min(part.upper, max(part.lower, 0.0) + reach)])
    return np.unique(np.append(ends, np.clip([part.resting, ends.mean(), part.scale], *ends)))


def _allowed_motions(model: Model) -> tuple[Array, Array, Array, Array] | None:
    """Profit, income, variance and whether the claims' tail is retained, under a spread of the allowed actions.

    Transfers are left out. None if the coefficients may change with the state, when a few trials prove nothing.
    """
    kept = model.with_policy({name: Constant(value=0.0) for name in (*model.outflows, *model.interventions)})
    known = all(
        policy.is_steady or (name in kept.open_controls and isinstance(policy, (Adaptive, Constant)))
        for name, policy in kept.policy.items()
    )
    if not known or not model.is_plain or len(kept.open_ranges) > _MOST_ACTIONS:
        return None
    chosen = floats(list(itertools.product(*map(_trials, kept.open_ranges)))).T
    found = []
    for state in (model.floor - model.scale, model.floor + 3 * model.scale):
        x = np.full(chosen.shape[1], state)
        motion = kept.motion(0.0, x, kept.actions(0.0, x, chosen))
        retained = np.isinf(motion.cap) & (floats(motion.share) > 0) & (floats(motion.claim_rate) > 0)
        income = motion.drift + motion.claim_rate * motion.lump_premium
        found.append(floats(np.broadcast_arrays(motion.net_drift, income, motion.variance, retained, x)[:-1]))
    if not np.array_equal(found[0], found[1]):
        return None
    profit, income, variance, retained = found[0]
    return profit, income, variance, retained
