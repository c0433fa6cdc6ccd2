"""Processes say how the state moves."""

from finetti.processes.base import Motion, Process
from finetti.processes.jump_diffusion import JumpDiffusion
from finetti.processes.regimes import Regimes
from finetti.processes.surplus import CramerLundberg, DiffusionSurplus, SparreAndersen, ThinnedPolicies

__all__ = [
    "CramerLundberg",
    "DiffusionSurplus",
    "JumpDiffusion",
    "Motion",
    "Process",
    "Regimes",
    "SparreAndersen",
    "ThinnedPolicies",
]
