"""The gradient solver for schedules, against closed forms, Pontryagin's principle, the convex solver and simulation."""

import math
from typing import Any

import numpy as np
import pytest
from scipy import integrate, optimize

import finetti as fi
from finetti.arrays import Array, floats
from finetti.errors import InputError, UnsolvableError
from finetti.solvers.gradient import ScheduleGradient
from finetti.solvers.gradient.schedule_grid import Grid

INTEREST, HORIZON, EXCESS, VOLATILITY = 0.04, 4.0, 0.06, 0.3
OWN, CEDED, NOISE = 0.25, 0.35, 1.2
SHARPE = (EXCESS / VOLATILITY) ** 2 + (CEDED / NOISE) ** 2
ANNUITY = math.expm1(INTEREST * HORIZON) / INTEREST


def riskless(start: float = 1.0) -> float:
    return start * math.exp(INTEREST * HORIZON) - (CEDED - OWN) * ANNUITY


def scheduled(process: Any, controls: dict[str, Any], start: float = 1.0, **goal: float) -> fi.Problem:
    objective = fi.MeanVariance(**{"horizon": HORIZON} | goal)
    policy = dict.fromkeys(controls, fi.Deterministic())
    return fi.Problem(process=process, controls=controls, objective=objective, start=start, policy=policy)


def insurer(least_ceded: float = -math.inf, stock: dict[str, Any] | None = None, **goal: float) -> fi.Problem:
    process = fi.DiffusionSurplus(claim_mean=1, claim_volatility=NOISE, loading=OWN, interest=INTEREST)
    controls = {
        "ceded": fi.ProportionalReinsurance(loading=CEDED, min=least_ceded),
        "stock": fi.RiskyInvestment(expected_return=INTEREST + EXCESS, volatility=VOLATILITY, **stock or {}),
    }
    return scheduled(process, controls, **goal)


def covered(claims: Any, **goal: float) -> fi.Problem:
    process = fi.CramerLundberg(claim_rate=3, claims=claims, loading=OWN, interest=INTEREST)
    return scheduled(process, {"cover": fi.ExcessOfLoss(loading=CEDED)}, **goal)


def solve(problem: fi.Problem, **options: Any) -> fi.Solution:
    found = fi.solve(problem, solver="gradient", **options)
    assert found.method.startswith("gradient") and found.tolerance_met
    return found


def test_gradients_match_differences() -> None:
    process = fi.ThinnedPolicies(policy_rate=9, premium=0.3, claim_probability=0.2, claims=fi.Gamma(shape=2, mean=1))
    controls = {
        "ceded": fi.ProportionalReinsurance(loading=0.3),
        "cover": fi.ExcessOfLoss(loading=0.6),
        "stocks": fi.RiskyInvestment(
            expected_return=(0.05, 0.08), volatility=(0.2, 0.3), correlation=((1, 0.4), (0.4, 1)), measure="weight"
        ),
    }
    grid = Grid(scheduled(process, controls, risk_aversion=1).lower(), 2)
    point = np.random.default_rng(0).uniform(0.2, 0.8, len(grid.part))
    moves = 1e-5 * np.eye(len(point))
    differences = floats([grid.moments(point + move)[0] - grid.moments(point - move)[0] for move in moves]).T / 2e-5
    assert grid.moments(point)[1] == pytest.approx(differences, rel=1e-6, abs=1e-8)


@pytest.mark.parametrize(
    ("goal", "value"),
    [
        ({"target_mean": 2.0}, (2 - riskless()) ** 2 / (SHARPE * HORIZON)),
        ({"target_variance": 3.0}, riskless() + math.sqrt(3 * SHARPE * HORIZON)),
        ({"target_variance": 0.0}, riskless()),
        ({"risk_aversion": 0.7}, riskless() + SHARPE * HORIZON / 1.4),
    ],
)
def test_each_form_matches_its_closed_form(goal: dict[str, Any], value: float) -> None:
    found = solve(insurer(**goal))
    assert abs(found.value - value) <= found.error
    gain = (found.statistics["mean"] - riskless()) / (SHARPE * HORIZON) * math.exp(-INTEREST * HORIZON)
    assert found.points[0].actions["stock"] == pytest.approx(gain * EXCESS / VOLATILITY**2, rel=1e-3, abs=1e-12)
    for key in ("mean", "variance"):
        assert found.statistics[key] == pytest.approx(goal.get(f"target_{key}", found.statistics[key]), rel=1e-12)


