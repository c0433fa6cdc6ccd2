"""Problems that move money: bad input, strategies, ruin, the stationary law, and how they are shown."""

import json
import math

import matplotlib.pyplot as plt
import numpy as np
import pytest

import finetti as fi
from finetti.cli import main
from finetti.control.policies import Rule
from finetti.studies.strategies import policy_of, worth_comparing

BOOK = fi.CramerLundberg(claim_rate=1, premium_rate=1.5, claims=fi.Exponential(mean=1))
BROWNIAN = fi.DiffusionSurplus(claim_mean=5, claim_volatility=1, loading=0.2)
COST = fi.LongRunCost(floor=3, drop_penalty=4, holding_cost=0.5)
PAYOUT = fi.DiscountedDividends(discount=0.1)
LUMP, RATE, INJECTION = fi.LumpInvestment(), fi.InvestmentRate(), fi.CapitalInjection(price=1.3)
DEAR_LUMP, COVER = fi.LumpInvestment(fixed_cost=1), fi.ExcessOfLoss(loading=0.8)
TRIGGER = fi.Trigger(level=7, amount=2)
FILE = """start = 3
process = { kind = "cramer-lundberg", claim_rate = 1, premium_rate = 1.5, claims = { law = "exponential", mean = 1 } }
objective = { kind = "long-run-cost", floor = 3, drop_penalty = 4, holding_cost = 0.5 }
controls.out = { kind = "lump-investment" }
policy.out = { kind = "trigger", level = 7, amount = 2 }
"""


class Fading(Rule):
    def __call__(self, t, x):
        return np.clip(1 - x, 0, 1)


def posed(control=LUMP, policy=None, objective=COST, process=BOOK, **others):
    held = {} if policy is None else {"out": policy}
    return fi.Problem(process=process, controls={"out": control, **others}, objective=objective, start=3, policy=held)


@pytest.fixture(autouse=True)
def headless():
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.fixture
def run(tmp_path, capsys):
    def command(verb, text, *flags):
        (tmp_path / "p.toml").write_text(text)
        with pytest.raises(SystemExit) as stop:
            main([verb, str(tmp_path / "p.toml"), *flags])
        return stop.value.code, *capsys.readouterr()

    return command


@pytest.mark.parametrize(
    ("state", "message"),
    [
        (lambda: posed(LUMP, fi.Trigger(level=7, amount=5)), "policy.out.amount: would take .* at most 4"),
        (lambda: posed(LUMP, fi.Barrier(level=2)), "policy.out.level: lies below the floor of 3"),
        (lambda: posed(DEAR_LUMP, fi.Barrier()), "policy.out.kind: makes countless payments"),
        (lambda: posed(DEAR_LUMP, fi.Trigger(amount=0)), "policy.out.amount: makes countless payments"),
        (lambda: posed(LUMP, fi.Threshold()), "policy.out.kind: does not suit .* adaptive, trigger or barrier"),
        (lambda: posed(LUMP, 2.0), "policy.out.kind: does not suit an amount that moves at once"),
        (lambda: posed(INJECTION, fi.Barrier()), "policy.out.kind: does not suit .*; choose adaptive, or"),
        (lambda: posed(RATE, fi.Trigger()), "policy.out.kind: moves an amount at once, which this control cannot"),
        (lambda: posed(COVER, fi.Threshold()), "policy.out.kind: needs one number whose zero means doing nothing"),
        (lambda: posed(RATE, fi.Threshold(value=2)), r"policy.out.value: .* range \[0, 1.5\], not 2"),
        (lambda: posed(fi.InvestmentRate(min=2)), "controls.out.min: is 2, above the max of 1.5"),
        (lambda: posed(INJECTION, objective=fi.Ruin()), "controls.out: would be free and endless"),
        (lambda: posed(fi.Dividends(), None, PAYOUT, up=fi.CapitalInjection(price=0.9)), "up.price: .* would circle"),
        (lambda: posed(RATE, process=fi.JumpDiffusion(drift=1, volatility=1)), "controls.out.max: is missing"),
        (lambda: fi.Dividends(fixed_cost=1, max_rate=2), "fixed_cost: is charged for each lump"),
        (lambda: fi.DiscountedDividends(discount=0), "discount: must be"),
        (lambda: fi.solve(posed(RATE), strategy="barrier"), "strategy: barrier suits no control"),
        (lambda: fi.solve(posed(DEAR_LUMP), strategy="barrier"), "strategy: barrier .* at no fixed cost"),
        (lambda: fi.solve(posed(LUMP), strategy="threshold"), "strategy: threshold suits no control"),
        (lambda: fi.stationary(posed(LUMP, TRIGGER), at=[math.nan]), "at: must be one or more finite numbers"),
        (lambda: fi.stationary(posed(LUMP, TRIGGER), tolerance=2), "tolerance: must be a relative error"),
    ],
)
def test_bad_input_names_its_key_and_cause(state, message):
    with pytest.raises(fi.InputError, match=message):
        state()


