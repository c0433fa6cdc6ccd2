"""Derivatives of the optimal value, against formulas and against differences of whole solves."""

import json
import math

import pytest

import finetti as fi
from finetti.studies.sensitivity import sensitivity
from finetti.studies.stated_numbers import stated_numbers

CLAIMS = fi.CramerLundberg(claim_rate=1, claims=fi.Gamma(shape=2, mean=1), loading=0.2)
BROWNIAN = fi.DiffusionSurplus(claim_mean=1, claim_volatility=1, loading=0.2)
COVER = {"cover": fi.ProportionalReinsurance(loading=0.3, max=0.6)}


def test_ruin_under_exponential_claims_follows_its_formula():
    found = sensitivity(fi.Problem(CLAIMS.replace(claims=fi.Exponential(mean=2)), objective=fi.Ruin(), start=5))
    value = math.exp(-5 / 12) / 1.2
    exact = {
        "process.claim_rate": 0.0,
        "process.claims.mean": value * 5 / 24,
        "process.loading": -value * (1 / 1.2 + 2.5 / 1.44),
        "start": -value / 12,
    }
    assert found.effects.keys() == exact.keys()
    for key, derivative in exact.items():
        assert abs(found[key].derivative - derivative) <= found[key].error <= 1e-6
    assert found["start"].elasticity == pytest.approx(-5 / 12)
    assert json.loads(json.dumps(found.to_dict()))["effects"]["start"]["parameter"] == 5
    assert "process.claims.mean" in str(found)


def test_a_users_regulator_follows_its_riccati_equation():
    process = fi.JumpDiffusion(drift=lambda t, x, u: u["push"], volatility=0.5)
    cost = fi.Minimize(running=lambda t, x, u: x**2 + u["push"] ** 2, discount=0.1)
    found = sensitivity(fi.Problem(process, {"push": fi.Action()}, cost, 1))
    gain, by_discount = (math.sqrt(4.01) - 0.1) / 2, (0.1 / math.sqrt(4.01) - 1) / 2
    exact = {"start": 2 * gain, "process.volatility": 10 * gain, "objective.discount": 3.5 * by_discount - 25 * gain}
    for key, derivative in exact.items():
        assert abs(found[key].derivative - derivative) <= found[key].error <= 1e-3 * abs(derivative)


@pytest.mark.parametrize(
    ("problem", "keys"),
    [
        (fi.Problem(CLAIMS, COVER, fi.Ruin(floor=1), 5), ["controls.cover.loading"]),
        (
            fi.Problem(CLAIMS, {"pay": fi.Dividends()}, fi.DiscountedDividends(discount=0.03), 2),
            ["objective.discount", "process.claims.mean"],
        ),
        (
            fi.Problem(
                CLAIMS,
                {"lump": fi.LumpInvestment(fixed_cost=1)},
                fi.LongRunCost(shortfall_cost=3, holding_cost=0.05),
                2,
            ),
            ["controls.lump.fixed_cost"],
        ),
        (
            fi.Problem(BROWNIAN, {"cover": COVER["cover"].replace(max=0.1)}, fi.Ruin(horizon=1), 1),
            ["objective.horizon", "controls.cover.max"],
        ),
        (fi.Problem(BROWNIAN, COVER, fi.MeanVariance(5, target_mean=2.6), 2), ["objective.target_mean"]),
    ],
    ids=["ruin", "dividends", "long run", "horizon", "mean-variance"],
)
def test_it_agrees_with_differences_of_solves(problem, keys):
    found = sensitivity(problem, tolerance=1e-3)
    assert not any("whole solves" in remark for remark in found.remarks)
    for key, number, put in stated_numbers(problem):
        if key in keys:
            down, up = (fi.solve(put(number * factor), tolerance=1e-3).value for factor in (0.99, 1.01))
            difference = (up - down) / (0.02 * number)
            assert abs(found[key].derivative - difference) <= found[key].error + 3e-3 * abs(difference)
            assert found[key].error <= 0.03 * abs(difference)


def test_a_held_barrier_has_no_effect_where_it_is_best():
    problem = fi.Problem(CLAIMS, {"pay": fi.Dividends()}, fi.DiscountedDividends(discount=0.01), 2)
    level = fi.solve(problem).regions["pay"][-1][0]
    found = sensitivity(problem.replace(policy={"pay": fi.Barrier(level=level)}), tolerance=1e-3)
    assert abs(found["policy.pay.level"].elasticity) < 2e-3


def test_edges_lists_and_data():
    claims = fi.ExponentialMixture(weights=[0.5, 0.5], rates=[1, 2])
    found = sensitivity(fi.Problem(CLAIMS.replace(claims=claims), objective=fi.Ruin(), start=0))
    # From the floor, ruin has the chance 1 / (1 + loading), and falls at the rate of claims over premiums.
    assert abs(found["start"].derivative + (1 - 1 / 1.2) / 0.9) <= found["start"].error <= 1e-5
    assert abs(found["process.claims.rates.1"].derivative) <= found["process.claims.rates.1"].error
    assert "process.claims.weights.0" in found.effects
    data = fi.Problem(CLAIMS.replace(claims=fi.Empirical(losses=[1, 2])), objective=fi.Ruin(), start=1)
    assert not any("losses" in key for key, *_ in stated_numbers(data))
