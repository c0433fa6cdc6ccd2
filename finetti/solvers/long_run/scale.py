"""The scale function W of a book, which is its surplus's density below a level at which money leaves.

With D half the variance, c the drift and Ḡ the tail of a retained loss, level crossing says D W′ + c W = 1 + λ Ḡ ∗ W.
Under a profit g this makes g W the chance of survival. Without one, W grows exponentially.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.polynomial import polynomial

from finetti.arrays import Array, floats
from finetti.solvers.long_run.panels import Estimate
from finetti.solvers.long_run.regime import phases_of
from finetti.solvers.ruin.book import Book
from finetti.solvers.ruin.ladder_phases import phase_type_ruin
from finetti.solvers.ruin.renewal import RenewalEquation, RenewalLattice
from finetti.solvers.ruin.tail import LAGRANGE, ORDER, STENCIL, Tail

EPS = float(np.finfo(float).eps)
_MOST_KINKS = 2500


class _Constant(Tail):
    """A source whose integral from any point on is `weight`."""

    jumps = None

    def beyond(self, x: Array | float) -> Array:
        return np.full_like(floats(x), self.weight)

    def rounding(self, x: Array | float) -> Array:
        return np.zeros_like(floats(x))

    def lattice(self, step: float, cells: int) -> Array:
        return np.zeros(cells + ORDER - 1)


class _Losses(Tail):
    """The law of the loss itself as a source, so that its integral from a point on is the tail there."""

    def beyond(self, x: Array | float) -> Array:
        return self.weight * self.law.survival(x / self.share) * (x < self.cap)

    def rounding(self, x: Array | float) -> Array:
        return np.zeros_like(floats(x))

    def lattice(self, step: float, cells: int) -> Array:
        """By parts: the tail against the slopes of the nodes' polynomials, and its values at the two ends."""
        end = min(self.cap / step, cells)
        moments = self._atomic_moments(step, cells, end) + self._continuous_moments(step, cells, end)
        weights = np.zeros(cells + ORDER - 1)
        for node, row in enumerate(polynomial.polyder(LAGRANGE).T @ moments[:-1]):
            weights[node : node + cells] += self.weight * row
        weights[-STENCIL[0]] += self.beyond(0.0)
        weights[cells - STENCIL[0]] -= self.beyond(cells * step)
        return weights


@dataclass(frozen=True)
class _GrowingEquation(RenewalEquation):
    """One whose kernel may have a mass above one, so that the solution rises like e^(growth × x)."""

    growth: float = 0.0

    def _kinked(self, span: float) -> tuple[Tail | None, Tail | None]:
        if isinstance(self.source, _Losses):  # The solution jumps where the kernel does, which doubles each kink.
            return self._doubled, self.source
        return super()._kinked(span)

    @cached_property
    def _doubled(self) -> Tail:
        return replace(self.kernel, weight=2 * self.kernel.weight)

    def _first_lattice(self, top: float) -> RenewalLattice | None:
        if not self.growth:
            return super()._first_lattice(top)
        span, cells = 8 / 7 * top, 2 ** max(9, math.ceil(math.log2(1 + 16 * self.growth * top)))
        return RenewalLattice(self, span, cells, -self.growth * span, self.kernel.lattice(span / cells, cells))


