"""The lowered form of a problem with several states: functions of one point that JAX can trace."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pydantic import Field

from finetti.arrays import Actions, Array, floats
from finetti.control import Adaptive, Constant, Control, Intervention, Policy, Range
from finetti.errors import InputError, UnsolvableError
from finetti.processes.marks import Marks

Traced = Callable[..., Any]
"""A function of one point, in jax.numpy. Call it under `jax.enable_x64(True)`."""


@dataclass(frozen=True)
class Jumps:
    rate: Traced
    """Of (t, x, u)."""
    size: Traced
    """The change of the whole state, of (t, x, u, z)."""
    marks: Marks
    name: str
    """What the user calls the rate."""


@dataclass(frozen=True, eq=False)
class VectorModel:
    """x is a vector, and u maps the name of each control in `ranges` to one number. What is not paid returns zero."""

    start: Array
    lower: Array
    upper: Array
    reflecting: NDArray[np.bool_]
    """For each state, whether its lower and its upper end reflect. Other finite ends absorb if they are reached."""
    controls: Mapping[str, Control]
    ranges: Mapping[str, Range]
    """Of the controls that act all the time."""
    bounds: Mapping[str, Traced]
    """For each of those, from (t, x) to its min and max."""
    policy: Mapping[str, Policy]
    drift: Traced
    volatility: Traced
    """From (t, x, u) to a matrix, states × noises."""
    noises: int
    jumps: tuple[Jumps, ...]
    running: Traced
    terminal: Traced
    """Of x."""
    exit: Traced
    """Of (t, x)."""
    stops: Mapping[str, Traced]
    """For each control that stops the process, its payoff(t, x)."""
    moves: Mapping[str, Intervention]
    """The controls that move the first state at once."""
    discount: float
    horizon: float
    average: bool
    maximize: bool
    label: str
    equivalent: Callable[[Array], Array] | None = None
    """If given, the value that is reported is this rising function of the expectation."""

    @property
    def size(self) -> int:
        return len(self.start)

    @cached_property
    def open_controls(self) -> tuple[str, ...]:
        return tuple(name for name, policy in self.policy.items() if policy.open_parameters)

    @cached_property
    def steered_controls(self) -> tuple[str, ...]:
        """The open controls that act all the time."""
        return tuple(name for name in self.open_controls if name in self.ranges)

    def with_policy(self, policy: Mapping[str, Policy]) -> "VectorModel":
        return replace(self, policy={**self.policy, **policy})

    def rule(self, name: str) -> Traced:
        """A complete policy as a function of one point (t, x)."""
        policy: Any = self.policy[name]
        if isinstance(policy, Constant):
            return lambda t, x: policy.value
        if policy.kind == "deterministic":
            return lambda t, x: policy.rule(t)
        if hasattr(policy, "at_point"):
            return policy.at_point
        if not isinstance(policy, Adaptive) or policy.rule is None:
            raise UnsolvableError(f"a {policy.kind} policy needs one state; give {name!r} a function of (t, x)")
        return policy.rule

    def actions(self, t: Any, x: Any, chosen: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """u at one point, within the bounds: from `chosen`, and by the policies for the rest. Traceable."""
        import jax.numpy as jnp

        given = {name: chosen[name] if chosen and name in chosen else self.rule(name)(t, x) for name in self.ranges}
        return {name: jnp.clip(jnp.asarray(u, float), *self.bounds[name](t, x)) for name, u in given.items()}

    def actions_at(self, t: float, x: Array) -> Actions:
        """Every control's action at an array of states, once the policies are complete."""
        return {name: policy(t, x) for name, policy in self.on_vectors().policy.items()}

    def on_vectors(self) -> "VectorModel":
        """The same model, with complete policies that can be called on arrays of vectors."""

        def bounded(name: str) -> Traced:
            import jax.numpy as jnp

            rule, bounds = self.rule(name), self.bounds.get(name, lambda t, x: (-math.inf, math.inf))
            return lambda t, x: jnp.clip(jnp.asarray(rule(t, x), float), *bounds(t, x))

        plain = {name: policy for name, policy in self.policy.items() if not isinstance(policy, VectorPolicy)}
        return self.with_policy({n: VectorPolicy(rule=bounded(n), size=self.size, source=p) for n, p in plain.items()})


class VectorPolicy(Adaptive):
    """A complete policy whose states are vectors, along the last axis. Its `rule` is a function of one point."""

    _batch: ClassVar[int] = 1024
    size: int = Field(default=2, repr=False)
    source: Any = None
    """The policy that it stands for, whose parameters it shows."""

    @property
    def open_parameters(self) -> tuple[str, ...]:
        return ()

    @cached_property
    def _batched(self) -> Traced:
        import jax

        assert self.rule is not None
        return jax.jit(jax.vmap(self.rule))

    def __call__(self, t: ArrayLike, x: ArrayLike) -> Array:
        import jax

        states = checked_vectors(x, self.size, "x")
        shape = np.broadcast_shapes(np.shape(t), states.shape[:-1])
        times = np.broadcast_to(floats(t), shape).ravel()
        states = np.broadcast_to(states, (*shape, self.size)).reshape(-1, self.size)
        batches = np.resize(np.arange(len(times)), (-(-len(times) // self._batch), self._batch))
        with jax.enable_x64(True):
            found = np.concatenate([self._batched(times[batch], states[batch]) for batch in batches])
        return found[: len(times)].reshape(shape)[()]

    def __getattr__(self, name: str) -> Any:
        if name in ("value", "parameters"):
            return getattr(self.source, name)
        return super().__getattr__(name)  # type: ignore[misc]

    def to_dict(self) -> dict[str, Any]:
        return {"kind": self.kind} if self.source is None else self.source.to_dict()


def checked_vectors(states: ArrayLike, size: int, key: str = "at") -> Array:
    try:
        x = floats(states)
    except (TypeError, ValueError):
        x = floats(math.nan)
    if x.size == 0 or x.shape[-1:] != (size,) or not np.isfinite(x).all():
        raise InputError(f"must be a list of {size} finite numbers, or an array of such lists, not {states!r:.60}", key)
    return x


def place(t: float, x: Array, u: Mapping[str, Any] | None = None) -> str:
    """A point, for messages."""
    actions = "".join(f", {name} = {float(action):g}" for name, action in (u or {}).items())
    return f"t = {float(t):g}, x = [{', '.join(f'{float(part):g}' for part in x)}]{actions}"
