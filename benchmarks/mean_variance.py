"""Mean and variance under bounds, where no closed form holds: python benchmarks/mean_variance.py"""

import timeit

from measure import Target, report

import finetti as fi

PROBLEM = fi.Problem(
    process=fi.DiffusionSurplus(claim_mean=1, claim_volatility=1, loading=0.2, interest=0.05),
    controls={
        "reinsurance": fi.ProportionalReinsurance(loading=0.3),
        "stock": fi.RiskyInvestment(expected_return=0.1, volatility=0.25, max=4),
    },
    objective=fi.MeanVariance(horizon=5, target_mean=3),
    start=1,
)


def solve() -> tuple[float, float]:
    best = fi.solve(PROBLEM)
    return best.value, best.error / best.value


def frontier() -> tuple[float, float]:
    """The variance at the highest of 20 means, and the largest relative error."""
    points = fi.frontier(PROBLEM, strategies=["adaptive"]).strategies["adaptive"]
    assert len(points) == 20
    return points[-1].variance, max(point.error / point.variance for point in points)


if __name__ == "__main__":
    one_solve = min(timeit.repeat(solve, number=1, repeat=3))
    report(
        [
            Target("adaptive, under bounds", solve, error=1e-4, seconds=3),
            Target("its frontier, in three times one solve", frontier, error=1e-4, seconds=round(3 * one_solve, 2)),
        ]
    )