def test_exponential_utility_of_a_normal_outcome() -> None:
    utility = fi.Utility(horizon=HORIZON, utility="exponential", risk_aversion=0.7)
    found = solve(insurer(risk_aversion=1).replace(objective=utility))
    assert abs(found.value - riskless() - SHARPE * HORIZON / 1.4) <= found.error


def test_another_state_is_the_problem_started_there() -> None:
    point = solve(insurer(target_mean=2.0), at=[0.3]).points[0]
    assert abs(point.value - (2 - riskless(0.3)) ** 2 / (SHARPE * HORIZON)) <= point.error


def test_weights_match_pontryagin_and_simulation() -> None:
    aversion = 0.6

    def actions(y: Array) -> tuple[Array, Array]:
        mean, variance, for_mean, for_variance = y
        weight = -EXCESS * (for_mean * mean + 2 * for_variance * variance)
        weight /= 2 * for_variance * VOLATILITY**2 * (variance + mean**2)
        return -for_mean * CEDED / (2 * for_variance * NOISE**2), weight

    def speeds(t: Array, y: Array) -> Array:
        (mean, variance, for_mean, for_variance), (kept, weight) = y, actions(y)
        growth, spread = INTEREST + EXCESS * weight, (VOLATILITY * weight) ** 2
        return floats(
            [
                OWN - CEDED + CEDED * kept + growth * mean,
                (2 * growth + spread) * variance + spread * mean**2 + (NOISE * kept) ** 2,
                -growth * for_mean - 2 * spread * mean * for_variance,
                -(2 * growth + spread) * for_variance,
            ]
        )

    def ends(first: Array, last: Array) -> Array:
        return floats([first[0] - 1, first[1], last[2] - 1, last[3] + aversion / 2])

    guess = np.outer([1, 0.5, 1, -aversion / 2], np.ones(20))
    path = integrate.solve_bvp(speeds, ends, np.linspace(0, HORIZON, 20), guess, tol=1e-9, max_nodes=10_000).y
    problem = insurer(stock={"measure": "weight"}, risk_aversion=aversion)
    found, (kept, weight) = solve(problem), actions(path[:, 0])
    assert abs(found.value - path[0, -1] + aversion / 2 * path[1, -1]) <= found.error
    assert found.points[0].actions == pytest.approx({"ceded": 1 - kept, "stock": weight}, rel=3e-3)
    simulated = fi.simulate(problem, found.policy, paths=10_000, seed=1)
    assert abs(simulated.value - found.value) <= simulated.error


def test_a_tiny_weight_beside_its_bound_is_found() -> None:
    found = solve(insurer(stock={"measure": "weight"}, risk_aversion=1e6))
    assert found.value - riskless() == pytest.approx(SHARPE * HORIZON / 2e6, rel=1e-3)


def test_bounds_and_a_cap_on_change_match_the_convex_solver() -> None:
    problem = insurer(0.0, {"max": 1.5}, target_mean=2.2)
    problem = problem.replace(policy={**problem.policy, "ceded": fi.Deterministic(max_change=0.01)})
    found, convex = solve(problem), fi.solve(problem, solver="convex")
    assert abs(found.value - convex.value) <= found.error + convex.error
    ceded = found.policy["ceded"](np.linspace(0, HORIZON, 41), 0.0)
    assert np.abs(np.diff(ceded)).max() == pytest.approx(0.001, rel=1e-9)


