"""Claims that come from one of several laws."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from finetti.arrays import Array
from finetti.errors import InputError
from finetti.processes.laws.amounts import Amounts, Probabilities
from finetti.processes.laws.base import Law, Phases
from finetti.processes.laws.from_scipy import AnyLaw
from finetti.processes.laws.parametric import Exponential
from finetti.processes.laws.tilting import Tilt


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

    def _continuous_survival(self, y: Array) -> Array:
        return self._average(lambda law: law.continuous_survival(y))

    def _pieces(self) -> Array:
        return np.concatenate([law.pieces for _, law in self._parts])

    def _limited(self, y: Array, order: int) -> Array:
        return self._average(lambda law: law.limited_moment(y, order))

    def _excess(self, y: Array, order: int) -> Array:
        return self._average(lambda law: law.excess_moment(y, order))

    def _atoms(self) -> tuple[Array, Array]:
        sizes, place = np.unique(np.concatenate([law.atoms[0] for _, law in self._parts]), return_inverse=True)
        return sizes, np.bincount(place, np.concatenate([weight * law.atoms[1] for weight, law in self._parts]))

    @property
    def abscissa(self) -> float:
        return min(law.abscissa for _, law in self._parts)

    def _phases(self) -> Phases | None:
        parts = [(weight, *phases) for weight, law in self._parts if (phases := law.phase_type())]
        if len(parts) < len(self._parts):
            return None
        initial = np.concatenate([weight * start for weight, start, _ in parts])
        generator, first = np.zeros((len(initial), len(initial))), 0
        for _, start, block in parts:
            last = first + len(start)
            generator[first:last, first:last], first = block, last
        return initial, generator

    def _remaining(self, above: float | None) -> list[tuple[float, Law, float | None]]:
        """Given Y > `above`: the probability of each law that remains, the law, and the size that it exceeds."""
        odds = np.array([weight * (1.0 if above is None else law.survival(above)) for weight, law in self._parts])
        return [
            (chance, law, max((limit for limit in (above, law.threshold) if limit is not None), default=None))
            for chance, (_, law) in zip((odds / odds.sum()).tolist(), self._parts, strict=True)
            if chance
        ]

    def _expect(self, tilt: Tilt, limit: float, above: float | None) -> float:
        return sum(chance * law._expect(tilt, limit, least) for chance, law, least in self._remaining(above))

    def _sample(self, rng: np.random.Generator, count: int, above: float | None) -> Array:
        given = self._remaining(above)
        sources, draws = rng.choice(len(given), count, p=[chance for chance, _, _ in given]), np.empty(count)
        for source, (_, law, least) in enumerate(given):
            places = np.flatnonzero(sources == source)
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
