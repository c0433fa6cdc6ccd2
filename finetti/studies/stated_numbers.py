"""The numbers that state a problem, as opposed to its data, and how to put others in their place."""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from finetti.arrays import Array, floats
from finetti.component import Component

DATA_KEYS = ("losses",)
_LONGEST_LIST = 6
"""Longer lists are data."""


def stated_numbers(item: Any, key: str = "") -> Iterator[tuple[str, float, Callable[[float], Any]]]:
    """Each finite number in `item`: its key, itself, and a function that gives `item` with another in its place."""
    parts: Mapping[Any, Any]
    rebuilt: Callable[[Any, Any], Any]
    if isinstance(item, float):
        if math.isfinite(item):
            yield key, float(item), float
        return
    if isinstance(item, Component):
        # The numbers of a policy that is still to be tuned only say where its search starts.
        is_guessed = "guess" in type(item).model_fields
        skipped = (*DATA_KEYS, "guess") if is_guessed else DATA_KEYS
        stated = [name for name in type(item).model_fields if name in item.model_fields_set and name not in skipped]
        parts, rebuilt = {name: getattr(item, name) for name in stated}, lambda name, new: item.replace(**{name: new})
    elif isinstance(item, Mapping):
        parts, rebuilt = item, lambda name, new: {**item, name: new}
    elif isinstance(item, (tuple, list, np.ndarray)) and np.iterable(item) and len(item) <= _LONGEST_LIST:
        parts, rebuilt = dict(enumerate(item)), lambda index, new: (*item[:index], new, *item[index + 1 :])
        if key.endswith(".weights") and np.count_nonzero(item) > 1:
            rebuilt = partial(reweighted, floats(item))
    else:
        return
    for name, part in parts.items():
        for inner, number, put in stated_numbers(part, f"{key}.{name}" if key else name):
            yield inner, number, partial(_put_within, partial(rebuilt, name), put)


def reweighted(weights: Array, index: int, weight: float) -> tuple[float, ...]:
    """The other weights make up the change, in proportion."""
    others = weights * (weights.sum() - weight) / (weights.sum() - weights[index])
    return *others[:index], weight, *others[index + 1 :]


def _put_within(outer: Callable[[Any], Any], inner: Callable[[float], Any], number: float) -> Any:
    return outer(inner(number))