@pytest.mark.parametrize(
    ("problem", "cause"),
    [
        (posed(RATE, fi.Threshold(level=3, value=0.2)), "stationary"),
        (posed(LUMP, TRIGGER, process=BOOK.replace(premium_rate=0.9)), "stationary"),
        (posed(LUMP, fi.Trigger(), COST.replace(holding_cost=0)), "always|holding"),
        (posed(LUMP, TRIGGER, process=BOOK.replace(claims=fi.Lomax(shape=1.5, scale=0.5))), "second moment"),
        (posed(LUMP, TRIGGER, process=BOOK.replace(volatility=0.1)), "countless"),
    ],
)
def test_a_long_run_cost_that_does_not_exist_is_refused(problem, cause):
    with pytest.raises(fi.FinettiError, match=cause):
        fi.solve(problem)


@pytest.mark.parametrize(
    "problem",
    [
        posed(RATE, fi.Threshold(level=3, value=0.2)),
        posed(LUMP, fi.Trigger(), process=BOOK.replace(premium_rate=0.9)),
        posed(LUMP, 0),
        posed(fi.Dividends(), objective=PAYOUT),
        posed(COVER, objective=fi.Ruin()),
    ],
)
def test_a_missing_stationary_law_is_called_that(problem):
    with pytest.raises(fi.UnsolvableError, match="stationary"):
        fi.stationary(problem)


@pytest.mark.parametrize(
    ("strategy", "kinds"),
    [
        ("adaptive", "adaptive adaptive adaptive adaptive adaptive"),
        ("constant", "barrier trigger constant constant adaptive"),
        ("threshold", "adaptive adaptive threshold adaptive adaptive"),
        ("trigger", "trigger trigger adaptive adaptive adaptive"),
        ("barrier", "barrier adaptive adaptive adaptive adaptive"),
        ("none", "constant constant constant constant constant"),
    ],
)
def test_a_strategy_goes_to_the_controls_that_it_suits(strategy, kinds):
    problem = posed(LUMP, dear=DEAR_LUMP, rate=RATE, cover=COVER, up=INJECTION)
    policy = problem.replace(policy=policy_of(problem.lower(), strategy)).policy
    assert [each.kind for each in policy.values()] == kinds.split()


@pytest.mark.parametrize(
    ("problem", "rows"),
    [
        (posed(DEAR_LUMP, fi.Trigger()), ["adaptive", "constant"]),
        (posed(LUMP, TRIGGER), ["adaptive", "constant", "trigger"]),
        (posed(RATE, fi.Threshold(level=3)), ["adaptive", "threshold", "constant"]),
        (posed(RATE), ["adaptive", "threshold", "constant"]),
        (posed(fi.Dividends(), objective=PAYOUT), ["adaptive", "constant", "none"]),
        (posed(COVER, 2.0, fi.Ruin()), ["adaptive", "constant", "given constant", "none"]),
    ],
)
def test_compare_has_no_row_twice_and_none_in_vain(problem, rows):
    assert list(worth_comparing(problem.lower())) == rows


