"""Fields that hold lists of sizes or probabilities."""

from typing import Annotated, Any

import numpy as np
from pydantic import PlainValidator

from finetti.arrays import Array
from finetti.errors import InputError


def _amounts(values: Any) -> Array:
    """A private, read-only copy of a list of non-negative numbers that are not all zero."""
    try:
        array = np.asarray(values)
    except ValueError:
        array = np.asarray(None)
    if array.ndim != 1 or array.size == 0 or array.dtype.kind not in "iuf":
        raise InputError(f"must be a list of numbers, not {values!r:.60}")
    array = array.astype(float)
    if (bad := ~(np.isfinite(array) & (array >= 0))).any():
        place = int(np.argmax(bad))
        raise InputError(f"entry {place + 1} is {array[place]:g}; every entry must be zero or a positive number")
    if not array.any():
        raise InputError("every entry is zero; at least one must be positive")
    array.flags.writeable = False
    return array


def _probabilities(values: Any) -> Array:
    """Amounts that sum to one, as nearly as figures typed to four decimals do. Their users divide by the sum."""
    array = _amounts(values)
    if abs(array.sum() - 1) > min(5e-5 * len(array), 1e-3):
        raise InputError(f"must sum to 1, not {array.sum():.6g}; correct the entries or give more digits")
    return array


Amounts = Annotated[Array, PlainValidator(_amounts)]
Probabilities = Annotated[Array, PlainValidator(_probabilities)]
