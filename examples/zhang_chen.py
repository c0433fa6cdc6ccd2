"""The thinned policies of Zhang and Chen (2014), with policy dividends, noise, a quota share and a rising floor."""

from scipy.optimize import brentq

import finetti as fi

RATE, PREMIUM, DIVIDEND, PROBABILITY, MEAN, VOLATILITY = 100, 1.3, 0.05, 0.1, 10, 2
KEPT, FLOOR, GROWTH = 0.7, 5, 1

problem = fi.Problem(
    process=fi.ThinnedPolicies(
        policy_rate=RATE,
        premium=PREMIUM,
        policy_dividend=DIVIDEND,
        claim_probability=PROBABILITY,
        claims=fi.Exponential(mean=MEAN),
        volatility=VOLATILITY,
    ),
    controls={"ceded": fi.ProportionalReinsurance()},
    policy={"ceded": fi.Constant(value=1 - KEPT)},
    objective=fi.Ruin(floor=FLOOR, floor_growth=GROWTH),
    start=35,
)
report = fi.ruin(problem, at=[6, 35, 105], method="all")


def published_exponent(r):
    """The paper's g(r), in which premiums come steadily and have nothing to do with the claims."""
    claims = RATE * PROBABILITY * (1 / (1 - KEPT * MEAN * r) - 1)
    return claims + (VOLATILITY * r) ** 2 / 2 + r * (GROWTH - RATE * KEPT * (PREMIUM - DIVIDEND))


published = brentq(published_exponent, 1e-6, 0.99 / (KEPT * MEAN))
print(f"loading                 {report.loading:.7f}")
print(f"adjustment coefficient  {report.adjustment_coefficient:.7f}   (the paper's equation gives {published:.7f})")
print("\nsurplus     exact     error  Lundberg's bound")
for exact, bound in zip(report.points, report.approximations["lundberg"].points, strict=True):
    print(f"{exact.state:7g}  {exact.value:8.6f}  {exact.error:8.0e}  {bound.value:16.6f}")
    assert exact.value <= bound.value
