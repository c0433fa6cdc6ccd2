"""The HJB solver over a horizon, with lump premiums, and for the deficit at ruin."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import finetti as fi
from finetti.solvers.hjb.frontier import Frame
from finetti.solvers.hjb.horizon import Evolving
from finetti.solvers.hjb.iteration import Goal
from finetti.solvers.selection import solve_model
from finetti.solvers.simulation import simulate_policy


def brownian(horizon, start=2.0, **controls):
    process = fi.DiffusionSurplus(claim_mean=1, claim_volatility=1, loading=0.2)
    return fi.Problem(process=process, controls=controls, objective=fi.Ruin(horizon=horizon), start=start)


def first_passage(x, drift, horizon):
    spread = math.sqrt(horizon)
    reflected = math.exp(-2 * drift * x) * stats.norm.cdf((drift * horizon - x) / spread)
    return stats.norm.cdf((-x - drift * horizon) / spread) + reflected


@pytest.mark.parametrize("horizon", [0.5, 8, 300])
def test_brownian_ruin_within_a_horizon(horizon):
    best = fi.solve(brownian(horizon), solver="hjb")
    assert abs(best.value - first_passage(2, 0.2, horizon)) <= best.error <= 1e-5 * best.value


def test_the_scheme_is_of_second_order_in_time_and_space():
    model = brownian(8).lower()
    equation = Evolving(model, Goal(np.array([2.0]), 1e-5, False, model.scale), Frame())
    mesh = equation.first_mesh()
    values = [equation.solve(mesh, level, None).profile(np.array(2.0)) for level in range(2, 6)]
    steps = np.diff(values)
    assert np.log2(steps[:-1] / steps[1:]) == pytest.approx(2, abs=0.15)


def test_a_regulator_meets_its_riccati_equation():
    problem = fi.Problem(
        process=fi.JumpDiffusion(drift=lambda t, x, u: u["push"], volatility=0.5),
        controls={"push": fi.Action()},
        objective=fi.Minimize(running=lambda t, x, u: u["push"] ** 2, terminal=lambda x: x**2, horizon=2),
        start=1.0,
    )
    best = fi.solve(problem)
    assert abs(best.value - (1 / 3 + 0.25 * math.log(3))) <= best.error <= 1e-4 * best.value
    assert best.policy["push"]([0.0, 1.0], [1.0, 0.5]) == pytest.approx([-1 / 3, -1 / 4], rel=2e-3)


def test_the_policy_depends_on_time_and_its_simulation_agrees():
    problem = brownian(30, cover=fi.ProportionalReinsurance(loading=0.3))
    best = fi.solve(problem, tolerance=1e-3)
    run, again = simulate_policy(best, paths=4000, seed=1), fi.evaluate(problem, best.policy, tolerance=1e-3)
    assert abs(best.value - again.value) <= 2e-3 * best.value
    assert abs(best.value - run.value) <= best.error + run.error
    assert best.value + best.error < fi.solve(problem, strategy="constant").value
    # Full cover costs 0.1 a year, so a surplus of 2 is safe for the last 20 years.
    assert best.policy["cover"](0, 2) < 1 == best.policy["cover"](10.01, 2)
    assert best.at(3.01).value == 0 < best.at(2.9, tolerance=0.1).value


def test_the_best_retention_within_a_horizon_agrees_with_its_simulation():
    problem = fi.Problem(
        process=fi.CramerLundberg(claim_rate=1, loading=0.5, claims=fi.Exponential(mean=1), interest=0.02),
        controls={"retention": fi.ExcessOfLoss(loading=0.7)},
        objective=fi.Ruin(horizon=4),
        start=1,
    )
    best = fi.solve(problem, tolerance=0.2)
    run = simulate_policy(best, paths=10_000, seed=1)
    assert abs(best.value - run.value) <= best.error + run.error
    assert best.value + best.error < fi.evaluate(problem, {"retention": 0.45}, tolerance=0.01).value


def test_cheap_cover_and_no_time_leave_no_risk():
    assert fi.solve(brownian(5, cover=fi.ProportionalReinsurance(loading=0.1))).value == 0
    assert fi.solve(brownian(0, cover=fi.ProportionalReinsurance(loading=0.3))).value == 0


@pytest.mark.parametrize("horizon", [math.inf, 5])
def test_the_deficit_of_exponential_claims_is_exponential(horizon):
    process = fi.CramerLundberg(claim_rate=1, loading=0.1, claims=fi.Exponential(mean=2), interest=0.05)
    model = fi.Problem(process=process, objective=fi.Ruin(horizon=horizon), start=3).lower()
    total, deep = (
        solve_model(replace(model, payoffs=replace(model.payoffs, deficit=size)), np.array([3.0]), 1e-3, "hjb")
        for size in (None, 1.5)
    )
    assert abs(deep.value - total.value * math.exp(-0.75)) <= deep.error + total.error


def test_lump_premiums_agree_with_the_exact_engine():
    process = fi.ThinnedPolicies(policy_rate=5, premium=1, claim_probability=0.3, claims=fi.Gamma(shape=2, mean=2.5))
    problem = fi.Problem(process=process, objective=fi.Ruin(floor_growth=0.2), start=4)
    exact, found = fi.solve(problem), fi.solve(problem, solver="hjb", tolerance=1e-4)
    assert abs(exact.value - found.value) <= exact.error + found.error <= 2e-4 * exact.value


def test_an_adaptive_policy_under_renewal_arrivals_is_refused():
    process = fi.SparreAndersen(waiting=fi.Gamma(shape=2, mean=1), claims=fi.Exponential(mean=1), loading=0.2)
    problem = fi.Problem(process=process, controls={"a": fi.ExcessOfLoss(loading=0.3)}, objective=fi.Ruin(), start=1)
    with pytest.raises(fi.UnsolvableError, match="constant strategy"):
        fi.solve(problem)
