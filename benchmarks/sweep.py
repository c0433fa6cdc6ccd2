"""A sweep on two workers against one, start of the workers included. It needs two idle cores.

python benchmarks/sweep.py [POINTS]
"""

import sys
import time
from pathlib import Path

import finetti as fi
from finetti.parallel import executor_for

LEAST_GAIN = 1.7


def timed(workers: int, points: int) -> tuple[float, str]:
    problem = fi.load(Path(__file__).parents[1] / "examples/fire.toml")
    began = time.perf_counter()
    with executor_for(workers) as executor:
        result = fi.sweep(problem, vary={"controls.retention.loading": f"0.35:0.5:{points}"}, executor=executor)
    assert len(result.solved) == points
    return time.perf_counter() - began, result.to_csv()


if __name__ == "__main__":
    points = int(sys.argv[1]) if sys.argv[1:] else 40
    (alone, first), (together, second) = timed(1, points), timed(2, points)
    met = alone / together >= LEAST_GAIN and first == second
    print(
        f"{points} points: {alone:.1f} s on one worker, {together:.1f} s on two, {alone / together:.2f} times as fast"
    )
    print(f"the tables {'are the same' if first == second else 'DIFFER'}")
    print(f"target: {LEAST_GAIN} times as fast, with the same table: {'met' if met else 'MISSED'}")
    sys.exit(not met)
