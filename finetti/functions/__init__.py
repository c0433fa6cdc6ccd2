"""A user's function of one point, evaluated on whole arrays."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from finetti.arrays import Actions, Array, floats
from finetti.errors import FinettiError, InputError, suggestion
from finetti.functions.replay import Replay, UnsupportedError

# JAX compiles once for each shape, so its calls are padded to whole batches of this size.
_BATCH = 4096

Formula = Callable[..., Any] | float
Shape = tuple[int, ...]


def function_or(check: Callable[[Any], float]) -> Callable[[Any], Formula]:
    return lambda value: value if callable(value) else check(value)


@contextmanager
def explained(name: str, arguments: str, actions: Iterable[str], point: str = "") -> Iterator[None]:
    """Turns a failure to trace the user's function `name` into an error that says how to write it."""
    import jax

    try:
        yield
    except jax.errors.TracerBoolConversionError:
        remedy = (
            "branches on its arguments; for if, min, max, and, or write "
            "jnp.where(condition, a, b), jnp.minimum(a, b), jnp.maximum(a, b), &, |"
        )
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError):
        remedy = "calls NumPy or math on its arguments; import jax.numpy as jnp and write jnp.array, jnp.sqrt, …"
    except KeyError as missing:
        remedy = f"asks for the unknown action {missing}; {suggestion(missing.args[0], actions)}"
    except FinettiError:
        raise
    except Exception as failure:
        remedy = f"must be a function of ({', '.join(arguments)}), but {point and f'at {point} '}it failed: {failure}"
        raise InputError(remedy, name) from failure
    else:
        return
    raise InputError(remedy, name) from None


class PointFunction:
    """Wraps `f(t, x, u)`, or a function of fewer of these, and returns NumPy arrays shaped like `x`."""

    def __init__(self, name: str, function: Callable[..., Any], arguments: str = "txu") -> None:
        self.name, self._function, self._arguments = name, function, arguments
        self._traces: dict[tuple[tuple[str, Shape], ...], _Trace] = {}

    def __call__(
        self, t: Array | float, x: Array, actions: Actions, parts: Shape = (), z: Array | None = None
    ) -> Array:
        if x.size == 0:
            return np.empty(x.shape + parts)
        if z is not None:
            actions = actions | {"": z}  # The mark travels as an action without a name.
        values = [floats(t), floats(x), *map(floats, actions.values())]
        trace = self._trace(tuple(zip(actions, [u.shape[x.ndim :] for u in values[2:]], strict=True)))
        if trace.shape != parts:
            wanted = f"{parts[0]} numbers" if parts else "one number"
            point = f"t = {values[0].flat[0]:g}, x = {x.flat[0]:g}"
            raise InputError(f"must return {wanted}, but gives an array of shape {trace.shape} at {point}", self.name)
        return trace.compiled(values) if trace.replay is None else trace.replayed(values)

    def result_shape(self) -> Shape:
        """The shape of the result at one point, for a function that takes no actions."""
        return self._trace(()).shape

    def _trace(self, actions: tuple[tuple[str, Shape], ...]) -> "_Trace":
        if (trace := self._traces.get(actions)) is None:
            names = [name for name, _ in actions]

            def at_point(t: Any, x: Any, *values: Any) -> Any:
                import jax.numpy as jnp

                u = dict(zip(names, values, strict=True))
                given = {"t": t, "x": x, "z": u.pop("", None), "u": u}
                result = self._function(*(given[letter] for letter in self._arguments))
                if result is None:
                    raise InputError("returns nothing; end it with a return statement", self.name)
                if jnp.iscomplexobj(result := jnp.asarray(result)):
                    raise InputError("returns a complex number; keep it real", self.name)
                return result.astype(float)

            with explained(self.name, self._arguments, filter(None, names)):
                trace = self._traces[actions] = _Trace(at_point, [(), (), *(shape for _, shape in actions)])
        return trace


class _Trace:
    """A function of arguments that have given shapes at one point. The second argument has the shape of the points."""

    def __init__(self, function: Callable[..., Any], shapes: list[Shape]) -> None:
        import jax

        with jax.enable_x64(True):
            traced = jax.make_jaxpr(function)(*map(np.zeros, shapes))
            try:
                self.replay: Replay | None = Replay(traced)
            except UnsupportedError:
                self.replay = None
        self.shape: Shape = traced.out_avals[0].shape
        self._shapes, self._batched = shapes, jax.jit(jax.vmap(function))

    def replayed(self, values: list[Array]) -> Array:
        assert self.replay is not None
        result = np.empty(values[1].shape + self.shape)
        if any(self._shapes):
            values = [v[..., *i] for v, shape in zip(values, self._shapes, strict=True) for i in np.ndindex(shape)]
        if self.shape:
            for index, part in zip(np.ndindex(self.shape), self.replay(values), strict=True):
                result[..., *index] = part
        else:
            (result[...],) = self.replay(values)
        return result

    def compiled(self, values: list[Array]) -> Array:
        import jax

        x = values[1]

        def batches(value: Array, shape: Shape) -> Array:
            flat = np.broadcast_to(value, x.shape + shape).reshape(-1, *shape)
            return np.concatenate([flat, np.repeat(flat[:1], -x.size % _BATCH, axis=0)]).reshape(-1, _BATCH, *shape)

        with jax.enable_x64(True):
            results = [self._batched(*batch) for batch in zip(*map(batches, values, self._shapes), strict=True)]
        return np.concatenate(results)[: x.size].reshape(x.shape + self.shape)
