"""Exponential utility with amounts invested (Browne 1995; Yang and Zhang 2005).

A unit at time t counts e^(r(T − t)) at the horizon, so the best action is that of an instant under the risk tolerance
e^(−r(T − t)) / γ, whatever the surplus. It is piecewise linear in that tolerance.
"""

import math
from collections.abc import Callable
from functools import cache, cached_property

import numpy as np

from finetti.arrays import Array, floats
from finetti.control import Adaptive, Constant, Deterministic
from finetti.model import Model
from finetti.objectives import Utility
from finetti.processes import Motion
from finetti.solvers.closed_form.base import ROUNDING, require
from finetti.solvers.closed_form.portfolio import best_mix
from finetti.solvers.final.choices import Choice, Choices
from finetti.solvers.final.moments import variance_rate
from finetti.solvers.final.plans import FinalForm, Plan, policies
from finetti.solvers.final.risks import LAW_ERROR


class Instant:
    """The best actions for each risk tolerance that occurs."""

    def __init__(self, model: Model) -> None:
        objective = model.objective
        is_exponential = type(objective) is Utility and objective.utility == "exponential"
        require(is_exponential, "it needs the exponential utility objective")
        assert isinstance(objective, Utility)
        self.choices = choices = Choices(model)
        self.aversion = objective.risk_aversion
        family = choices.family()
        steady = family is Constant and not (choices.interest and model.open_controls)
        require(steady or family in (Adaptive, Deterministic), "it needs policies that are free to vary with time")
        require(not choices.weighted, "it needs investment measured by amount")
        require(max(len(choices.quotas), len(choices.covers)) <= 1, "it takes at most one treaty of each kind")
        self.ends = sorted(float(self.tolerance(t)) for t in (0.0, choices.horizon))
        self.quota = next((name for name in choices.quotas if not choices.is_held(name)), None)
        self.cover = next(iter(choices.covers), None)
        if self.cover and choices.lower[self.cover] == math.inf:
            self.cover = None
        if self.quota and self.cover:
            least, most = (self._retention * end for end in self.ends)
            free = choices.lower[self.cover] <= least and most <= choices.upper[self.cover]
            require(free, "it needs no bound on the retention to bind when the quota share is chosen too")

    def tolerance(self, t: Array | float) -> Array:
        return np.exp(self.choices.interest * (t - self.choices.horizon)) / self.aversion

    @cached_property
    def _retention(self) -> float:
        """The best retention for a unit of tolerance: where the last unit of a claim hurts as much as cover costs."""
        assert self.cover
        price = math.log1p(max(self.choices.covers[self.cover].loading, 0.0))
        motion = self.choices.motion({})
        if not motion.per_policy:
            return price
        # Cover is paid for with each policy, so its cost is weighed with that policy's claim. There is no interest.
        require(not self.quota, "it does not choose a quota share under excess-of-loss cover of single policies")
        claims, kept = motion.claims, float(motion.share) * self.aversion
        if not (price and kept and claims):
            return 0.0
        return _root(lambda m: m - price - claims.log_mgf(kept, m / kept), price, 600.0)

    @cached_property
    def _share(self) -> float:
        """The best retained share for a unit of tolerance, bounds aside."""
        assert self.quota
        bare = {self.cover: floats([math.inf])} if self.cover else {}
        kept, ceded = (self.choices.motion(bare | {self.quota: floats([a])}) for a in (0.0, 1.0))
        price, claims = float(kept.premium - ceded.premium + kept.lump_premium - ceded.lump_premium), kept.claims
        if claims is None:
            return (price - kept.claim_flow) / kept.claim_noise**2
        cap = self._retention if self.cover else math.inf
        loading = self.choices.covers[self.cover].loading if self.cover else 0.0
        if not self.cover and not claims.abscissa:
            return 0.0

        def excess_cost(share: float) -> float:
            """What a little more of each claim costs, less the premium that comes with it."""
            if kept.per_policy:
                return claims.mgf(share, 1) / min(claims.mgf(share), 1e300) - price
            limit = cap / share if share else math.inf if cap else 0.0
            cost = claims.mgf(share, 1, limit)
            if limit < math.inf:
                beyond = limit * float(claims.survival(limit))
                cost += (1 + loading) * (float(claims.excess_moment(limit)) + beyond) - math.exp(cap) * beyond
            return float(kept.claim_rate) * cost - price

        most = (1 - float(self.choices.lower[self.quota][0])) / self.ends[0]
        most = min(most, math.inf if self.cover else claims.abscissa * (1 - 1e-12))
        return _root(excess_cost, 1 / claims.scale_of_sizes, most)

    def best(self, tolerance: float) -> dict[str, Array]:
        choices = self.choices
        wanted = {self.quota: 1 - self._share * tolerance} if self.quota else {}
        if self.cover and not choices.is_held(self.cover):
            wanted[self.cover] = self._retention * tolerance
        best = {name: np.clip(action, choices.lower[name], choices.upper[name]) for name, action in wanted.items()}
        for name, asset in choices.assets.items():
            gain = tolerance * choices.excess_return(name)
            best[name] = best_mix(gain, asset.covariance, choices.lower[name], choices.upper[name])
        return choices.filled(best)

    def knots(self) -> Array:
        """Rising tolerances, between which the same bounds bind."""

        @cache
        def binding(tolerance: float) -> bytes:
            best, sides = self.best(tolerance), (self.choices.lower, self.choices.upper)
            return b"".join((best[name] == side[name]).tobytes() for name in best for side in sides)

        def between(low: float, high: float) -> list[float]:
            if binding(low) == binding(high):
                return []
            middle = math.sqrt(low * high)
            return [middle] if high - low < 1e-12 * high else between(low, middle) + between(middle, high)

        return np.unique([*self.ends, *between(*self.ends)])


