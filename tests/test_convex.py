"""The value of given schedules, and the convex solver."""

import math
import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq

from finetti import Problem, solve
from finetti.control import (
    Action,
    Constant,
    Deterministic,
    ExcessOfLoss,
    ProportionalReinsurance,
    RiskyInvestment,
)
from finetti.errors import FinettiError, InputError
from finetti.objectives import MeanVariance, Utility
from finetti.processes import CramerLundberg, DiffusionSurplus, JumpDiffusion, ThinnedPolicies
from finetti.processes.laws import Exponential
from finetti.solvers.convex import Convex
from finetti.solvers.final.moments import ScheduleValue, final_moments
from finetti.solvers.final.schedule import ScheduleRule

RATE, HORIZON, EXCESS, VOLATILITY, LOADING = 0.05, 5.0, 0.05, 0.25, 0.3
TIMES = (np.arange(20_000) + 0.5) / 20_000 * HORIZON
WORTH = np.exp(RATE * (HORIZON - TIMES))
ANNUITY = math.expm1(RATE * HORIZON) / RATE
RISKLESS = math.exp(RATE * HORIZON) - 0.1 * ANNUITY


def insurer(stock=None, cover=None, most=4.0, money=1.0, time=1.0, volatility=VOLATILITY, **goal):
    return Problem(
        process=DiffusionSurplus(
            claim_mean=money / time, claim_volatility=money / time**0.5, loading=0.2, interest=RATE / time
        ),
        controls={
            "cover": ProportionalReinsurance(loading=LOADING),
            "stock": RiskyInvestment(expected_return=0.1 / time, volatility=volatility / time**0.5, max=most * money),
        },
        objective=MeanVariance(horizon=HORIZON * time, **goal),
        start=money,
        policy={"cover": cover or Deterministic(), "stock": stock or Deterministic()},
    )


def convex(problem, **options):
    return solve(problem, solver=Convex(), **options)


def pointwise(multiplier, most=4.0, volatility=VOLATILITY):
    """The mean, the variance and the first actions of the schedule that meets the KKT conditions at every time."""
    kept = np.clip(multiplier * LOADING / WORTH, 0, 1)
    held = np.clip(multiplier * EXCESS / volatility**2 / WORTH, 0, most)
    mean = RISKLESS + HORIZON * np.mean(WORTH * (LOADING * kept + EXCESS * held))
    return mean, HORIZON * np.mean(WORTH**2 * (kept**2 + (volatility * held) ** 2)), 1 - kept[0], held[0]


def least_variance(mean, **market):
    return pointwise(brentq(lambda z: pointwise(z, **market)[0] - mean, 0, 1e3, xtol=1e-14), **market)[1]


def schedule(times, values):
    return Deterministic(rule=ScheduleRule(np.array(times, dtype=float), np.array(values, dtype=float)))


def test_a_schedule_is_linear_with_steps_and_infinities():
    rule = ScheduleRule(np.array([0.0, 1, 1, 2, 3]), np.array([0.0, 2, 5, math.inf, math.inf]))
    t = np.array([-1, 0.25, 1, 1.5, 2.5, 3, 9])
    assert rule(t, t).tolist() == [0, 0.5, 5, *[math.inf] * 4]
    assets = ScheduleRule(np.array([0.0, 2]), np.array([[0.0, 4], [2, 0]]))
    assert assets(np.ones((3, 1)), np.ones((3, 1))).tolist() == [[[1, 2]]] * 3


@pytest.mark.parametrize("weights", [schedule([0, 1.3, 5], [0.2, 1.5, 0.2]), None])
def test_moments_with_weights_and_capped_claims_match_the_raw_moment_equations(weights):
    def kinked(t):
        import jax.numpy as jnp

        return jnp.minimum(0.2 + t, 1.5 - (t - 1.3) * 1.3 / 3.7)

    model = Problem(
        process=CramerLundberg(claim_rate=2, claims=Exponential(mean=1), loading=0.2, interest=RATE, volatility=0.3),
        controls={
            "cover": ExcessOfLoss(loading=0.4),
            "stock": RiskyInvestment(expected_return=0.1, volatility=VOLATILITY, measure="weight"),
        },
        objective=MeanVariance(horizon=HORIZON, risk_aversion=1),
        start=3,
        policy={"cover": schedule([0, 5], [1, 3]), "stock": weights or Deterministic(rule=kinked)},
    ).lower()

    def change(t, moments):
        weight, cap = np.interp(t, [0, 1.3, 5], [0.2, 1.5, 0.2]), 1 + 0.4 * t
        drift, growth = 0.4 - 0.8 * math.exp(-cap), RATE + EXCESS * weight
        noise = 0.09 + 4 * (1 - (1 + cap) * math.exp(-cap))
        square = 2 * drift * moments[0] + (2 * growth + (VOLATILITY * weight) ** 2) * moments[1] + noise
        return drift + growth * moments[0], square

    for start in (3.0, -40.0):
        raw = start, start**2
        for span in ((0, 1.3), (1.3, 5)):
            raw = solve_ivp(change, span, raw, method="DOP853", rtol=1e-13, atol=1e-13).y[:, -1]
        mean, variance, mean_error, error = final_moments(model, start)
        assert (mean, variance) == pytest.approx((raw[0], raw[1] - raw[0] ** 2), rel=1e-10)
        assert mean_error < 1e-10 * abs(mean) and error < 1e-10 * variance


