"""The closed forms for objectives that judge the final surplus."""

from finetti.solvers.base import Solver
from finetti.solvers.final.closed_form_exponential import ExponentialUtility
from finetti.solvers.final.closed_form_power import Merton
from finetti.solvers.final.closed_form_variance import BestTradeOff, Riskless

FINAL_FORMS: tuple[Solver, ...] = (Riskless(), BestTradeOff(), ExponentialUtility(), Merton())
