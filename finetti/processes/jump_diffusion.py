"""A process of the user's own."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import PlainValidator

from finetti.arrays import Actions, Array
from finetti.component import Bound, finite, non_negative
from finetti.errors import InputError
from finetti.functions import Formula, PointFunction, function_or
from finetti.processes.base import Coefficient, Motion, Process
from finetti.processes.laws import AnyLaw
from finetti.processes.marks import Marks

Ends = Literal["lower", "upper", "both", "neither"]


def _numbers(value: Any) -> Any:
    """A function, a number, or nested lists of numbers for several states."""
    if callable(value):
        return value
    return tuple(map(_numbers, value)) if isinstance(value, (list, tuple)) or np.ndim(value) else finite(value)


class JumpDiffusion(Process):
    """dX = drift dt + volatility dW, less a draw from `claims` at `claim_rate`, plus `jump_size` at `jump_rate`.

    Each coefficient is a number or a function of (t, x, u) for one point, where u maps control names to actions.
    `jump_size(t, x, u, z)` also takes a draw z from `jump_law`. A finite end of the domain absorbs the state if it
    gets there, unless it is `reflecting`. With several states, `domain` and `reflecting` have an entry for each.
    """

    drift: Annotated[Any, PlainValidator(_numbers)] = 0.0
    volatility: Annotated[Any, PlainValidator(_numbers)] = 0.0
    domain: tuple[Bound, Bound] | tuple[tuple[Bound, Bound], ...] = (-math.inf, math.inf)
    claim_rate: Annotated[Formula, PlainValidator(function_or(non_negative))] = 0.0
    claims: AnyLaw | None = None
    jump_rate: Annotated[Formula, PlainValidator(function_or(non_negative))] = 0.0
    jump_size: Callable[..., Any] | None = None
    jump_law: Annotated[Any, PlainValidator(lambda law: tuple(law) if isinstance(law, list) else law)] = None
    reflecting: Ends | tuple[Ends, ...] = "neither"

    def _check(self) -> None:
        if not np.size(self.domain) or not np.all(np.diff(self.domain) > 0):
            raise InputError(f"must be (lower, upper) with lower < upper, not {self.domain}", "domain")
        for rate, size in (("claim_rate", "claims"), ("jump_rate", "jump_size")):
            if getattr(self, size) is None and getattr(self, rate):
                raise InputError(f"is missing; a {rate} needs sizes", size)
            if getattr(self, size) is not None and not getattr(self, rate):
                raise InputError("is missing; jumps need a rate at which they arrive", rate)
        if self.jump_law is not None and self.jump_size is None:
            raise InputError("is missing; give jump_size(t, x, u, z), with z drawn from jump_law", "jump_size")
        _ = self.marks
        if np.ndim(self.domain) == 1 and np.any(np.isinf(self.domain) & self.reflects()):
            raise InputError("names an end at infinity; give the domain a finite end there", "reflecting")

    @cached_property
    def marks(self) -> Marks | None:
        return None if self.jump_size is None else Marks(self.jump_law)

    @cached_property
    def _functions(self) -> dict[str, PointFunction]:
        given = {name: getattr(self, name) for name in ("drift", "volatility", "claim_rate", "jump_rate", "jump_size")}
        return {
            name: PointFunction(name, formula, "txuz" if name == "jump_size" else "txu")
            for name, formula in given.items()
            if callable(formula)
        }

    def motion(self, t: Coefficient, x: Array, actions: Actions) -> Motion:
        def evaluated(name: str) -> Coefficient:
            if isinstance(given := getattr(self, name), tuple):
                raise InputError("is a list, but there is one state; give one number, or a list as the start", name)
            return self._functions[name](t, x, actions) if callable(given) else given

        def jump_size(z: Array) -> Array:
            def repeated(values: Coefficient) -> Array:
                if not np.ndim(values):
                    return np.asarray(values)
                wide = np.expand_dims(values, x.ndim)
                return np.broadcast_to(wide, (*x.shape, z.shape[-1], *wide.shape[x.ndim + 1 :]))

            named = {name: repeated(action) for name, action in actions.items()}
            return self._functions["jump_size"](repeated(t), repeated(x), named, z=z)

        return Motion(
            other_drift=evaluated("drift"),
            other_variance=evaluated("volatility") ** 2,
            claim_rate=evaluated("claim_rate"),
            claims=self.claims,
            jump_rate=evaluated("jump_rate"),
            jump_size=jump_size if self.marks else None,
            marks=self.marks,
        )

    def state_space(self) -> tuple[float, float]:
        lower, upper = self.domain if len(self.domain) == 2 else (None, None)
        if not (isinstance(lower, float) and isinstance(upper, float)):
            raise InputError("has several pairs, but there is one state; give a list as the start", "process.domain")
        return lower, upper

    def reflects(self) -> tuple[bool, bool]:
        return self.reflecting in ("lower", "both"), self.reflecting in ("upper", "both")

    def state_scale(self) -> float | None:
        return None if self.claims is None else self.claims.scale_of_sizes
