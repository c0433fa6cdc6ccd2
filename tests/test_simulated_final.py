"""Simulated objectives of the final surplus, against laws that are known."""

import math
from statistics import NormalDist

import numpy as np
import pytest

import finetti as fi
from finetti.control.policies import Rule
from finetti.errors import InputError, UnsolvableError
from finetti.solvers.simulation import sample_paths
from finetti.solvers.simulation.estimate import simulate_model

NORMAL = NormalDist()
VARIANCE = fi.MeanVariance(horizon=4.0, target_mean=2.0)


class Formula(Rule):
    def __init__(self, function):
        self.function = function

    def __call__(self, t, x):
        return self.function(t, x)


def simulated(problem, paths=20_000, seed=1):
    return simulate_model(problem.lower(), paths, seed)


def insurer(ceded, stock=0.0, objective=VARIANCE, interest=0.0, measure="amount", loading=0.2, start=1.0):
    return fi.Problem(
        process=fi.DiffusionSurplus(claim_mean=1.0, claim_volatility=1.0, loading=loading, interest=interest),
        controls={
            "cover": fi.ProportionalReinsurance(loading=0.3, min=-math.inf),
            "stock": fi.RiskyInvestment(expected_return=0.1, volatility=0.25, measure=measure, min=-math.inf),
        },
        objective=objective,
        policy={"cover": ceded, "stock": stock},
        start=start,
    )


def investor(weight, aversion):
    """All claims are ceded at cost, so the surplus is a portfolio."""
    utility = fi.Utility(horizon=4.0, utility="power", risk_aversion=aversion)
    return insurer(1.0, weight, utility, interest=0.05, measure="weight", loading=0.3)


def classical(ceded, objective=VARIANCE, interest=0.0, volatility=0.0, claims=None):
    claims = claims or fi.Gamma(shape=2.0, mean=0.5)
    return fi.Problem(
        process=fi.CramerLundberg(claim_rate=2.0, claims=claims, loading=0.2, interest=interest, volatility=volatility),
        controls={"cover": fi.ProportionalReinsurance(loading=0.3)},
        objective=objective,
        policy={"cover": ceded},
        start=1.0,
    )


def assert_moments(found, mean, variance, within=0.1):
    figures = found.statistics
    assert abs(figures["mean"] - mean) <= figures["mean_error"] <= within * math.sqrt(variance)
    assert abs(figures["variance"] - variance) <= figures["variance_error"] <= within * variance


def test_a_schedule_gives_a_normal_law():
    found = simulated(insurer(fi.Deterministic(rule=Formula(lambda t, x: t / 4)), 2.0))
    mean, variance = 1 + 4 * (0.2 - 0.15 + 0.2), 4 / 3 + 1
    deviation = math.sqrt(variance)
    assert_moments(found, mean, variance)
    assert found.value == found.statistics["variance"]
    assert found.standard_error == pytest.approx(variance * math.sqrt(2 / found.paths), rel=0.05)
    assert not found.remarks
    for p in (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99):
        z = NORMAL.inv_cdf(p)
        noise = deviation * math.sqrt(p * (1 - p) / found.paths) / NORMAL.pdf(z)
        assert found.statistics[f"quantile_{p:g}"] == pytest.approx(mean + deviation * z, abs=4 * noise)
    shortfall = mean - deviation * NORMAL.pdf(NORMAL.inv_cdf(0.05)) / 0.05
    assert found.statistics["expected_shortfall"] == pytest.approx(shortfall, abs=0.08)


def test_the_chance_of_falling_below_zero_is_brownian_first_passage():
    found = simulated(insurer(0.0), 50_000)
    exact = NORMAL.cdf(-1.8 / 2) + math.exp(-0.4) * NORMAL.cdf(-0.2 / 2)
    assert found.statistics["probability_below_zero"] == pytest.approx(exact, abs=0.007)


def test_exponential_utility_of_a_normal_law():
    found = simulated(insurer(0.5, objective=fi.Utility(horizon=4.0, utility="exponential", risk_aversion=0.6)))
    assert abs(found.value - (1.2 - 0.3)) <= found.error < 0.03


@pytest.mark.parametrize("aversion", [0.5, 1.0, 3.0])
def test_a_constant_weight_gives_a_lognormal_law(aversion):
    found, growth, risk = simulated(investor(0.6, aversion), 10_000), 4 * 0.08, 4 * 0.15**2
    assert abs(found.value - math.exp(growth - aversion * risk / 2)) <= found.error < 0.02
    assert_moments(found, math.exp(growth), math.exp(2 * growth) * math.expm1(risk))
    assert found.statistics["probability_below_zero"] < 1e-9


