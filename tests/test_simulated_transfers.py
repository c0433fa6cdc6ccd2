"""Simulated dividends, injections and long-run costs against closed forms."""

import math

import numpy as np
import pytest

import finetti as fi
from finetti.control import Adaptive, Band, Barrier, Threshold, Trigger
from finetti.control.policies import BandRule, Rule
from finetti.solvers.simulation.estimate import simulate_model

DISCOUNT = 0.4
BROWNIAN = fi.DiffusionSurplus(claim_mean=5, claim_volatility=1, loading=0.2)
CLASSICAL = fi.CramerLundberg(claim_rate=1, premium_rate=2, claims=fi.Exponential(mean=1))
# Values between bands are sums of two exponentials with these rates.
BROWNIAN_RATES = np.sort(np.roots([0.5, 1, -DISCOUNT]))
CLASSICAL_RATES = np.sort(np.roots([2, 1 - DISCOUNT, -DISCOUNT]))
# Each process, its rates, and the weights that ruin at zero leaves.
RUINED = [(BROWNIAN, BROWNIAN_RATES, np.array([-1, 1])), (CLASSICAL, CLASSICAL_RATES, (1 + CLASSICAL_RATES) * [-1, 1])]


def assert_covers(problem, truth, within, paths=10_000):
    result = simulate_model(problem.lower(), paths, seed=1)
    assert abs(result.value - truth) <= result.error <= within * abs(truth)
    return result


def banded(*bands):
    return Adaptive(rule=BandRule(tuple(Band(*band) for band in bands)))


def dividends(process, policy, start=1.0, injection=None, **terms):
    controls, policies = {"out": fi.Dividends(**terms)}, {"out": policy}
    if injection:
        controls["in"], policies["in"] = injection
    objective = fi.DiscountedDividends(discount=DISCOUNT)
    return fi.Problem(process=process, controls=controls, policy=policies, objective=objective, start=start)


@pytest.mark.parametrize("start", [1.0, 5.0])
@pytest.mark.parametrize(("process", "rates", "weights"), RUINED)
def test_barrier(process, rates, weights, start):
    truth = weights @ np.exp(rates * min(start, 2)) / (weights * rates @ np.exp(rates * 2)) + max(start - 2, 0)
    assert_covers(dividends(process, Barrier(level=2), start), truth, 0.04)


@pytest.mark.parametrize(("amount", "cost"), [(1.5, 0.2), (2.0, 0.2), (0.02, 0.005)])
@pytest.mark.parametrize(("process", "rates", "weights"), RUINED)
def test_trigger_with_a_fixed_cost(process, rates, weights, amount, cost):
    start, level, target = np.exp(np.outer([1, 2, 2 - amount], rates)) @ weights
    problem = dividends(process, Trigger(level=2, amount=amount), fixed_cost=cost)
    assert_covers(problem, (amount - cost) * start / (level - target), 0.04)


def test_bounded_rate():
    falling = np.roots([0.5, 1 - 0.8, -DISCOUNT]).min()
    value, slope = ([-1, 1] * BROWNIAN_RATES**k @ np.exp(BROWNIAN_RATES) for k in (0, 1))
    problem = dividends(BROWNIAN, Threshold(level=1, value=0.8), max_rate=0.8)
    assert_covers(problem, 0.8 / DISCOUNT * value / (value - slope / falling), 0.1, paths=1000)


@pytest.mark.parametrize("rate", [2.0, 4.0])
def test_a_rate_that_premiums_cannot_keep_up_is_a_barrier(rate):
    _, rates, weights = RUINED[1]
    truth = weights @ np.exp(rates) / (weights * rates @ np.exp(rates))
    assert_covers(dividends(CLASSICAL, Threshold(level=1, value=rate), max_rate=rate), truth, 0.2, paths=1000)


@pytest.mark.parametrize(("target", "cost"), [(0.0, 0.0), (0.7, 0.1)])
def test_injection_under_noise(target, cost):
    rates = BROWNIAN_RATES
    row, right = (np.exp(rates * target) - 1, 1.3 * target + cost) if target else (rates, 1.3)
    weights = np.linalg.solve([row, rates * np.exp(2 * rates)], [right, 1])
    injection = fi.CapitalInjection(price=1.3, fixed_cost=cost), banded((-7, 0, target))
    truth = weights @ np.exp(rates * target) - 1.3 * (target + 0.5) - cost
    assert_covers(dividends(BROWNIAN, Barrier(level=2), -0.5, injection), truth, 0.05 / truth)
    assert simulate_model(dividends(BROWNIAN, Barrier(level=2), -8.0, injection).lower(), 100, 1).value == 0


