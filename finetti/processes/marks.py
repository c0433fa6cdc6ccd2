"""The random number on which the size of a jump depends."""

from functools import cache
from typing import Any

import numpy as np

from finetti.arrays import Array, floats
from finetti.errors import InputError
from finetti.processes.laws import Law

_SCORES = 6.5
"""Quadrature reaches this many normal deviations into each tail."""


class Marks:
    """A frozen scipy.stats law, a claim law, or a list of equally likely numbers. None is the number zero."""

    def __init__(self, law: Any) -> None:
        self._law, self.quadrature = law, cache(self._quadrature)
        self._atoms: tuple[Array, Array] | None = None
        if isinstance(law, Law):
            self._atoms = law.atoms if law.atoms[1].sum() > 1 - 1e-12 and len(law.atoms[0]) <= 64 else None
        elif hasattr(law, "pmf"):
            values = np.arange(law.ppf(1e-12), law.isf(1e-12) + 1) if law.isf(1e-12) - law.ppf(1e-12) < 200 else None
            values = law.dist.xk + (law.support()[0] - law.dist.xk[0]) if hasattr(law.dist, "xk") else values
            self._atoms = None if values is None else (floats(values), law.pmf(values) / law.pmf(values).sum())
        elif not hasattr(law, "ppf"):
            self._atoms = _listed(law)

    def _quadrature(self, count: int) -> tuple[Array, Array]:
        """Marks and their weights: the atoms if they are few, and otherwise `count` points, even in normal scores."""
        from scipy.special import ndtr

        if self._atoms is not None:
            return self._atoms
        scores = np.linspace(-_SCORES, _SCORES, count)
        weights, tails = np.exp(-(scores**2) / 2), ndtr(-np.abs(scores))
        if isinstance(self._law, Law):
            marks = _exceeded(self._law, ndtr(-scores))
        else:
            marks = np.where(scores < 0, self._law.ppf(tails), self._law.isf(tails))
        return marks, weights / weights.sum()

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        if self._atoms is not None:
            return rng.choice(self._atoms[0], count, p=self._atoms[1] / self._atoms[1].sum())
        return (
            self._law.sample(rng, count)
            if isinstance(self._law, Law)
            else floats(self._law.rvs(size=count, random_state=rng))
        )


def _listed(given: Any) -> tuple[Array, Array]:
    try:
        values = floats([0.0] if given is None else given)
    except (TypeError, ValueError):
        values = floats([])
    if values.ndim != 1 or not values.size or not np.isfinite(values).all():
        raise InputError(f"must be a frozen scipy.stats law or a list of numbers, not {given!r:.60}", "jump_law")
    values, counts = np.unique(values, return_counts=True)
    return values, counts / counts.sum()


def _exceeded(law: Law, chances: Array) -> Array:
    low, high = np.full_like(chances, -60.0), np.full_like(chances, 60.0)
    for _ in range(56):
        middle = (low + high) / 2
        beyond = law.survival(law.scale_of_sizes * np.exp(middle)) > chances
        low, high = np.where(beyond, middle, low), np.where(beyond, high, middle)
    return law.scale_of_sizes * np.exp(high)
