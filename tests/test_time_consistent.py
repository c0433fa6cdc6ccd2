"""The time-consistent policy for mean and variance."""

import math

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import finetti as fi
from finetti.solvers.final.consistent import Equilibrium, as_schedules
from finetti.solvers.simulation import simulate_policy

HORIZON, INTEREST = 4.0, 0.04
GROWTH = math.exp(INTEREST * HORIZON)
RISKLESS = GROWTH - 0.1 * (GROWTH - 1) / INTEREST
DIFFUSION = fi.DiffusionSurplus(claim_mean=1, claim_volatility=1.2, loading=0.2, interest=INTEREST)
COVER = fi.ProportionalReinsurance(loading=0.3)
AMOUNTS = {"cover": COVER, "stock": fi.RiskyInvestment(expected_return=0.1, volatility=0.3)}
WEIGHTS = {"cover": COVER, "stock": AMOUNTS["stock"].replace(measure="weight", max=0.6)}
SHARPE = (0.3 / 1.2) ** 2 + (0.06 / 0.3) ** 2
"""The squared ratio."""
COVER_SHARPE = (0.3 / 1.2) ** 2


def problem(process=DIFFUSION, controls=WEIGHTS, start=1.0, **objective):
    return fi.Problem(
        process=process,
        controls=controls,
        objective=fi.MeanVariance(horizon=HORIZON, **objective),
        start=start,
        policy={name: fi.TimeConsistent() for name in controls},
    )


def solve(problem, tolerance=1e-2, at=()):
    return Equilibrium().solve(problem.lower(), np.array(at, dtype=float), tolerance)


def geometric(action):
    process = fi.JumpDiffusion(
        drift=lambda t, x, u: x * (INTEREST + 0.06 * u["weight"]),
        volatility=lambda t, x, u: 0.3 * x * u["weight"],
        domain=(0, math.inf),
    )
    return {"process": process, "controls": {"weight": action}}


def test_amounts_follow_the_best_schedule():
    found = solve(problem(controls=AMOUNTS, risk_aversion=2), 1e-4, at=[3.0])
    exact = RISKLESS + SHARPE * HORIZON / 4
    assert abs(found.value - exact) <= found.error <= 1e-4 * exact
    assert abs(found.points[0].value - exact - 2 * GROWTH) <= found.points[0].error
    assert found.statistics["variance"] == pytest.approx(SHARPE * HORIZON / 4, rel=1e-3)
    assert isinstance(found.policy["stock"], fi.TimeConsistent)
    assert found.policy["stock"](2.0, [0.0, 2.0]) == pytest.approx(0.06 / 0.09 / 2 * math.exp(-2 * INTEREST), rel=1e-3)


@pytest.mark.parametrize(
    ("target", "exact"),
    [
        ({"target_mean": 1.0}, (1.0 - RISKLESS) ** 2 / (COVER_SHARPE * HORIZON)),
        ({"target_variance": 0.5}, RISKLESS + math.sqrt(0.5 * COVER_SHARPE * HORIZON)),
    ],
)
def test_a_target_fixes_the_risk_aversion(target, exact):
    found = solve(problem(controls={"cover": COVER}, **target))
    assert abs(found.value - exact) <= found.error <= 1e-2 * exact


def test_claims_count_by_their_second_moment():
    claims = fi.Gamma(shape=2, mean=1)
    process = fi.CramerLundberg(claim_rate=1, claims=claims, loading=0.2, interest=INTEREST)
    found = solve(problem(process, {"cover": COVER}, risk_aversion=1))
    assert abs(found.value - RISKLESS - 0.09 / 1.5 * HORIZON / 2) <= found.error < 1e-2


def test_a_free_weight_holds_the_amount_of_basak_and_chabakauri():
    found = solve(problem(**geometric(fi.Action(-math.inf, math.inf)), start=10.0, risk_aversion=1))
    assert abs(found.value - 10 * GROWTH - 0.04 * HORIZON / 2) <= found.error
    assert 12 * found.policy["weight"](0.0, 12.0) == pytest.approx(0.06 / 0.09 / GROWTH, rel=1e-2)


def backward_induction(steps):
    """The game between the selves of a few dates, each holding a weight in [0, 1/2] until the next."""
    logs, weights, length = np.linspace(-3, 3, 121), np.linspace(0, 0.5, 21)[:, None, None], HORIZON / steps
    shocks, chances = np.polynomial.hermite_e.hermegauss(5)
    moves = (INTEREST + 0.06 * weights - 0.045 * weights**2) * length + 0.3 * weights * math.sqrt(length) * shocks
    moments, each = np.exp([logs, 2 * logs]), np.arange(len(logs))
    for _ in range(steps):
        mean, square = ahead = CubicSpline(logs, moments, axis=1)(logs[:, None] + moves) @ chances / chances.sum()
        worth = mean - (square - mean**2) / 2
        best = np.clip(worth.argmax(axis=0), 1, len(weights) - 2)
        low, middle, high = (worth[best + i, each] for i in (-1, 0, 1))
        shift = np.clip((high - low) / (2 * np.maximum(2 * middle - low - high, 1e-300)), -1, 1)
        low, middle, high = (ahead[:, best + i, each] for i in (-1, 0, 1))
        moments = middle + shift * (high - low) / 2 + shift**2 * (high - 2 * middle + low) / 2
    mean, square = moments[:, len(logs) // 2]
    return np.array([mean, square - mean**2])


def test_a_bounded_weight_agrees_with_backward_induction():
    found = solve(problem(**geometric(fi.Action(0, 0.5)), risk_aversion=1), 1e-3)
    mean, variance = 2 * backward_induction(80) - backward_induction(40)
    assert found.statistics["mean"] == pytest.approx(mean, rel=2e-4)
    assert found.statistics["variance"] == pytest.approx(variance, rel=2e-3)


def test_simulation_confirms_it_and_commitment_beats_it():
    stated = problem(risk_aversion=1)
    found = solve(stated)
    simulated = simulate_policy(found, 5_000, 1)
    assert abs(simulated.value - found.value) <= simulated.error + found.error
    committed = fi.solve(stated.replace(policy={}), tolerance=1e-2)
    assert committed.value - committed.error > found.value + found.error


def test_a_low_target_gets_the_least_variance():
    found = solve(problem(target_mean=0.1))
    assert found.value <= found.error < 1e-9
    assert found.statistics["mean"] == pytest.approx(RISKLESS, rel=1e-3)
    assert "least variance" in found.remarks[0]


def test_targets_out_of_reach_are_refused():
    with pytest.raises(fi.InputError, match=r"target_mean.*up to 2\.04"):  # With no cover at all.
        solve(problem(controls={"cover": COVER}, target_mean=9))
    with pytest.raises(fi.InputError, match=r"target_variance.*from 6\."):
        solve(problem(controls={"stock": WEIGHTS["stock"]}, target_variance=1))


def test_only_amounts_reduce_to_schedules():
    assert as_schedules(problem(risk_aversion=1).lower()) is None
    found = fi.solve(problem(controls=AMOUNTS, risk_aversion=2))
    assert found.value == pytest.approx(RISKLESS + SHARPE * HORIZON / 4, rel=1e-9)
    assert all(isinstance(policy, fi.TimeConsistent) for policy in found.policy.values())
