"""Cai and Liu (2021): adaptive against deterministic strategies, and how the policies move with each parameter."""

import math

import finetti as fi

BASE = {
    "claim_mean": 4.0,
    "claim_volatility": 3.0,
    "loading": 0.15,
    "reinsurer_loading": 0.25,
    "interest": 0.03,
    "expected_return": 0.08,
    "volatility": 0.2,
}
START, HORIZON, TARGET = 10, 4, 14


def insurer(objective, reinsurer_loading, expected_return, volatility, **book):
    """As in the paper, the ceded share may be negative."""
    controls = {
        "ceded": fi.ProportionalReinsurance(loading=reinsurer_loading, min=-math.inf),
        "stock": fi.RiskyInvestment(expected_return=expected_return, volatility=volatility),
    }
    return fi.Problem(process=fi.DiffusionSurplus(**book), controls=controls, objective=objective, start=START)


target = fi.MeanVariance(horizon=HORIZON, target_mean=TARGET)
problem = insurer(target, **BASE)
compared = fi.compare(problem, paths=1000)
print("strategy         variance  simulated")
for name, row in compared.strategies.items():
    note = "  misses the target" if row.misses_target else ""
    print(f"{name:15}  {row.value:8.4f}  {row.simulated.value:5.1f} ± {row.simulated.error:.1f}{note}")
adaptive, deterministic, constant = (
    compared.strategies[name].value for name in ("adaptive", "deterministic", "constant")
)
assert adaptive < deterministic < constant
compared.plot().savefig("cai_liu.png")
fi.frontier(problem).plot().savefig("cai_liu_frontier.png")


def first_actions(objective, strategy, parameters):
    return fi.solve(insurer(objective, **parameters), strategy=strategy).points[0].actions


def sign(change):
    return "0" if abs(change) < 1e-9 else "+" if change > 0 else "-"


# The signs depend on what is held while a parameter moves: the target, or the price of variance.
aversion = fi.MeanVariance(horizon=HORIZON, risk_aversion=0.3)
columns = [(objective, strategy) for objective in (target, aversion) for strategy in ("adaptive", "deterministic")]
before = [first_actions(*column, BASE) for column in columns]
print("\nHow the first actions move when a parameter rises by 1%")
print(f"{'':18}{'target mean held':^28}{'risk aversion held':^28}")
print(f"{'':18}" + "".join(f"{strategy:^14}" for _, strategy in columns))
print(f"{'':18}" + " ceded  stock " * len(columns))
for key, value in BASE.items():
    after = [first_actions(*column, BASE | {key: 1.01 * value}) for column in columns]
    signs = [sign(new[name] - old[name]) for old, new in zip(before, after, strict=True) for name in old]
    print(f"{key:18}" + "".join(f"{each:^7}" for each in signs))
