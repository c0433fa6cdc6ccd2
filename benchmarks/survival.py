"""The best retention for a table of claims: python benchmarks/survival.py [PROBLEM.toml]"""

import sys
from functools import partial
from pathlib import Path

from measure import Target, report

import finetti as fi


def solve(path: Path, tolerance: float) -> tuple[float, float]:
    best = fi.solve(fi.load(path), tolerance=tolerance)
    return best.value, best.error / best.value


if __name__ == "__main__":
    path = Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parent.parent / "examples" / "fire.toml"
    report([Target(path.stem, partial(solve, path, 1e-4), error=1e-4, seconds=5, megabytes=500)])
