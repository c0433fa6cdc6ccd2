"""A user's function of one point, evaluated on whole arrays by JAX."""

from collections.abc import Callable
from typing import Any

import numpy as np

from finetti.arrays import Actions, Array, floats
from finetti.errors import FinettiError, InputError, suggestion

# JAX compiles once for each shape, so every call is padded to whole batches of this size.
_BATCH = 4096


Formula = Callable[..., Any] | float


def function_or(check: Callable[[Any], float]) -> Callable[[Any], Formula]:
    return lambda value: value if callable(value) else check(value)


class PointFunction:
    """Wraps `f(t, x, u)`, or a function of fewer of these, and returns NumPy arrays shaped like `x`."""

    def __init__(self, name: str, function: Callable[..., Any], arguments: str = "txu") -> None:
        import jax

        self.name, self._arguments = name, arguments

        def at_point(t: Any, x: Any, u: dict[str, Any]) -> Any:
            given = {"t": t, "x": x, "u": {name: u[name] for name in u if name}, "z": u.get("")}
            return jax.numpy.asarray(function(*(given[letter] for letter in arguments)), dtype=float)

        self._batched = jax.jit(jax.vmap(at_point))

    def __call__(
        self, t: Array | float, x: Array, actions: Actions, parts: tuple[int, ...] = (), z: Array | None = None
    ) -> Array:
        import jax

        actions = actions if z is None else actions | {"": z}  # The mark travels as an action without a name.

        padding = -x.size % _BATCH if x.size else 0

        def batches(values: Array | float) -> Array:
            tail = np.shape(values)[x.ndim :]
            flat = np.broadcast_to(floats(values), x.shape + tail).reshape(-1, *tail)
            return np.concatenate([flat, np.repeat(flat[:1], padding, axis=0)]).reshape(-1, _BATCH, *tail)

        if x.size == 0:
            return np.empty(x.shape + parts)
        times, states, named = batches(t), batches(x), {name: batches(u) for name, u in actions.items()}
        with jax.enable_x64(True):
            results = [
                self._run(times[i], states[i], {name: u[i] for name, u in named.items()}) for i in range(len(states))
            ]
        if (shape := results[0].shape[1:]) != parts:
            wanted = f"{parts[0]} numbers" if parts else "one number"
            raise InputError(f"must return {wanted} for one point, not an array of shape {shape}", self.name)
        return np.concatenate(results)[: x.size].reshape(x.shape + parts)

    def result_shape(self) -> tuple[int, ...]:
        """The shape of the result at one point, for a function that takes no actions."""
        import jax

        with jax.enable_x64(True):
            return self._run(np.zeros(_BATCH), np.ones(_BATCH), {}).shape[1:]

    def _run(self, t: Array, x: Array, actions: Actions) -> Array:
        import jax

        try:
            return np.asarray(self._batched(t, x, actions))
        except jax.errors.TracerBoolConversionError:
            remedy = "branches on its arguments; write jnp.where(condition, a, b), jnp.minimum or jnp.maximum"
        except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError):
            remedy = "calls NumPy or math on its arguments; import jax.numpy as jnp and write jnp.sqrt(x) and the like"
        except KeyError as missing:
            remedy = f"asks for the unknown action {missing}; {suggestion(missing.args[0], actions)}"
        except FinettiError:
            raise
        except Exception as failure:
            signature = ", ".join(self._arguments)
            raise InputError(f"must be a function of ({signature}), but it failed: {failure}", self.name) from failure
        raise InputError(remedy, self.name)
