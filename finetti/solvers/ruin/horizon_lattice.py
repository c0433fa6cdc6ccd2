"""Ruin within a horizon, exactly, when there is no noise and every loss is a multiple of one span.

The surplus then matters only through its whole spans, which the premium raises at known instants (Picard and Lefèvre
1997). Every sum has positive terms, so small probabilities keep their relative accuracy.
"""

import math
from fractions import Fraction

import numpy as np

from finetti.arrays import Array
from finetti.solvers.ruin.book import Book

SNAP = 1e-12
"""Amounts this close, relatively, are equal: 3 × 0.1 lands exactly on 0.3."""
DROPPED = 1e-60
MOST_SPANS, MOST_WORK = 30_000, 6e9


def _lattice(book: Book) -> tuple[float, Array] | None:
    """The span, and the probability of each multiple of it."""
    assert book.claims is not None
    sizes, masses = book.claims.atoms
    below = book.share * sizes < book.cap
    sizes, masses = book.share * sizes[below], masses[below]
    if capped := float(book.claims.survival(book.cap / book.share * (1 - SNAP))):
        sizes, masses = np.append(sizes, book.cap), np.append(masses, capped)
    if abs(masses.sum() - 1) > 1e-13 or not 0 < len(sizes) <= MOST_SPANS:
        return None
    ratios, count = sizes / sizes[-1], 1
    while (off := np.abs(ratios * count - np.rint(ratios * count)) > SNAP * count).any():
        finer = math.lcm(count, Fraction(ratios[off][0]).limit_denominator(MOST_SPANS).denominator)
        if finer == count or finer > MOST_SPANS:
            return None
        count = finer
    return sizes[-1] / count, np.bincount(np.rint(ratios * count).astype(int), masses)


def _trimmed(masses: Array, most: int) -> Array:
    """Totals beyond `most` spans all ruin, so they share one entry."""
    masses = np.append(masses[: most + 1], masses[most + 1 :].sum())
    masses[masses < DROPPED] = 0
    return masses[: 1 + np.flatnonzero(masses)[-1]]


def _compound(losses: Array, expected: float, most: int) -> Array:
    """The law of the total of a Poisson number of losses."""
    halvings = max(math.ceil(math.log2(expected)), 0) if expected > 0 else 0
    rate, total = expected / 2**halvings, np.ones(1)
    for count in range(48, 0, -1):
        total = np.convolve(total, losses) * (rate / count)
        total[0] += 1
        total = _trimmed(total, most)
    total /= total.sum()
    for _ in range(halvings):
        total = _trimmed(np.convolve(total, total), most)
    return total / total.sum()


def _earlier(ruin: Array, total: Array) -> Array:
    """Ruin by whole spans held before a period's claims, from the same after them."""
    return np.convolve(np.append(np.ones(len(total) - 1), ruin), total, "valid")


def lattice_ruin(book: Book, states: Array) -> tuple[Array, Array] | None:
    """Ruin within one unit of time and its error; None off a lattice, or on one too fine. The drift is not negative."""
    if book.variance or (lattice := _lattice(book)) is None:
        return None
    span, losses = lattice
    income, held = book.drift / span, states / span
    most = int((held.max() + income) * (1 + SNAP)) + 1
    if most > MOST_SPANS:
        return None
    whole = np.floor(held * (1 + SNAP)).astype(int)
    parts = np.round(np.maximum(held - whole, 0), 12) if income else np.zeros_like(held)
    losses = _trimmed(losses, most)
    period = _compound(losses, book.claim_rate / max(income, 1), most)
    rounds = np.unique(parts)
    if len(rounds) * (income * (most + 1000) * (len(period) + 20) + 100 * len(period) * len(losses)) > MOST_WORK:
        return None
    value = np.empty_like(states)
    for part in rounds:
        rises, ruin = int(part + income), np.zeros(most + 1)
        if rises:
            last = _compound(losses, book.claim_rate * (part + income - rises) / income, most)
            ruin = _earlier(ruin, last)[1:]
            for _ in range(rises - 1):
                ruin = _earlier(ruin, period)[1:]
        first = (1 - part) / income if rises else 1.0
        value[parts == part] = _earlier(ruin, _compound(losses, book.claim_rate * first, most))[whole[parts == part]]
    steps = 2 + income + book.claim_rate
    return np.minimum(value, 1), value * (1e-11 + 1e-14 * steps) + DROPPED * 100 * most * steps
