"""Zhang and Chen (2014): the share of a book of policies to keep, if the variance of the final surplus is capped."""

import math

import finetti as fi

RATE, PREMIUM, DIVIDEND, PROBABILITY, MEAN, VOLATILITY, HORIZON = 100, 1.3, 0.05, 0.1, 10, 2, 1

book = fi.ThinnedPolicies(
    policy_rate=RATE,
    premium=PREMIUM,
    policy_dividend=DIVIDEND,
    claim_probability=PROBABILITY,
    claims=fi.Exponential(mean=MEAN),
    volatility=VOLATILITY,
)
income = PREMIUM - DIVIDEND
square = income**2 - 2 * income * PROBABILITY * MEAN + 2 * PROBABILITY * MEAN**2  # Of one policy's profit.

print("  cap      kept  by formula  final mean")
for cap in (100, 500, 1000, 2500):
    problem = fi.Problem(
        process=book,
        controls={"ceded": fi.ProportionalReinsurance()},
        objective=fi.MeanVariance(horizon=HORIZON, target_variance=cap),
        start=35,
    )
    best = fi.solve(problem, strategy="constant")
    kept = 1 - best.policy["ceded"].value
    formula = min(math.sqrt((cap / HORIZON - VOLATILITY**2) / (RATE * square)), 1)
    print(f"{cap:5}  {kept:8.6f}  {formula:10.6f}  {best.value:10.4f}")
    assert abs(kept - formula) < 1e-6
