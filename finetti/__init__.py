"""Stochastic optimal control, made first for insurance surplus."""

from finetti.control import (
    Action,
    Adaptive,
    Barrier,
    CapitalInjection,
    Constant,
    Dividends,
    ExcessOfLoss,
    InvestmentRate,
    LumpInvestment,
    ProportionalReinsurance,
    RiskyInvestment,
    Threshold,
    Trigger,
)
from finetti.errors import FinettiError, InputError, UnsolvableError
from finetti.files import load
from finetti.objectives import DiscountedDividends, LongRunCost, Maximize, Minimize, Ruin
from finetti.problem import Problem
from finetti.processes import CramerLundberg, DiffusionSurplus, JumpDiffusion, SparreAndersen, ThinnedPolicies
from finetti.processes.laws import (
    Discrete,
    Empirical,
    Exponential,
    ExponentialMixture,
    Gamma,
    Lognormal,
    Lomax,
    Mixture,
    PhaseType,
    Weibull,
)
from finetti.results import Solution
from finetti.studies import compare, evaluate, ruin, simulate, solve, stationary

__all__ = [
    "Action",
    "Adaptive",
    "Barrier",
    "CapitalInjection",
    "Constant",
    "CramerLundberg",
    "DiffusionSurplus",
    "DiscountedDividends",
    "Discrete",
    "Dividends",
    "Empirical",
    "ExcessOfLoss",
    "Exponential",
    "ExponentialMixture",
    "FinettiError",
    "Gamma",
    "InputError",
    "InvestmentRate",
    "JumpDiffusion",
    "Lognormal",
    "Lomax",
    "LongRunCost",
    "LumpInvestment",
    "Maximize",
    "Minimize",
    "Mixture",
    "PhaseType",
    "Problem",
    "ProportionalReinsurance",
    "RiskyInvestment",
    "Ruin",
    "Solution",
    "SparreAndersen",
    "ThinnedPolicies",
    "Threshold",
    "Trigger",
    "UnsolvableError",
    "Weibull",
    "compare",
    "evaluate",
    "load",
    "ruin",
    "simulate",
    "solve",
    "stationary",
]
