"""Markov regimes for one state: coupled HJB equations on a shared mesh."""

from finetti.solvers.regimes.chain import has_regimes
from finetti.solvers.regimes.solver import solve_regimes

__all__ = ["has_regimes", "solve_regimes"]
