"""A policy of the user's own: a function with parameters, which a solver tunes."""

import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Annotated, Any, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, PlainValidator

from finetti.arrays import Array, floats, read_only
from finetti.control.base import Range
from finetti.control.policies import Pick, Policy
from finetti.errors import InputError
from finetti.functions import PointFunction


def _numbers(given: Any) -> Any:
    """A float, a read-only array, or a dict of those."""
    if isinstance(given, Mapping) and given and not any(isinstance(item, Mapping) for item in given.values()):
        return {key: _numbers(item) for key, item in given.items()}
    try:
        array = np.array(given)
    except ValueError:
        array = np.array([])
    if array.dtype.kind not in "iuf" or not array.size or np.isnan(array).any():
        raise InputError(f"must be a number, an array of numbers or a dict of those, not {given!r:.60}")
    return read_only(array.astype(float))


Numbers = Annotated[Any, PlainValidator(_numbers)]


class Parametric(Policy):
    """The action is `rule(t, x, p)`, written for one point with jax.numpy, and clipped to the control's range.

    `guess` is a number, an array or a dict of those, from which the tuning of p starts. `min` and `max` bound p, all
    alike or in the shape of `guess`. With `parameters` given, nothing is tuned.
    """

    kind = "parametric"
    rule: Callable[..., Any] = Field(repr=False)
    guess: Numbers
    min: Numbers = Field(default=-math.inf, kw_only=True)
    max: Numbers = Field(default=math.inf, kw_only=True)
    parameters: Numbers | None = Field(default=None, kw_only=True)

    def _check(self) -> None:
        lower, upper = self.flat_bounds
        if (lower > upper).any():
            raise InputError("lies above the max; swap or correct them", "min")
        key = "guess" if self.parameters is None else "parameters"
        if not (np.isfinite(self.flat) & (lower <= self.flat) & (self.flat <= upper)).all():
            raise InputError("must be finite, and lie between min and max", key)

    @property
    def open_parameters(self) -> tuple[str, ...]:
        return ("parameters",) if self.parameters is None else ()

    @property
    def is_parametric(self) -> bool:  # type: ignore[override]
        """Once complete it is a rule like any other, whose actions a model checks."""
        return self.parameters is None

    @cached_property
    def flat(self) -> Array:
        """The parameters, or the guess while they are open, laid end to end."""
        return self._flattened("guess" if self.parameters is None else "parameters")

    @cached_property
    def flat_bounds(self) -> tuple[Array, Array]:
        return self._flattened("min", -math.inf), self._flattened("max", math.inf)

    @property
    def flat_scale(self) -> Array:
        """A typical size of each parameter: its guess, or failing that the largest guess in its array, or one."""
        arrays = self.guess.values() if isinstance(self.guess, dict) else [self.guess]
        return np.concatenate([np.where(a, np.abs(a), np.abs(a).max() or 1.0).ravel() for a in arrays])

    def _flattened(self, key: str, missing: float | None = None) -> Array:
        """Bounds may be one number for many, and may leave keys out."""
        guess, given = self.guess, getattr(self, key)
        if not isinstance(guess, dict):
            guess, given = {"": guess}, {"": given}
        elif isinstance(given, float) and missing is not None:
            given = dict.fromkeys(guess, given)
        if isinstance(given, dict) and given.keys() <= guess.keys():
            pairs: list[tuple[Any, Any]] = [(given.get(name, missing), np.shape(like)) for name, like in guess.items()]
            if all(
                isinstance(a, (float, np.ndarray)) and np.shape(a) in (shape, shape if missing is None else ())
                for a, shape in pairs
            ):
                return np.concatenate([np.broadcast_to(floats(a), shape).ravel() for a, shape in pairs])
        raise InputError("must have the keys and the shape of the guess", key)

    def shaped(self, flat: Any) -> Any:
        """A flat NumPy or JAX array in the shape of the guess."""
        if not isinstance(self.guess, dict):
            return flat.reshape(np.shape(self.guess))
        ends = np.cumsum([np.size(like) for like in self.guess.values()])
        return {
            name: flat[end - np.size(like) : end].reshape(np.shape(like))
            for (name, like), end in zip(self.guess.items(), ends, strict=True)
        }

    def with_flat(self, flat: ArrayLike) -> Self:
        """The complete policy with these parameters."""
        return self._sharing(parameters=self.shaped(np.clip(floats(flat), *self.flat_bounds)))

    def at_point(self, t: Any, x: Any) -> Any:
        """The complete rule at one point, for JAX to trace."""
        import jax.numpy as jnp

        return self.rule(t, x, self.shaped(jnp.asarray(self.flat)))

    def placed(self, actions: Range | tuple[Range, ...], dimension: int | None = None) -> Self:
        """The policy for a control with these actions, in a problem with this many states (None: one number)."""
        copy = self._sharing()
        vars(copy)["_place"] = actions, dimension
        return copy

    @cached_property
    def _place(self) -> tuple[Range | tuple[Range, ...], int | None] | None:
        """The arguments of `placed`. They come from the problem, and so are no key."""
        return None

    def replace(self, **changes: Any) -> Self:
        copy = super().replace(**changes)
        vars(copy)["_place"] = self._place
        return copy

    def __reduce__(self) -> tuple[Any, ...]:
        return (type(self).placed, (super().replace(), *self._place)) if self._place else super().__reduce__()

    def _sharing(self, **changes: Any) -> Self:
        """A changed copy that need not be compiled again."""
        copy = self.replace(**changes)
        vars(copy)["_function"] = self._function
        return copy

    def completed(self, pick: Pick, actions: Range | tuple[Range, ...], levels: Range) -> Policy:
        guess = self._flattened("guess")
        around = zip(*(bound - guess for bound in self.flat_bounds), self.flat_scale, strict=True)
        moves = [pick(Range(lower, upper, idle=0.0, scale=scale)) for lower, upper, scale in around]
        return self.placed(actions).with_flat(guess + moves)

    @cached_property
    def _function(self) -> PointFunction:
        # The state travels beside the parameters, so that it may be a vector.
        return PointFunction("policy", lambda t, _, u: self.rule(t, u["x"], self.shaped(u["p"])))

    def _result_shape(self, state: tuple[int, ...]) -> tuple[int, ...] | None:
        """None if the rule does not take states of this shape."""
        import jax

        def at_point(t: Any, x: Any, p: Any) -> Any:
            return jax.numpy.asarray(self.rule(t, x, self.shaped(p)))

        try:
            with jax.enable_x64(True):
                return tuple(jax.eval_shape(at_point, np.zeros(()), np.zeros(state), self.flat).shape)
        except Exception:  # The evaluation that follows fails too, and says why.
            return None

    def __call__(self, t: ArrayLike, x: ArrayLike) -> Array:
        if self.parameters is None:
            return super().__call__(t, x)
        x = floats(x)
        if self._place is None:
            is_vector = x.ndim > 0 and self._result_shape(()) is None
            parts = self._result_shape(x.shape[-1:] if is_vector else ()) or ()
            lower, upper = floats(-math.inf), floats(math.inf)
        else:
            actions, dimension = self._place
            if (is_vector := dimension is not None) and x.shape[-1:] != (dimension,):
                raise InputError(f"must end in an axis of {dimension} states, not have the shape {x.shape}", "x")
            parts, ranges = ((len(actions),), actions) if isinstance(actions, tuple) else ((), (actions,))
            lower, upper = floats([(part.lower, part.upper) for part in ranges]).T.reshape(2, *parts)
        t, first = np.broadcast_arrays(floats(t), x[..., 0] if is_vector else x)
        given = {
            "x": np.broadcast_to(x, t.shape + x.shape[-1:]) if is_vector else first,
            "p": np.broadcast_to(self.flat, t.shape + self.flat.shape),
        }
        action = self._function(t, first, given, parts)
        if np.isnan(action).any():
            point = np.unravel_index(np.isnan(action).argmax(), action.shape)[: t.ndim]
            raise InputError(f"gives NaN at t = {t[point]:g}, x = {given['x'][point]}; define it there", "policy")
        return np.clip(action, lower, upper)[()]

    def _act(self, t: Array, x: Array) -> Array:
        return floats(self(t, x))

    def _identity(self) -> tuple[Any, ...]:
        arrays = (self._flattened("guess"), self.flat, *self.flat_bounds)
        return type(self), self.rule, self.open_parameters, *(array.tobytes() for array in arrays)

    def to_dict(self) -> dict[str, Any]:
        return {"kind": self.kind, "parameters": self.parameters}
