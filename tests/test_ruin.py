"""`ruin` as a user meets it, on the kinds of input that ruin calculators are known to get wrong."""

import dataclasses
import json
import math

import matplotlib.pyplot as plt
import numpy as np
import pytest

import finetti as fi
from finetti.studies.capital import least_capital

APPROXIMATIONS = ["lundberg", "cramer", "tijms", "kwon-1", "kwon-2", "de-vylder", "de-vylder-corrected"]
EXPONENTIAL, ERLANG = fi.Exponential(mean=1), fi.Gamma(shape=3, mean=1)
WIKSTAD = fi.ExponentialMixture(weights=[0.0039793, 0.1078392, 0.8881815], rates=[0.014631, 0.190206, 5.514588])


def posed(process, start=2.0, **ruin):
    return fi.Problem(process=process, objective=fi.Ruin(**ruin), start=start)


def classical(claims=EXPONENTIAL, start=2.0, claim_rate=1, **keys):
    keys = keys if "premium_rate" in keys else {"loading": 0.25} | keys
    return posed(fi.CramerLundberg(claim_rate=claim_rate, claims=claims, **keys), start)


def values(points):
    return np.array([point.value for point in points])


def assert_covers(found, truth, tolerance=1e-7):
    assert abs(found.value - truth) <= found.error + 1e-13 * truth
    assert found.error <= tolerance * truth


@pytest.mark.parametrize(("premium", "mean"), [(2, 0.5), (0.7, 0.5), (300, 200)])
def test_renewal_arrivals_at_any_premium_rate(premium, mean):
    process = fi.SparreAndersen(
        waiting=fi.Gamma(shape=2, mean=1), claims=fi.Exponential(mean=mean), premium_rate=premium
    )
    # (1 − mean·r)(1 + premium·r/2)² = 1, less its root at zero.
    root = np.roots([-mean * premium**2 / 4, premium**2 / 4 - mean * premium, premium - mean]).max()
    report = fi.ruin(posed(process, 0), at=3 * mean)
    assert report.adjustment_coefficient == pytest.approx(root, rel=1e-11)
    assert_covers(report, 1 - mean * root)
    assert_covers(report.points[0], (1 - mean * root) * math.exp(-3 * mean * root))


@pytest.mark.parametrize(
    "problem",
    [
        classical(premium_rate=0.5),
        classical(ERLANG, loading=0),
        classical(fi.Lognormal(log_sd=1, mean=1), loading=-0.1, volatility=1),
        classical(fi.Lomax(shape=0.9, scale=1), premium_rate=100),
        posed(fi.SparreAndersen(waiting=ERLANG, claims=ERLANG, premium_rate=0.9)),
        posed(fi.ThinnedPolicies(policy_rate=5, premium=0.1, claim_probability=0.2, claims=ERLANG)),
        posed(fi.CramerLundberg(claim_rate=1, loading=0.2, claims=ERLANG), floor_growth=0.3),
    ],
)
def test_too_little_income_is_certain_ruin(problem):
    report = fi.ruin(problem, at=[0, 1e6], method="all")
    assert [report.value, *values(report.points)] == [1, 1, 1]
    assert report.remarks
    assert report.loading <= 1e-15
    assert report.adjustment_coefficient is None
    assert all(found.refusal for found in report.approximations.values())
    with pytest.raises(fi.UnsolvableError, match="no capital"):
        fi.ruin(problem, capital_for=0.5)


@pytest.mark.parametrize("unit", [1e-6, 1e6, 1e12])
@pytest.mark.parametrize(
    "law",
    [lambda m: fi.Gamma(shape=2.5, mean=m), lambda m: fi.Discrete(values=[0.5 * m, 1.5 * m])],
    ids=["gamma", "two"],
)
def test_any_money_unit_gives_the_same_digits(law, unit):
    one, other = (fi.ruin(classical(law(m), 2 * m), method="all", capital_for=0.01) for m in (1, unit))
    assert other.adjustment_coefficient * unit == pytest.approx(one.adjustment_coefficient, rel=1e-12)
    assert other.value == pytest.approx(one.value, rel=2e-8)
    assert other.capital / unit == pytest.approx(one.capital, rel=2e-8)
    for name in ("cramer", "tijms", "de-vylder", "de-vylder-corrected"):
        found = (values(report.approximations[name].points) for report in (one, other))
        assert next(found) == pytest.approx(next(found), rel=1e-9)
    assert any("money unit" in warning for warning in other.warnings)
    assert not one.warnings


