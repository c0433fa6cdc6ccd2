"""Frontiers and comparisons under mean and variance, against the formulas of Cai and Liu's model."""

import json
import math

import numpy as np
import pytest

import finetti as fi
from finetti.studies import frontiers

R, T = 0.04, 3
SHARPE_SQUARED = (0.05 / 0.2) ** 2 + (0.3 * 2 / 1.5) ** 2
RISKLESS = 4 * math.exp(R * T) - 0.1 * 2 * math.expm1(R * T) / R
FREE = fi.Problem(
    process=fi.DiffusionSurplus(claim_mean=2, claim_volatility=1.5, loading=0.2, interest=R),
    controls={
        "ceded": fi.ProportionalReinsurance(loading=0.3, min=-math.inf),
        "stock": fi.RiskyInvestment(expected_return=0.09, volatility=0.2),
    },
    objective=fi.MeanVariance(horizon=T, target_mean=7),
    start=4,
)
SPREAD = {"adaptive": math.expm1(SHARPE_SQUARED * T), "deterministic": SHARPE_SQUARED * T}


def test_the_default_frontier_runs_from_the_riskless_outcome_to_the_target():
    found = fi.frontier(FREE)
    assert list(found.strategies) == ["adaptive", "time-consistent", "deterministic", "constant"]
    for name, spread in SPREAD.items():
        points = found.strategies[name]
        assert [point.mean for point in points] == pytest.approx(np.linspace(RISKLESS, 7, 21)[1:])
        for point in points:
            assert abs(point.variance - (point.mean - RISKLESS) ** 2 / spread) <= point.error + 1e-13
    assert json.loads(json.dumps(found.to_dict()))["strategies"]["constant"][-1]["mean"] == 7


@pytest.mark.parametrize("strategy", ["adaptive", "time-consistent", "deterministic", "constant"])
def test_one_solve_gives_what_a_solve_for_each_mean_does(strategy, monkeypatch):
    def curve():
        return fi.frontier(FREE, means=[9, 2, 5], strategies=[strategy]).strategies[strategy]

    at_once = curve()
    monkeypatch.setattr(frontiers, "growth_rate", lambda model: None)
    assert [point.mean for point in at_once] == [2, 5, 9]
    for one, other in zip(at_once, curve(), strict=True):
        assert abs(one.variance - other.variance) <= one.error + other.error + 1e-12


def test_a_frontier_stops_where_the_bounds_do():
    capped = FREE.replace(controls={"ceded": fi.ProportionalReinsurance(loading=0.3)})
    found = fi.frontier(capped, means=[4.5, 5, 50], strategies=["constant"])
    assert [point.mean for point in found.strategies["constant"]] == [4.5, 5]
    assert "out of reach" in found.remarks[0]
    with pytest.raises(fi.FinettiError, match="out of reach"):
        fi.frontier(capped, means=[50])


@pytest.mark.parametrize(
    ("problem", "given", "key"),
    [
        (FREE.replace(objective=fi.Ruin()), {}, "objective"),
        (FREE.replace(controls={}), {}, "controls"),
        (FREE.replace(objective=fi.MeanVariance(horizon=T, target_mean=0)), {}, "means"),
        (FREE, {"means": [math.nan]}, "means"),
        (FREE, {"strategies": ["adaptiv"]}, "strategies"),
        (FREE, {"strategies": ["none"]}, "strategies"),
        (FREE, {"strategies": []}, "strategies"),
    ],
)
def test_bad_input_is_named(problem, given, key):
    with pytest.raises(fi.InputError) as refusal:
        fi.frontier(problem, **given)
    assert refusal.value.key == key


def test_gaps_are_measured_from_the_best_row_that_meets_the_target():
    rows = fi.compare(FREE, paths=100).strategies
    assert list(rows) == ["adaptive", "time-consistent", "deterministic", "constant", "none"]
    gap = (7 - RISKLESS) ** 2 * (1 / SPREAD["deterministic"] - 1 / SPREAD["adaptive"])
    assert (rows["adaptive"].gap, rows["deterministic"].gap) == (0, pytest.approx(gap))
    assert rows["none"].value < rows["adaptive"].value and rows["none"].misses_target and rows["none"].gap is None


def test_under_utility_more_is_better_and_there_is_no_equilibrium_row():
    problem = FREE.replace(objective=fi.Utility(horizon=T, utility="exponential", risk_aversion=0.2))
    rows = fi.compare(problem, paths=100).strategies
    assert list(rows) == ["adaptive", "deterministic", "constant", "none"]
    assert rows["none"].gap == pytest.approx(rows["adaptive"].value - rows["none"].value)
    with pytest.raises(fi.InputError, match="mean-variance"):
        fi.solve(problem, strategy="time-consistent")
