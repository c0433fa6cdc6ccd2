"""The probability of ruin within a horizon, under fixed actions, for any claim law."""

import math
from dataclasses import replace

import numpy as np
from scipy.special import erfcx, ndtr

from finetti.arrays import Array
from finetti.model import Model
from finetti.results import Point, Solution
from finetti.solvers.base import Solver, solution
from finetti.solvers.closed_form.base import ROUNDING, NotApplicableError, require
from finetti.solvers.ruin.book import Book, book_of
from finetti.solvers.ruin.horizon_inversion import inverted_ruin
from finetti.solvers.ruin.horizon_lattice import lattice_ruin

TOLERANCE = 1e-5


class HorizonRuin(Solver):
    name = "closed-form"

    def refusal(self, model: Model) -> str | None:
        try:
            _book_per_horizon(model)
        except NotApplicableError as reason:
            return str(reason)
        return None

    def solve(self, model: Model, states: Array, tolerance: float | None) -> Solution:
        book = _book_per_horizon(model)

        def curve(x: Array, tolerance: float) -> Point:
            distances, place = np.unique(x - model.lower, return_inverse=True)
            value, error = _ruin(book, distances, model.payoffs.deficit, tolerance)
            return Point(x, value[place], error[place], model.actions(0.0, x))

        detail = "transform" if book.has_losses else "first passage"
        return solution(model, curve, states, tolerance or TOLERANCE, f"{self.name} ({detail})")


def _book_per_horizon(model: Model) -> Book:
    """The book with the horizon as its unit of time."""
    horizon = model.payoffs.horizon
    require(math.isfinite(horizon), "it needs a finite horizon")
    book = book_of(model)
    require(book.waiting is None, "it needs Poisson arrivals within a horizon")
    require(not (horizon and book.lump_premium), "it needs a premium that flows steadily within a horizon")
    book = replace(
        book, drift=book.drift * horizon, variance=book.variance * horizon, claim_rate=book.claim_rate * horizon
    )
    require(
        model.payoffs.deficit is None or book.variance or book.drift > 0 or not book.has_losses,
        "it needs a positive drift or noise for the deficit within a horizon",
    )
    return book


def _ruin(book: Book, states: Array, deficit: float | None, tolerance: float) -> tuple[Array, Array]:
    """At rising distances above the floor."""
    value, error = np.zeros_like(states), np.zeros_like(states)
    if deficit is not None and (not book.has_losses or deficit >= book.cap):
        return value, error
    if book.variance:
        if not book.has_losses:
            return _brownian_ruin(book, states)
        value[states == 0] = deficit is None
        open_ = states > 0
    else:
        if book.drift < 0:
            # The surplus only falls, so it is as if the whole outflow were paid at the start.
            left = states + book.drift
            states, book = np.where(np.abs(left) < ROUNDING * states, 0.0, left), replace(book, drift=0.0)
        value[states < 0] = 1
        if not book.has_losses:
            return value, error
        open_ = states >= 0
        if not book.drift:
            assert book.claims is not None
            value[states == 0] = -math.expm1(-book.claim_rate * float(book.claims.survival(0.0)))
            error, open_ = ROUNDING * value * (states == 0), states > 0
    if deficit is None and open_.any() and (exact := lattice_ruin(book, states[open_])) is not None:
        value[open_], error[open_] = exact
        open_ &= error > np.maximum(tolerance, 1e-8) * value
    value[open_], error[open_] = inverted_ruin(book, states[open_], deficit, tolerance)
    return value, error


def _brownian_ruin(book: Book, states: Array) -> tuple[Array, Array]:
    """Those that end below the floor, and by reflection those that touch it and end above."""
    deviation = math.sqrt(book.variance)
    x, drift = states / deviation, book.drift / deviation
    ends, mirrored = np.clip(x + drift, -40, 40), (x - drift) / math.sqrt(2)
    returned = np.where(
        mirrored > 0,
        np.exp(-(ends**2) / 2) * erfcx(np.abs(mirrored)) / 2,
        np.exp(-2 * x * max(drift, 0)) * ndtr(drift - x),
    )
    value = np.minimum(ndtr(-ends) + returned, 1)
    sensitivity = 4 - 2 * np.log(np.maximum(value, 1e-300)) + (x + abs(drift)) * (drift < 0) * (1 + np.abs(ends))
    return value, ROUNDING * value * sensitivity + np.finfo(float).tiny
