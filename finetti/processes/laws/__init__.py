"""Laws of claim sizes."""

from typing import Annotated

from finetti.component import instance_of
from finetti.processes.laws.base import Law
from finetti.processes.laws.discrete import Discrete, Empirical
from finetti.processes.laws.parametric import Exponential, Gamma, Lognormal, Lomax, Weibull

AnyLaw = Annotated[Law, instance_of(Law, "a claim law")]

__all__ = ["AnyLaw", "Discrete", "Empirical", "Exponential", "Gamma", "Law", "Lognormal", "Lomax", "Weibull"]