def test_premiums_are_paid_out_at_zero_and_small_claims_made_good():
    rescued, mean_rescue = 1 - math.exp(-1.5), 1 - 2.5 * math.exp(-1.5)
    injection = fi.CapitalInjection(price=1.2), banded((-1.5, 0, 0))
    problem = dividends(CLASSICAL, banded((0, 1.8, 0), (6, math.inf, 6)), 1.0, injection)
    assert_covers(problem, 1 + (2 - 1.2 * mean_rescue) / (DISCOUNT + 1 - rescued), 0.02)


def test_a_barrier_at_the_floor_pays_once_under_noise():
    assert simulate_model(dividends(BROWNIAN, Barrier(level=0)).lower(), 100, 1).value == 1


class KeepTheSurplus(Rule):
    def __call__(self, t, x):
        return np.clip(1 - x, 0, 1)


def test_noise_that_vanishes_at_the_floor():
    # The surplus is a geometric Brownian motion below the barrier, so the value is a power of it.
    problem = dividends(BROWNIAN, Barrier(level=1), 0.5)
    problem = problem.replace(
        controls={**problem.controls, "cover": fi.ProportionalReinsurance()},
        policy={**problem.policy, "cover": KeepTheSurplus()},
    )
    power = np.roots([0.5, 0.5, -DISCOUNT]).max()
    assert_covers(problem, 0.5**power / power, 0.12, paths=1000)


def test_ruin_under_a_barrier_within_a_horizon():
    process = fi.DiffusionSurplus(claim_mean=1, claim_volatility=1, loading=0)
    problem = dividends(process, Barrier(level=2)).replace(objective=fi.Ruin(horizon=3))
    odd = np.arange(1, 40, 2) * math.pi
    assert_covers(problem, 1 - np.sum(4 / odd * np.sin(odd / 4) * np.exp(-3 * odd**2 / 32)), 0.04)


def long_run(process, control, policy, **costs):
    objective = fi.LongRunCost(**costs)
    return fi.Problem(process=process, controls={"out": control}, policy={"out": policy}, objective=objective, start=0)


def test_long_run_cost_of_a_trigger():
    process = fi.CramerLundberg(claim_rate=1, loading=0.25, claims=fi.Exponential(mean=1))
    costs = {"drop_penalty": 20, "investment_reward": 0.1, "holding_cost": 0.05, "shortfall_cost": 1}
    problem = long_run(process, fi.LumpInvestment(fixed_cost=2), Trigger(level=10, amount=4), **costs)
    fall = 0.8 * (math.exp(-0.2 * 6) - math.exp(-0.2 * 10)) / 4  # The mean slope of the probability of ruin.
    result = assert_covers(problem, 20 * 1.25 * fall - 0.025 + 0.125 + 0.05 * 4 + 5 * fall, 0.06, paths=4000)
    expected = {"mean": 4, "variance": 16 / 12 + 24, "probability_below_floor": 5 * fall}
    assert result.statistics == pytest.approx(expected, rel=0.08)


def test_long_run_cost_under_noise():
    problem = long_run(BROWNIAN, fi.LumpInvestment(), Barrier(level=1), shortfall_cost=3, holding_cost=1)
    assert_covers(problem, 3 * math.exp(-2) + 0.5, 0.07, paths=2000)
    with pytest.raises(fi.UnsolvableError, match="countless"):
        simulate_model(problem.replace(objective=fi.LongRunCost(drop_penalty=1)).lower(), 100, 1)


@pytest.mark.parametrize(("process", "amount", "lag"), [(CLASSICAL, 300, 1), (BROWNIAN, 2, 0.5)])
def test_a_trigger_spreads_the_surplus_evenly(process, amount, lag):
    problem = long_run(process, fi.LumpInvestment(fixed_cost=1), Trigger(level=amount, amount=amount), holding_cost=1)
    assert_covers(problem, amount / 2 - lag + 1 / amount, 0.03, paths=1000)


def test_long_run_cost_of_a_rate():
    # The density falls at the rate 1/2 below the level, and at the rate 1 above it, where it starts four times as high.
    costs = {"drop_penalty": 5, "investment_reward": 0.2, "holding_cost": 1}
    problem = long_run(CLASSICAL, fi.InvestmentRate(), Threshold(level=2, value=1.5), **costs)
    assert_covers(problem, 5 * 2 * math.exp(-1) / 6 - 0.2 + 2, 0.06, paths=4000)


def test_a_surplus_that_never_settles_is_refused(monkeypatch):
    monkeypatch.setattr("finetti.solvers.simulation.long_run._MOST_PASSES", 1000)
    fair = fi.CramerLundberg(claim_rate=1, loading=0.001, claims=fi.Exponential(mean=1))
    with pytest.raises(fi.UnsolvableError, match="settle"):
        simulate_model(long_run(fair, fi.LumpInvestment(), Barrier(level=1), holding_cost=1).lower(), 100, 1)