@pytest.mark.parametrize(
    "claims",
    [
        fi.Lognormal(log_sd=0.1, mean=1),
        fi.Lomax(shape=30, scale=29),
        fi.Weibull(shape=0.9, mean=1),
        fi.Mixture(weights=[0.999999, 0.000001], of=[ERLANG, fi.Lomax(shape=5, scale=1)]),
    ],
)
def test_heavy_tails_have_no_adjustment_coefficient(claims):
    report = fi.ruin(classical(claims), method="all")
    assert report.to_dict()["adjustment_coefficient"] is None
    assert "generating function" in report.no_coefficient_because
    assert report.approximations["de-vylder"].points
    assert all(report.approximations[name].refusal for name in APPROXIMATIONS[:5])


@pytest.mark.parametrize("loading", [1e-4, 1, 1e4])
def test_the_coefficient_is_found_however_near_the_pole(loading):
    report = fi.ruin(classical(loading=loading), method="all")
    assert report.adjustment_coefficient == pytest.approx(loading / (1 + loading), rel=1e-10)
    for name in APPROXIMATIONS[1:]:  # Each is exact here, in the limit of a vanishing correction.
        assert report.approximations[name].relative_errors[0] == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(
    "claims",
    [
        fi.Mixture(weights=[0.5, 0.5], of=[fi.Gamma(shape=1, mean=1), ERLANG]),
        fi.Mixture(weights=[0.2, 0.3, 0.5], of=[fi.Gamma(shape=k, mean=m) for k, m in ((5, 3), (2, 0.1), (1.5, 1))]),
        fi.Discrete(values=[1, 2, 5]),
        fi.Discrete(values=[0, 0.3, math.pi], weights=[0.5, 0.3, 0.2]),
    ],
)
def test_ruin_from_nothing_depends_on_the_loading_alone(claims):
    assert_covers(fi.ruin(classical(claims, 0)), 0.8)


def test_few_claim_sizes_below_the_smallest():
    report = fi.ruin(classical(fi.Discrete(values=[1, 2, 5]), 0.9))
    assert_covers(report, 1 - 0.2 * math.exp(0.9 * 0.8 / (8 / 3)))


@pytest.mark.parametrize("shape", [2, 3])
def test_a_heavy_tail_is_not_cut_off(shape):
    report = fi.ruin(classical(fi.Lomax(shape=shape, scale=1), 1e5), tolerance=1e-4)
    assert report.value == pytest.approx((1 + 1e5) ** (1 - shape) / 0.25, rel=3e-3)  # One large claim does it.


def test_thousands_of_claims_a_year():
    problem = classical(fi.Exponential(mean=1e6), 5e7, claim_rate=1000, loading=0.1)
    ultimate, quarter = fi.ruin(problem), fi.ruin(problem, horizon=0.25)
    assert_covers(ultimate, math.exp(-50 / 11) / 1.1)
    assert quarter.value == pytest.approx(_exponential_ruin_within(50, 250, 1.1), rel=1e-5)


def _exponential_ruin_within(u, claims, premium):
    """Asmussen's integral, with money in mean claims and time in expected claims."""
    b, t = 1 / premium, claims * premium
    angle = (np.arange(4000) + 0.5) * math.pi / 4000
    root = math.sqrt(b)
    size = b * np.exp(2 * root * t * np.cos(angle) - (1 + b) * t + u * (root * np.cos(angle) - 1))
    wave = np.cos(u * root * np.sin(angle)) - np.cos(u * root * np.sin(angle) + 2 * angle)
    return b * math.exp((b - 1) * u) - np.mean(size * wave / (1 + b - 2 * root * np.cos(angle)))


