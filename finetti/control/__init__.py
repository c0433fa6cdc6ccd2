"""Controls say how an action changes the motion; policies say which action to take."""

from finetti.control.action import Action
from finetti.control.base import Control, Range
from finetti.control.investment import RiskyInvestment
from finetti.control.policies import Adaptive, Constant, Policy
from finetti.control.reinsurance import ExcessOfLoss, ProportionalReinsurance

__all__ = [
    "Action",
    "Adaptive",
    "Constant",
    "Control",
    "ExcessOfLoss",
    "Policy",
    "ProportionalReinsurance",
    "Range",
    "RiskyInvestment",
]