def test_exponential_utility_of_a_schedule_follows_the_cumulant_function():
    problem = Problem(
        process=CramerLundberg(claim_rate=2, claims=Exponential(mean=1), loading=0.2, interest=RATE),
        controls={"cover": ProportionalReinsurance(loading=LOADING)},
        objective=Utility(horizon=HORIZON, utility="exponential", risk_aversion=0.7),
        start=1,
        policy={"cover": schedule([0, 5], [0, 0.5])},
    )

    def rate(t):
        worth, ceded = math.exp(RATE * (HORIZON - t)), t / 10
        return worth * (2.4 - 2.6 * ceded) - 2 * (1 / (1 - 0.7 * worth * (1 - ceded)) - 1) / 0.7

    found = solve(problem, solver=ScheduleValue())
    exact = math.exp(RATE * HORIZON) + quad(rate, 0, HORIZON, epsabs=1e-12, epsrel=1e-13)[0]
    assert abs(found.value - exact) <= found.error < 1e-9 * abs(exact)
    with pytest.raises(FinettiError, match="tail"):
        solve(problem.replace(objective=problem.objective.replace(risk_aversion=0.9)), solver=ScheduleValue())


def test_a_given_policy_that_misses_its_target_is_valued_with_a_remark():
    found = solve(insurer(Constant(value=0), Constant(value=0), target_mean=3), solver=ScheduleValue())
    assert found.value == pytest.approx(math.expm1(2 * RATE * HORIZON) / (2 * RATE), rel=1e-12)
    assert found.statistics["mean"] == pytest.approx(RISKLESS + LOADING * ANNUITY, rel=1e-12)
    assert "misses the target" in found.remarks[0]


@pytest.mark.parametrize("seed", range(4))
def test_each_form_matches_the_pointwise_optimum_under_bounds(seed):
    rng = np.random.default_rng(seed)
    multiplier, volatility = rng.uniform(3.4, 4.2), rng.uniform(0.1, 0.4)
    market = {"volatility": volatility, "most": multiplier * EXCESS / volatility**2 * rng.uniform(0.8, 1.1)}
    mean, variance, ceded, held = pointwise(multiplier, **market)
    forms = {"target_mean": (mean, variance), "target_variance": (variance, mean)}
    forms["risk_aversion"] = 1 / multiplier, mean - variance / (2 * multiplier)
    for key, (given, value) in forms.items():
        found = convex(insurer(**market, **{key: given}))
        assert abs(found.value - value) <= found.error <= 1e-5 * value
        assert found.at(1).actions == pytest.approx({"cover": ceded, "stock": held}, rel=1e-3, abs=1e-4)
        if key != "risk_aversion":
            assert found.statistics[key.removeprefix("target_")] == pytest.approx(given, rel=1e-12)


def test_other_states_are_the_same_problem_started_there():
    found = convex(insurer(target_mean=3), at=[0.7, 2, 5])
    for point in found.points[:2]:
        exact = least_variance(3 - (point.state - 1) * math.exp(RATE * HORIZON))
        assert abs(point.value - exact) <= point.error
    assert (found.points[2].value, found.points[2].actions) == (0, {"cover": 1, "stock": 0})


def test_a_low_target_gets_the_riskless_policy_and_a_remark():
    found = convex(insurer(target_mean=0))
    assert found.value == 0 and "least variance" in found.remarks[0]
    assert found.statistics["mean"] == pytest.approx(RISKLESS, rel=1e-12)


def test_correlated_assets_with_poisson_claims():
    assets = RiskyInvestment(
        expected_return=[0.1, 0.06], volatility=[0.25, 0.2], correlation=[[1, 0.7], [0.7, 1]], min=-math.inf
    )
    problem = Problem(
        process=CramerLundberg(claim_rate=3, claims=Exponential(mean=2), loading=0.2, interest=RATE),
        controls={"cover": ProportionalReinsurance(loading=LOADING, min=-math.inf), "assets": assets},
        objective=MeanVariance(horizon=HORIZON, target_mean=8),
        start=1,
        policy={"cover": Deterministic(), "assets": Deterministic()},
    )
    excess = np.array([0.05, 0.01])
    mix = np.linalg.solve(assets.covariance, excess)
    sharpe, gap = HORIZON * (excess @ mix + 1.8**2 / 24), 8 - math.exp(RATE * HORIZON) + 0.6 * ANNUITY
    found = convex(problem)
    assert abs(found.value - gap**2 / sharpe) <= found.error
    assert found.at(1).actions["assets"] == pytest.approx(mix * gap / sharpe / WORTH[0], rel=1e-3)


