"""Objectives say what is paid."""

from finetti.objectives.base import Objective, Payoffs
from finetti.objectives.expected import Maximize, Minimize
from finetti.objectives.ruin import Ruin

__all__ = ["Maximize", "Minimize", "Objective", "Payoffs", "Ruin"]
