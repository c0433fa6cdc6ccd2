"""The base of everything that a user writes down: validated, immutable, and spelt alike in files and Python."""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, PlainValidator, ValidationError

from finetti.errors import InputError, suggestion


def number(description: str, allowed: Callable[[float], bool]) -> Callable[[Any], float]:
    """A check that takes any real scalar (no text, truth value or NaN) for which `allowed` holds."""

    def check(value: Any) -> float:
        is_real = np.isscalar(value) or getattr(value, "shape", None) == ()
        if not (is_real and np.asarray(value).dtype.kind in "iuf"):
            raise InputError(f"must be {description}, not {value!r:.60}")
        if math.isnan(value) or not allowed(float(value)):
            raise InputError(f"must be {description}, not {float(value):g}")
        return float(value)

    return check


finite = number("a finite number", math.isfinite)
positive = number("a positive number", lambda x: 0 < x < math.inf)
non_negative = number("zero or a positive number", lambda x: 0 <= x < math.inf)
bound = number("a number, inf or -inf", lambda _: True)

Finite = Annotated[float, PlainValidator(finite)]
Positive = Annotated[float, PlainValidator(positive)]
NonNegative = Annotated[float, PlainValidator(non_negative)]
Bound = Annotated[float, PlainValidator(bound)]
Extent = Annotated[float, PlainValidator(number("zero, a positive number or inf", lambda x: x >= 0))]


def one_or_more(check: Callable[[Any], float]) -> PlainValidator:
    """A field that holds one number, or a list with one for each part."""

    def check_all(value: Any) -> float | tuple[float, ...]:
        if isinstance(value, (list, tuple)) or np.ndim(value) > 0:
            if len(value) == 0:
                raise InputError("must be a number or a list of numbers, not an empty list")
            return tuple(check(item) for item in value)
        return check(value)

    return PlainValidator(check_all)


class Component(BaseModel):
    """Annotated attributes are the arguments in Python and the keys in a problem file."""

    model_config = ConfigDict(frozen=True, extra="forbid", arbitrary_types_allowed=True, defer_build=True)

    kind: ClassVar[str] = ""
    """The name in problem files; empty for what only Python can state."""

    is_sealed: ClassVar[bool] = False
    """Whether solvers work from its keys and not its methods, so that they would overlook a subclass's changes."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if cls.is_sealed and "is_sealed" not in vars(cls):
            raise TypeError(f"solvers would overlook the changes in {cls.__name__}; subclass finetti.extend.Objective")

    def __init__(self, *args: Any, **keys: Any) -> None:
        fields = type(self).model_fields
        positional = [name for name, field in fields.items() if not field.kw_only]
        if len(args) > len(positional) or keys.keys() & positional[: len(args)]:
            raise InputError(f"{type(self).__name__} takes each of {', '.join(fields)} at most once; name them")
        if unknown := [key for key in keys if key not in fields]:
            raise InputError(f"unknown key; {suggestion(unknown[0], fields)}", unknown[0])
        given = dict(zip(positional, args, strict=False)) | keys
        try:
            super().__init__(**given)
        except ValidationError as failure:
            raise _plain_error(failure, type(self)) from None
        self._check()

    @property
    def is_built_in(self) -> bool:
        """Whether its class is finetti's own. A subclass from outside may behave in any way, whatever it inherits."""
        return type(self).__module__.startswith("finetti.")

    def _check(self) -> None:
        """Refuse keys that are each valid but do not go together."""

    def replace(self, **changes: Any) -> Self:
        """A validated copy with some keys changed."""
        return type(self)(**self._given() | changes)

    def _given(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in self.model_fields_set}

    def __reduce__(self) -> tuple[Any, ...]:
        # From the keys alone: caches may hold compiled functions, which do not pickle.
        return partial(type(self), **self._given()), ()

    def _identity(self) -> tuple[Any, ...]:
        return type(self), *(_hashable(getattr(self, key)) for key in type(self).model_fields)

    def __eq__(self, other: object) -> bool:
        return self._identity() == other._identity() if isinstance(other, Component) else NotImplemented

    def __hash__(self) -> int:
        return hash(self._identity())

    def __repr_args__(self) -> Iterator[tuple[str, Any]]:
        for key, field in type(self).model_fields.items():
            if field.repr and key in self.model_fields_set:
                value = getattr(self, key)
                yield key, _Listed(value) if isinstance(value, np.ndarray) else value

    def __str__(self) -> str:
        return repr(self)

    def __setattr__(self, name: str, value: Any) -> None:
        raise InputError(f"{type(self).__name__} is immutable; use .replace({name}=…) for a changed copy")


def kind_of(component: Component) -> str:
    """What to call it in tables and plots."""
    return component.kind if component.is_built_in and component.kind else type(component).__name__


def kinds(base: type[Component]) -> dict[str, type[Component]]:
    """The built-in classes under `base` by their names in files, so that a file means the same in any program."""
    found = {base.kind: base} if vars(base).get("kind") and base.__module__.startswith("finetti.") else {}
    if (rule := base.model_fields.get("rule")) and rule.is_required():  # A file holds no functions.
        found = {}
    for subclass in base.__subclasses__():
        found |= kinds(subclass)
    return dict(sorted(found.items()))


def _hashable(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.shape, value.tobytes()
    return frozenset(value.items()) if isinstance(value, Mapping) else value


class _Listed:
    """Shows an array as the list that a user would type, or by its length if that is long."""

    def __init__(self, array: Any) -> None:
        self._array = array

    def __repr__(self) -> str:
        return repr(self._array.tolist()) if self._array.size <= 12 else f"<{self._array.size} numbers>"


def _plain_error(failure: ValidationError, owner: type[Component]) -> InputError:
    error = failure.errors()[0]
    key = ".".join(str(part) for part in error["loc"])
    if isinstance(cause := error.get("ctx", {}).get("error"), InputError):
        return cause.within(key)
    if error["type"] == "missing" and len(error["loc"]) == 1:
        return InputError(f"is missing; {owner.kind or owner.__name__} needs it", key)
    expected = "must be a list" if error["type"] == "tuple_type" else error["msg"].replace("Input should", "must")
    return InputError(f"{expected}, not {error['input']!r:.60}", key)


def instance_of(base: type, example: str) -> PlainValidator:
    """A field that holds another component."""

    def check(value: Any) -> Any:
        if not isinstance(value, base):
            raise InputError(f"must be {example}, not {value!r:.60}")
        return value

    return PlainValidator(check)
