"""Schedules, and policies with a few parameters, chosen by descent along JAX's gradients."""

from finetti.solvers.gradient.long_run import LongRunGradient
from finetti.solvers.gradient.paths import PathGradient
from finetti.solvers.gradient.paths_value import simulate_vector
from finetti.solvers.gradient.schedule import ScheduleGradient

__all__ = ["LongRunGradient", "PathGradient", "ScheduleGradient", "simulate_vector"]
