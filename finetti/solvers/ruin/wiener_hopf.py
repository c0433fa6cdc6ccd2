"""Ultimate ruin under renewal arrivals or thinned policies, by a Wiener–Hopf factorisation on ever finer grids."""

import math
from abc import abstractmethod
from contextlib import suppress

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from finetti.arrays import Array, floats
from finetti.model import Model
from finetti.results import NEGLIGIBLE, Point, Solution
from finetti.solvers.base import Solver, solution
from finetti.solvers.closed_form.base import NotApplicableError, require
from finetti.solvers.ruin.adjustment import adjustment_coefficient
from finetti.solvers.ruin.book import Book, book_of
from finetti.solvers.ruin.walk import Walk

_MOST_CELLS = 2**18
_LEVELS = 5
"""The budget leaves room for at least this many grids."""
_STENCIL = 6
_TINY = 1e-300


class _WienerHopf(Solver):
    name = "closed-form"
    default_tolerance: float

    @abstractmethod
    def _recognise(self, book: Book) -> None:
        """Raises NotApplicableError unless the book is of this solver's kind."""

    def _walk(self, model: Model) -> Walk:
        book = book_of(model)
        require(math.isinf(model.payoffs.horizon), "it needs an infinite horizon")
        require(math.isinf(model.upper), "it needs a surplus with no upper bound")
        require(book.claims is not None and book.claim_rate > 0, "it needs claims")
        self._recognise(book)
        require(book.net_drift > 0, "it needs an expected profit")
        walk = Walk.of(book, model.payoffs.deficit)
        require(walk.profit > 1e-14 * walk.gain.mean, "it needs an expected profit")
        return walk

    def refusal(self, model: Model) -> str | None:
        try:
            self._walk(model)
        except NotApplicableError as reason:
            return str(reason)
        return None

    def solve(self, model: Model, states: Array, tolerance: float | None) -> Solution:
        walk, decay = self._walk(model), 0.0
        with suppress(NotApplicableError):
            decay = adjustment_coefficient(book_of(model))

        def curve(x: Array, tolerance: float) -> Point:
            return Point(x, *_ruin(walk, decay, x - model.lower, tolerance), model.actions(0.0, x))

        return solution(model, curve, states, tolerance or self.default_tolerance, f"{self.name} (Wiener–Hopf)")


class RenewalRuin(_WienerHopf):
    """Any law of claims, after waits of any law."""

    default_tolerance = 1e-8

    def _recognise(self, book: Book) -> None:
        require(book.waiting is not None, "it needs waits between claims that are not exponential")
        require(not book.variance, "it takes renewal arrivals only without noise")
        require(book.drift >= 0, "it needs an expected profit")


class ThinnedRuin(_WienerHopf):
    """Poisson jumps in both directions, with any drift and noise."""

    default_tolerance = 1e-5

    def _recognise(self, book: Book) -> None:
        require(book.waiting is None and book.lump_premium, "it needs premiums that arrive with the policies")


def _ruin(walk: Walk, decay: float, distances: Array, tolerance: float) -> tuple[Array, Array]:
    """Value and error. Distances of very different sizes get grids of their own; `decay` gives Lundberg's bound."""
    bound = np.exp(-np.minimum(distances, 800 / decay) * decay) if decay else np.ones_like(distances)
    value, error = np.zeros_like(distances), bound.copy()
    needed = (bound > NEGLIGIBLE) & (distances < 1e100 * walk.scales[1])
    if not (walk.loss.mean or walk.slide):
        return value, value
    near = 32 * walk.scales[1]
    settled = max(near, min(8 / decay, 8 * near)) if decay else math.inf
    if (far := needed & (distances > settled)).any() and decay * settled < 400:
        value[far], error[far] = _asymptote(walk, decay, settled, distances[far], tolerance)
        needed &= ~(error <= tolerance * value)
    bands = np.ceil(np.log(np.maximum(distances / near, 1.0)) / math.log(8))
    for band in np.unique(bands[needed]):
        inside = needed & (bands == band)
        found, doubt = _refined(walk, distances[inside], tolerance)
        value[inside] = np.where((band == 0) | (doubt <= error[inside]), found, value[inside])
        error[inside] = np.minimum(doubt, error[inside]) if band else doubt
    if not walk.gain.is_atomic and walk.ruin(_least_window(walk) / 512, 512, 1)[0] < 1e-9:
        error += 1e-12 * bound  # Ruin then hangs on waits so short that their chance is lost in rounding.
    value = np.minimum(value, bound)
    return value, np.minimum(error, np.maximum(value, bound - value))