def test_the_adaptive_policy_has_its_variance():
    r, horizon, b = 0.05, 2.0, 0.2**2 + 0.3**2

    def riskless(t, x):
        return (x - 0.1 / r) * np.exp(r * (horizon - t)) + 0.1 / r

    gain = 2 - riskless(0.0, 1.0)
    aim = riskless(0.0, 1.0) - gain / math.expm1(-b * horizon)

    def z(t, x):
        return np.exp(-r * (horizon - t)) * np.maximum(aim - riskless(t, x), 0)

    ceded, stock = Formula(lambda t, x: 1 - 0.3 * z(t, x)), Formula(lambda t, x: 0.8 * z(t, x))
    objective = fi.MeanVariance(horizon=horizon, target_mean=2.0)
    found = simulated(insurer(fi.Adaptive(rule=ceded), fi.Adaptive(rule=stock), objective, r), 20_000)
    assert_moments(found, 2.0, gain**2 / math.expm1(b * horizon))


def test_compound_poisson_moments_with_interest():
    found = simulated(classical(0.4, fi.MeanVariance(horizon=4.0, risk_aversion=0.8), interest=0.05))
    mean = math.exp(0.2) + (0.2 - 0.3 * 0.4) * math.expm1(0.2) / 0.05
    variance = 2 * 0.6**2 * 0.375 * math.expm1(0.4) / 0.1
    assert_moments(found, mean, variance)
    assert abs(found.value - (mean - 0.4 * variance)) <= found.error < 0.06


def test_claims_take_the_surplus_below_zero_as_often_as_they_ruin():
    ruin = fi.solve(classical(0.0, fi.Ruin(horizon=4.0)))
    assert simulated(classical(0.0)).statistics["probability_below_zero"] == pytest.approx(ruin.value, abs=0.011)


def test_thinned_policies():
    claims = fi.Exponential(mean=10.0)
    process = fi.ThinnedPolicies(policy_rate=10.0, premium=1.25, claim_probability=0.1, claims=claims, volatility=2.0)
    found = simulated(fi.Problem(process=process, objective=VARIANCE, start=50.0))
    assert_moments(found, 60.0, 40 * (1.25**2 - 2.5 + 20) + 16)


def test_a_riskless_policy_has_no_spread():
    found = simulated(insurer(1.0, interest=0.05), 1000)
    assert abs(found.statistics["mean"] - (2 - math.exp(0.2))) <= found.statistics["mean_error"] < 1e-4
    assert found.value == pytest.approx(0, abs=1e-20)
    assert not found.remarks


def test_the_seed_decides_and_policies_share_their_draws():
    first, again, other = (simulated(classical(0.4, volatility=0.5), 2000, seed) for seed in (1, 1, 2))
    assert first == again != other
    nearby = simulated(classical(0.41, volatility=0.5), 2000)
    gap = first.statistics["mean"] - nearby.statistics["mean"]
    assert gap == pytest.approx(4 * 0.3 * 0.01, abs=first.statistics["mean_error"] / 50)


def test_heavy_tails_get_a_remark():
    found = simulated(classical(0.0, claims=fi.Lomax(shape=2.5, scale=0.75)), 5000)
    assert "unreliable" in found.remarks[0]


def test_power_utility_survives_steps_below_zero():
    """The noise fades like a square root, so steps overshoot a zero that the exact path never passes."""
    utility = fi.Utility(horizon=4.0, utility="power", risk_aversion=0.5)
    stock = fi.Adaptive(rule=Formula(lambda t, x: 1.5 * np.sqrt(np.maximum(x, 0))))
    found = simulated(insurer(1.0, stock, utility, loading=0.3), 2000)
    assert 1 < found.value < found.statistics["mean"]
    assert any("moves in steps" in remark for remark in found.remarks)


def test_power_utility_of_a_surplus_that_can_go_negative_is_refused():
    with pytest.raises(UnsolvableError, match="no value below zero"):
        simulated(insurer(0.0, objective=fi.Utility(horizon=4.0, utility="power", risk_aversion=2.0)))


def test_sample_paths_of_two_policies_move_together_and_end_at_ruin():
    solutions = [fi.solve(classical(ceded, fi.Ruin(), volatility=0.5)) for ceded in (0.0, 0.3)]
    (times, first), (_, second) = (sample_paths(each, 2000, 3, horizon=4.0, points=11) for each in solutions)
    assert times == pytest.approx(np.linspace(0, 4, 11))
    assert first.shape == (2000, 11)
    assert (first[:, 0] == 1).all()
    assert np.nanmin(first) >= 0
    assert (np.diff(np.isnan(first).astype(int)) >= 0).all()
    ruin = fi.solve(classical(0.0, fi.Ruin(horizon=4.0), volatility=0.5))
    assert np.isnan(first[:, -1]).mean() == pytest.approx(ruin.value, abs=0.035)
    alive = ~np.isnan(first + second)[:, -1]
    assert np.corrcoef(first[alive, -1], second[alive, -1])[0, 1] > 0.95
    with pytest.raises(InputError, match="horizon"):
        sample_paths(ruin, 10, 3, horizon=5.0)
