"""Stochastic optimal control, made first for insurance surplus."""

from finetti import studies as _studies
from finetti.control import (
    Action,
    Adaptive,
    Barrier,
    ByRegime,
    CapitalInjection,
    Constant,
    Deterministic,
    Dividends,
    ExcessOfLoss,
    Impulse,
    InvestmentRate,
    LumpInvestment,
    Parametric,
    ProportionalReinsurance,
    RiskyInvestment,
    Stop,
    Threshold,
    TimeConsistent,
    Trigger,
)
from finetti.errors import FinettiError, InputError, UnsolvableError
from finetti.files import load
from finetti.objectives import DiscountedDividends, LongRunCost, Maximize, MeanVariance, Minimize, Ruin, Utility
from finetti.problem import Problem
from finetti.processes import CramerLundberg, DiffusionSurplus, JumpDiffusion, Regimes, SparreAndersen, ThinnedPolicies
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
from finetti.report import with_report as _with_report
from finetti.results import Solution
from finetti.studies import evaluate, frontier, sensitivity

compare = _with_report(_studies.compare)
fit = _with_report(_studies.fit)
ruin = _with_report(_studies.ruin)
simulate = _with_report(_studies.simulate)
solve = _with_report(_studies.solve)
stationary = _with_report(_studies.stationary)
sweep = _with_report(_studies.sweep)

__all__ = [
    "Action",
    "Adaptive",
    "Barrier",
    "ByRegime",
    "CapitalInjection",
    "Constant",
    "CramerLundberg",
    "Deterministic",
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
    "Impulse",
    "InputError",
    "InvestmentRate",
    "JumpDiffusion",
    "Lognormal",
    "Lomax",
    "LongRunCost",
    "LumpInvestment",
    "Maximize",
    "MeanVariance",
    "Minimize",
    "Mixture",
    "Parametric",
    "PhaseType",
    "Problem",
    "ProportionalReinsurance",
    "Regimes",
    "RiskyInvestment",
    "Ruin",
    "Solution",
    "SparreAndersen",
    "Stop",
    "ThinnedPolicies",
    "Threshold",
    "TimeConsistent",
    "Trigger",
    "UnsolvableError",
    "Utility",
    "Weibull",
    "compare",
    "evaluate",
    "fit",
    "frontier",
    "load",
    "ruin",
    "sensitivity",
    "simulate",
    "solve",
    "stationary",
    "sweep",
]
