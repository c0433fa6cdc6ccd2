"""A process of the user's own."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Annotated, Any

from pydantic import PlainValidator

from finetti.arrays import Actions, Array
from finetti.component import Bound, finite, non_negative
from finetti.errors import InputError
from finetti.functions import PointFunction
from finetti.processes.base import Coefficient, Motion, Process
from finetti.processes.laws import AnyLaw

Formula = Callable[..., Any] | float


def _function_or(check: Callable[[Any], float]) -> PlainValidator:
    return PlainValidator(lambda value: value if callable(value) else check(value))


class JumpDiffusion(Process):
    """dX = drift dt + volatility dW, less a draw from `claims` at `claim_rate`.

    Each coefficient is a number or a function of (t, x, u) for one point, where u maps control names to actions.
    """

    drift: Annotated[Formula, _function_or(finite)] = 0.0
    volatility: Annotated[Formula, _function_or(finite)] = 0.0
    domain: tuple[Bound, Bound] = (-math.inf, math.inf)
    claim_rate: Annotated[Formula, _function_or(non_negative)] = 0.0
    claims: AnyLaw | None = None

    def _check(self) -> None:
        if not self.domain[0] < self.domain[1]:
            raise InputError(f"must be (lower, upper) with lower < upper, not {self.domain}", "domain")
        if self.claims is None and self.claim_rate:
            raise InputError("is missing; a claim_rate needs a law for the sizes", "claims")
        if self.claims is not None and not self.claim_rate:
            raise InputError("is missing; claims need a rate at which they arrive", "claim_rate")

    @cached_property
    def _functions(self) -> dict[str, PointFunction]:
        given = {name: getattr(self, name) for name in ("drift", "volatility", "claim_rate")}
        return {name: PointFunction(name, formula) for name, formula in given.items() if callable(formula)}

    def motion(self, t: Coefficient, x: Array, actions: Actions) -> Motion:
        def evaluated(name: str) -> Coefficient:
            return self._functions[name](t, x, actions) if name in self._functions else getattr(self, name)

        return Motion(
            other_drift=evaluated("drift"),
            other_variance=evaluated("volatility") ** 2,
            claim_rate=evaluated("claim_rate"),
            claims=self.claims,
        )

    def state_space(self) -> tuple[float, float]:
        return self.domain

    def state_scale(self) -> float | None:
        return None if self.claims is None else self.claims.scale_of_sizes
