"""The Laplace exponent of a surplus with Poisson claims: its roots, its resonances and the bound that it gives."""

import math
from dataclasses import dataclass

import numpy as np

from finetti.arrays import Array, floats
from finetti.solvers.ruin.book import Book
from finetti.solvers.ruin.loss_transform import LossTail, loss_tail

EPSILON = float(np.finfo(float).eps)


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

    def resonances(self, tilt: float, most: float = math.inf) -> tuple[Array, Array]:
        """The frequencies at which losses line up, as atoms do, and how much of each the tilted surplus keeps.

        The search is scaled by the mean tilted loss, or by `most` if that is less.
        """
        book = self.book
        assert book.claims is not None
        has_atoms = len(book.claims.atoms[0]) or math.isfinite(book.cap)
        some = float(book.claims.survival(0.0))
        mean = float(self.tail.transform(floats([-tilt]))[0])
        frequencies = np.arange(1024 if has_atoms else 256) * max((some + tilt * mean) / mean, 1 / most) / 16
        theta = 1j * frequencies - tilt
        waves = some - (theta * self.tail.transform(theta)).real
        # Low peaks may be the cells' own, and real ones are slow enough for a series to see or die out quickly.
        prominent = waves - np.maximum(np.minimum.accumulate(waves), 0) > waves[0] / 16
        i = 1 + np.flatnonzero((waves[1:-1] > waves[:-2]) & (waves[1:-1] >= waves[2:]) & prominent[1:-1])
        peaks = waves[i] + (waves[i + 1] - waves[i - 1]) ** 2 / (8 * (2 * waves[i] - waves[i + 1] - waves[i - 1]))
        decay = book.claim_rate * np.maximum(waves[0] - peaks * (1 + 1e-6), 0) + book.variance * frequencies[i] ** 2 / 2
        return frequencies[i], np.exp(-decay) * -np.expm1(-book.claim_rate * peaks)


def best_tilts(book: Book, state: float) -> tuple[Array, Array]:
    """Tilts r around the one that minimises the bound exp(max(κ(−r), 0) − r·state), and that maximum at each."""
    kappa = Exponent(book, loss_tail(book, state, None, 128))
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
