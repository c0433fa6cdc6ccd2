"""What is paid."""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

from finetti.arrays import Actions, Array
from finetti.component import Component

Payoff = Callable[[Array | float, Array, Actions], Array]


@dataclass(frozen=True)
class Payoffs:
    """The value is the expected discounted sum of `running` until the state exits or the horizon comes."""

    label: str
    """What the value is called in tables and plots."""
    maximize: bool
    running: Payoff | None = None
    terminal: Payoff | None = None
    """Paid at the horizon, if the state has not exited."""
    on_exit: float = 0.0
    """Paid when the state falls strictly below the floor, or leaves the state space."""
    exit: Payoff | None = None
    """If given, it is paid instead, at the time and the state of that exit."""
    discount: float = 0.0
    horizon: float = math.inf
    floor: float = -math.inf
    floor_growth: float = 0.0
    deficit: float | None = None
    """If given, `on_exit` is paid only when a claim leaves the state more than this far below the floor."""
    average: bool = False
    """Whether the value is instead the long-run average per unit of time."""
    soft_floor: float = -math.inf
    """A floor that the state survives falling through."""
    drop_penalty: float = 0.0
    """Charged for each fall from at or above the soft floor to below it."""
    outflow_value: float | None = None
    """What a unit moved out of the state is worth. None: the value is no sum of money, and ignores transfers."""
    e_folding: float = math.inf
    """If the payoff grows exponentially as the state falls, the distance over which it grows by a factor of e."""
    final: "FinalObjective | None" = None
    """If given, the value is no expectation but this objective's judgement of the state at the horizon."""

    @property
    def is_exit_probability(self) -> bool:
        return self.on_exit == 1 and self.outflow_value is None and not (self.running or self.terminal or self.discount)


class Objective(Component):
    """Says what is paid, and whether more is better."""

    @abstractmethod
    def payoffs(self) -> Payoffs: ...


class FinalObjective(Objective):
    """Its value is a smooth function of a few expectations of the final state.

    `centre` is any typical final state. It keeps the numbers in range, and cancels from the value.
    """

    @abstractmethod
    def features(self, final: Array, centre: float) -> Array:
        """The quantities whose expectations count (first axis), for each final state."""

    @abstractmethod
    def value(self, expected: Array, centre: float) -> float: ...
