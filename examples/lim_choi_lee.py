"""The figures of Lim, Choi and Lee (2016): the long-run cost against the amount invested, and against the level."""

import matplotlib.pyplot as plt
import numpy as np

import finetti as fi

BOOK = fi.CramerLundberg(claim_rate=10, premium_rate=1.05, claims=fi.Exponential(mean=0.1))
CASES = [(30, 0.03, 0.05), (3, 0.03, 0.05), (5, 1, 0.5)]  # Penalty per drop, reward and holding cost.
HELD = 10
RANGES = {"amount": ("level", np.linspace(0, HELD, 21)), "level": ("amount", np.linspace(HELD, 3 * HELD, 21))}

figure, panels = plt.subplots(2, len(CASES), figsize=(11, 6), layout="constrained")
print("penalty  reward  holding  held          best             cost")
for column, (penalty, reward, holding) in zip(panels.T, CASES, strict=True):
    problem = fi.Problem(
        process=BOOK,
        controls={"investment": fi.LumpInvestment()},
        objective=fi.LongRunCost(drop_penalty=penalty, investment_reward=reward, holding_cost=holding),
        start=0,
    )
    column[0].set_title(f"R = {penalty}, r = {reward}, h = {holding}")
    for panel, (free, (held, trials)) in zip(column, RANGES.items(), strict=True):
        family = fi.Trigger(**{held: HELD})
        best = fi.solve(problem.replace(policy={"investment": family}))
        chosen = getattr(best.policy["investment"], free)
        costs = [fi.evaluate(problem, {"investment": family.replace(**{free: each})}).value for each in trials]
        assert best.value <= min(costs) + 1e-8

        print(f"{penalty:7g}  {reward:6g}  {holding:7g}  {held:6} {HELD}  {free:6} {chosen:7.4f}  {best.value:.8f}")
        panel.plot(trials, costs)
        panel.plot(chosen, best.value, "o", color="black")
        panel.set(xlabel=f"{free}, with the {held} at {HELD}", ylabel="cost per unit of time")
figure.savefig("lim_choi_lee.png")
