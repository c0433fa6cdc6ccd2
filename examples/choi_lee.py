"""The model of Choi and Lee (2018): a sample path, the stationary density, and the best rate of investment."""

import math

import matplotlib.pyplot as plt
import numpy as np

import finetti as fi

CLAIM_RATE, PREMIUM, RATE, THRESHOLD, LEVEL = 1, 1.5, 0.8, 3, 7
SHORTFALL, HOLDING = 10, 0.5
LAWS = {
    "exponential": fi.Exponential(mean=1),
    "mixture": fi.ExponentialMixture(weights=[0.1, 0.9], rates=[2 / 11, 2]),
}

problem = fi.Problem(
    process=fi.CramerLundberg(claim_rate=CLAIM_RATE, premium_rate=PREMIUM, claims=LAWS["exponential"]),
    controls={"flow": fi.InvestmentRate(), "lump": fi.LumpInvestment()},
    policy={
        "flow": fi.Threshold(level=THRESHOLD, value=RATE),
        "lump": fi.Trigger(level=LEVEL, amount=LEVEL - THRESHOLD),
    },
    objective=fi.LongRunCost(floor=THRESHOLD, shortfall_cost=SHORTFALL, holding_cost=HOLDING),
    start=THRESHOLD,
)


def sample_path(duration, random):
    """The corners of one path with exponential claims, as times and surpluses."""
    t, x = 0.0, problem.start
    claim_time = random.exponential(1 / CLAIM_RATE)
    while t < duration:
        yield t, x
        speed, border = (PREMIUM, THRESHOLD) if x < THRESHOLD else (PREMIUM - RATE, LEVEL)
        if (arrival := t + (border - x) / speed) < claim_time:
            yield arrival, border
            t, x = arrival, THRESHOLD
        else:
            t, x = claim_time, x + speed * (claim_time - t)
            yield t, x
            x -= random.exponential(1)
            claim_time += random.exponential(1 / CLAIM_RATE)


figure, (path, density, cost) = plt.subplots(3, figsize=(7, 9), layout="constrained")
path.plot(*zip(*sample_path(50, np.random.default_rng(4)), strict=True), linewidth=1)
path.hlines([THRESHOLD, LEVEL], 0, 50, color="gray", linestyle=":")
path.set(xlabel="time", ylabel="surplus", xlim=(0, 50))

states = np.linspace(-8, LEVEL, 301)[:-1]
print("claims        P(surplus > threshold)      mean  variance")
for name, claims in LAWS.items():
    book = problem.replace(process=problem.process.replace(claims=claims))
    law = fi.stationary(book, at=[THRESHOLD, *states])
    density.plot(states, [point.density for point in law.points[1:]], label=f"{name} claims")
    print(f"{name:12}  {1 - law.points[0].cdf:22.5f}  {law.statistics['mean']:8.4f}  {law.statistics['variance']:8.4f}")
density.set(xlabel="surplus", ylabel="stationary density")
density.legend(frameon=False)

# With no lump, the rate must exceed the expected profit of 0.5, or the surplus grows for ever.
flowing = problem.replace(controls={"flow": fi.InvestmentRate()}, policy={"flow": fi.Threshold(level=THRESHOLD)})
best = fi.solve(flowing)
best_rate = best.policy["flow"].value
rates = np.linspace(0.56, 1.4, 29)
cost.plot(rates, [fi.evaluate(flowing, {"flow": fi.Threshold(level=THRESHOLD, value=rate)}).value for rate in rates])
cost.plot(best_rate, best.value, "o", color="black")
cost.set(xlabel="rate of investment, with no lump", ylabel="cost per unit of time")
print(f"\nThe best rate is {best_rate:.5f}, at a cost of {best.value:.6f} per unit of time.")
figure.savefig("choi_lee.png")

# For these figures the least cost is 2√10 − 1.
assert math.isclose(best.value, 2 * math.sqrt(10) - 1, rel_tol=1e-7)
