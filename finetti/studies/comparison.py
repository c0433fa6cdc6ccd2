"""What `compare` returns."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from finetti.processes import Regimes
from finetti.results import Simulation, Solution, plain
from finetti.vector_results import VectorSolution

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PATHS_DRAWN = 4000


@dataclass(frozen=True)
class Strategy:
    """One row of a comparison."""

    solution: Solution
    simulated: Simulation | None
    """None if the simulator refuses the policy. The comparison's remarks say why."""
    gap: float | None
    """How much worse the value is than the best row's. None if the policy misses the objective's target."""
    gap_error: float | None

    @property
    def value(self) -> float:
        return self.solution.value

    @property
    def error(self) -> float:
        return self.solution.error

    @property
    def misses_target(self) -> bool:
        return self.gap is None

    @property
    def agrees(self) -> bool | None:
        """Whether the solver and the simulation lie within their errors of each other; None without a simulation."""
        if self.simulated is None:
            return None
        return abs(self.value - self.simulated.value) <= self.error + self.simulated.error

    def to_dict(self) -> dict[str, Any]:
        own = {key: getattr(self, key) for key in ("gap", "gap_error", "misses_target", "agrees")}
        return self.solution.to_dict() | {"simulated": self.simulated and self.simulated.to_dict()} | plain(own)


@dataclass(frozen=True)
class Comparison:
    """The strategies that make sense for a problem, the freest first."""

    strategies: Mapping[str, Strategy]
    remarks: tuple[str, ...] = ()

    @property
    def _runs(self) -> dict[str, Simulation]:
        return {name: row.simulated for name, row in self.strategies.items() if row.simulated}

    def plot(self) -> "Figure":
        """With a horizon: actions and surplus over time, and the final laws. Without: values against the surplus.

        With several states or regimes: each value at the start, beside its simulation.
        """
        from finetti.plots import plot_paths, plot_rows, plot_values
        from finetti.solvers.simulation import sample_paths

        solutions = {name: row.solution for name, row in self.strategies.items()}
        first, runs = next(iter(self.strategies.values())), self._runs
        if isinstance(first.solution, VectorSolution) or isinstance(first.solution._model.process, Regimes):
            return plot_rows(solutions, runs)
        if math.isinf(first.solution._model.payoffs.horizon) or not runs:
            return plot_values(solutions)
        run, solutions = next(iter(runs.values())), {name: solutions[name] for name in runs}
        paths, seed = min(run.paths, _PATHS_DRAWN), run.seed
        return plot_paths(solutions, {name: sample_paths(each, paths, seed) for name, each in solutions.items()})

    def to_dict(self) -> dict[str, Any]:
        strategies = {name: strategy.to_dict() for name, strategy in self.strategies.items()}
        return {"strategies": strategies, "remarks": list(self.remarks)}
