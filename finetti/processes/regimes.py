"""A business whose conditions switch with a Markov chain."""

from functools import cached_property
from typing import Annotated, Any

import numpy as np
from pydantic import PlainValidator

from finetti.arrays import Actions, Array, floats
from finetti.component import Finite, instance_of, number
from finetti.errors import InputError
from finetti.processes.base import Coefficient, Motion, Process


def regime_number(given: Any, count: float = np.inf) -> int:
    wanted = "the number of a regime, from 0" + (f" to {count - 1}" if count < np.inf else "")
    return int(number(wanted, lambda k: 0 <= k < count and not k % 1)(given))


class Regimes(Process):
    """The state follows `processes[k]` in regime k, and switches from regime i to j at `rates[i][j]`.

    The diagonal of `rates` is zero, or minus the rest of its row. The regime is observed, and starts as `initial`.
    """

    processes: tuple[Annotated[Process, instance_of(Process, "a process such as CramerLundberg(…)")], ...]
    rates: tuple[tuple[Finite, ...], ...]
    initial: Annotated[int, PlainValidator(regime_number)] = 0

    def _check(self) -> None:
        if not (count := len(self.processes)):
            raise InputError("is empty; give one process for each regime", "processes")
        if any(isinstance(each, Regimes) for each in self.processes):
            raise InputError("cannot have regimes of their own; list every combination as one regime", "processes")
        if len({(each.state_space(), each.reflects()) for each in self.processes}) > 1:
            raise InputError("must share one domain, because a switch leaves the state where it is", "processes")
        if [len(row) for row in self.rates] != [count] * count:
            raise InputError(f"must be {count} rows of {count} numbers, one for each regime", "rates")
        for i, j in np.argwhere(self.switching < 0):
            raise InputError(f"must be zero or more from regime {i} to {j}, not {self.rates[i][j]:g}", "rates")
        for i, leaving in enumerate(self.switching.sum(axis=1)):
            if self.rates[i][i] and abs(self.rates[i][i] + leaving) > 1e-9 * leaving:
                raise InputError(
                    f"are per unit of time, not probabilities: entry [{i}][{i}] must be 0 or {0 - leaving:g}, "
                    f"not {self.rates[i][i]:g}",
                    "rates",
                )
        if self.initial >= count:
            raise InputError(f"must be the number of a regime, from 0 to {count - 1}, not {self.initial}", "initial")

    @cached_property
    def switching(self) -> Array:
        """The rates, with zeros on the diagonal."""
        return floats(self.rates) * (1 - np.eye(len(self.rates)))

    def motion(self, t: Coefficient, x: Array, actions: Actions) -> Motion:
        """The motion until the first switch."""
        return self.processes[self.initial].motion(t, x, actions)

    @property
    def is_plain(self) -> bool:
        return False

    def state_space(self) -> tuple[float, float]:
        return self.processes[0].state_space()

    def reflects(self) -> tuple[bool, bool]:
        return self.processes[0].reflects()

    def state_scale(self) -> float | None:
        return min(filter(None, (each.state_scale() for each in self.processes)), default=None)
