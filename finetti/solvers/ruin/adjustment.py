"""The adjustment coefficient: the rate at which the probability of ruin falls with the surplus."""

import math
from collections.abc import Callable

from finetti.solvers.closed_form.base import NotApplicableError, require
from finetti.solvers.closed_form.foregone import least_size
from finetti.solvers.ruin.book import Book

_NONE = "so there is no adjustment coefficient"


def adjustment_coefficient(book: Book) -> float:
    """The positive r that makes e^(−r × surplus) a martingale. Raises NotApplicableError where there is none."""
    require(book.abscissa > 0, f"the claims have no moment generating function, {_NONE}")
    require(_can_fall(book), f"the surplus can never fall, {_NONE}")
    require(book.net_drift > 0, f"the net income does not exceed the expected claims, {_NONE}")
    guess = 2 * book.net_drift / (book.variance + book.claim_rate * book.loss_moment(2))
    if not book.has_losses and not book.lump_premium:
        return guess
    return _root(lambda r: _growth(book, r) / r, guess, book.abscissa)


def _can_fall(book: Book) -> bool:
    if book.variance > 0 or book.drift < 0:
        return True
    sure_income = book.lump_premium + (0.0 if book.waiting is None else book.drift * least_size(book.waiting))
    if book.claims is None or not book.has_losses or book.cap <= sure_income:
        return False
    return math.isfinite(book.claims.abscissa) or bool(book.claims.survival(sure_income / book.share) > 0)


def _growth(book: Book, r: float) -> float:
    """Has the sign of log E[e^(−r × gain)], over a unit of time or from one claim to the next."""
    between = r * (book.variance * r / 2 - book.drift)
    at_claim = -r * book.lump_premium
    if book.claims is not None and book.has_losses:
        at_claim += book.claims.log_mgf(r * book.share, book.gross_cap)
    if book.waiting is None:
        return between + book.claim_rate * math.expm1(min(at_claim, 500))
    return at_claim + book.waiting.log_mgf(between)


def _root(rising: Callable[[float], float], guess: float, bound: float) -> float:
    """Where a function that starts below zero crosses it, before `bound`. It may be infinite or NaN further on."""
    from scipy.optimize import brentq

    low, r = 0.0, min(guess, bound / 2)
    for _ in range(200):
        value = rising(r)
        if value <= 0:
            low = r
        elif low and math.isfinite(value):
            return float(brentq(rising, low, r, xtol=1e-300, rtol=1e-15))
        else:
            bound = r
        r = min(2 * low, (low + bound) / 2) if low else r / 2
        if r - low <= 1e-14 * r:
            break
    raise NotApplicableError(f"Lundberg's equation has no root where the generating function is finite, {_NONE}")
