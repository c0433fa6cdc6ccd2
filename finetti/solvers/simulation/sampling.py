"""Blocks of paths with seeds of their own, and statistics that take no memory."""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass
from enum import IntEnum
from functools import cache, partial
from typing import TypeVar

import numpy as np

from finetti.arrays import Array
from finetti.parallel import run_in_order

BLOCK = 2**14
_TASKS, _MOST_BLOCKS_A_TASK = 64, 16
"""A long run sends several blocks at a time to a worker, because the model travels with each task."""

Block = tuple[np.random.Generator, int]
Result = TypeVar("Result")


class Stream(IntEnum):
    """Independent sets of paths that come from one seed."""

    MAIN = 0
    TWINS = 1
    PILOT = 2
    SOLVER = 3


def blocks(seed: int, stream: Stream, paths: int, size: int = BLOCK) -> Iterator[Block]:
    """Each block's generator and number of paths. No block depends on another, so they may run in any order."""
    return (_block(seed, stream, paths, size, first) for first in range(0, paths, size))


def _block(seed: int, stream: Stream, paths: int, size: int, first: int) -> Block:
    seeds = np.random.SeedSequence(seed, spawn_key=(int(stream), first // size))
    return np.random.Generator(np.random.PCG64(seeds)), min(size, paths - first)


def over_blocks(
    run: Callable[[np.random.Generator, int, int], Result],
    seed: int,
    stream: Stream,
    paths: int,
    executor: Executor | None,
) -> Iterator[Result]:
    """`run(generator, count, paths before it)` for each block, in their order, wherever they were run."""
    firsts = range(0, paths, BLOCK)
    size = min(max(len(firsts) // _TASKS, 1), _MOST_BLOCKS_A_TASK)
    tasks = (firsts[place : place + size] for place in range(0, len(firsts), size))
    for results in run_in_order(partial(_run_blocks, run, seed, stream, paths), tasks, executor, task=None):
        yield from results


def _run_blocks(
    run: Callable[[np.random.Generator, int, int], Result], seed: int, stream: Stream, paths: int, firsts: range
) -> list[Result]:
    _keep_freed_memory()
    return [run(*_block(seed, stream, paths, BLOCK, first), first) for first in firsts]


@cache
def _keep_freed_memory() -> None:
    """Free one large array, never touched, so that the C library keeps smaller ones for reuse.

    glibc otherwise returns each step's arrays to the system, and taking them back costs as much as the draws.
    See M_MMAP_THRESHOLD in mallopt(3).
    """
    np.empty(2**21)


@dataclass
class Tally:
    """A running mean and variance, merged block by block so that nothing cancels."""

    count: int = 0
    mean: float = 0.0
    squares: float = 0.0

    @classmethod
    def of(cls, values: Array) -> "Tally":
        with np.errstate(over="ignore", invalid="ignore"):
            return cls(values.size, float(values.mean()), float(values.var()) * values.size)

    def add(self, values: Array) -> None:
        self.merge(Tally.of(values))

    def merge(self, other: "Tally") -> None:
        shift, weight = other.mean - self.mean, other.count / (self.count + other.count)
        self.squares += other.squares + shift * shift * self.count * weight
        self.mean += shift * weight
        self.count += other.count

    @property
    def standard_error(self) -> float:
        return math.sqrt(self.squares / (self.count - 1) / self.count)
