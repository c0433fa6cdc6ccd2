"""What `compare` returns."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from finetti.results import Simulation, Solution


@dataclass(frozen=True)
class Strategy:
    """One row of a comparison."""

    solution: Solution
    simulated: Simulation

    @property
    def value(self) -> float:
        return self.solution.value

    @property
    def error(self) -> float:
        return self.solution.error

    @property
    def agrees(self) -> bool:
        """Whether the solver and the simulation lie within their errors of each other."""
        return abs(self.value - self.simulated.value) <= self.error + self.simulated.error

    def to_dict(self) -> dict[str, Any]:
        return self.solution.to_dict() | {"simulated": self.simulated.to_dict(), "agrees": self.agrees}


@dataclass(frozen=True)
class Comparison:
    """The strategies that make sense for a problem, the freest first."""

    strategies: Mapping[str, Strategy]
    remarks: tuple[str, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        strategies = {name: strategy.to_dict() for name, strategy in self.strategies.items()}
        return {"strategies": strategies, "remarks": list(self.remarks)}
