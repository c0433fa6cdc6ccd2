"""A surplus seen from claim to claim, as a random walk, and its ruin probability on one grid."""

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np

from finetti.arrays import Array, floats
from finetti.processes.laws import Exponential, Law
from finetti.solvers.ruin.book import Book
from finetti.solvers.ruin.ladders import passage, visits_before_claims, weighted_tail


@dataclass(frozen=True)
class Amount:
    """sure + min(factor × Y, cap), where Y follows `law`."""

    law: Law
    factor: float
    cap: float = math.inf
    sure: float = 0.0

    def stop_loss(self, levels: Array) -> Array:
        below = np.maximum(self.sure - levels, 0.0)
        if not (self.factor and self.cap):
            return below
        sizes, limit = np.clip(levels - self.sure, 0.0, self.cap) / self.factor, self.cap / self.factor
        layer = self.law.primitive(limit) - self.law.primitive(sizes)
        return below + self.factor * np.where(sizes < limit, np.maximum(layer, 0.0), 0.0)

    def on_grid(self, step: float, count: int, start: float = 0.0) -> Array:
        """The stop-loss premium, in steps, at `count` nodes. It shares each size between two nodes, keeping the mean.

        An atom between nodes is shared among three, so that the variance it gains does not depend on where it lies.
        """
        sizes, masses = self.atoms
        places = (sizes - start) / step
        nodes = np.rint(places)
        offsets = np.abs(places - nodes)
        between = (offsets > 1e-13 * sizes / step) & (nodes >= (start == 0)) & (nodes < count)
        spread = np.bincount(nodes[between].astype(int), (masses * (0.5 - offsets) ** 2 / 2)[between], count)
        return np.asarray(self.stop_loss(start + step * np.arange(count)) / step + spread)

    @cached_property
    def mean(self) -> float:
        return float(self.stop_loss(floats(0.0)))

    @cached_property
    def atoms(self) -> tuple[Array, Array]:
        """Sizes and their probabilities, the likeliest first."""
        if not (self.factor and self.cap):
            return floats([self.sure]), np.ones(1)
        sizes, masses = self.law.atoms
        inside = sizes <= self.cap / self.factor
        sizes = np.append(self.factor * sizes[inside], self.cap)
        masses = np.append(masses[inside], self.law.survival(self.cap / self.factor))
        order = np.argsort(-masses, kind="stable")[: np.count_nonzero(masses)]
        return self.sure + sizes[order], masses[order]

    @cached_property
    def is_atomic(self) -> bool:
        return bool(self.atoms[1].sum() > 1 - 1e-14)

    @property
    def least(self) -> float:
        """A size that is surely reached, and where a density may start with a jump."""
        if self.is_atomic:
            return float(self.atoms[0].min())
        return self.sure + min(self.factor * (self.law.threshold or 0.0), self.cap)


