"""Exact ultimate ruin: python benchmarks/ruin.py"""

from functools import cache

import numpy as np
from measure import Target, report

import finetti as fi


def curve(claims, loading: float, states) -> tuple[float, float]:
    """The last probability, and the largest relative error."""
    process = fi.CramerLundberg(claim_rate=1, claims=claims, loading=loading)
    points = fi.solve(fi.Problem(process=process, objective=fi.Ruin(), start=states[0]), at=states).points
    return points[-1].value, max(point.error / point.value for point in points)


@cache
def losses() -> np.ndarray:
    return np.random.default_rng(1).lognormal(0, 1.5, 1_000_000)


def erlang() -> tuple[float, float]:
    return curve(fi.Gamma(shape=3, mean=1), 0.25, np.linspace(0, 50, 1000))


def lomax() -> tuple[float, float]:
    return curve(fi.Lomax(shape=2, scale=1), 0.1, [10, 100, 1000])


def empirical() -> tuple[float, float]:
    return curve(fi.Empirical(losses()), 0.1, [10, 100, 1000])


if __name__ == "__main__":
    report(
        [
            Target("Erlang-3 claims, 1,000 states", erlang, error=1e-12, seconds=0.0085),
            Target("Lomax claims, 3 states", lomax, error=1e-8, seconds=0.05),
            Target("a million losses, 3 states", empirical, error=1e-8, seconds=2, megabytes=500),
        ]
    )
