"""Adaptive mean-variance and utility by the HJB solver."""

import math

import numpy as np
import pytest

import finetti as fi
from finetti.solvers.simulation import simulate_policy

RATE, HORIZON = 0.05, 4
SHARPE = 0.05**2 / 0.25**2 + 0.3**2
RISKLESS = math.exp(RATE * HORIZON) - 0.1 * math.expm1(RATE * HORIZON) / RATE


def insurer(objective, least=-math.inf, **stock):
    return fi.Problem(
        process=fi.DiffusionSurplus(claim_mean=1, claim_volatility=1, loading=0.2, interest=RATE),
        controls={
            "cover": fi.ProportionalReinsurance(loading=0.3, min=least),
            "stock": fi.RiskyInvestment(expected_return=0.1, volatility=0.25, **stock),
        },
        objective=objective,
        start=1,
    )


GAIN = math.expm1(SHARPE * HORIZON)


@pytest.mark.parametrize(
    ("form", "exact"),
    [
        ({"target_mean": 2.5}, (2.5 - RISKLESS) ** 2 / GAIN),
        ({"target_variance": 3}, RISKLESS + math.sqrt(3 * GAIN)),
        ({"risk_aversion": 0.4}, RISKLESS + GAIN / 0.8),
    ],
)
def test_each_form_meets_the_formula(form, exact):
    best = fi.solve(insurer(fi.MeanVariance(horizon=HORIZON, **form)), solver="hjb", tolerance=2e-3)
    assert abs(best.value - exact) <= best.error <= 2e-3 * exact


def test_a_bounded_policy_reaches_its_target_on_simulated_paths():
    problem = insurer(fi.MeanVariance(horizon=HORIZON, target_mean=2.6), least=0, max=3)
    best = fi.solve(problem, at=[0.95, 3], tolerance=2e-3)
    assert best.value > 1.01 * (2.6 - RISKLESS) ** 2 / GAIN
    assert best.points[0].value > best.value > best.points[1].value == 0
    run = simulate_policy(best, paths=10_000, seed=0)
    assert abs(run.value - best.value) <= run.error + best.error
    assert abs(run.statistics["mean"] - 2.6) <= run.statistics["mean_error"]


def geometric(objective, most):
    process = fi.JumpDiffusion(
        drift=lambda t, x, u: 0.06 * u["weight"] * x,
        volatility=lambda t, x, u: 0.3 * u["weight"] * x,
        domain=(0, math.inf),
    )
    return fi.Problem(process=process, controls={"weight": fi.Action(0, most)}, objective=objective, start=2)


def test_a_cap_on_the_variance_that_never_binds():
    best = fi.solve(geometric(fi.MeanVariance(horizon=1, target_variance=50), most=1), tolerance=1e-3)
    assert abs(best.value - 2 * math.exp(0.06)) <= best.error
    assert best.statistics["variance"] == pytest.approx(4 * math.exp(0.12) * math.expm1(0.09), rel=0.01)


def test_weights_that_no_bound_stops_do_as_well_as_amounts():
    problem = insurer(fi.MeanVariance(horizon=HORIZON, target_mean=RISKLESS + 0.01), measure="weight", max=50)
    best = fi.solve(problem, solver="hjb", tolerance=1e-2)
    assert abs(best.value - 0.01**2 / GAIN) <= best.error <= 0.01 * best.value


def test_exponential_utility():
    problem = insurer(fi.Utility(horizon=HORIZON, utility="exponential", risk_aversion=0.6), least=0)
    best = fi.solve(problem, solver="hjb", tolerance=1e-3)
    assert abs(best.value - (RISKLESS + SHARPE * HORIZON / 1.2)) <= best.error <= 1e-3 * best.value


@pytest.mark.parametrize("aversion", [0.6, 1, 3])
def test_power_utility_above_the_cost_of_full_cover(aversion):
    problem = insurer(fi.Utility(horizon=HORIZON, utility="power", risk_aversion=aversion))
    best = fi.solve(problem, solver="hjb", tolerance=3e-3)
    exact = RISKLESS * np.exp(SHARPE * HORIZON / (2 * aversion))
    assert abs(best.value - exact) <= best.error <= 3e-3 * exact


def test_exponential_utility_of_a_risk_that_is_kept():
    aversion = 2
    problem = insurer(fi.Utility(horizon=HORIZON, utility="exponential", risk_aversion=aversion))
    found = fi.evaluate(problem, {"cover": 0.0, "stock": 0.0}, solver="hjb", tolerance=1e-2)
    mean = math.exp(RATE * HORIZON) + 0.2 * math.expm1(RATE * HORIZON) / RATE
    exact = mean - aversion / 2 * math.expm1(2 * RATE * HORIZON) / (2 * RATE)
    assert abs(found.value - exact) <= found.error <= 0.05 * abs(exact)


def test_an_unbounded_weight_where_the_surplus_may_cross_zero():
    """It can do no better than amounts, which may be held at a negative surplus too, and beats any schedule."""
    objective = fi.MeanVariance(horizon=5, target_mean=2)
    best = fi.solve(insurer(objective, least=0, measure="weight"), tolerance=1e-3)
    assert (
        fi.solve(insurer(objective)).value < best.value < fi.solve(insurer(objective), strategy="deterministic").value
    )
