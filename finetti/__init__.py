"""Stochastic optimal control, made first for insurance surplus."""

from finetti.control import Action, Adaptive, Constant, ExcessOfLoss, ProportionalReinsurance, RiskyInvestment
from finetti.errors import FinettiError, InputError, UnsolvableError
from finetti.files import load
from finetti.objectives import Maximize, Minimize, Ruin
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
from finetti.studies import compare, evaluate, ruin, simulate, solve

__all__ = [
    "Action",
    "Adaptive",
    "Constant",
    "CramerLundberg",
    "DiffusionSurplus",
    "Discrete",
    "Empirical",
    "ExcessOfLoss",
    "Exponential",
    "ExponentialMixture",
    "FinettiError",
    "Gamma",
    "InputError",
    "JumpDiffusion",
    "Lognormal",
    "Lomax",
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
    "UnsolvableError",
    "Weibull",
    "compare",
    "evaluate",
    "load",
    "ruin",
    "simulate",
    "solve",
]
