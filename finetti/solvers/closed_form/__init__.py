"""Closed forms: the only solvers that recognise models. Each checks its own conditions."""

from finetti.solvers.base import Solver
from finetti.solvers.closed_form.browne import BrowneInvestment
from finetti.solvers.closed_form.brownian import BrownianRuin
from finetti.solvers.closed_form.brownian_interest import BrownianRuinWithInterest
from finetti.solvers.closed_form.capped import RuinUnderBarrier
from finetti.solvers.closed_form.dividend_injection import InjectedDividends
from finetti.solvers.closed_form.dividend_lumps import LumpDividends, NoDividends
from finetti.solvers.closed_form.dividend_quota import ReinsuredDividends
from finetti.solvers.closed_form.dividend_rate import BoundedDividends
from finetti.solvers.closed_form.foregone import CertainRuin, NoRuin

CLOSED_FORMS: tuple[Solver, ...] = (
    NoRuin(),
    CertainRuin(),
    BrownianRuin(),
    BrownianRuinWithInterest(),
    BrowneInvestment(),
    RuinUnderBarrier(),
    NoDividends(),
    LumpDividends(),
    BoundedDividends(),
    InjectedDividends(),
    ReinsuredDividends(),
)

__all__ = ["CLOSED_FORMS"]
