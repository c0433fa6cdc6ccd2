"""Ruin within a horizon against integral formulas, exact recursions, simulation and its own symmetries."""

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from references import exponential_ruin
from scipy import integrate, linalg, special, stats

import finetti as fi
from finetti.solvers.ruin.horizon import HorizonRuin


def problem(claims, horizon, premium=1.1, rate=1.0, volatility=0.0, cap=None, start=3.0, **ruin):
    process = fi.CramerLundberg(claim_rate=rate, premium_rate=premium, claims=claims, volatility=volatility)
    cover = ({}, {}) if cap is None else ({"layer": fi.ExcessOfLoss(0.0)}, {"layer": cap})
    return fi.Problem(process, cover[0], fi.Ruin(horizon=horizon, **ruin), start, cover[1])


def ruin(problem, states, tolerance=None, deficit=None):
    model = problem.lower()
    model = replace(model, payoffs=replace(model.payoffs, deficit=deficit))
    found = HorizonRuin().solve(model, np.array(states, float), tolerance)
    return np.array([(point.value, point.error) for point in found.points]).T


def check(found, exact, tolerance=1e-5, doubt=1e-11):
    value, error = found
    assert (np.abs(value - exact) <= error + doubt * np.abs(exact)).all()
    assert (error <= tolerance * value + 1e-250).all()


def exponential_within(x, horizon, premium):
    """For a unit claim rate and mean, from the density of the time of ruin (Dickson, Hughes and Zhang 2005)."""

    def density(t):
        level = x + premium * t
        z = 2 * math.sqrt(t * level)
        return math.exp(z - t - level) * (special.ive(0, z) - premium * t / level * special.ive(2, z))

    return integrate.quad(density, 0, horizon, epsabs=0, epsrel=1e-12, points=horizon * np.geomspace(1e-4, 0.9, 12))[0]


@pytest.mark.parametrize("seed", range(6))
def test_exponential_claims_at_any_horizon_and_loading(seed):
    rng = np.random.default_rng(seed)
    horizon, premium = 10 ** rng.uniform(-2, 4), rng.uniform(0.7, 1.6)
    states = [0, *10 ** rng.uniform(-1, 2, 2)]
    exact = [exponential_within(x, horizon, premium) for x in states]
    check(ruin(problem(fi.Exponential(1), horizon, premium), states), exact)


def test_a_tighter_tolerance_is_met():
    check(ruin(problem(fi.Exponential(1), 10), [10], 1e-8), exponential_within(10, 10, 1.1), 1e-8)


def test_units_of_money_and_time_do_not_matter():
    book = problem(fi.Exponential(1e6), 0.25, 1.1e9, 1000, floor=-1e7, start=4e7)
    check(ruin(book, [4e7]), exponential_within(50, 250, 1.1))


@pytest.mark.parametrize("volatility", [0, 0.7])
def test_a_long_horizon_gives_ultimate_ruin(volatility):
    states = np.array([0.01, 5, 150])
    check(
        ruin(problem(fi.Exponential(1), 1e8, 1.3, volatility=volatility), states),
        exponential_ruin(states, 1, 1.3, 1, volatility),
    )


@pytest.mark.parametrize("volatility", [0, 1])
def test_nothing_happens_in_no_time(volatility):
    assert ruin(problem(fi.Exponential(1), 0, volatility=volatility), [-1, 0, 2])[0].tolist() == [1, 0, 0]


@pytest.mark.parametrize("drift", [-2, 0, 0.3])
def test_brownian_surplus(drift):
    def density(t, x):
        return x / math.sqrt(8 * math.pi * t**3) * math.exp(-((x + drift * t) ** 2) / (8 * t))

    book = fi.Problem(fi.JumpDiffusion(drift=drift, volatility=2.0), {}, fi.Ruin(horizon=3), 1.0)
    exact = [integrate.quad(density, 0, 3, (x,), epsabs=0, epsrel=1e-12)[0] for x in (1, 40)]
    check(ruin(book, [1, 40]), exact, 1e-10)
    rare = problem(fi.Gamma(2, 1), 3, 5 + drift, 1e-30, volatility=2, floor_growth=5)
    check(ruin(rare, [1, 40]), exact)


