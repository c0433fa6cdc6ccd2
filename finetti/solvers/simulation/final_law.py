"""What is kept of the final surpluses, in memory that does not grow with their number."""

import math
from collections.abc import Callable

import numpy as np

from finetti.arrays import Array
from finetti.objectives.base import FinalObjective

_PROBABILITIES = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)
_WORST_SHARE = 0.05
_KEPT = 2**19
"""Quantiles come from so many paths at most."""


class Expectations:
    """Running means and covariances of the rows that are added, merged so that nothing cancels."""

    def __init__(self) -> None:
        self.count, self.means, self._products = 0, np.zeros(1), np.zeros((1, 1))

    def add(self, rows: Array) -> None:
        means, size = rows.mean(axis=1), rows.shape[1]
        spread, shift, weight = rows - means[:, None], means - self.means, size / (self.count + size)
        self._products = self._products + spread @ spread.T + np.outer(shift, shift) * self.count * weight
        self.means, self.count = self.means + shift * weight, self.count + size

    def slopes(self, function: Callable[[Array], float]) -> Array:
        """Of a function of the means; zero along a row that never varies."""
        steps = 1e-3 * np.sqrt(np.diag(self._products)) / self.count
        rises = [function(self.means + step) - function(self.means - step) for step in np.diag(steps)]
        return np.divide(rises, 2 * steps, out=np.zeros(steps.size), where=steps > 0)

    def standard_error(self, slopes: Array) -> float:
        """The delta method, for a function with these slopes."""
        return math.sqrt(max(float(slopes @ self._products @ slopes), 0.0) / max(self.count - 1, 1) / self.count)


class Figures:
    """The objective's value, the mean and the variance: each is a function of the expectations of `rows`."""

    def __init__(self, objective: FinalObjective, centre: float) -> None:
        self._objective, self._centre = objective, centre
        self._functions: tuple[Callable[[Array], float], ...] = (
            lambda means: objective.value(means[2:], centre),
            lambda means: centre + means[0],
            lambda means: max(means[1] - means[0] ** 2, 0.0),
        )
        self._paths, self._gaps, self._coarse = Expectations(), Expectations(), Expectations()
        self._squares = self._fourths = 0.0
        self._unit = 0.0

    def _rows(self, final: Array) -> Array:
        offset = final - self._centre
        return np.vstack([offset, offset**2, self._objective.features(final, self._centre)])

    def add(self, final: Array, halved: Array | None = None) -> None:
        """`halved` is where the same paths end when they take half steps."""
        self._paths.add(rows := self._rows(final))
        if halved is not None:
            self._coarse.add(rows)
            self._gaps.add(rows - self._rows(halved))
        influence = self._paths.slopes(self._functions[0]) @ (rows - self._paths.means[:, None])
        self._unit = self._unit or float(np.abs(influence).max())
        squares = (influence / (self._unit or 1.0)) ** 2
        self._squares, self._fourths = self._squares + squares.sum(), self._fourths + float(squares @ squares)

    @property
    def values(self) -> Array:
        return np.array([function(self._paths.means) for function in self._functions])

    @property
    def standard_errors(self) -> Array:
        return self._errors_of(self._paths)

    def gaps(self) -> tuple[Array, Array]:
        """How far half steps move each figure, and the standard error of that."""
        if not self._gaps.count:
            return np.zeros(3), np.zeros(3)
        coarse, fine = self._coarse.means, self._coarse.means - self._gaps.means
        return np.abs([f(coarse) - f(fine) for f in self._functions]), self._errors_of(self._gaps)

    def _errors_of(self, sample: Expectations) -> Array:
        return np.array([sample.standard_error(self._paths.slopes(function)) for function in self._functions])

    @property
    def telling_paths(self) -> float:
        """The effective number of paths on which the value's standard error rests."""
        return self._squares**2 / self._fourths if self._fourths else math.inf


class Sample:
    """The first final surpluses, which are as random as any."""

    def __init__(self) -> None:
        self._parts: list[Array] = []

    def add(self, final: Array) -> None:
        if sum(part.size for part in self._parts) < _KEPT:
            self._parts.append(final)

    def statistics(self) -> dict[str, float]:
        final = np.sort(np.concatenate(self._parts))
        levels = np.quantile(final, _PROBABILITIES).tolist()
        worst = final[: math.ceil(_WORST_SHARE * final.size)]
        quantiles = {f"quantile_{p:g}": level for p, level in zip(_PROBABILITIES, levels, strict=True)}
        return quantiles | {"expected_shortfall": float(worst.mean())}
