"""Reinsurance priced by the expected-value principle, and paid for as premiums come: steadily, or by the policy."""

import math
from dataclasses import replace

import numpy as np

from finetti.arrays import Array
from finetti.component import Bound, Extent, Finite, NonNegative
from finetti.control.base import Control, Range, check_bounds
from finetti.errors import InputError
from finetti.processes import Motion


def _check_loading(loading: float | None) -> None:
    if loading is not None and loading < -1:
        raise InputError(f"must be at least -1, which is free cover, not {loading:g}", "loading")


def _check_priced(motion: Motion) -> None:
    if motion.claims is not None and math.isinf(motion.claims.moment(1)):
        raise InputError("cannot price claims with an infinite mean; choose a law with a lighter tail", "loading")


class ProportionalReinsurance(Control):
    """The action is the ceded share of every claim. Without a loading, the reinsurer takes that share of premiums."""

    kind = "proportional-reinsurance"
    loading: Finite | None = None
    min: Bound = 0.0
    max: Finite = 1.0

    def _check(self) -> None:
        _check_loading(self.loading)
        if self.max > 1:
            raise InputError(f"is a share, so it must be at most 1, not {self.max:g}", "max")
        check_bounds(self.min, self.max)

    def ranges(self, motion: Motion, scale: float) -> Range:
        if motion.claims is None and not motion.claim_flow:
            raise InputError("needs a process with claims; add claims to it or remove the control")
        if self.loading is not None:
            _check_priced(motion)
        elif not (np.any(motion.premium) or np.any(motion.lump_premium)):
            raise InputError("is missing; this process has no premiums to share on original terms", "loading")
        return Range(self.min, self.max, idle=0.0)

    def apply(self, motion: Motion, x: Array, action: Array) -> Motion:
        share = motion.share * (1 - action)
        if motion.per_policy and motion.claims is not None:
            price = motion.lump_premium
            if self.loading is not None:
                price = (1 + self.loading) * motion.share * motion.claims.moment(1)
            return replace(motion, lump_premium=motion.lump_premium - action * price, share=share)
        if self.loading is None:
            price = motion.premium
        else:
            claims = motion.claim_flow + (motion.claim_rate * motion.claims.moment(1) if motion.claims else 0.0)
            price = (1 + self.loading) * motion.share * claims
        return replace(motion, premium=motion.premium - action * price, share=share)

    def landmarks(self, motion: Motion, distance: Array) -> list[Array]:
        # The shares at which a likely claim size just fails to ruin.
        return [1 - distance / size for size in motion.claims.heavy_atoms[0]] if motion.claims else []


class ExcessOfLoss(Control):
    """The action is the retention per claim, after any quota share. An infinite retention means no cover."""

    kind = "excess-of-loss"
    stage = 1
    loading: Finite
    min: NonNegative = 0.0
    max: Extent = math.inf

    def _check(self) -> None:
        _check_loading(self.loading)
        check_bounds(self.min, self.max)

    def ranges(self, motion: Motion, scale: float) -> Range:
        if motion.claims is None:
            raise InputError("needs single claims; use the cramer-lundberg process, or proportional-reinsurance")
        _check_priced(motion)
        return Range(self.min, self.max, idle=math.inf, scale=motion.claims.scale_of_sizes)

    def apply(self, motion: Motion, x: Array, action: Array) -> Motion:
        assert motion.claims is not None
        covered = replace(motion, cap=np.minimum(motion.cap, action))
        ceded = motion.claims.excess_moment(covered.gross_cap)
        if not np.isinf(motion.cap).all():
            ceded = ceded - motion.claims.excess_moment(motion.gross_cap)
        if motion.per_policy:
            return replace(covered, lump_premium=motion.lump_premium - (1 + self.loading) * motion.share * ceded)
        # Grouped as the premium is, so that full cover at the insurer's own loading leaves exactly nothing.
        price = (1 + self.loading) * motion.share * (motion.claim_rate * ceded)
        return replace(covered, premium=motion.premium - price)

    def landmarks(self, motion: Motion, distance: Array) -> list[Array]:
        # The largest retention at which no single claim ruins.
        return [distance]
