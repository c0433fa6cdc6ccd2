"""What `stationary` returns, and a solution that can draw its stationary law."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from finetti.control import Adaptive, Policy, Threshold
from finetti.errors import UnsolvableError
from finetti.model import Model
from finetti.regions import regions
from finetti.results import Solution, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from finetti.plots import Spread


@dataclass(frozen=True)
class LawPoint:
    """The density and the distribution function at one state. The true ones lie within their errors."""

    state: float
    density: float
    density_error: float
    cdf: float
    cdf_error: float


@dataclass(frozen=True)
class Quantile:
    probability: float
    value: float
    error: float


@dataclass(frozen=True)
class StationaryReport:
    """How the surplus is spread over the long run."""

    points: tuple[LawPoint, ...]
    """The answer at each state that was asked for."""
    statistics: Mapping[str, float]
    quantiles: tuple[Quantile, ...] = field(repr=False)
    """Those in `statistics`, with their errors."""
    atoms: Mapping[float, float] = field(repr=False)
    """The states that have a probability of their own, which the density leaves out."""
    cycle: Mapping[str, float] = field(repr=False)
    method: str
    tolerance: float = field(repr=False)
    tolerance_met: bool = field(repr=False)
    _model: Model = field(repr=False)
    remarks: tuple[str, ...] = ()

    @property
    def policy(self) -> Mapping[str, Policy]:
        return dict(self._model.policy)

    def plot(self, states: ArrayLike | None = None) -> "Figure":
        """The density and the distribution function against the surplus."""
        from finetti.plots import plot_spread

        return plot_spread(_spread(self._model), self._model.floor, states)

    def to_dict(self) -> dict[str, Any]:
        return plain(
            {
                "at": [asdict(point) for point in self.points],
                "statistics": self.statistics,
                "quantiles": [asdict(quantile) for quantile in self.quantiles],
                "atoms": [{"state": state, "probability": mass} for state, mass in self.atoms.items()],
                "policy": {name: policy.to_dict() for name, policy in self.policy.items()},
                **{key: getattr(self, key) for key in ("cycle", "method", "tolerance", "tolerance_met", "remarks")},
            }
        )


class LongRunSolution(Solution):
    """Its value is the same from every state, so its plot shows where the surplus spends its time."""

    @classmethod
    def of(cls, solution: Solution) -> "LongRunSolution":
        return cls(**{each.name: getattr(solution, each.name) for each in fields(solution)})

    def plot(self, states: ArrayLike | None = None) -> "Figure":
        """The stationary density, where it is known, and each control's action against the surplus."""
        from finetti.plots import plot_solution

        try:
            spread = _spread(with_thresholds(self._model))
        except UnsolvableError:
            spread = None
        return plot_solution(self, states, spread)


def with_thresholds(model: Model) -> Model:
    """Each adaptive rate that turned out to be all or nothing, as the threshold that it is."""
    found = {}
    for name, region in regions(model).items():
        if name in model.outflows and isinstance(model.policy[name], Adaptive) and len(region) == 1:
            level = region[0][0]
            rates = model.policy[name](0.0, level + model.scale * np.geomspace(0.05, 1e4, 200))
            if np.allclose(rates, rates[-1], rtol=1e-9, atol=0):
                found[name] = Threshold(level=level, value=float(rates[-1]))
    return model.with_policy(found)


def _spread(model: Model) -> "Spread":
    from finetti.plots import TOLERANCE, Spread
    from finetti.solvers.long_run.stationary import stationary_law

    law = stationary_law(model, TOLERANCE)
    far, low, high = law.quantile([0.01, 0.2, 0.995])[0].tolist()
    # A heavy tail must not squeeze the rest out of view.
    ends = max(far, low - 3 * (high - low)) if low < high else far, high
    return Spread(lambda x: law.density(x)[0], lambda x: law.cdf(x)[0], ends, tuple(law.atoms.items()))
