"""The array type that every layer shares."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array: TypeAlias = NDArray[Any]
Actions: TypeAlias = dict[str, Array]
"""Each control's action at a batch of states; a control with several parts adds a last axis."""


def floats(values: ArrayLike) -> Array:
    return np.asarray(values, dtype=float)
