"""A control that finetti lacks: spending on prevention, which makes claims rarer. It works beside reinsurance."""

import math
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize

import finetti as fi
from finetti.extend import Control, Range


class Prevention(Control):
    """The action is a rate of spending. It cuts the claim rate by the factor exp(−effect × spending)."""

    stage = -1  # Before reinsurance, which is then priced on the claims that remain.
    effect: float
    budget: float

    def ranges(self, motion, scale):
        return Range(0.0, self.budget, idle=0.0)

    def apply(self, motion, x, action):
        rarer = motion.claim_rate * np.exp(-self.effect * action)
        return replace(motion, claim_rate=rarer, other_drift=motion.other_drift - action)


PREMIUM, LOADING, EFFECT, START = 1.2, 0.4, 0.95, 8.0

problem = fi.Problem(
    process=fi.CramerLundberg(claim_rate=1, premium_rate=PREMIUM, claims=fi.Exponential(mean=1)),
    controls={"spending": Prevention(effect=EFFECT, budget=0.5), "ceded": fi.ProportionalReinsurance(LOADING)},
    objective=fi.Ruin(),
    start=START,
)
rows = fi.compare(problem, paths=1000).strategies
for name, row in rows.items():
    actions = ", ".join(f"{key} {action:.3f}" for key, action in row.solution.at(START).actions.items())
    print(f"{name:9} {row.value:.6f} ± {row.error:.0e}   simulated {row.simulated.value:.3f}   {actions}")


def ruin(actions):
    """Under constant actions the book is a classical one with exponential claims, so Cramér's formula holds."""
    spending, ceded = actions
    claims = math.exp(-EFFECT * spending)
    ratio = claims * (1 - ceded) / (PREMIUM - spending - (1 + LOADING) * claims * ceded)
    return ratio * math.exp(-(1 - ratio) * START / (1 - ceded))


least = minimize(ruin, [0.1, 0.1], bounds=[(0, 0.5), (0, 0.6)], method="Nelder-Mead", tol=1e-10).fun
print(f"formula   {least:.6f} for the best constants")
assert math.isclose(rows["constant"].value, least, rel_tol=1e-4)
assert rows["adaptive"].value < rows["constant"].value < rows["none"].value