def atomic_within(x, horizon, premium, sizes):
    """Follows every total of equally likely claims, between the instants at which another becomes affordable."""
    totals = {0.0}
    while (
        more := totals | {round(t + y, 9) for t in totals for y in sizes if t + y <= x + premium * horizon}
    ) != totals:
        totals = more
    totals = np.array(sorted(totals))
    generator = sum(np.abs(totals - totals[:, None] - y) < 1e-7 for y in sizes) / len(sizes) - np.eye(len(totals))
    alive, times = np.eye(len(totals))[0], np.unique(np.clip([*(totals - x) / premium, horizon], 0, horizon))
    for start, end in pairwise(times):
        affordable = totals <= x + premium * start + 1e-9
        alive = alive @ linalg.expm(generator * (end - start)) * affordable
    return 1 - alive.sum()


@pytest.mark.parametrize("sizes", [(1, 2, 5), (0.3, 0.7), (1, math.sqrt(2))])
def test_discrete_claims_on_and_off_their_kinks(sizes):
    states = [0, sizes[0], 2.1, 3]
    exact = [atomic_within(x, 2, 2.5, sizes) for x in states]
    check(ruin(problem(fi.Discrete(sizes), 2, 2.5), states), exact, doubt=1e-8)


def test_capped_claims_match_the_same_law_given_outright():
    capped = problem(fi.Discrete([1, math.sqrt(2), 9]), 2, 2.5 + 7 / 3, cap=2.0)
    check(ruin(capped, [2, 3]), [atomic_within(x, 2, 2.5, (1, math.sqrt(2), 2)) for x in (2, 3)], doubt=1e-8)


def test_without_income_ruin_is_the_tail_of_total_claims():
    counts = np.arange(1, 200)
    exact = [stats.poisson.pmf(counts, 5) @ special.gammaincc(2 * counts, x - 1) for x in (1, 4, 80)]
    check(ruin(problem(fi.Gamma(2, 2), 5, 1, floor_growth=1.2), [0.5, 1, 4, 80]), [1, *exact])


def test_landing_on_the_floor_is_not_ruin():
    check(ruin(problem(fi.Discrete([0.1]), 2, 1, floor_growth=1), [0.3, 0.29]), stats.poisson.sf([3, 2], 2))


def test_capped_losses_that_land_on_the_floor_do_not_ruin():
    book = problem(fi.Exponential(1), 3, 3, cap=1.0, floor_growth=3 - math.exp(-1))
    (before, on), _ = ruin(book, [3 - 1e-9, 3])
    assert before - on == pytest.approx(math.exp(-3) * (3 / math.e) ** 3 / 6, rel=1e-3)


def test_one_large_claim_explains_the_far_tail():
    claims = fi.Lomax(0.7, 1)
    value, error = ruin(problem(claims, 2), [1e12])
    assert value == pytest.approx(2 * claims.survival(1e12), rel=1e-5, abs=0)
    assert error < 1e-5 * value


@pytest.mark.parametrize(
    "book",
    [
        problem(fi.Lomax(0.8, 1), 3, 4),
        problem(fi.Lognormal(1, 2), 5, 1.2, cap=2.0),
        problem(fi.Weibull(0.6, 1), 4, 1, volatility=1, floor_growth=1.3),
        problem(fi.Empirical(np.random.default_rng(0).lognormal(size=5000)), 6, 2),
    ],
)
def test_agrees_with_simulation(book):
    (value,), (error,) = ruin(book, [3])
    simulated = fi.simulate(book, paths=40_000, seed=1)
    assert abs(value - simulated.value) < 1.3 * simulated.error
    assert error < 1e-5 * value


def test_twice_the_business_is_twice_the_time():
    claims = fi.Lognormal(1, 1.5)
    check(ruin(problem(claims, 4, 2.4, 2), [7]), ruin(problem(claims, 8, 1.2), [7])[0])


def test_exponential_deficits_are_exponential():
    exact = [exponential_within(x, 6, 1.1) * math.exp(-2.5) for x in (0, 4)]
    check(ruin(problem(fi.Exponential(1), 6), [0, 4], deficit=2.5), exact)


def test_refusals():
    assert "finite horizon" in HorizonRuin().refusal(problem(fi.Exponential(1), math.inf).lower())
    process = fi.CramerLundberg(claim_rate=1, premium_rate=2, claims=fi.Exponential(1), interest=0.1)
    assert "interest" in HorizonRuin().refusal(fi.Problem(process, {}, fi.Ruin(horizon=1), 1.0).lower())
