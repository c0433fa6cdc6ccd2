"""The questions that a user asks of a problem. Each command is the function of the same name."""

from finetti.studies.comparing import compare
from finetti.studies.fitting import fit
from finetti.studies.frontiers import frontier
from finetti.studies.ruin_study import METHODS, ruin
from finetti.studies.sensitivity import sensitivity
from finetti.studies.simulating import simulate
from finetti.studies.solving import evaluate, solve
from finetti.studies.stationary_study import stationary
from finetti.studies.strategies import STRATEGIES
from finetti.studies.sweep_study import sweep

__all__ = [
    "METHODS",
    "STRATEGIES",
    "compare",
    "evaluate",
    "fit",
    "frontier",
    "ruin",
    "sensitivity",
    "simulate",
    "solve",
    "stationary",
    "sweep",
]
