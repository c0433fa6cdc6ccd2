"""Models of an insurer's surplus."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Annotated

import numpy as np
from pydantic import PlainValidator

from finetti.arrays import Actions, Array, floats
from finetti.component import Finite, NonNegative, Positive, number
from finetti.errors import InputError
from finetti.processes.base import Coefficient, Motion, Process
from finetti.processes.laws import AnyLaw, Exponential, Gamma, Law, Mixture, Weibull
from finetti.processes.laws.discrete import Atomic

Chance = Annotated[float, PlainValidator(number("a probability above 0 and at most 1", lambda p: 0 < p <= 1))]


def check_premium(premium_rate: float | None, loading: float | None, mean_claim: float) -> None:
    if premium_rate is None and loading is None:
        raise InputError("is missing; give either loading or premium_rate", "loading")
    if premium_rate is not None and loading is not None:
        raise InputError("sets the premium, and so does premium_rate; keep one of them", "loading")
    if loading is not None and math.isinf(mean_claim):
        raise InputError("means nothing for claims with an infinite mean; give premium_rate instead", "loading")
    if loading is not None and loading < -1:
        raise InputError(f"must be at least -1, which is no premium at all, not {loading:g}", "loading")


class CramerLundberg(Process):
    """Steady premiums and Poisson claims, with optional outside noise and interest on the surplus."""

    kind = "cramer-lundberg"
    claim_rate: Positive
    claims: AnyLaw
    premium_rate: NonNegative | None = None
    loading: Finite | None = None
    volatility: NonNegative = 0.0
    interest: Finite = 0.0

    def _check(self) -> None:
        check_premium(self.premium_rate, self.loading, self.claims.moment(1))

    def motion(self, t: Coefficient, x: Array, actions: Actions) -> Motion:
        premium = self.premium_rate
        if premium is None:
            premium = (1 + (self.loading or 0.0)) * (self.claim_rate * self.claims.moment(1))
        return Motion(
            premium=premium,
            other_drift=self.interest * x if self.interest else 0.0,
            other_variance=self.volatility**2,
            interest=self.interest,
            claim_rate=self.claim_rate,
            claims=self.claims,
        )

    def state_scale(self) -> float:
        return self.claims.scale_of_sizes


class SparreAndersen(Process):
    """Steady premiums, and claims after independent waits of any law. The first wait starts at time zero."""

    kind = "sparre-andersen"
    waiting: AnyLaw
    claims: AnyLaw
    premium_rate: NonNegative | None = None
    loading: Finite | None = None
    volatility: NonNegative = 0.0
    interest: Finite = 0.0

    def _check(self) -> None:
        if not 0 < self.waiting.moment(1) < math.inf:
            raise InputError("must have a positive, finite mean, or claims have no rate; choose another law", "waiting")
        check_premium(self.premium_rate, self.loading, self.claims.moment(1))

    @cached_property
    def _poisson(self) -> CramerLundberg:
        """The same business with Poisson arrivals."""
        keys = {key: value for key, value in self._given().items() if key != "waiting"}
        return CramerLundberg(claim_rate=1 / self.waiting.moment(1), **keys)

    def motion(self, t: Coefficient, x: Array, actions: Actions) -> Motion:
        motion = self._poisson.motion(t, x, actions)
        return motion if _is_exponential(self.waiting) else replace(motion, waiting=self.waiting)

    def state_scale(self) -> float:
        return self.claims.scale_of_sizes


def _is_exponential(law: Law) -> bool:
    return not law.threshold and (type(law) is Exponential or (isinstance(law, (Gamma, Weibull)) and law.shape == 1))


class _NoClaim(Atomic):
    """A claim of size zero, which no law of the user's may be."""

    def _weighted_sizes(self) -> tuple[Array, Array]:
        return np.zeros(1), np.ones(1)

    def _sample(self, rng: np.random.Generator, count: int, above: float | None) -> Array:
        return np.zeros(count)


class ThinnedPolicies(Process):
    """Policies arrive as a Poisson process. Each pays its premium less a dividend, and may bring a claim at once."""

    kind = "thinned-policies"
    policy_rate: Positive
    premium: NonNegative
    claim_probability: Chance
    claims: AnyLaw
    policy_dividend: NonNegative = 0.0
    volatility: NonNegative = 0.0

    def _check(self) -> None:
        if self.policy_dividend > self.premium:
            raise InputError(f"is paid out of the premium, so it must be at most {self.premium:g}", "policy_dividend")

    @cached_property
    def _claim_per_policy(self) -> Law:
        if (p := self.claim_probability) == 1:
            return self.claims
        return Mixture(weights=floats([1 - p, p]), of=(_NoClaim(), self.claims))

    def motion(self, t: Coefficient, x: Array, actions: Actions) -> Motion:
        return Motion(
            other_variance=self.volatility**2,
            claim_rate=self.policy_rate,
            claims=self._claim_per_policy,
            lump_premium=self.premium - self.policy_dividend,
            per_policy=True,
        )

    def state_scale(self) -> float:
        return self.claims.scale_of_sizes


class DiffusionSurplus(Process):
    """Claims per unit of time are Brownian, so the surplus drifts at loading × claim_mean."""

    kind = "diffusion-surplus"
    claim_mean: Positive
    claim_volatility: Positive
    loading: Finite
    interest: Finite = 0.0

    def _check(self) -> None:
        check_premium(None, self.loading, self.claim_mean)

    def motion(self, t: Coefficient, x: Array, actions: Actions) -> Motion:
        return Motion(
            premium=(1 + self.loading) * self.claim_mean,
            other_drift=self.interest * x if self.interest else 0.0,
            interest=self.interest,
            claim_flow=self.claim_mean,
            claim_noise=self.claim_volatility,
        )

    def state_scale(self) -> float:
        return self.claim_volatility**2 / self.claim_mean
