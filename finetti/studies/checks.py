"""Checks of the arguments that studies share."""

import math
from typing import Any

from finetti.component import number
from finetti.errors import FinettiError, InputError, UnsolvableError
from finetti.problem import Problem


def check_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise InputError(f"must be a Problem, not {problem!r:.60}; load(path) reads one from a file", "problem")


def checked(key: str, value: Any, description: str, above: float, below: float, whole: bool = False) -> float:
    try:
        return number(description, lambda x: above < x < below and not (whole and x % 1))(value)
    except InputError as error:
        raise error.within(key) from None


def checked_sampling(paths: Any, seed: Any) -> tuple[int, int]:
    checked("paths", paths, "a whole number of at least 2", 1, math.inf, whole=True)
    checked("seed", seed, "a whole number, zero or more", -1, math.inf, whole=True)
    return int(paths), int(seed)


def is_the_strategys(failure: FinettiError) -> bool:
    """Whether another strategy may succeed where one failed like this."""
    return isinstance(failure, UnsolvableError) or getattr(failure, "key", "").startswith("objective.target_")
