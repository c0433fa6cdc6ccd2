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


def _edges(book: Book, low: float, top: float, state: float, tilt: float | None, cells: int) -> Array:
    """Claim sizes that crowd where the tail changes and exp(tilt × loss) makes it matter. No tilt stands for any."""
    law, share = book.claims, book.share
    assert law is not None
    typical = min(top - low, law.scale_of_sizes)
    pilot = np.append(0.0, np.geomspace(1e-7 * typical, top - low, 16 * cells))
    losses, log_tail = share * pilot[1:], np.log(np.maximum(law.survival(low + pilot), 1e-300))
    weight = np.zeros_like(losses) if tilt is None else log_tail[:-1] + tilt * losses + np.log(losses)
    weight -= weight.max()
    # A sudden fall needs few cells, but a steady one needs them all along.
    falling = np.maximum(-np.diff(log_tail), 0)
    falling = np.minimum(falling, 1 + 2 * np.append(0.0, falling[:-1]))
    # With a heavy tail, the answer hangs on the single losses that just ruin.
    decisive = (losses > 0.4 * state) & (losses < 1.2 * state) & (weight > -30) & (pilot[1:] > 8 * typical)
    density = np.minimum(pilot[1:] / typical, 1) ** 0.4 + 20 * decisive
    effort = np.log(pilot[2] / pilot[1]) * density + falling * np.maximum(np.exp(weight / 5), 1 / (1 - weight))
    effort = np.append(0.0, np.cumsum(effort))
    inner = np.interp(np.linspace(0, effort[-1], int(cells * max(effort[-1] / 40, 1)))[1:], effort, pilot)

    sizes, masses = law.atoms
    inside = (sizes > low) & (sizes < top)
    sizes, masses = sizes[inside], masses[inside]
    if len(sizes) > cells:  # The rest are blurred within their cells, less so with each refinement.
        sizes = sizes[np.argpartition(np.log(masses * sizes) + (tilt or 0) * share * sizes, -cells)[-cells:]]
    elif math.isclose(masses.sum(), float(law.survival(low) - law.survival(np.nextafter(top, 0))), rel_tol=1e-13):
        inner = inner[:0]  # Level between its atoms.
    corner = np.clip(law.threshold or 0.0, low, top)
    return np.unique(np.concatenate([[low, corner, top], np.minimum(low + inner, top), sizes]))


def loss_tail(book: Book, state: float, tilt: float | None, cells: int, deficit: float = 0.0) -> LossTail:
    """The tail of loss − deficit, as far as it matters to ruin from `state` within one unit of time."""
    law, share = book.claims, book.share
    assert law is not None
    # Any larger loss ruins as surely as one of this size. The margin keeps the cut's kink away.
    reach = 1.4 * (state + max(book.drift, 0)) + 12 * math.sqrt(book.variance) + deficit
    low, top = deficit / share, _last_size(law, min(book.cap, reach) / share)
    if top <= low:
        return LossTail(*np.empty((4, 0)))
    edges = _edges(book, low, top, state, tilt, cells)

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
