"""Singular, impulse and ergodic control in the HJB solver, against formulas that are derived here."""

import math

import numpy as np
import pytest
from scipy import optimize

import finetti as fi


def roots(drift, discount):
    return np.sort(np.roots([0.5, drift, -discount]))[::-1]


def dividends(drift, discount, policy=None, **controls):
    return fi.Problem(
        process=fi.DiffusionSurplus(claim_mean=5, claim_volatility=1, loading=drift / 5),
        controls=controls,
        objective=fi.DiscountedDividends(discount=discount),
        start=0.5,
        policy=policy or {},
    )


@pytest.mark.parametrize("seed", range(4))
def test_a_given_barrier_and_a_given_trigger(seed):
    drift, discount, level, cost = np.random.default_rng(seed).uniform([0.3, 0.03, 1, 0.05], [2, 0.2, 4, 0.3])
    up, down = roots(drift, discount)

    def scale(x):
        return math.exp(up * x) - math.exp(down * x)

    barrier = fi.solve(dividends(drift, discount, {"d": fi.Barrier(level=level)}, d=fi.Dividends()), solver="hjb")
    exact = scale(0.5) / (up * math.exp(up * level) - down * math.exp(down * level))
    assert abs(barrier.value - exact) <= barrier.error <= 1e-5 * exact

    policy = {"d": fi.Trigger(level=level, amount=0.7)}
    trigger = fi.solve(dividends(drift, discount, policy, d=fi.Dividends(fixed_cost=cost)), solver="hjb")
    exact = scale(0.5) * (0.7 - cost) / (scale(level) - scale(level - 0.7))
    assert abs(trigger.value - exact) <= trigger.error <= 1e-5 * exact


def test_two_bands_are_found_and_beat_any_barrier():
    process = fi.CramerLundberg(claim_rate=10, premium_rate=21.4, claims=fi.Gamma(shape=2, mean=2))
    problem = fi.Problem(
        process=process, controls={"d": fi.Dividends()}, objective=fi.DiscountedDividends(discount=0.1), start=5
    )
    best = fi.solve(problem, solver="hjb", at=[0], tolerance=1e-4)
    (bottom, _), (level, top) = best.regions["d"]
    assert (bottom, top) == (0, math.inf)
    assert best.points[0].value == pytest.approx(21.4 / 10.1, rel=1e-6)  # Premiums until the first claim.
    again = fi.evaluate(problem, best.policy, solver="hjb", tolerance=1e-4)
    assert abs(again.value - best.value) <= again.error + best.error
    assert fi.evaluate(problem, {"d": fi.Barrier(level=level)}, solver="hjb", tolerance=1e-4).value < best.value - 0.01


def test_rescue_of_exponential_deficits():
    """Under a barrier at zero, V = (c − λ·price·E[D; D ≤ d]) / (δ + λ·P(D > d)), and the best depth d is V / price."""
    problem = fi.Problem(
        process=fi.CramerLundberg(claim_rate=1, premium_rate=1.5, claims=fi.Exponential(mean=1)),
        controls={"d": fi.Dividends(), "i": fi.CapitalInjection(price=1.2)},
        objective=fi.DiscountedDividends(discount=0.1),
        policy={"d": fi.Barrier(level=0)},
        start=0,
    )
    found = optimize.minimize_scalar(
        lambda d: -(1.5 - 1.2 * (1 - (1 + d) * math.exp(-d))) / (0.1 + math.exp(-d)), (1, 3), tol=1e-10
    )
    best = fi.solve(problem, solver="hjb", at=[-1, -9], tolerance=1e-4)
    assert abs(best.value + found.fun) <= best.error <= 1e-4 * best.value
    assert [point.value for point in best.points] == pytest.approx([best.value - 1.2, 0], abs=1e-3)
    assert best.regions["i"][0] == pytest.approx((-found.x, 0), abs=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_the_best_long_run_trigger(seed):
    loading, penalty, cost = np.random.default_rng(seed).uniform([0.15, 10, 0.5], [0.5, 40, 3])

    def exact(level, amount):
        ruin = np.exp(-loading / (1 + loading) * np.array([level - amount, level])) / (1 + loading)
        drops = penalty * (1 + loading) * (ruin[0] - ruin[1]) / amount
        return drops + cost * loading / amount + 0.05 * (level - amount / 2 - 1 / loading) - 0.1 * loading

    problem = fi.Problem(
        process=fi.CramerLundberg(claim_rate=1, loading=loading, claims=fi.Exponential(mean=1)),
        controls={"out": fi.LumpInvestment(fixed_cost=cost)},
        objective=fi.LongRunCost(drop_penalty=penalty, holding_cost=0.05, investment_reward=0.1),
        start=0,
    )
    found = optimize.minimize(
        lambda z: exact(*z), [15, 5], method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-13}
    )
    best = fi.solve(problem, solver="hjb")
    assert abs(best.value - found.fun) <= best.error <= 1e-5 * best.value
    assert best.regions["out"][-1][0] == pytest.approx(found.x[0], rel=1e-3)
    given = fi.evaluate(problem, {"out": fi.Trigger(level=9, amount=9)}, solver="hjb")
    assert abs(given.value - exact(9, 9)) <= given.error <= 1e-5 * given.value


def test_payments_that_begin_far_from_the_start_are_seen():
    problem = dividends(3, 0.01, {"d": fi.Threshold(level=60, value=4)}, d=fi.Dividends(max_rate=4))
    exact, found = fi.solve(problem, solver="closed-form"), fi.solve(problem, solver="hjb")
    assert abs(found.value - exact.value) <= found.error <= 1e-5 * exact.value


def test_a_rescue_that_stops_just_short_of_the_floor_reads_as_zero():
    problem = fi.Problem(
        process=fi.CramerLundberg(claim_rate=1, premium_rate=1.5, claims=fi.Exponential(mean=1)),
        controls={"d": fi.Dividends(), "i": fi.CapitalInjection(price=1.1, fixed_cost=0.1)},
        objective=fi.DiscountedDividends(discount=0.1),
        start=0,
    )
    best = fi.solve(problem, tolerance=1e-2)
    assert best.regions["i"][0][1] == best.points[0].actions["i"] == 0
    assert "e-324" not in str(best)
