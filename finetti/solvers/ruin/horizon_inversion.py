"""Ruin within a horizon, by inverting its Laplace transform in surplus (θ) and time (q).

With κ the surplus's Laplace exponent, Φ(q) the root of κ = q in the right half-plane and S the transform of the
losses' tail, that transform is [σ²(θ − Φ)/2 + λ(S(Φ) − S(θ))] / [q(κ(θ) − q)] (Gerber and Landry 1998). Both
inversions are damped Fourier series (Choudhury, Lucantoni and Whitt 1994), summed with a smooth filter. The contours
move left as far as the finite-time Lundberg bound allows, so that small probabilities keep their relative accuracy.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import erfc, pdtrc

from finetti.arrays import Array, floats
from finetti.solvers.ruin.book import Book
from finetti.solvers.ruin.exponent import EPSILON, Exponent, best_tilts
from finetti.solvers.ruin.horizon_lattice import SNAP
from finetti.solvers.ruin.horizon_seal import seal_ruin, suits_seal
from finetti.solvers.ruin.loss_transform import VANISHING, loss_tail

PERIOD = 5.0
"""Of each Fourier series, as a multiple of the point where it is summed."""
DAMPING = 29.0
"""Later periods leak in with weight exp(−DAMPING); rounding grows by exp(DAMPING / PERIOD) in each variable."""
FILTERS = (1.0, 0.7, 0.5, 0.35, 0.25)
"""The shares of the terms at which the series is summed, to see how it converges."""
FIRST_TERMS, MOST_TERMS, FIRST_CELLS, MOST_CELLS, MOST_WORK = 144, 2048, 64, 2048, 600_000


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
    tilt: float
    deficit: float | None

    @cached_property
    def _only_falls(self) -> bool:
        return not self.book.variance and self.book.drift <= 0

    def solve(self, tolerance: float) -> tuple[Array, Array]:
        """Refine the cells of the claim law or the series, whichever errs more, and turn to Seal's formula at kinks."""
        cells, terms, most = FIRST_CELLS, FIRST_TERMS, MOST_TERMS * (16 if self._only_falls else 1)
        value, error, used = self._summed(cells, terms)
        blur, cornered = np.full_like(value, math.inf), np.zeros(len(value), bool)
        seal, seal_error = np.zeros_like(value), np.full_like(value, math.inf)
        kinked = (self._resonances[1] > 1e-9).any() and self.deficit is None
        while (open_ := (error + blur > tolerance * value + VANISHING) & (seal_error > tolerance * seal)).any():
            if terms * used > MOST_WORK and cells > FIRST_CELLS:
                break
            if cells < MOST_CELLS and ((blur > error) | cornered)[open_].any():
                cells, coarse, coarse_error = 2 * cells, value, error
                value, error, used = self._summed(cells, terms)
                blur = np.maximum(np.abs(value - coarse), tolerance / 50 * value)  # Two meshes may agree by luck.
                # The series may be unsettled only because it sees the corners of the cells.
                cornered = (error > tolerance * value / 2) & (np.abs(error - coarse_error) > error / 4)
            elif kinked and suits_seal(self.book, self.states[-1], self.tilt):
                seal[open_], seal_error[open_] = seal_ruin(self.book, self.states[open_], self.tilt, tolerance)
                kinked = False
            elif terms < most and (error >= blur)[open_].any():
                terms *= 2
                value, error, _ = self._summed(cells, terms)
            else:
                break
        return np.where(seal_error < error + blur, seal, value), np.minimum(seal_error, error + blur)

    def _summed(self, cells: int, terms: int) -> tuple[Array, Array, int]:
        """The probabilities, their errors for these cells, and the number of cells used."""
        kappa = Exponent(self.book, loss_tail(self.book, self.states[-1], self.tilt, cells))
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
        steps, their_series = self._capped_totals(theta, growth)
        series -= 2 * their_series
        filtered = _weights(len(theta)) * series
        slopes = ((filtered * theta) @ waves).real
        # On a jump the sums settle at its middle. It shows as a slope that grows with the terms.
        jump = np.abs(slopes[0] - slopes[2]) * 2 * PERIOD * self.states[-1] / len(theta)
        rounding = EPSILON * (4 + growth) * np.abs(series) @ np.abs(waves)
        return (filtered @ waves).real + steps, np.pi * slopes[0], jump + rounding

    def _capped_totals(self, theta: Array, growth: float) -> tuple[Array | float, Array | float]:
        """Ruin with every loss at the cap jumps with the state, so it is taken out of the series: value, transform."""
        book = self.book
        assert book.claims is not None
        if book.cap > 1.3 * self.states[-1]:
            return 0.0, 0.0
        some, capped = book.claim_rate * book.claims.survival([0, np.nextafter(book.gross_cap, 0)])
        affordable = np.floor(self.states / book.cap * (1 + SNAP))
        with np.errstate(divide="ignore"):
            log_steps = capped - some + np.log(pdtrc(affordable, capped))
            totals = np.exp(np.exp(np.log(capped) - theta * book.cap) - some - growth)
        return np.exp(log_steps - growth + self.tilt * self.states), (math.exp(capped - some - growth) - totals) / theta

    def _by_horizon(self, kappa: Exponent, growth: float, terms: int, cells: int) -> tuple[Array, Array, Array]:
        """The same with income or noise, where the slope is in time, for each unit of distance travelled."""
        book = self.book
        q = growth + (DAMPING + 2j * np.pi * np.arange(terms)) / PERIOD
        beats = 2 * np.exp(q - growth) / (PERIOD * q)
        beats[0] /= 2
        in_time = _weights(terms) * beats
        in_time = np.vstack([in_time, in_time[0] * q])
        phi, at_root = kappa.roots(q)
        beyond = None if self.deficit is None else loss_tail(book, self.states[-1], self.tilt, cells, self.deficit)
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
        book, ruinous = self.book, self.states[-1] + max(self.book.drift, 0)
        assert book.claims is not None
        if book.cap <= ruinous or not book.claims.survival(ruinous / book.share):
            return Exponent(book, loss_tail(book, self.states[-1], self.tilt, FIRST_CELLS)).resonances(self.tilt)
        # Cutting the law off would add an atom that the answer never feels, and tilting would magnify it.
        typical = book.share * book.claims.scale_of_sizes
        body = loss_tail(replace(book, drift=0.0, variance=0.0), 1e4 * typical, 0.0, FIRST_CELLS)
        return Exponent(book, body).resonances(0.0, typical)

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


