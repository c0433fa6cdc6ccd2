"""The named approximations of ultimate ruin, as Kwon, Choi and Lee (2014) set them out."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from finetti.arrays import Array
from finetti.solvers.closed_form.base import require
from finetti.solvers.ruin.adjustment import adjustment_coefficient
from finetti.solvers.ruin.book import Book


@dataclass(frozen=True)
class Term:
    """height × exp(−decay × u), which is divided by 1 + u if it is `damped`."""

    height: float
    decay: float
    damped: bool = False


@dataclass(frozen=True)
class Formula:
    """A sum of terms in the distance u above the floor."""

    terms: tuple[Term, ...]
    warnings: tuple[str, ...] = ()

    def __call__(self, u: Array) -> Array:
        parts = [term.height * np.exp(-term.decay * u) / (1 + u * term.damped) for term in self.terms]
        return np.sum(parts, axis=0)


class _Classical:
    """What the formulas read from a book of Poisson claims. Claims of size zero do not count as claims."""

    def __init__(self, book: Book, horizon: float) -> None:
        require(math.isinf(horizon), "it was made for ultimate ruin, not for a horizon")
        require(book.waiting is None, "it was made for Poisson claims, not for renewal arrivals")
        require(not book.lump_premium, "it was made for steady premiums, not for premiums that come with policies")
        require(not book.variance, "it was made for a surplus without Brownian noise")
        require(book.claim_rate * book.loss_moment(1) > 0, "no claims are retained")
        require(math.isfinite(book.loss_moment(1)), "the claims have no finite mean, so ruin is certain")
        require(book.net_drift > 0, "premiums do not exceed expected claims, so ruin is certain")
        assert book.claims is not None
        self._book, self.loading = book, book.loading
        self.mean = book.loss_moment(1) / float(book.claims.survival(0.0))
        self.at_zero = 1 / (1 + self.loading)
        self.fall_at_zero = self.loading * self.at_zero**2 / self.mean

    @property
    def area(self) -> float:
        """The integral of the exact probability over all u."""
        return self._book.loss_moment(2) / (2 * self._book.loss_moment(1) * self.loading)

    @cached_property
    def cramer(self) -> Term:
        decay = adjustment_coefficient(self._book)
        tilted_mean = self._book.loss_mgf(decay, 1) / self._book.loss_moment(1)
        return Term(self.loading / (tilted_mean - 1 - self.loading), decay)

    @cached_property
    def de_vylder(self) -> Term:
        """The exact answer for the exponential claims that give the surplus the same first three moments."""
        first, second, third = (self._book.loss_moment(order) for order in (1, 2, 3))
        require(math.isfinite(third), "the claims have no finite third moment")
        mean = third / (3 * second)
        loading = 2 * self.loading * mean * first / second
        return Term(1 / (1 + loading), loading / (mean * (1 + loading)))

    def corrected(self, main: Term, decay: Callable[[float], float], damped: bool = False) -> Formula:
        """`main` and a second term that makes the sum right at zero. `decay` gets that term's height."""
        warnings = []
        if damped and not 0.5 <= self.mean <= 2:
            warnings.append(
                f"its factor 1/(1 + u) depends on the money unit and suits a mean claim near 1, not {self.mean:.3g}; "
                "restate the amounts in mean claims, or use tijms."
            )
        height = self.at_zero - main.height
        # For exponential claims `main` is exact: the height is only rounding, and the decay would be 0/0.
        if abs(height) <= 1e-9 * self.at_zero + 1e-13 / self.loading:
            return Formula((main,), tuple(warnings))
        try:
            rate = decay(height)
        except ZeroDivisionError:
            rate = math.nan
        require(rate > 0, "its correction has a negative decay for these claims, so it would grow without bound")
        return Formula((main, Term(height, rate, damped)), tuple(warnings))


def _matching_area(book: _Classical, damped: bool) -> Formula:
    main = book.cramer
    return book.corrected(main, lambda height: height / (book.area - main.height / main.decay), damped)


def _matching_slope(book: _Classical, main: Term, damped: bool) -> Formula:
    missing = book.fall_at_zero - main.height * main.decay
    return book.corrected(main, lambda height: missing / height - damped, damped)


_CLASSICAL: Mapping[str, Callable[[_Classical], Formula]] = {
    "cramer": lambda book: Formula((book.cramer,)),
    "tijms": lambda book: _matching_area(book, damped=False),
    "kwon-1": lambda book: _matching_area(book, damped=True),
    "kwon-2": lambda book: _matching_slope(book, book.cramer, damped=True),
    "de-vylder": lambda book: Formula((book.de_vylder,)),
    "de-vylder-corrected": lambda book: _matching_slope(book, book.de_vylder, damped=False),
}
APPROXIMATIONS = ("lundberg", *_CLASSICAL)


def approximation(name: str, book: Book, horizon: float) -> Formula:
    """Raises NotApplicableError, with the reason, for a book or a horizon that the formula was not made for."""
    if name == "lundberg":  # A bound on ultimate ruin is one on ruin within any horizon too.
        return Formula((Term(1.0, adjustment_coefficient(book)),))
    return _CLASSICAL[name](_Classical(book, horizon))