def _asymptote(walk: Walk, decay: float, near: float, distances: Array, tolerance: float) -> tuple[Array, Array]:
    """Cramér's C·exp(−decay × distance), with C read off before `near` and any trend in it counted as error."""
    probes = near * np.sqrt(np.linspace(0.2, 1.0, 12))
    value, error = _refined(walk, probes, tolerance / 10)
    constants = np.log(np.maximum(value, _TINY)) + decay * probes
    doubt = np.max(error / np.maximum(value, _TINY)) + (2 * np.ptp(constants) / near + 1e-12 * decay) * distances
    found = np.exp(constants[-1] - decay * distances)
    return found, np.where((doubt < 0.01) & (value.min() > NEGLIGIBLE), doubt * found, 1.0)


def _refined(walk: Walk, distances: Array, tolerance: float) -> tuple[Array, Array]:
    unit, aligned = walk.unit
    if walk.is_atomic and aligned and (exact := _on_lattice(walk, distances, tolerance)):
        return exact
    window, step, cut = _window(walk, distances, tolerance)
    readings: list[Array] = []
    while True:
        cells = _cells(walk, distances, step, window)
        readings.append(np.log(np.maximum(_read(walk, cells, distances, step), _TINY)))
        if len(readings) >= 4:
            logarithm, doubt = _extrapolated(np.array(readings))
            value = np.exp(np.minimum(logarithm, 0.0))
            if 0 < walk.slide < step or 0 < walk.gain.mean - walk.gain.least < step:
                doubt *= 4  # A spread that is finer than the grid hides a small error of first order.
            error = np.minimum(value * np.expm1(np.minimum(doubt, 600.0)), 4 * np.exp(np.max(readings, axis=0)))
            error += value * _rounding(walk, value)
            if walk.has_jumps and not (aligned and step * _STENCIL <= unit):
                error += _roughness(cells, distances / step)
            miss = np.max(error / (np.maximum(tolerance - cut, cut / 4) * value + NEGLIGIBLE))
            # Two grids beyond the budget are allowed where they are likely to meet the tolerance.
            spent = 2 * (window + distances.max()) / step / _MOST_CELLS
            if miss <= 1 or spent > 4 or (spent > 1 and miss * spent**2 > 64):
                check = 8 * step if 64 * step <= walk.scales[0] else 2 * step
                return value, error + np.maximum(cut, _cut(walk, distances, check, window)) * value
        step /= 2


def _on_lattice(walk: Walk, distances: Array, tolerance: float) -> tuple[Array, Array] | None:
    """Where every step is a multiple of one unit, that grid is exact. None if it is too large."""
    unit, window, previous = walk.unit[0], _least_window(walk), None
    while (window + distances.max()) / unit <= 2 * _MOST_CELLS:
        cells, places = _cells(walk, distances, unit, window), _cell_of(distances / unit)
        # A given deficit may be impossible from some cells, where only their neighbours' rounding is left.
        value, level = cells[places], np.maximum.accumulate(cells[::-1])[::-1][places]
        if previous is not None:
            change = np.abs(value - previous)
            if np.all(change <= max(tolerance / 4, 1e-10) * level + NEGLIGIBLE):
                return value, change + level * _rounding(walk, level) + _TINY
        window, previous = 2 * window, value
    return None


def _least_window(walk: Walk) -> float:
    """One in which the walk still makes a profit."""
    window = 8 * walk.scales[1]
    while walk.gain.stop_loss(floats(window)) > walk.profit / 2 and window < 1e100 * walk.scales[1]:
        window *= 2
    return window


def _window(walk: Walk, distances: Array, tolerance: float) -> tuple[float, float, Array]:
    """The window to factorise in, the step of the first grid, and the relative error that the window leaves."""
    window, unit = _least_window(walk), walk.unit[0]
    for widenings in range(12, -1, -1):
        wanted = max(walk.scales[0] / 4, (window + distances.max()) * 2**_LEVELS / _MOST_CELLS / 2)
        step = unit * 2.0 ** math.ceil(math.log2(wanted / unit))
        # Not on the coarsest grid, which blurs a nearly periodic walk so that it seems to forget sooner.
        finer = 2 ** min(max(round(math.log2(2048 * step / (window + distances.max()))), 0), 5)
        cut = _cut(walk, distances, step / finer, window)
        # A wider window costs resolution, so it must stay worth its price.
        if cut.max() <= max(tolerance / 12, 1e-11, 1e-10 * (window / walk.scales[1] / 256) ** 2) or not widenings:
            break
        window *= 2
    return window, step, cut


