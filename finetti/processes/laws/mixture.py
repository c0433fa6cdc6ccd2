"""Claims that come from one of several laws."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from finetti.arrays import Array
from finetti.errors import InputError
from finetti.processes.laws.amounts import Amounts, Probabilities
from finetti.processes.laws.base import Law
from finetti.processes.laws.from_scipy import AnyLaw
from finetti.processes.laws.parametric import Exponential


class _Mixed(Law):
    weights: Probabilities

    @abstractmethod
    def _laws(self) -> Sequence[Law]:
        """One for each weight."""

    def _check(self) -> None:
        if len(self.weights) != (count := len(self._laws())):
            raise InputError(f"has {len(self.weights)} entries for {count} laws; give one each", "weights")
        super()._check()

    @cached_property
    def _parts(self) -> list[tuple[float, Law]]:
        """Without the laws of no weight, whose moments may be infinite."""
        return [(w, law) for w, law in zip(self.weights / self.weights.sum(), self._laws(), strict=True) if w]

    def _average(self, of: Callable[[Law], Array]) -> Array:
        return np.asarray(sum(weight * of(law) for weight, law in self._parts))

    def _survival(self, y: Array) -> Array:
        return np.minimum(self._average(lambda law: law.survival(y)), 1.0)

    def _limited(self, y: Array, order: int) -> Array:
        return self._average(lambda law: law.limited_moment(y, order))

    def _excess(self, y: Array, order: int) -> Array:
        return self._average(lambda law: law.excess_moment(y, order))

    def _atoms(self) -> tuple[Array, Array]:
        sizes, place = np.unique(np.concatenate([law.atoms[0] for _, law in self._parts]), return_inverse=True)
        return sizes, np.bincount(place, np.concatenate([weight * law.atoms[1] for weight, law in self._parts]))

    def _sample(self, rng: np.random.Generator, count: int, above: float | None) -> Array:
        odds = np.array([weight * (1.0 if above is None else law.survival(above)) for weight, law in self._parts])
        sources, draws = rng.choice(len(odds), count, p=odds / odds.sum()), np.empty(count)
        for source in np.flatnonzero(odds):
            law, places = self._parts[source][1], np.flatnonzero(sources == source)
            least = max((limit for limit in (above, law.threshold) if limit is not None), default=None)
            draws[places] = law._sample(rng, len(places), least)
        return draws


class Mixture(_Mixed):
    """A claim follows each law in `of` with the probability in `weights`."""

    kind = "mixture"
    of: tuple[AnyLaw, ...]

    def _laws(self) -> Sequence[Law]:
        return self.of


class ExponentialMixture(_Mixed):
    """A claim is exponential, with each of `rates` (one over the mean) with the probability in `weights`."""

    kind = "exponential-mixture"
    rates: Amounts

    def _check(self) -> None:
        if not self.rates.all():
            raise InputError(f"entry {np.argmin(self.rates) + 1} is 0; every rate must be positive", "rates")
        super()._check()

    def _laws(self) -> Sequence[Law]:
        return [Exponential(mean=1 / rate) for rate in self.rates.tolist()]
