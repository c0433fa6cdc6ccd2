"""The linear equations of all regimes as one banded system, so that the speed of switching does not matter."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from finetti.arrays import Array
from finetti.solvers.hjb.linear import Equations


def woven(parts: Sequence[Array] | Array) -> Array:
    """From numbers by regime (first axis) and node to the order of the unknowns: all regimes of a node together."""
    return np.asarray(parts).T.ravel()


def unwoven(numbers: Array, regimes: int) -> Array:
    return numbers.reshape(-1, regimes).T


def switching_gain(rates: Array, values: Array) -> Array:
    """Σ_j rates[i, j]·(V_j − V_i) for each regime i, at each node."""
    return np.einsum("ij,ijn->in", rates, values[None] - values[:, None])


@dataclass(frozen=True, kw_only=True)
class Joint(Equations):
    """Equations in the woven unknowns. Their residual is formed by regime, which keeps the digits of narrow cells."""

    parts: Sequence[Equations]
    rates: Array
    readings: Array
    """By regime, the weights with which each row reads the gain from switching below, at and above its node."""

    def residual(self, values: Array, average: float = 0.0) -> Array:
        by_regime = unwoven(values, len(self.parts))
        own = [part.residual(each, average) for part, each in zip(self.parts, by_regime, strict=True)]
        return woven(own + read_gain(self.readings, switching_gain(self.rates, by_regime)))


def read_gain(readings: Array, gain: Array) -> Array:
    return sum((readings[:, 1 + side] * np.roll(gain, -side, axis=1) for side in (-1, 1)), readings[:, 1] * gain)


def joint(parts: Sequence[Equations], rates: Array, readings: Array) -> Joint:
    """Every difference of two unknowns is a sum of the steps between those that lie between them."""
    count, nodes = len(parts), len(parts[0].source)
    above = (max(1, *(part.above for part in parts)) + 1) * count - 1
    below = (max(2, *(part.weights.shape[1] - part.above for part in parts)) + 1) * count
    weights = np.zeros((nodes, count, above + below))

    def add(regime: int, rate: Array, start: int, end: int) -> None:
        """The rate times the unknown that lies `end` places on, less the one that lies `start` places on."""
        weights[:, regime, above + 1 - max(start, end) : above + 1 - min(start, end)] += (
            np.sign(end - start) * rate[:, None]
        )

    for i, part in enumerate(parts):
        own, first = np.repeat(part.weights * part.by_offset(1 / part.gaps), count, axis=1), part.above + 1
        weights[:, i, above + 1 - first * count :][:, : own.shape[1]] = own
        for j in np.flatnonzero(rates[i]).tolist():
            for side in (-1, 0, 1):
                add(i, rates[i, j] * readings[i, 1 + side], side * count, side * count + j - i)
        leaking = np.flatnonzero(part.leak)
        for step in range(i):  # The leak is in this regime's lowest value, not in the first unknown.
            weights[leaking, i, above + leaking * count + i - step] -= part.leak[leaking]

    def each(key: str) -> Array:
        return woven([getattr(part, key) for part in parts])

    clock = None if parts[0].clock is None else each("clock")
    flat, gaps = weights.reshape(nodes * count, -1), np.ones(nodes * count - 1)
    terms = each("decay"), each("leak"), each("source")
    return Joint(gaps, flat, above, *terms, clock, parts=parts, rates=rates, readings=readings)
