"""Ultimate ruin under Poisson claims of any law, with or without Brownian noise."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from finetti.arrays import Array
from finetti.model import Model
from finetti.results import Point, Solution
from finetti.solvers.base import Solver, solution
from finetti.solvers.closed_form.base import ROUNDING, NotApplicableError, probability, require
from finetti.solvers.ruin.book import Book, book_of
from finetti.solvers.ruin.ladder_phases import phase_type_ruin
from finetti.solvers.ruin.renewal import RenewalEquation
from finetti.solvers.ruin.tail import Tail

_MOST_PHASES = 200
"""Beyond this the renewal equation is the quicker."""


@dataclass(frozen=True)
class _Method:
    detail: str
    formula: Callable[[Array, float], tuple[Array, Array]]
    """From distances above the floor, and a relative tolerance, to the value and its error."""
    remarks: tuple[str, ...] = ()


class UltimateRuin(Solver):
    name = "closed-form"

    def refusal(self, model: Model) -> str | None:
        try:
            _method(model)
        except NotApplicableError as reason:
            return str(reason)
        return None

    def solve(self, model: Model, states: Array, tolerance: float | None) -> Solution:
        method = _method(model)

        def curve(x: Array, tolerance: float) -> Point:
            value, error = method.formula(x - model.lower, tolerance)
            return Point(x, np.minimum(value, 1.0), error, model.actions(0.0, x))

        return solution(model, curve, states, tolerance or 1e-8, f"{self.name} ({method.detail})", method.remarks)


def _method(model: Model) -> _Method:
    require(math.isinf(model.payoffs.horizon), "it needs an infinite horizon")
    book, deficit = book_of(model), model.payoffs.deficit
    require(math.isinf(model.upper) and model.lower == model.payoffs.floor, "it needs a surplus with no other bound")
    require(book.waiting is None, "it needs Poisson claims")
    require(not book.lump_premium, "it needs premiums that come in steadily")
    if not book.has_losses and (deficit is not None or (not book.variance and book.drift >= 0)):
        return _foregone("no ruin", 0.0, "No claim can cause ruin, because none is retained.")
    if book.net_drift <= ROUNDING * abs(book.drift):
        always_by_claim = deficit == 0 and not book.variance and book.drift >= 0
        require(deficit is None or always_by_claim, "it needs an expected profit to give the deficit at ruin")
        cause = "net income does not exceed the expected claims"
        if math.isinf(book.loss_moment(1)):
            cause = "the claims have an infinite mean, which no premium covers"
        return _foregone("certain ruin", 1.0, f"Ruin is certain: {cause}.")
    if book.claims is None or not book.has_losses:
        rate = 2 * book.drift / book.variance
        return _Method("Brownian motion", lambda x, _: probability(rate * x, rate * x))
    phases = book.claims.phase_type() if math.isinf(book.cap) else None
    if phases and len(phases[0]) <= _MOST_PHASES:
        return _Method("phase-type", lambda x, _: phase_type_ruin(book, phases, deficit, x))
    return _Method("Pollaczek–Khinchine", _renewal_equation(book, deficit).solve)


def _foregone(detail: str, value: float, remark: str) -> _Method:
    return _Method(detail, lambda x, _: (np.full_like(x, value), np.zeros_like(x)), (remark,))


def _renewal_equation(book: Book, deficit: float | None) -> RenewalEquation:
    """The generator's equation, integrated once. On the floor the noise ruins at once, and leaves no deficit."""
    assert book.claims is not None
    ladder = Tail(book.claims, book.claim_rate / book.drift, book.share, book.cap)
    layer = book.variance / (2 * book.drift)
    return RenewalEquation(
        ladder, replace(ladder, shift=deficit) if deficit else ladder, layer, initial=float(deficit is None)
    )
