"""Laws of claim sizes."""

from finetti.processes.laws.base import Law
from finetti.processes.laws.discrete import Discrete, Empirical
from finetti.processes.laws.from_scipy import AnyLaw, as_law
from finetti.processes.laws.mixture import ExponentialMixture, Mixture
from finetti.processes.laws.parametric import Exponential, Gamma, Lognormal, Lomax, Weibull
from finetti.processes.laws.phase_type import PhaseType

__all__ = [
    "AnyLaw",
    "Discrete",
    "Empirical",
    "Exponential",
    "ExponentialMixture",
    "Gamma",
    "Law",
    "Lognormal",
    "Lomax",
    "Mixture",
    "PhaseType",
    "Weibull",
    "as_law",
]
