"""Blocks of paths with seeds of their own, and statistics that take no memory."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from finetti.arrays import Array

BLOCK = 2**14


class Stream(IntEnum):
    """Independent sets of paths that come from one seed."""

    MAIN = 0
    TWINS = 1
    PILOT = 2
    SOLVER = 3


def blocks(seed: int, stream: Stream, paths: int, size: int = BLOCK) -> Iterator[tuple[np.random.Generator, int]]:
    """Each block's generator and number of paths. No block depends on another, so they may run in any order."""
    for index, first in enumerate(range(0, paths, size)):
        seeds = np.random.SeedSequence(seed, spawn_key=(int(stream), index))
        yield np.random.Generator(np.random.PCG64(seeds)), min(size, paths - first)


@dataclass
class Tally:
    """A running mean and variance, merged block by block so that nothing cancels."""

    count: int = 0
    mean: float = 0.0
    squares: float = 0.0

    def add(self, values: Array) -> None:
        with np.errstate(over="ignore", invalid="ignore"):
            mean, squares = float(values.mean()), float(values.var()) * values.size
        shift, weight = mean - self.mean, values.size / (self.count + values.size)
        self.squares += squares + shift * shift * self.count * weight
        self.mean += shift * weight
        self.count += values.size

    @property
    def standard_error(self) -> float:
        return math.sqrt(self.squares / (self.count - 1) / self.count)
