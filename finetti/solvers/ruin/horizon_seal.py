"""Ruin within a horizon by Seal's (1974) formula, for few claims with atoms, whose kinks slow a Fourier series down.

A ruined surplus either ends below the floor, or comes up through it a last time and then survives from zero, with
the probability of Takács (1967). Losses are spread over a fine lattice, keeping their mean; the rest is exact.
"""

import math

import numpy as np
from scipy import fft
from scipy.special import pdtrc

from finetti.arrays import Array
from finetti.solvers.ruin.book import Book

FIRST_SPANS, MOST_WORK = 1024, 1.2e7


def suits_seal(book: Book, top: float, tilt: float) -> bool:
    few = book.claim_rate < 300 and tilt * (top + book.drift) < 500
    return few and not book.variance and book.drift > 0


def seal_ruin(book: Book, states: Array, tilt: float, tolerance: float) -> tuple[Array, Array]:
    """Ruin within one unit of time and its error, at rising states."""
    assert book.claims is not None
    length = states[-1] + book.drift
    span = min(length / FIRST_SPANS, book.share * book.claims.scale_of_sizes / 8, book.drift / 8)
    if book.cap < length:
        span = book.cap / max(math.ceil(book.cap / span), 8)
    value, error, change = np.zeros_like(states), np.ones_like(states), np.ones_like(states)
    work = length / span * (20 + 2 * book.claim_rate) * (1 + len(states) / 6)
    while work < MOST_WORK and (error > tolerance * value).any():
        coarse, before = value, change
        value, claims = _on_lattice(book, states, span, tilt)
        change = np.abs(value - coarse) if coarse.any() else before
        # The error falls as the square of the span, but unevenly, so one small change may be luck.
        error = np.maximum(change, before / 4) + 1e-9 * value
        span /= 2
        work = length / span * claims * (1 + len(states) / 6)
    return value, error


def _on_lattice(book: Book, states: Array, span: float, tilt: float) -> tuple[Array, int]:
    """The probabilities, and the most claims that they needed."""
    assert book.claims is not None
    held, income, rate = states / span, book.drift / span, book.claim_rate
    ends = (held + income).astype(int)
    count, early = ends[-1] + 1, int(income) + 2
    edges = np.minimum(span * np.arange(max(count, early) + 1), book.cap) / book.share
    tail = np.clip(np.diff(book.claims.primitive(edges)) * book.share / span, 0, 1)
    losses = -np.diff(tail, prepend=1.0)

    # Sums of losses, tilted so that large ones keep their accuracy; the survival from zero needs the small ones.
    lift = np.exp(tilt * span * np.arange(count))
    large, small = _Sums(losses[:count] * lift), _Sums(losses[:early])
    rises = [np.arange(end, int(x), -1) for x, end in zip(held, ends, strict=True)]
    earned = [x + income - k for x, k in zip(held, rises, strict=True)]
    before = [np.exp(-rate * (1 - a / income)) for a in earned]
    after = [np.exp(-rate * a / income) for a in earned]
    at_floor, survives = [0 * a for a in earned], [0 * a for a in earned]
    below, exceeds = np.zeros_like(states), np.zeros_like(states)
    claims, chance = 0, math.exp(-rate)
    while True:
        total, within = large.masses / lift, np.cumsum(small.masses)
        room = np.cumsum(within) - within
        below += chance * exceeds
        claims += 1
        for i, (k, a) in enumerate(zip(rises, earned, strict=True)):
            n = len(k)
            at_floor[i] += before[i] * total[k]
            left = room[:n] + a[:1] * within[:n]
            survives[i] += after[i] * np.append(within[: min(n, 1)], left[1:] / a[1:])
            before[i] *= (1 - a / income) * (rate / claims)
            after[i] *= a * (rate / income / claims)
            exceeds[i] += total[: ends[i] + 1] @ tail[ends[i] :: -1]
        value = below + [f @ s for f, s in zip(at_floor, survives, strict=True)]
        if pdtrc(claims - 1, rate) <= 1e-10 * max(value.min(), 1e-290):
            return np.clip(value, 0, 1), claims
        chance *= rate / claims
        large.add()
        small.add()


class _Sums:
    """The law of the sum of 0, 1, 2, … losses, as far out as the law of one is given."""

    def __init__(self, losses: Array) -> None:
        self.size = fft.next_fast_len(2 * len(losses), real=True)
        self.spectrum = fft.rfft(losses, self.size)
        self.masses: Array = np.append(1.0, np.zeros(len(losses) - 1))

    def add(self) -> None:
        self.masses = fft.irfft(fft.rfft(self.masses, self.size) * self.spectrum, self.size)[: len(self.masses)]