def test_the_stationary_law_is_a_uniform_less_the_worst_loss():
    """The worst loss exceeds u with probability ψ(u) = (2/3) e^(−u/3)."""
    law = fi.stationary(posed(LUMP, TRIGGER), at=[0, 6, 8])
    below = math.exp(-5 / 3) - math.exp(-7 / 3)
    exact = [(below / 3, below), ((1 - 2 / 3 * math.exp(-1 / 3)) / 2, 1.5 - math.exp(-1 / 3)), (0, 1)]
    for point, (density, cdf) in zip(law.points, exact, strict=True):
        assert abs(point.density - density) <= point.density_error + 1e-15
        assert abs(point.cdf - cdf) <= point.cdf_error + 1e-15
    assert (law.statistics["mean"], law.statistics["variance"]) == pytest.approx((4, 8 + 1 / 3))
    assert law.statistics["quantile_0.05"] == pytest.approx(3 * math.log(0.05 / below))
    assert law.tolerance_met


def test_an_adaptive_rate_that_is_all_or_nothing_has_the_law_of_its_threshold():
    problem = posed(fi.InvestmentRate(max=1), objective=COST.replace(drop_penalty=20))
    free, held = (
        fi.stationary(each, at=[4]) for each in (problem, problem.replace(policy={"out": fi.Threshold(value=1)}))
    )
    assert free.points[0].cdf == pytest.approx(held.points[0].cdf, rel=0.01)


def test_ruin_within_a_horizon_sees_the_barrier():
    """From a barrier on the floor, the first claim ruins."""
    report = fi.ruin(posed(LUMP, fi.Barrier(level=3)), horizon=1, at=[3, 9], tolerance=1e-3)
    assert [point.value for point in report.points] == pytest.approx([1 - math.exp(-1)] * 2, rel=2e-3)


def test_ruin_under_payouts_is_certain_and_no_capital_helps():
    problem = posed(LUMP, TRIGGER)
    report = fi.ruin(problem, at=[3, 100])
    assert [point.value for point in report.points] == [1, 1]
    assert "Ruin is a fall below 3." in report.remarks and report.adjustment_coefficient is None
    with pytest.raises(fi.UnsolvableError, match="a surplus above 7 is paid out at once"):
        fi.ruin(problem, capital_for=0.01)


def test_ruin_is_not_called_certain_where_the_risk_fades_at_the_floor():
    problem = posed(fi.Dividends(), fi.Barrier(level=4), PAYOUT, BROWNIAN, ceded=fi.ProportionalReinsurance())
    with pytest.raises(fi.UnsolvableError, match="cannot be told"):
        fi.ruin(problem.replace(policy={**problem.policy, "ceded": Fading()}))


def test_ruin_counts_an_outflow_against_the_premiums():
    report = fi.ruin(posed(RATE, 0.25), at=[8])
    assert report.points[0].value == pytest.approx(0.8 * math.exp(-0.2 * 5))


def test_the_commands_show_the_policy_the_parts_and_the_law(run):
    status, out, _ = run("solve", FILE)
    assert status == 0 and out.startswith("Long-run cost per unit of time")
    assert all(words in out for words in ("from 7 up, pay down to 5 at once", "Parts of the cost", "Cycle"))
    assert "mean 4" in run("stationary", FILE)[1]
    status, out, _ = run("stationary", FILE, "--at=-1,6", "--json")
    assert status == 0 and [point["state"] for point in json.loads(out)["at"]] == [-1, 6]
    assert run("stationary", FILE, "--tolerance", "1e-30")[0] == 3


def test_a_long_run_plot_shows_the_density_and_shades_the_region():
    problem = posed(LUMP, TRIGGER)
    density, action = fi.solve(problem).plot().axes
    x, y = density.lines[0].get_data()
    assert np.trapezoid(y[~np.isnan(y)], x[~np.isnan(y)]) == pytest.approx(1, abs=0.03)
    assert [patch.get_x() for patch in action.patches] == [7]
    assert fi.stationary(problem).plot((0, 9)).axes[1].lines[0].get_ydata()[-1] == 1
