"""Policies with a few parameters, chosen by descent along JAX's gradients."""

from finetti.solvers.gradient.long_run import LongRunGradient

__all__ = ["LongRunGradient"]
