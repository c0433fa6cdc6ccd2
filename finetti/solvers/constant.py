"""The former name of the search over families."""

from finetti.solvers.families import best_in_family as best_constants

__all__ = ["best_constants"]
