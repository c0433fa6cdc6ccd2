"""Models of an insurer's surplus."""

import math

from finetti.arrays import Actions, Array
from finetti.component import Finite, NonNegative, Positive
from finetti.errors import InputError
from finetti.processes.base import Coefficient, Motion, Process
from finetti.processes.laws import AnyLaw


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
