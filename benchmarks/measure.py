"""Time and peak memory of one piece of work, in a process of its own."""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

Work = Callable[[], tuple[float, float]]
"""Sets a problem up, solves it, and returns a value and its relative error. It must be picklable."""


@dataclass(frozen=True)
class Target:
    name: str
    work: Work
    error: float
    seconds: float
    megabytes: float = 1000


@dataclass(frozen=True)
class Run:
    answer: Any
    first: float
    """Seconds for the first call, with whatever it imports or compiles."""
    later: float
    """Seconds for the quickest of the later calls."""
    megabytes: float


KEPT = ExitStack()
"""What lasts from a first call to the later ones, such as worker processes."""


def measure(work: Callable[[], Any], seconds: float = 1.5, calls: int = 2) -> Run:
    """Call `work` in a new process: once, and then for about so many seconds, but at least so many times."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_run, work, seconds, calls).result()


def _run(work: Callable[[], Any], seconds: float, calls: int) -> Run:
    times: list[float] = []
    with KEPT:
        while len(times) <= calls or (sum(times[1:]) < seconds and len(times) < 200):
            began = time.perf_counter()
            answer = work()
            times.append(time.perf_counter() - began)
            if sum(times) > 20 and len(times) > 1:
                break
    return Run(answer, times[0], min(times[1:] or times), _peak_megabytes())


def _peak_megabytes() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, getrusage would count the parent's peak too.
        return float(status.read_text().split("VmHWM:")[1].split()[0]) / 1e3
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def report(targets: list[Target]) -> None:
    """Print a row for each target, and exit with status 1 if one is missed. Times are held against later calls."""
    print(f"{'work':44}{'value':>14}{'error':>9}{'first':>9}{'later':>9}{'peak':>8}  target")
    missed = False
    for target in targets:
        run = measure(target.work)
        (value, error), first, later, peak = run.answer, run.first, run.later, run.megabytes
        met = error <= target.error and later <= target.seconds and peak <= target.megabytes
        missed |= not met
        aim = f"{target.error:g} in {target.seconds:g} s and {target.megabytes:g} MB: {'met' if met else 'MISSED'}"
        print(f"{target.name:44}{value:14.8g}{error:9.1e}{first:8.3f}s{later:8.3f}s{peak:6.0f}MB  {aim}", flush=True)
    sys.exit(missed)
