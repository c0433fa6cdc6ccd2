"""The best schedule as a convex program."""

from finetti.solvers.convex.solver import Convex

__all__ = ["Convex"]