def _cut(walk: Walk, distances: Array, step: float, window: float) -> Array:
    """The relative error that the window leaves, judged by a much wider one."""
    narrow, wide = (_read(walk, _cells(walk, distances, step, w), distances, step) for w in (window, 4 * window))
    return np.asarray(3 * np.abs(narrow - wide) / np.maximum(np.maximum(narrow, wide), NEGLIGIBLE))


def _cells(walk: Walk, distances: Array, step: float, window: float) -> Array:
    return walk.ruin(step, max(math.ceil(window / step), 16), math.ceil(distances.max() / step) + 2 * _STENCIL)


def _cell_of(places: Array) -> Array:
    """Landing on the floor is not ruin, so a place on an edge, but for rounding, belongs to the cell above."""
    return np.floor(places * (1 + 1e-13)).astype(int)


def _read(walk: Walk, cells: Array, distances: Array, step: float) -> Array:
    found = _interpolated(cells, np.append(0.0, distances) / step)
    if not walk.slide:
        return found[1:]
    # The first slide ruins from the floor itself, and it is no claim.
    layer = np.exp(-distances / walk.slide)
    return np.asarray(found[1:] - found[0] * layer + (walk.deficit is None) * layer)


def _interpolated(cells: Array, places: Array) -> Array:
    """By a polynomial through the smoothest run of cells around each place, which keeps clear of kinks and jumps."""
    starts = np.clip(_cell_of(places)[:, None] - np.arange(_STENCIL), 0, len(cells) - _STENCIL)
    runs = sliding_window_view(cells, _STENCIL)
    bends = np.abs(np.diff(runs[starts], _STENCIL - 1)[..., 0]) * (1 + np.abs(np.arange(_STENCIL) - 2.4))
    start = starts[np.arange(len(places)), bends.argmin(axis=1)]
    offset, differences = places - start - 0.5, runs[start]
    found, factor = np.zeros_like(places), np.ones_like(places)
    for k in range(_STENCIL):
        found += factor * differences[:, 0]
        factor, differences = factor * (offset - k) / (k + 1), np.diff(differences)
    return found


def _roughness(cells: Array, places: Array) -> Array:
    """How far a jump that the grid has blurred may move the value."""
    bends = np.abs(np.diff(cells, 2))
    around = np.clip(_cell_of(places)[:, None] + np.arange(-_STENCIL, _STENCIL), 0, len(bends) - 1)
    return np.asarray(2 * bends[around].sum(axis=1))


def _extrapolated(readings: Array) -> tuple[Array, Array]:
    """The limit of readings at halving steps, by whichever elimination has settled best, and its error."""
    second = readings[1:] + np.diff(readings, axis=0) / 3
    fourth = second[1:] + np.diff(second, axis=0) / 15
    settled = [each for each in (readings, second, fourth, _aitken(second), _aitken(readings)) if len(each) >= 3]
    # Two changes are heeded, since one may be small by chance.
    errors = floats([np.maximum(3 * np.abs(each[-1] - each[-2]), np.abs(each[-2] - each[-3]) / 3) for each in settled])
    best, columns = errors.argmin(axis=0), np.arange(readings.shape[1])
    return floats([each[-1] for each in settled])[best, columns], errors[best, columns]


def _aitken(readings: Array) -> Array:
    """Removes an error of unknown order, such as an unbounded density leaves."""
    changes = np.diff(readings, axis=0)
    shrinking = np.abs(changes[1:]) < 0.7 * np.abs(changes[:-1])
    gap = np.where(shrinking, changes[:-1] - changes[1:], math.inf)
    return np.asarray(readings[2:] + changes[1:] ** 2 / gap)


def _rounding(walk: Walk, value: Array) -> Array:
    """Relative. It grows with the number of ladder heights that ruin takes, and as the profit thins."""
    return np.asarray((1e-12 + 2e-14 * walk.gain.mean / walk.profit) * (1 - np.log(np.maximum(value, _TINY))))
