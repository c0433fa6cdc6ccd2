"""The Laplace transform of a retained loss's survival function, at any complex argument and for any law."""

import math
from dataclasses import dataclass

import numpy as np

from finetti.arrays import Array
from finetti.processes.laws import Law
from finetti.solvers.ruin.book import Book

VANISHING = 1e-280


@dataclass(frozen=True)
class LossTail:
    """P(loss > y), replaced in each cell by the nearest straight line, which leaves an error of fourth order."""

    starts: Array
    widths: Array
    log_masses: Array
    """The logarithm of each cell's integral."""
    falls: Array
    """How far each line falls across its cell, as a share of its mean height."""

    def transform(self, theta: Array) -> Array:
        """The integral of exp(−θy) P(loss > y), for a flat array of θ."""
        blocks = np.array_split(theta, 1 + theta.size * self.starts.size // 20_000)
        return np.concatenate([self._transform(block[:, None]) for block in blocks])

    def _transform(self, theta: Array) -> Array:
        exponent, z = self.log_masses - theta * self.starts, theta * self.widths
        near = np.abs(z) < 0.1
        terms = np.empty_like(z)
        falls = np.broadcast_to(self.falls, z.shape)
        # The closed form cancels in short cells, so those take its series about their middle.
        w = z[near] / 2
        s = w * w
        level = 1 + s * (1 / 6 + s * (1 / 120 + s * (1 / 5040 + s / 362880)))
        slope = w * (1 / 6 + s * (1 / 60 + s * (1 / 1680 + s / 90720)))
        terms[near] = np.exp(exponent[near] - w) * (level + falls[near] * slope)
        w, exponent = z[~near], exponent[~near]
        left, right = np.exp(exponent), np.exp(exponent - w)
        mean = (left - right) / w
        terms[~near] = mean + falls[~near] * ((left + right) / 2 - mean) / w
        return terms.sum(axis=1)


def _last_size(law: Law, top: float) -> float:
    """Where the claims end, or become rarer than VANISHING, if that is below `top`."""
    if law.survival(top) > VANISHING:
        return top
    low = 0.0
    for _ in range(8):
        sizes = np.linspace(low, top, 65) if low else np.append(0.0, np.geomspace(1e-60 * top, top, 64))
        i = max(int(np.argmax(law.survival(sizes) <= VANISHING)), 1)
        low, top = sizes[i - 1], sizes[i]
    atoms = law.atoms[0]
    return float(atoms[-1] if len(atoms) and low < atoms[-1] <= top else top)


def loss_tail(book: Book, reach: float, tilt: float | None, cells: int, deficit: float = 0.0) -> LossTail:
    """The tail of min(loss, reach) − deficit, in cells that crowd where it changes and exp(tilt·y) makes it matter.

    Without a tilt, they serve for any.
    """
    law, share = book.claims, book.share
    low, top = deficit / share, min(book.cap, reach) / share
    assert law is not None
    top = _last_size(law, top)
    if top <= low:
        return LossTail(*np.empty((4, 0)))
    every_tilt, tilt = tilt is None, tilt or 0.0
    first = 1e-7 * min(top - low, law.scale_of_sizes)
    pilot = np.append(0.0, np.geomspace(first, top - low, 16 * cells))
    log_tail = np.log(np.maximum(law.survival(low + pilot), 1e-300))
    weight = log_tail[:-1] + tilt * share * pilot[1:] + np.log(pilot[1:])
    weight = 0 * weight if every_tilt else weight - weight.max()
    matters = np.maximum(np.exp(weight / 5), 1 / (1 - weight))
    small = np.minimum(pilot[1:] / min(top - low, law.scale_of_sizes), 1) ** 0.4
    spacing = np.log(pilot[2] / pilot[1])
    # A sudden fall needs few cells, but a steady one needs them all along.
    falling = np.maximum(-np.diff(log_tail), 0)
    falling = np.minimum(falling, 1 + 2 * np.append(0.0, falling[:-1]))
    effort = np.append(0.0, np.cumsum(spacing * small + matters * falling))
    inner = np.interp(np.linspace(0, effort[-1], int(cells * max(effort[-1] / 40, 1)))[1:], effort, pilot)
    sizes, masses = law.atoms
    inside = (sizes > low) & (sizes < top)
    sizes, masses = sizes[inside], masses[inside]
    if len(sizes) > cells:  # The rest are blurred within their cells, less so with each refinement.
        sizes = sizes[np.argpartition(np.log(masses) + tilt * share * sizes + np.log(sizes), -cells)[-cells:]]
    elif math.isclose(masses.sum(), float(law.survival(low) - law.survival(np.nextafter(top, 0))), rel_tol=1e-13):
        inner = inner[:0]  # Level between its atoms.
    corner = np.clip(law.threshold or 0.0, low, top)
    edges = np.unique(np.concatenate([[low, corner, top], np.minimum(low + inner, top), sizes]))

    def layers(order: int) -> Array:
        below = law.limited_moment(edges, order)
        if math.isinf(law.moment(order)):
            return np.diff(below)
        above = law.excess_moment(edges, order)
        return np.where(below[1:] < above[:-1], np.diff(below), -np.diff(above))

    widths, left, right = np.diff(edges), law.survival(edges[:-1]), law.survival(np.nextafter(edges[1:], 0))
    area = layers(1)
    fall = 6 * ((edges[:-1] + edges[1:]) * area - layers(2)) / widths / widths
    # Rounding in narrow cells must not carry a line beyond what a falling function allows.
    height, fall = np.clip(area / widths, right, left), np.clip(fall, 0, 1.5 * np.abs(left - right))
    kept = height > 1e-300
    widths, height = share * widths[kept], height[kept]
    falls = np.minimum(fall[kept] / height, 2)
    return LossTail(share * (edges[:-1][kept] - low), widths, np.log(widths) + np.log(height), falls)


def resonances(book: Book) -> tuple[Array, Array]:
    """The frequencies at which atoms line up, and how much of each survives in the surplus after a unit of time."""
    assert book.claims is not None
    sizes, masses = book.claims.atoms
    below = sizes < book.gross_cap
    sizes, masses = book.share * sizes[below], masses[below]
    if capped := float(book.claims.survival(np.nextafter(book.gross_cap, 0))) * math.isfinite(book.cap):
        sizes, masses = np.append(sizes, book.cap), np.append(masses, capped)
    heaviest = np.argsort(masses)[-200:]
    sizes, masses = sizes[heaviest], masses[heaviest]
    if not sizes.any() or book.claim_rate * (1 - masses.sum()) > 30:
        return np.empty(0), np.empty(0)
    frequencies = np.linspace(0, 128, 2048) * masses[sizes > 0].sum() / (sizes @ masses)
    spread = 1 - np.cos(np.outer(frequencies, sizes)) @ masses
    i = 1 + np.flatnonzero((spread[1:-1] < spread[:-2]) & (spread[1:-1] <= spread[2:]))
    least = spread[i] - (spread[i + 1] - spread[i - 1]) ** 2 / (8 * (spread[i + 1] + spread[i - 1] - 2 * spread[i]))
    decay = book.claim_rate * np.maximum(least - 1e-6, 0) + book.variance * frequencies[i] ** 2 / 2
    return frequencies[i], np.exp(-decay)