def _root(rising: Callable[[float], float], guess: float, most: float) -> float:
    """Where a rising function crosses zero in [0, most], or else the nearer end."""
    from scipy.optimize import brentq

    if rising(0.0) >= 0:
        return 0.0
    low, high = 0.0, min(guess, most)
    while rising(high) < 0:
        if high == most:
            return most
        require(high < 1e12 * guess, "it needs a best action of finite size")
        low, high = high, min(2 * high, most)
    return float(brentq(lambda x: math.atan(rising(x) * guess), low, high, xtol=1e-17 * high, rtol=1e-14, disp=False))


def _sure_rate(motion: Motion, tolerance: float) -> float:
    """The steady income that is worth as much as the motion."""
    rate = float(motion.drift - motion.variance / (2 * tolerance))
    if motion.claims is None:
        return rate
    loss = motion.claims.log_mgf(float(motion.share) / tolerance, float(motion.gross_cap))
    with np.errstate(over="ignore"):
        return rate - float(motion.claim_rate * tolerance * np.expm1(loss - motion.lump_premium / tolerance))


class ExponentialUtility(FinalForm):
    def check(self, model: Model) -> None:
        instant = Instant(model)
        instant.best(instant.ends[0])

    def plan(self, model: Model) -> Plan:
        from scipy.integrate import quad

        instant = Instant(model)
        choices, knots = instant.choices, instant.knots()
        best = [instant.best(knot) for knot in knots]
        table = {name: floats([each[name] for each in best]).T for name in model.open_controls}

        def action(name: str, t: Array, x: Array) -> Array:
            parts = np.stack([np.interp(instant.tolerance(t), knots, row) for row in table[name]], axis=-1)
            return np.clip(parts, choices.lower[name], choices.upper[name])

        def choice(t: float) -> Choice:
            return {name: action(name, floats(t), floats(0.0)) for name in table}

        @cache
        def rates(t: float) -> tuple[float, float, float]:
            """What the instant adds to the certainty equivalent, the mean and the variance."""
            motion, tolerance = choices.motion(choice(t)), float(instant.tolerance(t))
            growth = 1 / (instant.aversion * tolerance)
            sure = _sure_rate(motion, tolerance)
            return growth * sure, growth * float(motion.net_drift), growth**2 * float(variance_rate(motion))

        horizon, rate = choices.horizon, choices.interest
        kinks = (horizon + np.log(knots[1:-1] * instant.aversion) / rate).tolist() or None
        size = max(choices.outcome_size(each) for each in best)

        def total(i: int, small: float) -> tuple[float, float]:
            found = quad(lambda t: rates(t)[i], 0, horizon, points=kinks, epsabs=small, epsrel=1e-12, full_output=1)
            return found[0], found[1]

        (sure, error), (gain, _), (variance, _) = total(0, 1e-14 * size), total(1, 1e-14 * size), total(2, 0.0)
        error += (ROUNDING + (LAW_ERROR if model.claims else 0.0)) * (size + abs(sure))
        base, growth = choices.outcome(0.0), math.exp(rate * horizon)
        policy = policies(model, action)
        return Plan("exponential utility", policy, base + sure, error, base + gain, variance, growth=growth)