@dataclass(frozen=True)
class Scale:
    """Its functions take flat arrays of distances, none negative."""

    book: Book
    tolerance: float

    @cached_property
    def growth(self) -> float:
        """The θ > 0 with Dθ² + cθ = λ E[1 − e^(−θL)], if the book makes a loss; else zero."""
        from scipy.optimize import brentq

        book, noise = self.book, self.book.variance / 2
        if book.net_drift >= 0:
            return 0.0
        if not book.has_losses:
            return -book.drift / noise

        def excess(rate: float) -> float:
            return noise * rate + book.drift + book.claim_rate * book.loss_mgf_less_one(-rate) / rate

        low = -book.net_drift / (noise + book.claim_rate * book.loss_moment(2) / 2) or 1 / book.loss_moment(1)
        while excess(low) > 0:
            if (low := low / 4) * book.loss_moment(1) < 1e-100:
                return low
        while excess(4 * low) <= 0:
            low *= 4
        return float(brentq(excess, low, 4 * low, xtol=1e-300, rtol=4 * EPS))

    @cached_property
    def growth_doubt(self) -> float:
        """The relative error of `growth`, which is large where the book nearly breaks even."""
        book = self.book
        return 64 * EPS * (abs(book.drift) + book.claim_rate * book.loss_moment(1)) / abs(book.net_drift)

    @property
    def at_zero(self) -> float:
        return 0.0 if self.book.variance else 1 / self.book.drift

    @property
    def is_rough(self) -> bool:
        """Whether W′ has too many kinks to follow: one at each sum of two claim sizes."""
        return self.book.claims is not None and self.book.has_losses and len(self.book.claims.atoms[0]) > 30

    @cached_property
    def _phases(self) -> tuple[Array, Array] | None:
        return phases_of(self.book)

    @cached_property
    def _ladder(self) -> Tail:
        book = self.book
        assert book.claims is not None
        return Tail(book.claims, book.claim_rate / book.drift, book.share, book.cap)

    def _renewal(self, source: Tail, initial: float, x: Array) -> Estimate:
        layer = self.book.variance / (2 * self.book.drift)
        value, error = _GrowingEquation(self._ladder, source, layer, initial, self.growth).solve(x, self.tolerance)
        return value, error + EPS * (256 + 8 * self.growth * x) * value

    def ruin(self, x: Array) -> Estimate:
        """The chance of ever falling further than `x`, for a book with a profit."""
        book = self.book
        if book.claims is None or not book.has_losses:
            depth = np.minimum(2 * book.drift / book.variance * x, 800) if book.variance else np.full_like(x, 800)
            return np.exp(-depth), 8 * EPS * (1 + depth) * np.exp(-depth)
        if self._phases:
            return phase_type_ruin(book, (self._phases[0], self._phases[1] * book.share), None, x)
        return self._renewal(self._ladder, 1.0, x)

    def value(self, x: Array) -> Estimate:
        """W."""
        if self._phases:
            return self._by_phases(x, slope=False)
        return self._renewal(_Constant(self._ladder.law, 1 / self.book.drift), 0.0, x)

    def slope(self, x: Array) -> Estimate:
        """W′, from the right."""
        if self._phases:
            return self._by_phases(x, slope=True)
        book, ladder = self.book, self._ladder
        if book.variance:
            return self._renewal(_Constant(ladder.law, 0.0), 2 / book.variance, x)
        return self._renewal(_Losses(ladder.law, ladder.weight / book.drift, book.share, book.cap), 0.0, x)

    def rise(self, near: Array, far: Array, width: float) -> Estimate:
        """W(far) − W(near) for distances `width` apart, where W is zero at negative ones."""
        x, profit = np.maximum(np.stack([near, far]), 0.0), self.book.net_drift
        if profit > 1e-3 * abs(self.book.drift):  # Far out, W levels off and only the ruin probability keeps digits.
            values, errors = (each.reshape(2, -1) / profit for each in self.ruin(x.ravel()))
            values, below = -values, -1 / profit
        else:
            (values, errors), below = (each.reshape(2, -1) for each in self.value(x.ravel())), 0.0
        values[0, near < 0], errors[0, near < 0] = below, EPS * abs(below)
        value, error = np.maximum(values[1] - values[0], 0.0), errors.sum(axis=0)
        if width < 1e-2 * self.length and (lost := (near >= 0) & (error > self.tolerance * value)).any():
            # The difference cancels, so try Simpson's rule on the slope.
            places = near[lost] + width * floats([[0.0], [0.5], [1.0]])
            slopes, doubts = (width * each.reshape(3, -1) for each in self.slope(places.ravel()))
            simpson = floats([1, 4, 1]) @ slopes / 6
            doubt = 2 * np.abs(simpson - slopes[1]) + doubts.max(axis=0)
            value[lost], error[lost] = np.where(doubt < error[lost], (simpson, doubt), (value[lost], error[lost]))
        return value, error

    def _by_phases(self, x: Array, slope: bool) -> Estimate:
        """The equation is a linear system in the losses that cross a level in each phase, and under noise W itself."""
        from scipy.linalg import expm

        assert self._phases
        (initial, generator), book, noise = self._phases, self.book, self.book.variance / 2
        flow, ones = book.claim_rate * initial, np.ones((len(initial), 1))
        if noise:
            system = np.block([[generator, ones / self.length], [flow / noise * self.length, -book.drift / noise]])
            read = np.eye(len(system))[-1]
            source = read / noise
        else:
            system, read = generator + ones * flow / book.drift, flow / book.drift
            source = ones[:, 0] / book.drift
        if not system.size:
            return np.full_like(x, 0.0 if slope else self.at_zero), np.zeros_like(x)
        if slope:
            value = expm(system * x[:, None, None]) @ source @ read
        else:
            whole = np.vstack([np.column_stack([system, source / source.max() / self.length]), np.zeros(len(read) + 1)])
            value = self.at_zero + expm(whole * x[:, None, None])[:, :-1, -1] @ read * source.max() * self.length
        pace = np.abs(np.diag(system)).max() + book.claim_rate * self.at_zero + self.growth + 1 / self.length
        return value, EPS * (64 + 16 * pace * x) * np.abs(value) + 1e-300

    @cached_property
    def length(self) -> float:
        """A distance over which W changes."""
        book = self.book
        if book.claims is not None and book.has_losses:
            return min(book.share * book.claims.scale_of_sizes, book.cap)
        return book.variance / 2 / abs(book.drift) if book.variance and book.drift else math.sqrt(book.variance) or 1.0

    @cached_property
    def _features(self) -> tuple[Array, float]:
        """Where W is not smooth, and the shortest distance over which it may change elsewhere."""
        book = self.book
        layer = book.variance / 2 / abs(book.drift) if book.variance and book.drift else self.length
        shortest = min(self.length, layer, 1 / self.growth if self.growth else math.inf)
        if self._phases or book.claims is None:
            rates = -np.diag(self._phases[1]) if self._phases else np.zeros(0)
            return np.zeros(0), min(shortest, float(np.min(1 / rates, initial=math.inf)))
        law, (sizes, masses) = book.claims, book.claims.atoms
        ranked = np.minimum(book.share * sizes[np.argsort(-masses, kind="stable")], book.cap)
        main = np.unique(np.append(ranked[:30], [book.cap, book.share * (law.threshold or 0.0), 0.0]))
        sums = main = main[np.isfinite(main)]
        for _ in range(5):
            if len(sums) * len(main) <= 1100:
                sums = np.unique(np.add.outer(sums, main))
        pieces = book.share * law.pieces
        layers = np.add.outer(main, layer * floats([2, 8, 32]) * bool(book.variance)).ravel()
        kinks = [ranked[:_MOST_KINKS], sums, layers, pieces[(pieces > 1e-3 * self.length) & (pieces < book.cap)]]
        return np.concatenate(kinks), shortest

    def edges(self, low: float, high: float) -> Array:
        """Distances from `low` to `high`, between which W is likely to be smooth."""
        kinks, shortest = self._features
        octaves = shortest * 2.0 ** np.arange(math.ceil(math.log2(1 + high / shortest)))
        return distinct(np.append(kinks, octaves), low, high)


def distinct(points: Array, low: float, high: float) -> Array:
    """The ends and the points between them, rising, without those that only rounding sets apart."""
    gap = 1e-12 * high
    inside = np.unique(points[(points > low + gap) & (points < high - gap)])
    return np.concatenate([[low], inside[np.diff(inside, prepend=-math.inf) > 1e-12 * inside], [high]])
