"""Time and peak memory of one piece of work, in a process of its own."""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass

Work = Callable[[], tuple[float, float]]
"""Sets a problem up, solves it, and returns a value and its relative error. It must be picklable."""


@dataclass(frozen=True)
class Target:
    name: str
    work: Work
    error: float
    seconds: float
    megabytes: float = 1000


def _run(work: Work) -> tuple[float, float, float, float, float]:
    times = []
    for _ in range(4):
        began = time.perf_counter()
        value, error = work()
        times.append(time.perf_counter() - began)
        if sum(times) > 10:
            break
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    return value, error, times[0], min(times[1:] or times), peak


def report(targets: list[Target]) -> None:
    """Print a row for each target, and exit with status 1 if one is missed. Times are held against later calls."""
    print(f"{'work':44}{'value':>14}{'error':>9}{'first':>9}{'later':>9}{'peak':>8}  target")
    missed = False
    for target in targets:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            value, error, first, later, peak = pool.submit(_run, target.work).result()
        met = error <= target.error and later <= target.seconds and peak <= target.megabytes
        missed |= not met
        aim = f"{target.error:g} in {target.seconds:g} s and {target.megabytes:g} MB: {'met' if met else 'MISSED'}"
        print(f"{target.name:44}{value:14.8g}{error:9.1e}{first:8.3f}s{later:8.3f}s{peak:6.0f}MB  {aim}", flush=True)
    sys.exit(missed)
