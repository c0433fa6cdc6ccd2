"""The classical model's simulation beside NumPy's own draws: python benchmarks/simulation.py"""

import math
import sys
import time
import tracemalloc
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from unittest.mock import patch

import numpy as np

import finetti as fi
from finetti.parallel import InProcess, executor_for
from finetti.solvers.simulation.leaps import Leaper

PATHS = 1_000_000
HORIZONS = {"ultimate ruin": math.inf, "ruin within 100 claims": 100.0}


@dataclass(frozen=True)
class Rates:
    claims: int
    """Those that paths met. What is drawn ahead for a path that is then ruined, or reaches the horizon, is left out."""
    numpy: float
    """Seconds for NumPy to draw a wait and a size for each."""
    one_core: float
    two_cores: float
    """With workers that are already running."""


def simulate(horizon: float, paths: int, executor: Executor) -> None:
    process = fi.CramerLundberg(claim_rate=1, claims=fi.Exponential(mean=1), loading=0.2)
    objective = fi.Ruin(horizon=horizon) if math.isfinite(horizon) else fi.Ruin()
    fi.simulate(fi.Problem(process=process, objective=objective, start=10), paths=paths, executor=executor)


def claims_met(horizon: float, paths: int) -> int:
    """Counted in a run of its own with the same seed, since counting takes time."""
    counts, draw, leap = [], Leaper._draw, Leaper.leap
    drawn: list[np.ndarray] = []

    def noted_draw(*arguments):
        waits, lumps, losses = draw(*arguments)
        drawn[:] = waits.copy(), losses.copy()
        return waits, lumps, losses

    def counted_leap(self, rng, x, left, rows):
        result = leap(self, rng, x, left, rows)
        waits, losses = drawn
        fell = x + np.cumsum(self.drift * waits - losses, axis=0) < 0
        counts.append(np.count_nonzero((np.cumsum(fell, axis=0) == fell) & (np.cumsum(waits, axis=0) <= left)))
        return result

    with patch.object(Leaper, "_draw", noted_draw), patch.object(Leaper, "leap", counted_leap):
        simulate(horizon, paths, InProcess())
    return int(sum(counts))


def draw(claims: int) -> None:
    """NumPy at its best: the same generator, writing into one array that stays in the cache."""
    rng, out = np.random.default_rng(0), np.empty(2**15)
    for _ in range(round(2 * claims / out.size)):
        rng.standard_exponential(out=out)


def seconds(work: Callable[[], object], clock: Callable[[], float] = time.perf_counter) -> float:
    times = []
    for _ in range(3):
        began = clock()
        work()
        times.append(clock() - began)
    return min(times)


def rates(horizon: float, paths: int = PATHS) -> Rates:
    claims = claims_met(horizon, paths)
    numpy, one_core = seconds(lambda: draw(claims)), seconds(lambda: simulate(horizon, paths, InProcess()))
    with executor_for(workers=2) as workers:
        return Rates(claims, numpy, one_core, seconds(lambda: simulate(horizon, paths, workers)))


def growth(horizon: float, paths: int = PATHS) -> tuple[float, float]:
    """The factors by which time and peak memory grow, from a tenth of the paths to all of them."""

    def cost(paths: int) -> tuple[float, float]:
        took = seconds(lambda: simulate(horizon, paths, InProcess()))
        tracemalloc.start()
        simulate(horizon, paths, InProcess())
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return took, peak

    few, many = cost(paths // 10), cost(paths)
    return many[0] / few[0], many[1] / few[1]


if __name__ == "__main__":
    print(f"{'work':24}{'claims':>9}{'NumPy':>8}{'1 core':>8}{'2 cores':>9}{'of NumPy':>10}{'2 : 1':>7}  10 × paths")
    missed = False
    for name, horizon in HORIZONS.items():
        found, (longer, larger) = rates(horizon), growth(horizon)
        share, gain = found.numpy / found.one_core, found.one_core / found.two_cores
        met = share >= 1 / 3 and gain >= 1.7 and longer <= 15 and larger <= 1.1
        missed |= not met
        print(
            f"{name:24}{found.claims:9.2g}{found.numpy:7.2f}s{found.one_core:7.2f}s{found.two_cores:8.2f}s{share:10.2f}"
            f"{gain:7.2f}  time × {longer:.1f}, memory × {larger:.2f}: {'met' if met else 'MISSED'}",
            flush=True,
        )
    sys.exit(missed)