@pytest.mark.parametrize("claims", [ERLANG, fi.Lognormal(log_sd=1, mean=1)])
def test_twice_the_claim_rate_is_twice_the_time(claims):
    slow, fast = classical(claims), classical(claims, claim_rate=2)
    assert fi.ruin(fast).value == pytest.approx(fi.ruin(slow).value, rel=2e-8)
    assert fi.ruin(fast, horizon=3).value == pytest.approx(fi.ruin(slow, horizon=6).value, rel=2e-5)


def test_tijms_is_exact_for_two_phases_and_every_error_covers():
    claims = fi.ExponentialMixture(weights=[0.8, 0.2], rates=[1.6, 0.4])
    report = fi.ruin(classical(claims), at=[0, 1, 20], method="all")
    assert list(report.approximations) == APPROXIMATIONS
    assert report.approximations["tijms"].relative_errors == pytest.approx([0, 0, 0], abs=1e-9)
    for name in APPROXIMATIONS:
        alone = fi.ruin(classical(claims), at=[0, 1, 20], method=name)
        assert (alone.method, alone.points) == (name, report.approximations[name].points)
        distances = np.abs(values(alone.points) - values(report.points))
        assert [point.error for point in alone.points] == pytest.approx(distances, abs=1e-8)


@pytest.mark.parametrize("name", ["kwon-2", "de-vylder-corrected"])
def test_corrections_match_the_value_and_slope_at_zero(name):
    found = values(fi.ruin(classical(ERLANG), at=[0, 1e-6], method=name).points)
    assert [found[0], (found[1] - found[0]) / 1e-6] == pytest.approx([0.8, -0.16], rel=1e-5)


def test_approximations_are_net_of_a_treaty_and_ignore_empty_claims():
    gross = classical(fi.Discrete(values=[0, 1, 2, 9]), claim_rate=4, premium_rate=14.5)
    cover = {"controls": {"cap": fi.ExcessOfLoss(loading=0)}, "policy": {"cap": 3.0}}
    net = classical(fi.Discrete(values=[1, 2, 3]), claim_rate=3, premium_rate=8.5)
    covered, plain = (fi.ruin(problem, method="all") for problem in (gross.replace(**cover), net))
    assert covered.loading == pytest.approx(8.5 / 6 - 1)
    for name, found in plain.approximations.items():
        assert values(covered.approximations[name].points) == pytest.approx(values(found.points), rel=1e-9)


@pytest.mark.parametrize(
    ("problem", "name", "reason"),
    [
        (classical(WIKSTAD, loading=0.1), "kwon-2", "negative decay"),
        (classical(fi.Lomax(shape=3, scale=2)), "de-vylder", "third moment"),
        (classical(fi.Lomax(shape=4, scale=3)), "tijms", "generating function"),
        (classical(volatility=1), "cramer", "noise"),
        (classical(interest=0.05), "lundberg", "interest"),
        (classical().replace(objective=fi.Ruin(horizon=1)), "cramer", "horizon"),
        (posed(fi.SparreAndersen(waiting=ERLANG, claims=ERLANG, loading=0.2)), "kwon-1", "renewal"),
    ],
)
def test_an_approximation_that_does_not_apply_says_why(problem, name, reason):
    with pytest.raises(fi.UnsolvableError, match=f"{name}.*{reason}"):
        fi.ruin(problem, method=name)


@pytest.mark.parametrize("target", [0.79, 0.005, 1e-12])
def test_capital_is_measured_from_zero_and_covered_by_its_error(target):
    report = fi.ruin(classical().replace(objective=fi.Ruin(floor=-3)), capital_for=target)
    assert abs(report.capital - (5 * math.log(0.8 / target) - 3)) <= report.capital_error + 1e-13 < 1e-5


def test_the_floor_may_be_capital_enough():
    report = fi.ruin(classical().replace(objective=fi.Ruin(floor=1)), capital_for=0.9)
    assert (report.capital, report.capital_error) == (1, 0)


