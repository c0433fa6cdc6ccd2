"""What `ruin` returns."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from finetti.arrays import Array, floats
from finetti.control import Policy
from finetti.results import Bootstrap, Solution, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Chance:
    """A probability from one starting surplus. The true one lies within `error` of `value`."""

    state: float
    value: float
    error: float


@dataclass(frozen=True)
class Approximation:
    """A named formula's answers, whose errors are their distances from the exact ones; or why it does not apply."""

    points: tuple[Chance, ...] = ()
    relative_errors: tuple[float | None, ...] = ()
    """Signed: the value over the exact one, less one. None where the exact one cannot be told from zero."""
    capital: float | None = None
    capital_error: float | None = None
    refusal: str | None = None
    _curve: Callable[[Array], Array] | None = field(default=None, repr=False)

    def to_dict(self) -> dict[str, Any]:
        pairs = zip(self.points, self.relative_errors, strict=True)
        at = [asdict(point) | {"relative_error": relative} for point, relative in pairs]
        return plain({"at": at, "capital": self.capital, "capital_error": self.capital_error, "refusal": self.refusal})


@dataclass(frozen=True)
class RuinReport:
    """The probability of ruin, and the figures that go with it. `value` and `error` are those at the start."""

    value: float
    error: float
    method: str
    loading: float | None
    """Expected net income over expected net claims, less one. None where no claims are retained."""
    adjustment_coefficient: float | None
    capital: float | None
    """The least starting surplus whose probability of ruin is at most `capital_for`."""
    capital_error: float | None
    capital_for: float | None = field(repr=False)
    no_coefficient_because: str | None = field(repr=False)
    points: tuple[Chance, ...] = field(repr=False)
    """The answer at each state that was asked for."""
    causes: Mapping[str, tuple[Chance, ...]] = field(repr=False)
    """Ruin by "claim" and by "noise", where both can happen."""
    deficit: Mapping[float, tuple[Chance, ...]] = field(repr=False)
    """For each size, the probability given ruin that the surplus lands more than that far below the floor."""
    approximations: Mapping[str, Approximation] = field(repr=False)
    tolerance: float = field(repr=False)
    tolerance_met: bool = field(repr=False)
    _exact: Solution = field(repr=False)
    remarks: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    bootstrap: Bootstrap | None = field(default=None, repr=False)
    """Intervals from resampled claims, if they were asked for."""

    @property
    def horizon(self) -> float:
        return self._exact._model.payoffs.horizon

    @property
    def policy(self) -> Mapping[str, Policy]:
        return self._exact.policy

    def plot(self, states: ArrayLike | None = None) -> "Figure":
        """The exact probability against the surplus, with the approximations and the capital that were asked for."""
        figure = self._exact.plot(states)
        panel = figure.axes[0]
        exact = panel.lines[0]
        exact.set_label("exact")
        x = floats(exact.get_xdata())
        for name, each in self.approximations.items():
            if each._curve is not None:
                panel.plot(x, each._curve(x), "--", linewidth=1, label=name)
        if self.capital is not None and self.capital_for is not None and x[0] <= self.capital <= x[-1]:
            panel.plot(self.capital, self.capital_for, "s", color="black", fillstyle="none", label="capital")
        panel.legend(frameon=False, fontsize="small")
        return figure

    def to_dict(self) -> dict[str, Any]:
        keys = ("value", "error", "method", "horizon", "loading", "adjustment_coefficient", "no_coefficient_because")
        more = ("capital", "capital_error", "capital_for", "tolerance", "tolerance_met", "remarks", "warnings")
        return plain(
            {
                "at": [asdict(point) for point in self.points],
                **{key: getattr(self, key) for key in keys},
                "policy": {name: policy.to_dict() for name, policy in self.policy.items()},
                "causes": {cause: [asdict(point) for point in points] for cause, points in self.causes.items()},
                "deficit": [{"size": y} | asdict(point) for y, points in self.deficit.items() for point in points],
                "approximations": {name: each.to_dict() for name, each in self.approximations.items()},
                **{key: getattr(self, key) for key in more},
                **({"bootstrap": self.bootstrap.to_dict()} if self.bootstrap else {}),
            }
        )
