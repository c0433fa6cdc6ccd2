"""Recognising a surplus whose coefficients are level, but for money that leaves above a threshold or at a level."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from finetti.arrays import Array, floats
from finetti.control import Constant, Policy, Threshold
from finetti.errors import UnsolvableError
from finetti.model import Model
from finetti.solvers.closed_form.base import ROUNDING, require
from finetti.solvers.hjb.table import TabulatedRule
from finetti.solvers.ruin.book import Book

_COEFFICIENTS = ("drift", "variance", "claim_rate", "share", "cap", "lump_premium")


@dataclass(frozen=True)
class Regime:
    """Money leaves at `rate` from `threshold` up, and on reaching `level` the surplus is cut to `target`."""

    book: Book
    """The surplus while nothing leaves."""
    rate: float = 0.0
    threshold: float = math.inf
    level: float = math.inf
    target: float = math.inf
    fixed_cost: float = 0.0

    @cached_property
    def slowed(self) -> Book:
        """The surplus above the threshold."""
        return replace(self.book, drift=self.book.drift - self.rate)

    def check_stationary(self) -> None:
        """Raises UnsolvableError if the surplus drifts away, up or down."""
        profit, rounding = self.book.net_drift, ROUNDING * abs(self.book.drift)
        if profit <= rounding:
            raise no_profit(profit)
        if math.isinf(self.level) and self.rate <= profit + rounding:
            raise endless_growth(self.rate, profit)


def no_profit(profit: float) -> UnsolvableError:
    cause = f"there is no profit (net income less expected claims is {profit:.6g} per unit of time)"
    if math.isinf(profit):
        cause = "the claims have an infinite mean, which leaves no profit"
    return UnsolvableError(
        f"there is no stationary law: {cause}, so the surplus sinks without end; raise the premium, or change the cover"
    )


def endless_growth(rate: float, profit: float) -> UnsolvableError:
    if not rate:
        return UnsolvableError(
            "there is no stationary law: nothing ever leaves, so the surplus grows without end; "
            "add a lump-investment or investment-rate control, with a policy that uses it"
        )
    return UnsolvableError(
        f"there is no stationary law: the rate of {rate:.6g} is too low, so the surplus grows without end; "
        f"raise it above the expected profit of {profit:.6g} per unit of time, or add a lump-investment control"
    )


def level_book(model: Model) -> Book:
    """The surplus with no transfers. Raises NotApplicableError unless that is the same at every time and state."""
    kept = model.with_policy({name: Constant(value=0.0) for name in (*model.outflows, *model.interventions)})
    require(not kept.open_controls, "it needs every action to be given")
    steady = model.is_plain and all(policy.is_steady for policy in kept.policy.values())
    require(steady and not model.payoffs.floor_growth, "it needs coefficients and actions that are constant")
    x = model.start + model.scale * floats([0.0, -1e3, -1.0, 1.0, 1e3])
    motion = kept.motion(0.0, x, kept.actions(0.0, x))
    values = {name: floats(getattr(motion, name)).ravel() for name in _COEFFICIENTS}
    level = all(np.all(each == each[0]) for each in values.values())
    require(level, "it needs coefficients that do not change with the surplus, as they do with interest")
    require(motion.waiting is None, "it needs Poisson claims")
    require(not values["lump_premium"][0], "it needs premiums that come in steadily")
    return Book(claims=motion.claims, waiting=None, **{name: float(each[0]) for name, each in values.items()})


def regime_of(model: Model) -> Regime:
    """Raises NotApplicableError for a model beyond the reach of level crossing. It does not ask for stationarity."""
    require(not model.open_controls, "it needs every action to be given")
    require(math.isinf(model.upper), "it needs a surplus with no bound")
    regime = Regime(level_book(model), *_rate(model), *_lump(model))
    book = regime.book
    if math.isfinite(model.lower):
        require(not model.can_rescue, "it does not cover capital injections")
        if book.has_losses or book.variance or book.drift < 0 or model.start < model.lower:
            raise UnsolvableError(
                "there is no stationary law: under this objective the surplus stops at ruin; "
                "choose the long-run-cost objective, under which it carries on"
            )
    if not regime.rate or regime.threshold >= regime.level:
        return replace(regime, rate=0.0, threshold=math.inf)
    if regime.slowed.drift <= ROUNDING * book.drift and not book.variance:
        # The rate takes the whole income, so the surplus never passes the threshold: that is a barrier.
        require(book.has_losses or model.start <= regime.threshold, "it needs claims to bring the surplus down")
        return Regime(book, 0.0, regime.threshold, regime.threshold, regime.threshold)
    if regime.slowed.drift <= 0 and math.isfinite(regime.level):
        require(phases_of(book), "under noise and a level it needs phase-type claims, or a rate below the income")
    return regime


def phases_of(book: Book) -> tuple[Array, Array] | None:
    """The retained loss as a phase-type law, if it is one of a few phases. No loss has no phases."""
    if book.claims is None or not book.has_losses:
        return np.zeros(0), np.zeros((0, 0))
    phases = book.claims.phase_type() if math.isinf(book.cap) else None
    return (phases[0], phases[1] / book.share) if phases and len(phases[0]) <= 30 else None


def _rate(model: Model) -> tuple[float, float]:
    rates: dict[float, float] = {}
    for name in model.outflows:
        policy = _as_threshold(model.policy[name], model.floor)
        require(isinstance(policy, Threshold) or policy.is_steady, "it needs a constant or threshold rate")
        level = max(getattr(policy, "level", -math.inf), model.floor)
        if rate := float(policy(0.0, max(level, model.start))):
            require(math.isfinite(level), "it needs a floor or a threshold, below which nothing leaves")
            rates[level] = rates.get(level, 0.0) + rate
    require(len(rates) <= 1, "it needs a single threshold")
    return next(((rate, level) for level, rate in rates.items()), (0.0, math.inf))


def _as_threshold(policy: Policy, floor: float) -> Policy:
    """The threshold policy that a solver's table amounts to, if it does."""
    rule = getattr(policy, "rule", None)
    if not isinstance(rule, TabulatedRule) or len(rule.times) > 1 or rule.model.payoffs.floor_growth:
        return policy
    starts = np.unique(np.maximum(np.append(rule.borders, rule.borders[0] - 1), floor))
    actions = policy(0.0, starts)
    first, is_stepwise = (
        int(np.argmax(actions > 0)),
        (policy(0.0, starts[:-1] + np.diff(starts) / 2) == actions[:-1]).all(),
    )
    if not is_stepwise or (actions[first:] != actions[-1]).any():
        return policy
    return Threshold(level=starts[first], value=actions[-1]) if first else Constant(value=actions[-1])


def _lump(model: Model) -> tuple[float, float, float]:
    moves = [(band, terms) for name, terms in model.interventions.items() for band in model.bands(name)]
    if not moves:
        return math.inf, math.inf, 0.0
    band, terms = moves[0]
    require(all(terms.direction < 0 for _, terms in moves), "it does not cover capital injections")
    require(len(moves) == 1 and math.isinf(band.high), "it needs a single level, above which lumps always leave")
    target = max(band.target, model.floor)
    require(target <= band.low, "it needs a lump that ends between the floor and its level")
    require(target < band.low or not terms.fixed_cost, "a barrier makes countless payments, each with a fixed cost")
    return band.low, target, terms.fixed_cost
