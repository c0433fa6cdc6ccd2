"""Dividends by the HJB solver: python benchmarks/dividends.py"""

from functools import partial

from measure import Target, report

import finetti as fi

BROWNIAN = fi.DiffusionSurplus(claim_mean=5, claim_volatility=1, loading=0.2)
EXPONENTIAL = fi.CramerLundberg(claim_rate=1, premium_rate=1.5, claims=fi.Exponential(1))
ERLANG = fi.CramerLundberg(claim_rate=10, premium_rate=21.4, claims=fi.Gamma(shape=2, mean=2))
PAY = {"dividends": fi.Dividends()}
PROBLEMS = {
    "barrier": (BROWNIAN, PAY, 0.1),
    "fixed cost": (BROWNIAN, {"dividends": fi.Dividends(fixed_cost=0.3)}, 0.1),
    "bounded rate": (BROWNIAN, {"dividends": fi.Dividends(max_rate=0.8)}, 0.1),
    "capital injection": (BROWNIAN, PAY | {"capital": fi.CapitalInjection(price=1.3)}, 0.1),
    "quota share": (BROWNIAN, PAY | {"reinsurance": fi.ProportionalReinsurance()}, 0.1),
    "exponential claims": (EXPONENTIAL, PAY, 0.05),
    "two bands": (ERLANG, PAY, 0.1),
}


def solve(name: str, tolerance: float, states: tuple[float, ...] | None) -> tuple[float, float]:
    """The value at the start, and the largest relative error."""
    process, controls, discount = PROBLEMS[name]
    problem = fi.Problem(process, controls, fi.DiscountedDividends(discount=discount), start=1.0)
    best = fi.solve(problem, at=states, tolerance=tolerance, solver="hjb")
    return best.value, max(each.error / each.value for each in (best, *best.points))


if __name__ == "__main__":
    targets = [Target(name, partial(solve, name, 1e-5, (0.5, 2, 5, 14)), error=1e-5, seconds=5) for name in PROBLEMS]
    report([*targets, Target("quota share, finely", partial(solve, "quota share", 1e-6, None), 1e-6, seconds=0.1)])