def inverted_ruin(book: Book, states: Array, deficit: float | None, tolerance: float) -> tuple[Array, Array]:
    """Ruin within one unit of time, and its error, at rising states; none is zero unless the surplus drifts up."""
    value, error, end = np.zeros_like(states), np.zeros_like(states), len(states)
    while end:
        top = states[end - 1]
        start, tilt, log_bound = end - 1, 0.0, 0.0
        if top:
            tilts, growths = best_tilts(book, top)
            near = states[np.searchsorted(states, 0.55 * top) : end]
            bounds = growths[:, None] - np.outer(tilts, near)
            # A little short of the best tilt, the bound is nearly as good and far less sensitive to the cells.
            best = np.argmin(bounds[:, -1])
            tilt = max(tilts[best] - 1 / top, 0.0)
            poor = np.flatnonzero(bounds[best] > bounds.min(axis=0) + 4)
            start, log_bound = end - len(near) + (poor[-1] + 1 if poor.size else 0), bounds[best, -1]
        if log_bound < math.log(VANISHING):
            start = end - int(np.count_nonzero(bounds[best] < math.log(VANISHING)))
        else:
            value[start:end], error[start:end] = Band(book, states[start:end], tilt, deficit).solve(tolerance)
        end = start
    return value, error + VANISHING * (1 + book.claim_rate)
