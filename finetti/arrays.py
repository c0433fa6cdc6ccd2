"""The array type that every layer shares."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array: TypeAlias = NDArray[Any]
Actions: TypeAlias = dict[str, Array]
"""Each control's action at a batch of states; a control with several parts adds a last axis."""


def floats(values: ArrayLike) -> Array:
    return np.asarray(values, dtype=float)


def read_only(values: ArrayLike) -> Any:
    """A copy that cannot be changed, or a float in place of an array without axes."""
    array = np.array(values)
    array.flags.writeable = False
    return array if array.ndim else float(array)
