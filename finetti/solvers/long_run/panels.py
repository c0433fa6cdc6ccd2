"""A function with its error as polynomials on panels, so that it is solved for once and integrated many times."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from finetti.arrays import Array, floats

Estimate = tuple[Array, Array]
"""Values and their errors."""
Function = Callable[[Array], Estimate]

_ORDER, _SPLIT, _ROUNDS, _MOST_PANELS = 12, 4, 8, 6000
_NODES, _WEIGHTS = legendre.leggauss(_ORDER)
_TO_SERIES = np.linalg.inv(legendre.legvander(_NODES, _ORDER - 1)).T
_ROUNDING = 16 * float(np.finfo(float).eps)


def _nodes(lefts: Array, widths: Array) -> Array:
    return lefts[:, None] + widths[:, None] * (1 + _NODES) / 2


@dataclass(frozen=True)
class Panels:
    edges: Array
    series: Array
    """Legendre coefficients, a row for each panel."""
    errors: Array

    @classmethod
    def fit(cls, function: Function, edges: Array, tolerance: float) -> "Panels":
        """Split the panels between rising `edges` until each meets a relative `tolerance`, or the effort is spent."""
        lefts, widths, kept, count = edges[:-1], np.diff(edges), [], len(edges)
        for rounds_left in reversed(range(_ROUNDS)):
            values, doubts = (each.reshape(-1, _ORDER) for each in function(_nodes(lefts, widths).ravel()))
            series = values @ _TO_SERIES
            doubt = doubts.max(axis=1) + _ROUNDING * np.abs(values).max(axis=1)
            misfit = np.abs(series[:, -3:]).sum(axis=1)
            rough = (misfit > tolerance * np.abs(series[:, 0]) + 4 * doubt) & (widths > 1e-11 * np.abs(lefts))
            count += (_SPLIT - 1) * int(rough.sum())
            rough &= rounds_left > 0 and count <= _MOST_PANELS
            kept.append((lefts[~rough], series[~rough], (doubt + misfit)[~rough]))
            if not rough.any():
                break
            widths = np.repeat(widths[rough] / _SPLIT, _SPLIT)
            lefts = np.repeat(lefts[rough], _SPLIT) + widths * np.resize(np.arange(_SPLIT), len(widths))
        lefts, series, errors = map(np.concatenate, zip(*kept, strict=True))
        order = np.argsort(lefts)
        return cls(np.append(lefts[order], edges[-1]), series[order], errors[order])

    @classmethod
    def level(cls, width: float, height: float) -> "Panels":
        """A constant on [0, width]."""
        return cls(floats([0.0, width]), height * np.eye(1, _ORDER), np.zeros(1))

    def then(self, following: "Panels") -> "Panels":
        """These panels and those that start where they end."""
        edges = np.append(self.edges[:-1], following.edges)
        return Panels(edges, np.vstack([self.series, following.series]), np.append(self.errors, following.errors))

    def __call__(self, x: Array) -> Estimate:
        panel = np.clip(np.searchsorted(self.edges, x, side="right") - 1, 0, len(self.errors) - 1)
        left, right = self.edges[panel], self.edges[panel + 1]
        places = np.clip(2 * (x - left) / (right - left) - 1, -1.0, 1.0)
        return legendre.legval(places, self.series[panel].T, tensor=False), self.errors[panel]

    def integral(
        self, factor: Function, low: float = -np.inf, high: float = np.inf, kinks: Array | None = None
    ) -> Array:
        """The value and error of ∫ self × factor over [low, high], for a factor that is polynomial between `kinks`."""
        low, high = max(low, self.edges[0]), min(high, self.edges[-1])
        if low >= high:
            return np.zeros(2)
        edges = np.unique(np.clip(self.edges if kinks is None else np.append(self.edges, kinks), low, high))
        x, weights = _nodes(edges[:-1], np.diff(edges)).ravel(), np.outer(np.diff(edges), _WEIGHTS / 2).ravel()
        (own, own_error), (other, other_error) = self(x), factor(x)
        error = np.abs(own) * (other_error + _ROUNDING * np.abs(other)) + own_error * np.abs(other)
        return floats([weights @ (own * other), weights @ error])


class Tabulation:
    """A function of distance, fitted as far as it has been needed."""

    def __init__(self, function: Function, kinks: Callable[[float, float], Array], tolerance: float) -> None:
        self._function, self._kinks, self._tolerance = function, kinks, tolerance
        self._panels: Panels | None = None

    def over(self, low: float, high: float) -> Panels:
        """Panels that cover at least [low, high]."""
        low, high = low / 1.01, high * 1.01
        panels = self._panels or self._fit(low, high)
        if low < panels.edges[0]:
            panels = self._fit(low / 2, panels.edges[0]).then(panels)
        if high > panels.edges[-1]:
            panels = panels.then(self._fit(panels.edges[-1], 1.5 * high))
        self._panels = panels
        return panels

    def _fit(self, low: float, high: float) -> Panels:
        return Panels.fit(self._function, self._kinks(low, high), self._tolerance)

    def against(self, weight: Panels, shift: float) -> Array:
        """The value and error of ∫ weight(h) × function(h + shift) dh, over the positive distances."""
        if weight.edges[-1] + shift <= 0:
            return np.zeros(2)
        panels = self.over(max(weight.edges[0] + shift, 0.0), weight.edges[-1] + shift)
        return weight.integral(lambda h: panels(h + shift), low=-shift, kinks=panels.edges - shift)

    def against_slope(self, weight: Panels, shift: float) -> Array:
        """The same for the derivative of a monotone function, by parts. No distance may be negative."""
        values, errors = self.over(weight.edges[0] + shift, weight.edges[-1] + shift)(weight.edges + shift)
        starts, ends = weight.series @ (-1.0) ** np.arange(_ORDER), weight.series.sum(axis=1)
        jumps = np.append(starts, 0.0) - np.append(0.0, ends)
        slopes = legendre.legder(weight.series, axis=1) * 2 / np.diff(weight.edges)[:, None]
        inner, doubt = self.against(Panels(weight.edges, slopes, 0 * weight.errors), shift)
        return floats(
            [-inner - jumps @ values, doubt + np.abs(jumps) @ errors + weight.errors @ np.abs(np.diff(values))]
        )
