"""What a plot shows. The policies are given by formulas, so that the right picture is known."""

import dataclasses
import io
import math

import matplotlib.pyplot as plt
import numpy as np
import pytest

import finetti as fi
from finetti.control.policies import Rule
from finetti.solvers.base import formula_curve, solution

CLASSICAL = fi.CramerLundberg(claim_rate=1, loading=0.2, claims=fi.Exponential(mean=1))
COVER = fi.ExcessOfLoss(loading=0.3)


@pytest.fixture(autouse=True)
def headless():
    plt.switch_backend("agg")
    yield
    plt.close("all")


class Formula(Rule):
    def __init__(self, action):
        self.action = action

    def __call__(self, t, x):
        return self.action(x)


def solved(control, rule, name="cover"):
    policy = {name: fi.Adaptive(rule=rule)}
    model = fi.Problem(process=CLASSICAL, controls={name: control}, objective=fi.Ruin(), start=2, policy=policy).lower()
    return solution(model, formula_curve(model, lambda x: (np.exp(-x), 0 * x)), np.array([2.0]), 1e-5, "formula")


def gaps(panel):
    x = panel.lines[0].get_xdata()
    return list(x[np.flatnonzero(np.isnan(x)) - 1])


def test_the_default_plot_shows_the_value_falling_through_decades():
    process = fi.DiffusionSurplus(claim_mean=1, claim_volatility=1, loading=0.2)
    best = fi.solve(fi.Problem(process=process, objective=fi.Ruin(), start=4))
    figure = best.plot()
    (panel,) = figure.axes
    x, y = panel.lines[0].get_data()
    assert y == pytest.approx(np.exp(-0.4 * x), rel=1e-3)
    assert x[0] == 0 and 1e-5 < y[-1] < 1e-2
    assert (panel.get_yscale(), panel.get_ylabel()) == ("log", "probability of ruin")
    assert plt.get_fignums() == [figure.number]
    assert best.plot((0, 2)).axes[0].get_yscale() == "linear"


def test_the_curve_is_read_once():
    best, calls = solved(COVER, Formula(np.sqrt)), []
    dataclasses.replace(best, _curve=lambda *given: calls.append(given) or best._curve(*given)).plot()
    assert len(calls) == 1


def test_an_infinite_retention_is_shaded_and_named():
    panel = solved(COVER, Formula(lambda x: np.where(x < 1, math.inf, x))).plot((0, 5)).axes[1]
    (shade,) = panel.patches
    assert (shade.get_x(), shade.get_width()) == pytest.approx((0, 1), abs=0.02)
    assert [text.get_text() for text in panel.get_legend().get_texts()] == ["no cover"]


@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        (Formula(lambda x: np.where(x < 2, x, 0.5)), [2]),
        (Formula(lambda x: np.minimum(10 * x, 4)), []),
        (Formula(np.sqrt), []),
    ],
)
def test_the_line_breaks_at_jumps_and_only_there(rule, expected):
    assert gaps(solved(COVER, rule).plot((0, 5)).axes[1]) == pytest.approx(expected, abs=0.02)


def test_each_asset_has_a_line_and_names_are_not_formulas():
    assets = fi.RiskyInvestment(expected_return=[0.1, 0.05], volatility=[0.3, 0.2])
    figure = solved(assets, Formula(lambda x: np.stack([x, 2 * x], -1)), name=r"$\nonsense{$").plot([3, 1, 2])
    assert [list(line.get_ydata()) for line in figure.axes[1].lines] == [[1, 2, 3], [2, 4, 6]]
    figure.savefig(io.BytesIO(), format="png")


@pytest.mark.parametrize("states", [3, "wide", (0, math.inf), []])
def test_states_that_make_no_range_are_refused(states):
    with pytest.raises(fi.InputError, match="states: must be two ends"):
        solved(COVER, Formula(np.sqrt)).plot(states)
    assert plt.get_fignums() == []


FINAL = fi.Problem(
    process=fi.DiffusionSurplus(claim_mean=2, claim_volatility=1.5, loading=0.2, interest=0.04),
    controls={"cover": fi.ProportionalReinsurance(loading=0.3, min=-math.inf)},
    objective=fi.MeanVariance(horizon=3, target_mean=7),
    start=4,
)


def test_a_final_objective_shows_the_policy_over_time_without_solving_again():
    best = dataclasses.replace(fi.solve(FINAL), _curve=None)
    _, over_time = best.plot().axes
    assert len(over_time.lines) > 2
    for line in over_time.lines:
        surplus = float(line.get_label().split()[-1])
        assert line.get_ydata() == pytest.approx(best.policy["cover"](line.get_xdata(), surplus))
    assert len(fi.solve(FINAL, strategy="deterministic").plot().axes[1].lines) == 1


def test_a_comparison_has_a_column_for_each_strategy_or_a_line_for_each():
    compared = fi.compare(FINAL.replace(objective=fi.MeanVariance(horizon=0.2, risk_aversion=1)), paths=50)
    compared = dataclasses.replace(
        compared, strategies={name: compared.strategies[name] for name in ("constant", "none")}
    )
    figure = compared.plot()
    assert [title for panel in figure.axes if (title := panel.get_title())] == list(compared.strategies)
    figure.savefig(io.BytesIO(), dpi=30)
    (line,) = fi.compare(fi.Problem(process=CLASSICAL, objective=fi.Ruin(), start=2), paths=50).plot().axes[0].lines
    assert line.get_ydata() == pytest.approx(np.exp(-line.get_xdata() / 6) / 1.2, rel=1e-3)


def test_a_frontier_shows_the_mean_against_the_standard_deviation():
    found = fi.frontier(FINAL, means=[5, 6], strategies=["adaptive"])
    (line,) = found.plot().axes[0].lines
    assert line.get_xydata().tolist() == [[math.sqrt(p.variance), p.mean] for p in found.strategies["adaptive"]]