def test_capital_takes_few_curves_and_allows_for_their_error():
    calls = []

    def heavy(u, tolerance):
        calls.append(tolerance)
        return 0.8 / (1 + u) * (1 + 9e-7 * np.sin(1e7 * u)), 8e-7 / (1 + u)

    capital, error = least_capital(heavy, 0.001, 1.0, 1e-8)
    assert abs(capital - 799) <= error < 0.01
    assert calls.count(1e-8) <= 4  # The others are rough, and only look for how far out the answer lies.
    assert len(calls) <= 12


def test_capital_within_a_horizon_and_under_a_chosen_constant():
    capital = fi.ruin(classical(), horizon=5, capital_for=0.01).capital
    assert _exponential_ruin_within(capital, 5, 1.25) == pytest.approx(0.01, rel=1e-4)
    problem = classical().replace(
        controls={"ceded": fi.ProportionalReinsurance(loading=0.3)}, policy={"ceded": fi.Constant()}
    )
    report = fi.ruin(problem, capital_for=0.01, tolerance=1e-5)
    assert fi.evaluate(problem, report.policy, at=report.capital).points[0].value == pytest.approx(0.01, rel=1e-3)
    assert any("holds ceded" in remark for remark in report.remarks)


@pytest.mark.parametrize("keys", [{}, {"interest": 0.05}, {"volatility": 1.0}])
def test_an_exponential_claim_leaves_an_exponential_deficit(keys):
    report = fi.ruin(classical(**keys), deficit=[0, 1.5])
    by_claim = report.causes["claim"][0].value / report.value if report.causes else 1.0
    assert bool(report.causes) == ("volatility" in keys)
    for size, (chance,) in report.deficit.items():
        assert chance.value == pytest.approx(by_claim * math.exp(-size), rel=1e-4)


def test_on_the_floor_noise_is_the_only_cause():
    report = fi.ruin(classical(ERLANG, volatility=1), at=[0, 2])
    assert values(report.causes["noise"])[0] == pytest.approx(1)
    assert 0 < values(report.causes["noise"])[1] < report.value


def test_another_objective_lends_its_policy():
    process = fi.JumpDiffusion(drift=lambda t, x, u: u["push"], volatility=lambda t, x, u: 1.0, domain=(0, math.inf))
    objective = fi.Maximize(running=lambda t, x, u: u["push"], discount=1.0)
    problem = fi.Problem(process=process, controls={"push": fi.Action(0, 0.5)}, objective=objective, start=1.0)
    report = fi.ruin(problem)
    assert report.value == pytest.approx(math.exp(-1), rel=1e-4)
    assert report.loading is None
    with pytest.raises(fi.UnsolvableError, match="no meaning"):
        fi.ruin(problem.replace(process=process.replace(domain=(0, 5))))


def test_below_the_floor_ruin_has_happened():
    for method in ("exact", "tijms"):
        report = fi.ruin(classical(ERLANG), at=[-1, 0], method=method)
        assert (report.points[0].value, report.points[0].error) == (1, 0)
        assert any("already" in remark for remark in report.remarks)


@pytest.mark.parametrize(
    "keys",
    [
        *({"horizon": bad} for bad in (0, -1, math.nan, "a year")),
        *({"capital_for": bad} for bad in (0, 1, 99.5, -0.1, math.nan)),
        *({"deficit": bad} for bad in (-1, [], math.inf)),
        *({"method": bad} for bad in ("devylder", None)),
        {"at": math.nan},
        {"tolerance": 0},
    ],
)
def test_bad_input_names_its_key(keys):
    with pytest.raises(fi.InputError) as caught:
        fi.ruin(classical(), **keys)
    assert [caught.value.key] == list(keys)


def test_the_report_is_immutable_strict_json_and_can_be_drawn():
    report = fi.ruin(classical(WIKSTAD), at=[0, 1e7], method="all", capital_for=0.1)
    assert json.loads(json.dumps(report.to_dict(), allow_nan=False)) == report.to_dict()
    with pytest.raises(dataclasses.FrozenInstanceError):
        report.value = 0
    plt.switch_backend("agg")
    figure = report.plot((0, 1000))
    assert {"exact", "tijms", "capital"} <= set(figure.axes[0].get_legend_handles_labels()[1])
    plt.close(figure)
