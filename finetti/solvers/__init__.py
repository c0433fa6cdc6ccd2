"""Solvers turn a model into a solution."""

from finetti.solvers.base import Solver

__all__ = ["Solver"]
