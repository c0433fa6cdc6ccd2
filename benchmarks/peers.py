"""finetti beside its peers, in one run: python benchmarks/peers.py

The peers are `pip install -e ".[peers]"` and R's actuar. Errors are relative, against the true answer. Times include
stating the problem; the first call also includes imports and compiling. Ratios compare the quickest later calls.
The exit status is 1 if a target is missed.
"""

import argparse
import compileall
import importlib.util
import math
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import peers_rivals as rivals
import peers_work as work
from measure import Run, measure

EXAMPLES = Path(__file__).parents[1] / "examples"


@dataclass(frozen=True)
class Row:
    who: str
    setting: str
    run: Run | None
    """None for a peer that is missing."""
    error: float = math.nan
    ratio: float = math.nan
    target: str = ""
    met: bool | None = None
    """None if there is nothing to compare with."""

    def __str__(self) -> str:
        name = f"  {self.who}, {self.setting}"
        if self.run is None:
            return f"{name:46}  missing"
        error = "" if math.isnan(self.error) else f"{self.error:.1e}"
        ratio = "" if math.isnan(self.ratio) else f"{self.ratio:.1f}" if self.ratio > 10 else f"{self.ratio:.2f}"
        verdict = {True: "met", False: "MISSED", None: "not judged"}[self.met]
        times = f"{1e3 * self.run.first:10.0f}{1e3 * self.run.later:10.2f}"
        figures = f"{name:46}{error:>8}{times}{ratio:>8}{self.run.megabytes:9.0f}"
        return f"{figures}  {self.target}: {verdict}" if self.target else figures


def _error(run: Run, true: np.ndarray | float) -> float:
    return float(np.max(np.abs(run.answer / true - 1)))


def _peer(package: str, who: str, setting: str, run: Callable[[], Run], true: np.ndarray) -> Row:
    found = run() if rivals.is_installed(package) else None
    return Row(who, setting, found, _error(found, true) if found else math.nan)


def _finetti(solve: Callable, x: np.ndarray, tolerance: float, true: np.ndarray, peer: Row, times: float = 0) -> Row:
    """With `times`, the target is to reach the tolerance so many times as fast as the peer."""
    run = measure(partial(solve, x, tolerance), seconds=1.5 if times else 0.3)
    error, ratio = _error(run, true), peer.run.later / run.later if peer.run else math.nan
    met = None if not times else error <= tolerance and (ratio >= times if peer.run else None)
    target = f"{tolerance:.0e}, {times} times as fast as {peer.who}" if times else ""
    return Row("finetti", f"tolerance {tolerance:.0e}", run, error, ratio, target, met)


def barrier(options: argparse.Namespace) -> Iterator[Row]:
    """Dividends with a quota share, by HJB, at three states"""
    from peers_exact import barrier as exact

    true = exact(x := np.array([0.5, 1, 2]))
    for intervals in (400, 1600, 6400) if options.plot else (6400,):
        chain = partial(measure, partial(rivals.discrete_dp, x, intervals))
        yield (peer := _peer("quantecon", "DiscreteDP", f"{intervals:,} intervals", chain, true))
    for intervals in (1600, 6400) if options.plot else (6400,):
        search = partial(measure, partial(rivals.finhjb, x, intervals), calls=1)
        yield _peer("finhjb", "finhjb", f"{intervals:,} intervals", search, true)
    for tolerance, times in [(1e-2, 0), (1e-4, 0)] * bool(options.plot) + [(1e-6, 3), (1e-8, 0)]:
        yield _finetti(work.barrier, x, tolerance, true, peer, times)


def lomax(options: argparse.Namespace) -> Iterator[Row]:
    """Ruin under Lomax claims, at three states"""
    from peers_exact import lomax as exact

    true = exact(x := np.array([10.0, 100, 1000]))
    for step in (1, 0.25, 0.1) if options.plot else (0.1,):
        yield (peer := _peer("actuar", "actuar", f"step {step}", partial(rivals.actuar_lomax, step), true))
    for tolerance, times in [(1e-3, 0)] * bool(options.plot) + [(1e-8, 20)] + [(1e-11, 0)] * bool(options.plot):
        yield _finetti(work.lomax, x, tolerance, true, peer, times)


def erlang(options: argparse.Namespace) -> Iterator[Row]:
    """Ruin under Erlang claims, at 1,000 states"""
    from peers_exact import erlang as exact

    true = exact(x := np.linspace(0, 50, 1000))
    yield (peer := _peer("actuar", "actuar", "ruin", rivals.actuar_erlang, true))
    yield _finetti(work.erlang, x, 1e-12, true, peer, 5)


def retention(options: argparse.Namespace) -> Iterator[Row]:
    """The best retention for a table of fire losses"""
    from peers_exact import best_retention

    import finetti as fi

    problem = fi.load(options.problem)
    process, (cover,) = problem.process, problem.controls.values()
    terms = *process.claims.atoms, process.loading, cover.loading, problem.start
    rough, true = (best_retention(*terms, step=problem.start / cells) for cells in (2000, 4000))
    run = measure(partial(work.retention, options.problem, 1e-5))
    error, target = _error(run, true), f"1e-05 in 1 s (the reference is good to {abs(rough / true - 1):.0e})"
    yield Row("finetti", options.problem.stem, run, error, target=target, met=error <= 1e-5 and run.later < 1)


