"""Ruin within a horizon, by inverting its Laplace transform in surplus (θ) and time (q).

With κ the surplus's Laplace exponent, Φ(q) the root of κ = q in the right half-plane and S the transform of the
losses' tail, that transform is [σ²(θ − Φ)/2 + λ(S(Φ) − S(θ))] / [q(κ(θ) − q)] (Gerber and Landry 1998). Both
inversions are damped Fourier series (Choudhury, Lucantoni and Whitt 1994), summed with a smooth filter. The contours
move left as far as the finite-time Lundberg bound allows, so that small probabilities keep their relative accuracy.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import erfc

from finetti.arrays import Array, floats
from finetti.solvers.ruin.book import Book
from finetti.solvers.ruin.horizon_seal import seal_ruin, suits_seal
from finetti.solvers.ruin.loss_transform import VANISHING, LossTail, loss_tail, resonances

PERIOD = 5.0
"""Of each Fourier series, as a multiple of the point where it is summed."""
DAMPING = 29.0
"""Later periods leak in with weight exp(−DAMPING); rounding grows by exp(DAMPING / PERIOD) in each variable."""
EPSILON = float(np.finfo(float).eps)
FILTERS = (1.0, 0.7, 0.5, 0.35, 0.25)
"""The shares of the terms at which the series is summed, to see how it converges."""
FIRST_TERMS, MOST_TERMS, FIRST_CELLS, MOST_CELLS, MOST_WORK = 144, 2048, 64, 2048, 600_000


@dataclass(frozen=True)
class Exponent:
    """κ(θ) = log E exp(θ × the gain in a unit of time)."""

    book: Book
    tail: LossTail

    def with_claims(self, theta: Array) -> tuple[Array, Array]:
        """κ(θ), and λS(θ)."""
        claims = self.book.claim_rate * self.tail.transform(theta)
        return theta * (self.book.drift + self.book.variance * theta / 2 - claims), claims

    def __call__(self, theta: Array) -> Array:
        return self.with_claims(theta)[0]

    def _without_claims(self, q: Array) -> Array:
        drift, variance = self.book.drift, self.book.variance
        root = np.sqrt(drift * drift + 2 * variance * q)
        return 2 * q / (root + drift) if drift > 0 else (root - drift) / variance

    def roots(self, q: Array) -> tuple[Array, Array]:
        """Φ(q) and λS(Φ), by secant steps. One that leaves the half-plane gives way to a slow but sure contraction."""
        before = self._without_claims(q + self.book.claim_rate)
        missed = self(before) - q
        theta = 0.9 * before
        claims, open_ = np.zeros_like(q), np.arange(len(q))
        for step in range(200):
            here, target = theta[open_], q[open_]
            value, claims[open_] = self.with_claims(here)
            miss = value - target
            going = np.abs(miss) > 8 * EPSILON * (np.abs(target) + 2 * np.abs(here * claims[open_]))
            with np.errstate(all="ignore"):
                secant = here - miss * (here - before) / (miss - missed)
            going &= ~(np.abs(secant - here) < 4 * EPSILON * np.abs(here))
            sure = self._without_claims(target + here * claims[open_])
            trusted = np.isfinite(secant) & (secant.real > 0) & (step < 40 or step % 8 > 4)
            open_, before, missed = open_[going], here[going], miss[going]
            theta[open_] = np.where(trusted, secant, sure)[going]
            if not open_.size:
                break
        claims[open_] = math.nan
        return theta, claims


def _weights(terms: int) -> Array:
    """One row for each filter."""
    return erfc(11 * (np.arange(terms) / (terms * floats(FILTERS)[:, None]) - 0.5)) / 2


def _settled(sums: Array) -> tuple[Array, Array]:
    """The limit of the filtered sums, and its error. On a kink they err as 1/terms, which extrapolation removes."""
    plain = np.maximum(3 * np.abs(sums[0] - sums[1]), np.abs(sums[0] - sums[2]) * 1.5)
    extrapolated = 2 * sums[:3] - sums[2:]
    doubt = 2 * np.abs(extrapolated[1:] - extrapolated[0]).max(axis=0)
    on_kink = doubt < plain / 10
    return np.where(on_kink, extrapolated[0], sums[0]), np.where(on_kink, doubt, plain)


@dataclass(frozen=True)
class Band:
    """States near enough to each other to share their contours. Time is measured in horizons."""

    book: Book
    states: Array
    reach: float
    tilt: float
    deficit: float | None

    @cached_property
    def _only_falls(self) -> bool:
        return not self.book.variance and self.book.drift <= 0

    def solve(self, tolerance: float) -> tuple[Array, Array]:
        """Refine the cells of the claim law, and then the series, each until it has half of the tolerance."""
        cells, terms = FIRST_CELLS, FIRST_TERMS
        value, error, used = self._summed(cells, terms)
        while True:
            cells, coarse = 2 * cells, value
            value, error, used = self._summed(cells, terms)
            blur = np.abs(value - coarse)
            if cells >= MOST_CELLS or not (blur > np.maximum(tolerance * value / 2, error / 30)).any():
                break

        kinked = self._resonances[0].size and self.deficit is None and suits_seal(self.book, self.states[-1], self.tilt)
        other, other_error = np.zeros_like(value), np.full_like(value, math.inf)
        if kinked and (slow := error + blur > tolerance * value).any():
            other[slow], other_error[slow] = seal_ruin(self.book, self.states[slow], self.tilt, tolerance)

        most = MOST_TERMS * (16 if self._only_falls or not self.states[-1] else 1)
        while terms < most and terms * used < MOST_WORK:
            if not ((error > np.maximum(tolerance * value - blur, blur)) & (other_error > tolerance * other)).any():
                break
            terms *= 2
            finer, finer_error, _ = self._summed(cells, terms)
            stalled = (
                (finer_error > 0.9 * error).all() and (error < 1e-3 * value).all() and not self._resonances[0].size
            )
            value, error = finer, finer_error
            if stalled:  # At rounding.
                break
        return np.where(other_error < error + blur, other, value), np.minimum(other_error, error + blur)

    def _summed(self, cells: int, terms: int) -> tuple[Array, Array, int]:
        """The probabilities, their errors for these cells, and the number of cells used."""
        kappa = Exponent(self.book, loss_tail(self.book, self.reach, self.tilt, cells))
        growth = max(float(kappa(floats([-self.tilt]))[0]), 0.0)
        if self._only_falls:
            sums, slope, error = self._at_horizon(kappa, growth, terms)
        else:
            sums, slope, error = self._by_horizon(kappa, growth, terms, cells)
        value, unsettled = _settled(sums)
        error = error + unsettled + 2 * math.exp(-DAMPING) + np.abs(slope) * self._ripple(terms)
        failed, bound = ~np.isfinite(value + error), np.exp(np.minimum(growth - self.tilt * self.states, 700))
        value, error = np.where(failed, 0.5, value), np.where(failed, 0.5, error)
        return np.clip(value * bound, 0, 1), np.minimum(error * bound, 1), len(kappa.tail.starts)

    def _waves(self, terms: int) -> tuple[Array, Array]:
        """The points θ of the series in surplus, and each one's weight at each state."""
        period = PERIOD * self.states[-1]
        theta = (DAMPING + 2j * np.pi * np.arange(terms * 3 // 2)) / period
        waves = np.exp(np.outer(theta, self.states)) / period
        waves[0] /= 2
        return theta - self.tilt, waves

    def _at_horizon(self, kappa: Exponent, growth: float, terms: int) -> tuple[Array, Array, Array]:
        """Without income, ruin by the horizon is ruin at it. Over the bound: filtered sums, slope, other errors."""
        theta, waves = self._waves(terms)
        kappas = kappa(theta)
        short = np.abs(kappas) < 1
        series = -np.expm1(kappas * short) * math.exp(-growth)
        series = 2 * np.where(short, series, math.exp(-growth) - np.exp(kappas - growth)) / theta
        filtered = _weights(len(theta)) * series
        slopes = ((filtered * theta) @ waves).real
        # On a jump the sums settle at its middle. It shows as a slope that grows with the terms.
        jump = np.abs(slopes[0] - slopes[2]) * 2 * PERIOD * self.states[-1] / len(theta)
        rounding = EPSILON * (4 + growth) * np.abs(series) @ np.abs(waves)
        return (filtered @ waves).real, np.pi * slopes[0], jump + rounding

    def _by_horizon(self, kappa: Exponent, growth: float, terms: int, cells: int) -> tuple[Array, Array, Array]:
        """The same with income or noise, where the slope is in time, for each unit of distance travelled."""
        book = self.book
        q = growth + (DAMPING + 2j * np.pi * np.arange(terms)) / PERIOD
        beats = 2 * np.exp(q - growth) / (PERIOD * q)
        beats[0] /= 2
        in_time = _weights(terms) * beats
        in_time = np.vstack([in_time, in_time[0] * q])
        phi, at_root = kappa.roots(q)
        beyond = None if self.deficit is None else loss_tail(book, self.reach, self.tilt, cells, self.deficit)
        if beyond is not None:
            at_root = np.where(np.isnan(at_root), math.nan, book.claim_rate * beyond.transform(phi))
        if self.states[-1]:
            theta, waves = self._waves(terms)
            kappas, claims = kappa.with_claims(theta)
            if beyond is not None:
                claims = book.claim_rate * beyond.transform(theta)
            creeping = book.variance / 2 * (beyond is None)
            series, sizes = _over_time(kappas, q, creeping * theta - claims, creeping * phi - at_root, in_time)
            in_surplus = _weights(len(theta))
            sums, size = ((np.vstack([in_surplus, in_surplus[0]]) * series) @ waves).real, sizes @ np.abs(waves)
        else:
            series = at_root[:, None] / book.drift
            sums, size = (in_time @ series).real, np.abs(beats) @ np.abs(series)
        return sums[:-1], sums[-1] / max(book.drift, math.sqrt(book.variance)), EPSILON * (4 + growth) * size

    @cached_property
    def _resonances(self) -> tuple[Array, Array]:
        return resonances(self.book)

    def _ripple(self, terms: int) -> float:
        """Atoms ripple the answer, maybe faster than the series can see. That error is this length times the slope."""
        frequencies, strengths = self._resonances
        seen = 0.35 * 2 * np.pi * terms / (PERIOD * max(self.states[-1] / 1.5, abs(self.book.drift)))
        unseen = frequencies > seen
        return float(np.max(strengths[unseen] / frequencies[unseen], initial=0))


def _over_time(kappas: Array, q: Array, at_theta: Array, at_root: Array, weights: Array) -> tuple[Array, Array]:
    """The sums over q at each θ, for each filter, with the term at −θ folded in; and the sums of their sizes."""
    sums, sizes = [], []
    for rows in np.array_split(np.arange(len(kappas)), 1 + len(kappas) * len(q) // 30_000):
        above = (at_theta[rows, None] - at_root) / (kappas[rows, None] - q)
        below = (at_theta[rows, None].conj() - at_root) / (kappas[rows, None].conj() - q)
        sums.append(above @ weights.T + (below @ weights.T).conj())
        sizes.append(2 * np.abs(above) @ np.abs(weights[0]))
    return np.concatenate(sums).T, np.concatenate(sizes)


def _best_tilts(book: Book, reach: float, state: float) -> tuple[Array, Array]:
    """Tilts r around the one that minimises the bound exp(max(κ(−r), 0) − r·state), and that maximum at each."""
    kappa = Exponent(book, loss_tail(book, reach, None, 2 * FIRST_CELLS))
    tilts = np.append(0.0, np.geomspace(1e-2, 1e4, 24) / state)
    tried, growths = [], []
    for _ in range(4):
        with np.errstate(all="ignore"):
            growth = np.maximum(np.nan_to_num(kappa(-tilts), nan=math.inf, posinf=math.inf, neginf=math.inf), 0)
        i = int(np.argmin(growth - tilts * state))
        tried.append(tilts)
        growths.append(growth)
        tilts = np.linspace(tilts[max(i - 1, 0)], tilts[min(i + 1, len(tilts) - 1)], 17)
    return np.concatenate(tried), np.concatenate(growths)


def inverted_ruin(book: Book, states: Array, deficit: float | None, tolerance: float) -> tuple[Array, Array]:
    """Ruin within one unit of time, and its error, at rising states; none is zero unless the surplus drifts up."""
    value, error, end = np.zeros_like(states), np.zeros_like(states), len(states)
    while end:
        top = states[end - 1]
        # Any larger claim ruins as surely as one of this size. The margin keeps the cut's kink away.
        reach = 1.4 * (top + max(book.drift, 0)) + 12 * math.sqrt(book.variance) + 1.4 * (deficit or 0.0)
        start, tilt, log_bound = end - 1, 0.0, 0.0
        if top:
            tilts, growths = _best_tilts(book, reach, top)
            near = states[np.searchsorted(states, 0.55 * top) : end]
            bounds = growths[:, None] - np.outer(tilts, near)
            # A little short of the best tilt, the bound is nearly as good and far less sensitive to the cells.
            best = np.argmin(bounds[:, -1])
            tilt = max(tilts[best] - 1 / top, 0.0)
            poor = np.flatnonzero(bounds[best] > bounds.min(axis=0) + 4)
            start, log_bound = end - len(near) + (poor[-1] + 1 if poor.size else 0), bounds[best, -1]
        if log_bound < math.log(VANISHING):
            start = end - np.count_nonzero(bounds[best] < math.log(VANISHING))
        else:
            value[start:end], error[start:end] = Band(book, states[start:end], reach, tilt, deficit).solve(tolerance)
        end = start
    return value, error + VANISHING * (1 + book.claim_rate)
