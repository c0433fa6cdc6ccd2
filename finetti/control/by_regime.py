"""A policy that follows the regime."""

from typing import Annotated, Any

from pydantic import PlainValidator

from finetti.arrays import Array
from finetti.control.policies import Band, Policy, as_policy
from finetti.errors import InputError
from finetti.processes.regimes import regime_number


class ByRegime(Policy):
    """One complete policy for each regime. Called as `policy(t, x)`, it is that of the `initial` regime."""

    is_parametric = False
    policies: tuple[Annotated[Any, PlainValidator(as_policy)], ...]
    initial: Annotated[int, PlainValidator(regime_number)] = 0

    def _check(self) -> None:
        if self.initial >= len(self.policies):
            raise InputError("must have one policy for each regime", "policies")
        if any(each.open_parameters or isinstance(each, ByRegime) for each in self.policies):
            raise InputError("must each be a plain policy given in full; Adaptive() chooses by regime", "policies")

    def in_regime(self, regime: int) -> Policy:
        try:
            policy: Policy = self.policies[regime_number(regime, len(self.policies))]
        except InputError as error:
            raise error.within("regime") from None
        return policy

    def bands(self) -> tuple[Band, ...] | None:
        return self.in_regime(self.initial).bands()

    def _act(self, t: Array, x: Array) -> Array:
        return self.in_regime(self.initial)._act(t, x)

    def to_dict(self) -> dict[str, Any]:
        return {"kind": "adaptive", "regimes": [each.to_dict() for each in self.policies]}