def simulation(options: argparse.Namespace, paths: int = 100_000) -> Iterator[Row]:
    """Simulating the classical model: 100,000 paths of 300 claims"""
    from peers_exact import ruin_within

    true = ruin_within(**work.CLASSICAL)
    claims = round(paths * work.CLASSICAL["horizon"] * (1 - true))  # Those of ruined paths do not count.
    drawn = measure(partial(rivals.variates, claims))
    yield Row("NumPy", f"{claims / drawn.later / 1e6:.0f} million claims a second", drawn)
    beside = drawn
    for workers, least, target in ((1, 1 / 3, "a third of NumPy's rate"), (2, 1.7, "1.7 times the rate on one core")):
        run = measure(partial(work.simulation, paths, workers))
        setting = f"{workers} core{'s' * (workers > 1)}, {claims / run.later / 1e6:.0f} million a second"
        ratio, beside = beside.later / run.later, run
        yield Row("finetti", setting, run, _error(run, true), ratio, target, ratio >= least)


def command(options: argparse.Namespace) -> Iterator[Row]:
    """A closed-form answer from the command line"""
    # pip compiles what it installs, SciPy included, but not a checkout.
    compileall.compile_dir(Path(importlib.util.find_spec("finetti").origin).parent, quiet=1)
    solve = ["-c", "from finetti.cli import main; main()", "solve", str(EXAMPLES / "dividends.toml")]
    rounds = [(_launch(["-c", "import scipy.optimize"]), _launch(solve)) for _ in range(7)]
    scipy, run = (Run(None, each[0][0], *min(each[1:])) for each in zip(*rounds, strict=True))
    traced = subprocess.run([sys.executable, "-X", "importtime", *solve], capture_output=True, text=True, check=True)
    assert "closed-form" in traced.stdout
    heavy = {line.split("|")[-1].strip() for line in traced.stderr.splitlines()} & {"jax", "cvxpy"}
    setting = f"solve, loading {' and '.join(heavy) or 'neither JAX nor cvxpy'}"
    ratio = run.later / scipy.later
    yield Row("Python", "import scipy.optimize", scipy)
    yield Row("finetti", setting, run, ratio=ratio, target="at most 1.5 times as long", met=ratio <= 1.5 and not heavy)


_LAUNCHER = """
import resource, subprocess, sys, time
began = time.perf_counter()
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
print(time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def _launch(arguments: list[str]) -> tuple[float, float]:
    """Seconds and megabytes. A child inherits its parent's peak memory, so a small parent starts it."""
    seconds, peak = subprocess.check_output([sys.executable, "-c", _LAUNCHER, sys.executable, *arguments]).split()
    return float(seconds), float(peak) / (1e6 if sys.platform == "darwin" else 1e3)


def scaling(options: argparse.Namespace) -> Iterator[Row]:
    """Ten times the work"""
    for what, task, count, growth in (
        ("nodes", work.on_nodes, 2_000, 10.5),
        ("claims", work.on_claims, 100_000, 10.5),
        ("paths", partial(work.simulation, horizon=20), 200_000, 1.1),
    ):
        tasks = partial(task, count), partial(task, 10 * count)
        few, many = (measure(each, seconds=0.5) for each in tasks)
        less, more = (measure(partial(work.allocated, each), seconds=0, calls=0).answer for each in tasks)
        ratio, target = many.later / few.later, f"15 times the time, memory {'flat' if growth < 10 else 'linear'}"
        yield Row("finetti", f"{count:,} {what} in {less:.1f} MB", few)
        met = ratio <= 15 and more <= growth * less
        yield Row("finetti", f"{10 * count:,} {what} in {more:.1f} MB", many, ratio=ratio, target=target, met=met)


WORKS = {each.__name__: each for each in (barrier, lomax, erlang, retention, simulation, command, scaling)}
PLOTTED = ("barrier", "lomax")


def plot(found: dict[str, list[Row]], path: Path) -> None:
    from matplotlib.figure import Figure

    names = [name for name in PLOTTED if name in found]
    figure = Figure(figsize=(4.8 * len(names), 3.8), layout="constrained")
    for axes, name in zip(figure.subplots(1, len(names), squeeze=False, sharey=True)[0], names, strict=True):
        for who, colour in {"finetti": "C0", "DiscreteDP": "C1", "finhjb": "C2", "actuar": "C3"}.items():
            if points := [(row.run.later, row.error) for row in found[name] if row.who == who and row.run]:
                axes.loglog(*zip(*points, strict=True), "o-", color=colour, label=who)
        axes.set_title(WORKS[name].__doc__, fontsize="medium")
        axes.set_xlabel("seconds, set-up included")
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
        axes.legend(frameon=False, loc="lower right")
    figure.axes[0].set_ylabel("largest relative error")
    figure.savefig(path, dpi=130)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problem", nargs="?", type=Path, default=EXAMPLES / "fire.toml", help="one like fire.toml")
    parser.add_argument("--only", nargs="+", choices=WORKS, default=list(WORKS), help="the work to measure")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="try more settings, and draw error against time")
    options = parser.parse_args()
    if options.plot and not set(PLOTTED) & set(options.only):
        parser.error(f"--plot needs {' or '.join(PLOTTED)}")
    os.environ |= {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}

    began, found = time.perf_counter(), {name: [] for name in options.only}
    print(f"{'':46}{'error':>8}{'first ms':>10}{'later ms':>10}{'ratio':>8}{'peak MB':>9}  target")
    for name, rows in found.items():
        print(WORKS[name].__doc__)
        for row in WORKS[name](options):
            print(row, flush=True)
            rows.append(row)
    if options.plot:
        plot(found, options.plot)
    missed = sum(row.met is not None and not row.met for rows in found.values() for row in rows)
    print(f"Targets missed: {missed}. The run took {time.perf_counter() - began:.0f} s.")
    sys.exit(missed > 0)


if __name__ == "__main__":
    main()