@dataclass(frozen=True)
class Walk:
    """From one low point of the surplus to the next: a gain, a loss, and an exponential slide with the mean `slide`.

    Before a Poisson arrival, a Brownian motion's fall to its lowest point and its rise from there are independent
    and exponential. So noise and drift of either sign fit in exactly, and ruin during a slide is ruin without a claim.
    """

    gain: Amount
    loss: Amount
    slide: float
    deficit: float | None

    @classmethod
    def of(cls, book: Book, deficit: float | None) -> "Walk":
        assert book.claims is not None
        loss = Amount(book.claims, book.share, book.cap, max(-book.lump_premium, 0.0))
        lump = max(book.lump_premium, 0.0)
        if book.waiting is not None:
            return cls(Amount(book.waiting, book.drift, sure=lump), loss, 0.0, deficit)
        lead, product = book.drift / book.claim_rate, book.variance / (2 * book.claim_rate)
        larger = abs(lead) / 2 + math.hypot(lead / 2, math.sqrt(product))
        smaller = product / larger if larger else 0.0
        rise, slide = (larger, smaller) if lead > 0 else (smaller, larger)
        return cls(Amount(Exponential(mean=1.0), rise, sure=lump), loss, slide, deficit)

    @property
    def profit(self) -> float:
        """Expected in one step."""
        return self.gain.mean - self.loss.mean - self.slide

    @cached_property
    def scales(self) -> tuple[float, float]:
        """The smaller and the larger of a typical gain and a typical fall."""
        fall = self.slide + self.loss.mean / max(float(self.loss.law.survival(0.0)), float(self.loss.sure > 0))
        return min(self.gain.mean, fall or math.inf), max(self.gain.mean, fall)

    @cached_property
    def has_jumps(self) -> bool:
        """Whether a fall of one exact size has a probability of its own, so that the ruin probability jumps."""
        gains, losses = self.gain.atoms[0], self.loss.atoms[0]
        return not self.slide and bool(losses.max(initial=0.0) >= gains.min(initial=math.inf))

    @cached_property
    def is_atomic(self) -> bool:
        return not self.slide and self.gain.is_atomic and self.loss.is_atomic

    @cached_property
    def unit(self) -> tuple[float, bool]:
        """A length that divides the special sizes, the likeliest first, and whether it divides them all."""
        others = [self.deficit or 0.0, self.gain.least, self.loss.least]
        sizes = np.concatenate([self.gain.atoms[0], self.loss.atoms[0], others])
        sizes = sizes[sizes > 0]
        if not len(sizes):
            return self.scales[0], True
        unit, least = float(sizes[0]), self.scales[1] / 2**14 if self.is_atomic else self.scales[0] / 2**7
        while (off := np.abs(sizes - unit * np.rint(sizes / unit)) > 1e-14 * sizes).any():
            ratio = float(sizes[off.argmax()]) / unit
            fraction = Fraction(ratio).limit_denominator(max(int(unit / least), 1))
            if fraction.denominator == 1 or abs(fraction - ratio) > 1e-14 * ratio:
                return unit, False
            unit /= fraction.denominator
        return unit, True

    def ruin(self, step: float, window: int, count: int) -> Array:
        """The mean ruin probability over each of `count` cells, but for the boundary layer of the first slide.

        The error is of order step².
        The walk is factorised within `window` cells; beyond them the depths are visited evenly.
        """
        stop_loss = self.loss.on_grid(step, window + count + 1)
        tail, beyond = self._slid(-np.diff(stop_loss), 1.0, step), self._slid(stop_loss, stop_loss[0], step)
        gain_tail = -np.diff(self.gain.on_grid(step, window + 1))
        visits = visits_before_claims(tail[:window], gain_tail, self.is_atomic)
        # No loss strikes before the least gain is made; rounding there would swamp a small probability.
        first = max(int(min(self.gain.least / step, window)) - 1, 0)
        near = weighted_tail(tail[first:], visits[first:], count)
        even = (1 - near[0]) / (self.profit / step + beyond[window])  # By Wald's identity.
        paid = ladder_tail = near + even * beyond[window:-1]
        if self.deficit is not None:
            stop_loss = self.loss.on_grid(step, window + count + 1, self.deficit)
            paid = weighted_tail(-np.diff(stop_loss[first:]), visits[first:], count) + even * stop_loss[window:-1]
        found = passage(ladder_tail, paid)
        return self._slid(found, found[0], step)

    def _slid(self, values: Array, before: float, step: float) -> Array:
        """The expected value one slide earlier, with `before` standing for all that precede the first."""
        if not self.slide:
            return values
        rate = step / self.slide
        leaves = -math.expm1(-rate)
        earlier, reach = np.append(before, leaves * values[:-1]), 1
        while reach < len(values) and rate * reach < 700:
            earlier[reach:] += math.exp(-rate * reach) * earlier[:-reach]
            reach *= 2
        return np.asarray((1 - leaves / rate) * values + leaves / rate * earlier)