def test_the_retention_of_thinned_policies_under_a_variance_cap():
    problem = Problem(
        process=ThinnedPolicies(
            policy_rate=10, premium=0.25, claim_probability=0.2, claims=Exponential(mean=1), volatility=0.3
        ),
        controls={"cover": ProportionalReinsurance()},
        objective=MeanVariance(horizon=2, target_variance=3),
        start=1,
        policy={"cover": Constant()},
    )
    kept = math.sqrt((3 - 0.18) / (20 * (0.25**2 - 0.1 + 0.4)))
    found = convex(problem)
    assert found.policy["cover"].value == pytest.approx(1 - kept, rel=1e-9)
    assert abs(found.value - (1 + kept)) <= found.error


def test_exponential_utility_with_brownian_claims():
    goal = Utility(horizon=HORIZON, utility="exponential", risk_aversion=0.25)
    found, (mean, variance, *_) = convex(insurer(target_mean=1).replace(objective=goal)), pointwise(4)
    assert abs(found.value - (mean - variance / 8)) <= found.error


def test_a_cap_on_the_rate_of_change():
    def best(cap):
        return convex(insurer(Deterministic(max_change=cap), Constant(value=1), risk_aversion=0.5))

    assert best(1.0).value == pytest.approx(RISKLESS + HORIZON * (EXCESS / VOLATILITY) ** 2, rel=1e-8)
    # The free schedule rises faster than this throughout, so the best one rises at the cap.
    found, rise = best(0.02), 0.02 * TIMES
    first = np.mean(WORTH * EXCESS - 0.5 * (WORTH * VOLATILITY) ** 2 * rise) / np.mean(0.5 * (WORTH * VOLATILITY) ** 2)
    held = WORTH * (first + rise)
    value = RISKLESS + HORIZON * np.mean(EXCESS * held - 0.25 * (VOLATILITY * held) ** 2)
    assert abs(found.value - value) <= found.error
    assert found.policy["stock"](TIMES, 0) == pytest.approx(first + rise, rel=1e-6)
    assert found.policy["stock"].max_change == 0.02


@pytest.mark.parametrize("most", [lambda t: 2 + np.sin(t), lambda t: np.where(t > 2.1, 1.0, 4.0)])
def test_the_error_covers_limits_that_curve_or_jump(most):
    stock = Deterministic(limits=lambda t, action: [action <= most(t)])
    found = convex(insurer(stock, target_mean=3))
    assert abs(found.value - least_variance(3, most=most(TIMES))) <= found.error < 1e-3 * found.value
    assert found.policy["stock"].limits is stock.limits


def test_any_units_give_the_same_answer():
    def value(money, time):
        def limits(t, action):
            return [cp.abs(action) <= 2.3 * money, cp.sum_squares(action) <= len(t) * (2.25 * money) ** 2]

        stock = Deterministic(limits=limits, max_change=0.05 * money / time)
        return convex(insurer(stock, money=money, time=time, target_mean=3 * money), tolerance=1e-3).value / money**2

    assert [value(1e9, 365), value(1e-6, 0.01)] == pytest.approx([value(1, 1)] * 2, rel=1e-6)


@pytest.mark.parametrize(
    ("limits", "goal", "message"),
    [
        (lambda t, action: [cp.abs(action) >= 1], {"target_mean": 2}, "limits.*not convex"),
        (lambda t: [], {"target_mean": 2}, "limits.*failed"),
        (lambda t, action: None, {"target_mean": 2}, "limits.*must return"),
        (lambda t, action: [action >= 5], {"target_mean": 2}, "no schedule keeps to the limits"),
        (lambda t, action: [action <= 0.1], {"target_mean": 3}, "target_mean.*0.715975 to 2.44853"),
        (lambda t, action: [action >= 3], {"target_variance": 1}, "target_variance.*3.64906"),
    ],
)
def test_bad_limits_are_refused_with_the_cause(limits, goal, message):
    with pytest.raises(InputError if "limits." in message else FinettiError, match=message):
        convex(insurer(Deterministic(limits=limits), **goal))


def test_a_control_of_the_users_is_taken_only_if_it_is_linear_and_quadratic():
    def problem(drift):
        return Problem(
            process=JumpDiffusion(drift=drift, volatility=lambda t, x, u: u["size"] - 1),
            controls={"size": Action()},
            objective=MeanVariance(horizon=2, risk_aversion=2),
            start=1,
            policy={"size": Deterministic()},
        )

    found = convex(problem(lambda t, x, u: t * u["size"]))
    assert abs(found.value - (1 + 2 + 8 / 12)) <= found.error
    assert "linear" in Convex().refusal(problem(lambda t, x, u: u["size"] * x).lower())


def test_importing_loads_no_cvxpy():
    code = "import sys, finetti.solvers.convex; sys.exit('cvxpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