@pytest.mark.parametrize("claims", [fi.Lomax(shape=1.7, scale=0.7), fi.Discrete(values=floats([0.5, 1.1, 3.0]))])
def test_the_retention_is_the_discounted_loading_over_the_aversion(claims: Any) -> None:
    def rate(t: float) -> float:
        grown = math.exp(INTEREST * (HORIZON - t))
        cap = CEDED / (0.3 * grown)
        gain = OWN * claims.moment(1) - CEDED * claims.excess_moment(cap)
        return float(3 * grown * (gain - 0.15 * grown * claims.limited_moment(cap, 2)))

    found = solve(covered(claims, risk_aversion=0.3))
    assert abs(found.value - math.exp(INTEREST * HORIZON) - integrate.quad(rate, 0, HORIZON)[0]) <= found.error
    assert found.points[0].actions["cover"] == pytest.approx(CEDED / 0.3 * math.exp(-INTEREST * HORIZON), rel=3e-3)


def test_no_cover_is_chosen_under_a_loose_cap() -> None:
    found = solve(covered(fi.Exponential(mean=1), target_variance=1e3))
    assert found.points[0].actions["cover"] == math.inf and "does not bind" in found.remarks[0]
    assert found.value == pytest.approx(math.exp(INTEREST * HORIZON) + 3 * OWN * ANNUITY, rel=1e-12)


def test_a_constant_weight_beside_a_held_schedule() -> None:
    problem = insurer(stock={"measure": "weight"}, risk_aversion=0.6)
    held = {"ceded": fi.Deterministic(rule=lambda t: 0.6 - 0.1 * t)}
    found = solve(problem.replace(policy=held | {"stock": fi.Constant()}))
    best = optimize.minimize_scalar(lambda w: -fi.evaluate(problem, held | {"stock": w}).value, bounds=(0, 2))
    assert found.value == pytest.approx(-best.fun, rel=1e-9)


def test_units_do_not_matter() -> None:
    money, day = 1e7, 1 / 365
    process = fi.DiffusionSurplus(
        claim_mean=money * day, claim_volatility=NOISE * money * day**0.5, loading=OWN, interest=INTEREST * day
    )
    stock = fi.RiskyInvestment(
        expected_return=(INTEREST + EXCESS) * day, volatility=VOLATILITY * day**0.5, measure="weight"
    )
    plain = insurer(0.0, {"measure": "weight"}, target_mean=2.0)
    controls = {**plain.controls, "stock": stock}
    other = scheduled(process, controls, money, horizon=HORIZON / day, target_mean=2 * money)
    assert solve(other).value / money**2 == pytest.approx(solve(plain).value, rel=1e-9)


def test_a_low_target_gets_the_riskless_policy() -> None:
    found = solve(insurer(stock={"measure": "weight"}, target_mean=0.0))
    assert found.value == 0 and found.statistics["mean"] == pytest.approx(riskless())
    assert "exceeds the target" in found.remarks[0]


def test_targets_out_of_reach_are_refused_with_the_range() -> None:
    model = insurer(0.0, {"measure": "weight", "max": 1.0}, target_mean=9.0).lower()
    growth = INTEREST + EXCESS
    most = math.exp(growth * HORIZON) + OWN * math.expm1(growth * HORIZON) / growth
    with pytest.raises(InputError, match=f"objective.target_mean.*up to {most:.6g}"):
        ScheduleGradient().solve(model, floats([1.0]), None)
    problem = insurer(target_variance=1.0)
    model = problem.replace(policy={**problem.policy, "ceded": 0.0}).lower()
    least = NOISE**2 * math.expm1(2 * INTEREST * HORIZON) / (2 * INTEREST)
    with pytest.raises(InputError, match=f"objective.target_variance.*from {least:.6g}"):
        ScheduleGradient().solve(model, floats([1.0]), None)


def test_limits_are_left_to_the_convex_solver() -> None:
    problem = insurer(target_mean=2.0)
    limited = {**problem.policy, "stock": fi.Deterministic(limits=lambda t, action: [action <= 1])}
    with pytest.raises(UnsolvableError, match="convex solver"):
        fi.solve(problem.replace(policy=limited), solver="gradient")


def test_claims_of_infinite_variance_are_ceded_in_full() -> None:
    process = fi.CramerLundberg(claim_rate=1, claims=fi.Lomax(shape=1.5, scale=0.5), loading=OWN, interest=INTEREST)
    found = solve(insurer(target_mean=2.0).replace(process=process))
    assert abs(found.value - ((2 - riskless()) * VOLATILITY / EXCESS) ** 2 / HORIZON) <= found.error
