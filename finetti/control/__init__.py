"""Controls say how an action changes the motion; policies say which action to take."""

from finetti.control.action import Action, Impulse, Stop
from finetti.control.base import Control, Intervention, Range
from finetti.control.by_regime import ByRegime
from finetti.control.investment import RiskyInvestment
from finetti.control.parametric import Parametric
from finetti.control.policies import (
    Adaptive,
    Band,
    Barrier,
    Constant,
    Deterministic,
    Policy,
    Threshold,
    TimeConsistent,
    Trigger,
)
from finetti.control.reinsurance import ExcessOfLoss, ProportionalReinsurance
from finetti.control.transfers import CapitalInjection, Dividends, InvestmentRate, LumpInvestment

__all__ = [
    "Action",
    "Adaptive",
    "Band",
    "Barrier",
    "ByRegime",
    "CapitalInjection",
    "Constant",
    "Control",
    "Deterministic",
    "Dividends",
    "ExcessOfLoss",
    "Impulse",
    "Intervention",
    "InvestmentRate",
    "LumpInvestment",
    "Parametric",
    "Policy",
    "ProportionalReinsurance",
    "Range",
    "RiskyInvestment",
    "Stop",
    "Threshold",
    "TimeConsistent",
    "Trigger",
]
