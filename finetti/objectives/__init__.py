"""Objectives say what is paid."""

from finetti.objectives.base import Objective, Payoffs
from finetti.objectives.dividends import DiscountedDividends
from finetti.objectives.expected import Maximize, Minimize
from finetti.objectives.final import MeanVariance, Utility
from finetti.objectives.long_run import LongRunCost
from finetti.objectives.ruin import Ruin

__all__ = [
    "DiscountedDividends",
    "LongRunCost",
    "Maximize",
    "MeanVariance",
    "Minimize",
    "Objective",
    "Payoffs",
    "Ruin",
    "Utility",
]
