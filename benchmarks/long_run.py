"""Long-run policies, each in 5 s and 1 GB. Problem files given as arguments are measured too."""

import sys
from functools import partial
from pathlib import Path

from measure import Target, report

import finetti as fi


def _lumps(policy: fi.Trigger, fixed_cost: float = 0.0) -> fi.Problem:
    """From Lim, Choi and Lee (2016)."""
    return fi.Problem(
        process=fi.CramerLundberg(claim_rate=10, premium_rate=1.05, claims=fi.Exponential(mean=0.1)),
        controls={"lump": fi.LumpInvestment(fixed_cost=fixed_cost)},
        objective=fi.LongRunCost(drop_penalty=3, investment_reward=0.03, holding_cost=0.05),
        policy={"lump": policy},
        start=0,
    )


def _erlang() -> fi.Problem:
    return _lumps(fi.Trigger(), 2).replace(
        process=fi.CramerLundberg(claim_rate=1, loading=0.25, claims=fi.Gamma(shape=3, mean=1)),
        objective=fi.LongRunCost(drop_penalty=20, investment_reward=0.1, holding_cost=0.05),
    )


def _empirical() -> fi.Problem:
    rows = (Path(__file__).parents[1] / "examples" / "claims.csv").read_text().splitlines()[1:]
    claims = fi.Empirical([float(row.split(",")[1]) for row in rows])
    return _lumps(fi.Trigger(), 0.5).replace(
        process=fi.CramerLundberg(claim_rate=200, loading=0.2, claims=claims),
        objective=fi.LongRunCost(drop_penalty=100, investment_reward=0.02, holding_cost=0.05),
    )


def _rates(flow: fi.Threshold, lump: fi.Trigger | None = None, mixture: bool = False) -> fi.Problem:
    """From Choi and Lee (2018)."""
    claims = fi.ExponentialMixture(weights=[0.1, 0.9], rates=[2 / 11, 2]) if mixture else fi.Exponential(mean=1)
    return fi.Problem(
        process=fi.CramerLundberg(claim_rate=1, premium_rate=1.5, claims=claims),
        controls={"flow": fi.InvestmentRate(), "lump": fi.LumpInvestment()},
        objective=fi.LongRunCost(floor=3, shortfall_cost=10, holding_cost=0.5),
        policy={"flow": flow, "lump": lump or 0.0},
        start=3,
    )


def _solve(problem: fi.Problem | str, **options: str) -> tuple[float, float]:
    found = fi.solve(fi.load(problem) if isinstance(problem, str) else problem, **options)
    return found.value, found.error / abs(found.value)


def _simulate(problem: fi.Problem) -> tuple[float, float]:
    found = fi.simulate(problem, seed=1)
    return found.value, found.error / abs(found.value)


def targets(files: list[str]) -> list[Target]:
    amount, rate, trigger = _lumps(fi.Trigger(level=10)), fi.Threshold(level=3), fi.Trigger(level=7, amount=4)
    hjb = partial(_solve, strategy="adaptive", solver="hjb")
    works = {
        "best amount": (partial(_solve, amount), 1e-8),
        "best amount, gradient": (partial(_solve, amount, solver="gradient"), 1e-8),
        "best level": (partial(_solve, _lumps(fi.Trigger(amount=10))), 1e-8),
        "best rate": (partial(_solve, _rates(rate)), 1e-8),
        "best rate, gradient": (partial(_solve, _rates(rate), solver="gradient"), 1e-8),
        "best rate under a lump": (partial(_solve, _rates(rate, trigger, mixture=True)), 1e-8),
        "given rate and lump": (partial(_solve, _rates(rate.replace(value=0.8), trigger, mixture=True)), 1e-8),
        "fixed cost": (partial(_solve, _lumps(fi.Trigger(), 2)), 1e-8),
        "fixed cost, HJB": (partial(hjb, _lumps(fi.Trigger(), 2)), 1e-4),
        "fixed cost, Erlang claims": (partial(_solve, _erlang()), 1e-8),
        "fixed cost, Erlang claims, HJB": (partial(hjb, _erlang()), 1e-4),
        "fixed cost, Erlang claims, simulated": (partial(_simulate, _erlang()), 0.05),
        "fixed cost, empirical claims": (partial(_solve, _empirical()), 1e-8),
        "fixed cost, empirical claims, HJB": (partial(hjb, _empirical()), 1e-3),
    }
    works |= {Path(file).name: (partial(_solve, file), 1e-5) for file in files}
    return [Target(name, work, error, seconds=5) for name, (work, error) in works.items()]


if __name__ == "__main__":
    report(targets(sys.argv[1:]))
