"""Families of random problems whose answers are known. Importing a module registers its families."""

from known import dividends, final, long_run, own, ruin
from known.trial import FAMILIES, Draw

__all__ = ["FAMILIES", "Draw", "dividends", "final", "long_run", "own", "ruin"]
