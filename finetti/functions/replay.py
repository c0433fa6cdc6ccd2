"""A function traced by JAX for one point, replayed on whole arrays by NumPy.

A call into JAX costs far more than the arithmetic on a solver's small arrays, and compiles anew for each shape.
Here every number of the traced function gets a register, which holds its values at all the points.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from finetti.arrays import Array

_MOST_STEPS = 300
"""Beyond this, compiled code is the faster."""

_SAME_NAME = "abs sign floor ceil sqrt cbrt square exp exp2 expm1 log log1p sin cos tan sinh cosh tanh"
_ELEMENTWISE: dict[str, Callable[..., Any]] = {name: getattr(np, name) for name in _SAME_NAME.split()} | {
    "add": np.add,
    "add_any": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "rem": np.fmod,
    "neg": np.negative,
    "pow": np.power,
    "max": np.maximum,
    "min": np.minimum,
    "atan": np.arctan,
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
    "is_finite": np.isfinite,
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "not": np.invert,
}
_REDUCTIONS = {"reduce_sum": np.add, "reduce_prod": np.multiply, "reduce_max": np.maximum, "reduce_min": np.minimum}
_CALLS = {"jit": "jaxpr", "pjit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}


class UnsupportedError(Exception):
    """The function uses something that only JAX can run."""


class Replay:
    """Takes the numbers of all the arguments in order, each at all the points, and returns those of the result."""

    def __init__(self, traced: Any) -> None:
        self._inputs = sum(variable.aval.size for variable in traced.jaxpr.invars)
        self._registers: list[Any] = [None] * self._inputs
        self._steps: list[tuple[int, Callable[..., Any], tuple[int, ...]]] = []
        numbers = iter(range(self._inputs))
        arguments = [np.fromiter(numbers, int, v.aval.size).reshape(v.aval.shape) for v in traced.jaxpr.invars]
        (result,) = self._inline(traced, arguments)
        self._outputs = result.ravel().tolist()
        # The last reader of a register frees it, so that large arrays do not pile up.
        last = {source: i for i, (_, _, sources) in enumerate(self._steps) for source in sources}
        self._spent = [{s for s in step[2] if last[s] == i} - {*self._outputs} for i, step in enumerate(self._steps)]

    def __call__(self, numbers: Sequence[Array]) -> list[Array]:
        registers = [*numbers, *self._registers[self._inputs :]]
        with np.errstate(all="ignore"):
            for (target, operation, sources), spent in zip(self._steps, self._spent, strict=True):
                registers[target] = operation(*[registers[source] for source in sources])
                for source in spent:
                    registers[source] = None
        return [registers[output] for output in self._outputs]

    def _inline(self, closed: Any, arguments: list[Array]) -> list[Array]:
        """Each variable is an array of register numbers, in the shape that it has at one point."""
        jaxpr = closed.jaxpr
        known = dict(zip(jaxpr.invars, arguments, strict=True))
        known |= {v: self._constant(value, v.aval) for v, value in zip(jaxpr.constvars, closed.consts, strict=True)}

        def read(variable: Any) -> Array:
            return self._constant(variable.val, variable.aval) if hasattr(variable, "val") else known[variable]

        for equation in jaxpr.eqns:
            given = [read(variable) for variable in equation.invars]
            if (name := equation.primitive.name) in _CALLS:
                results = self._inline(equation.params[_CALLS[name]], given)
            else:
                results = [np.asarray(self._translate(equation, given)).reshape(equation.outvars[0].aval.shape)]
            known.update(zip(equation.outvars, results, strict=True))
        return [read(variable) for variable in jaxpr.outvars]

    def _translate(self, equation: Any, given: list[Array]) -> Any:
        name, params = equation.primitive.name, equation.params
        if len(equation.outvars) != 1 or not given:
            raise UnsupportedError
        source, result = equation.invars[0].aval, equation.outvars[0].aval
        match name:
            case "squeeze" | "copy" | "stop_gradient":
                return given[0]
            case "reshape" if params["dimensions"] is None:
                return given[0]
            case "slice":
                strides = params["strides"] or [1] * source.ndim
                return given[0][tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]
            case "broadcast_in_dim":
                sizes = dict(zip(params["broadcast_dimensions"], source.shape, strict=True))
                return np.broadcast_to(given[0].reshape([sizes.get(i, 1) for i in range(result.ndim)]), result.shape)
            case "concatenate":
                return np.concatenate(given, params["dimension"])
            case "stack":
                return np.stack(given, params["axis"])
            case "convert_element_type" if np.can_cast(source.dtype, result.dtype):
                same = source.dtype == result.dtype
                return given[0] if same else self._each(partial(np.asarray, dtype=result.dtype), *given)
            case "select_n" if source.dtype == bool:
                return self._each(np.where, given[0], given[2], given[1])
            case _ if result.dtype not in (np.float64, bool):  # Whole numbers divide and overflow differently.
                raise UnsupportedError
            case "integer_pow":
                power = params["y"]
                return self._each(lambda x: x**power, *given)
            case _ if name in _ELEMENTWISE:
                return self._each(_ELEMENTWISE[name], *given)
            case _ if name in _REDUCTIONS and source.size:
                axes = params["axes"]
                terms = np.moveaxis(given[0], axes, range(len(axes))).reshape(-1, *result.shape)
                return reduce(partial(self._each, _REDUCTIONS[name]), terms)
        raise UnsupportedError

    def _each(self, operation: Callable[..., Any], *operands: Array) -> Array:
        points, first = np.broadcast(*operands), len(self._registers)
        if len(self._steps) + points.size > _MOST_STEPS:
            raise UnsupportedError
        self._steps += [(first + i, operation, tuple(map(int, sources))) for i, sources in enumerate(points)]
        self._registers += [None] * points.size
        return first + np.arange(points.size).reshape(points.shape)

    def _constant(self, value: Any, kind: Any) -> Array:
        if kind.size > _MOST_STEPS or not isinstance(kind.dtype, np.dtype):
            raise UnsupportedError
        first = len(self._registers)
        self._registers += list(np.asarray(value, kind.dtype).ravel())
        return first + np.arange(kind.size).reshape(kind.shape)
