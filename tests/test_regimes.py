"""Markov regimes, against matrix exponentials, one regime alone, and simulation."""

import itertools
import json
import math

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import fsolve

import finetti as fi
from finetti.errors import InputError, UnsolvableError
from finetti.solvers.simulation import sample_paths

DISCOUNT = 0.1


def switching(first, second):
    return [[-first, first], [second, -second]]


def brownian(drifts, volatilities, rates, start=1.0, initial=0, **controls):
    parts = [fi.JumpDiffusion(drift=m, volatility=s) for m, s in zip(drifts, volatilities, strict=True)]
    controls = controls or {"dividends": fi.Dividends()}
    return fi.Problem(fi.Regimes(parts, rates, initial), controls, fi.DiscountedDividends(DISCOUNT), start)


def under_barriers(drifts, volatilities, rates, barriers, x):
    """(V, V′) solves a linear equation between barriers; above its own, a regime has V″ = 0 and V′ = 1.

    Returns the values at x, and each regime's V″ just below its barrier.
    """
    count, halves = len(drifts), np.square(volatilities)[:, None] / 2
    bends = np.hstack([DISCOUNT * np.eye(count) - rates, -np.diag(drifts)]) / halves

    def flow(end):
        total = np.eye(2 * count)[:, count:]
        for low, high in itertools.pairwise(np.minimum([0, *sorted(barriers), math.inf], end)):
            waits = (np.array(barriers) > low)[:, None]
            total = expm(np.vstack([np.eye(2 * count)[count:], bends * waits]) * (high - low)) @ total
        return total

    slopes = np.linalg.solve([flow(b)[count + k] for k, b in enumerate(barriers)], np.ones(count))
    return (flow(x) @ slopes)[:count], [bends[k] @ flow(b) @ slopes for k, b in enumerate(barriers)]


def modulated(premiums, claim_rates, means, rates, start, initial=0, **objective):
    parts = [
        fi.CramerLundberg(rate, fi.Exponential(mean=mean), premium_rate=premium)
        for premium, rate, mean in zip(premiums, claim_rates, means, strict=True)
    ]
    return fi.Problem(fi.Regimes(parts, rates, initial), objective=fi.Ruin(**objective), start=start)


def modulated_ruin(premiums, claim_rates, means, rates, x):
    """With g the chance just after a claim, cψ′ = λ(ψ − g) − Qψ and g′ = (ψ − g) / mean, where g(0) = 1."""
    count, arrivals, decay = len(means), np.diag(claim_rates), np.diag(1 / np.array(means))
    matrix = np.vstack([np.hstack([arrivals - rates, -arrivals]) / np.c_[premiums], np.hstack([decay, -decay])])
    roots, vectors = np.linalg.eig(matrix)
    fading = np.argsort(roots.real)[:count]
    weights = np.linalg.solve(vectors[count:, fading], np.ones(count))
    return (vectors[:count, fading] @ (weights * np.exp(roots[fading] * x))).real


def agree(one, other):
    return abs(one.value - other.value) <= one.error + other.error


@pytest.mark.parametrize("initial", [0, 1])
@pytest.mark.parametrize("rates", [switching(0.3, 0.5), switching(8, 3)])
def test_brownian_dividends_are_those_of_sotomayor_and_cadenillas(rates, initial):
    market = [1.0, 0.3], [1.0, 1.5], rates
    found = fi.solve(brownian(*market, initial=initial))
    levels = [each["dividends"][0][0] for each in found.regions_by_regime]
    best = fsolve(lambda barriers: under_barriers(*market, barriers, 0)[1], levels)
    assert abs(found.value - under_barriers(*market, best, 1.0)[0][initial]) <= found.error <= 1e-5 * found.value
    assert levels == pytest.approx(best, rel=2e-3)
    assert found.regions == found.regions_by_regime[initial]
    assert found.policy["dividends"](0, 9.0) == found.policy["dividends"].in_regime(initial)(0, 9.0)
    assert len(json.loads(json.dumps(found.to_dict(), allow_nan=False))["regions_by_regime"]) == 2


def test_given_barriers_in_three_regimes():
    market = [1.0, -0.2, 0.5], [1.0, 1.5, 0.7], [[-0.4, 0.3, 0.1], [0.0, -1.0, 1.0], [0.5, 0.2, -0.7]]
    problem, barriers = brownian(*market, start=1.5, initial=2), [3.0, 1.0, 2.0]
    policy = {"dividends": fi.ByRegime([fi.Barrier(level) for level in barriers])}
    exact = under_barriers(*market, barriers, 1.5)[0][2]
    for found in (fi.evaluate(problem, policy), fi.simulate(problem, policy, paths=4000)):
        assert abs(found.value - exact) <= found.error < 0.06 * exact


@pytest.mark.parametrize(("pace", "start", "initial"), [(0.1, 30.0, 1), (10, 0.0, 0), (1e5, 5.0, 1)])
def test_ruin_with_exponential_claims_though_one_regime_loses(pace, start, initial):
    book = [2.0, 1.5], [1.0, 1.2], [1.0, 1.5], switching(pace, 2 * pace)
    found = fi.solve(modulated(*book, start, initial))
    assert abs(found.value - modulated_ruin(*book, start)[initial]) <= found.error <= 1e-5 * found.value


def test_ruin_is_certain_if_the_mix_loses():
    found = fi.solve(modulated([2.0, 1.0], [1.0, 2.0], [1.0, 1.0], switching(2, 1), 5.0))
    assert (found.value, found.error) == (1, 0)


INSURER = fi.CramerLundberg(1.0, fi.Gamma(shape=2, mean=1.0), loading=0.4)
ALONE = [
    fi.Problem(INSURER, {"ceded": fi.ProportionalReinsurance(loading=0.5)}, fi.Ruin(), 4.0),
    fi.Problem(fi.JumpDiffusion(0.5, 1.0), objective=fi.Ruin(horizon=5), start=1.0),
    fi.Problem(INSURER, {"paid": fi.Dividends(), "added": fi.CapitalInjection(1.3)}, fi.DiscountedDividends(0.05), 1.0),
    fi.Problem(fi.JumpDiffusion(1.0, 1.0), {"paid": fi.Dividends(fixed_cost=0.3)}, fi.DiscountedDividends(0.1), 1.0),
    fi.Problem(fi.JumpDiffusion(1.0, 1.0), {"paid": fi.Dividends(max_rate=1.5)}, fi.DiscountedDividends(0.1), 1.0),
]


@pytest.mark.parametrize("alone", ALONE)
def test_identical_regimes_are_one(alone):
    twice = alone.replace(process=fi.Regimes([alone.process] * 2, switching(0.7, 2)))
    assert agree(fi.solve(twice, tolerance=1e-3), fi.solve(alone, tolerance=1e-3))


def test_without_switching_each_regime_is_alone():
    problem = brownian([1.0, 0.3], [1.0, 1.5], np.zeros((2, 2)), initial=1)
    found, alone = fi.solve(problem), [fi.solve(problem.replace(process=each)) for each in problem.process.processes]
    assert agree(found, alone[1])
    for regions, each in zip(found.regions_by_regime, alone, strict=True):
        assert regions["dividends"][0] == pytest.approx(each.regions["dividends"][0], rel=1e-3)


def test_fast_switching_is_the_averaged_model():
    problem = brownian([1.5, -0.3], [1.0, 2.0], switching(1e8, 2e8))
    averaged = fi.solve(problem.replace(process=fi.JumpDiffusion(0.9, math.sqrt(2))))
    assert fi.solve(problem).value == pytest.approx(averaged.value, rel=2e-5)


def test_regulator_over_a_horizon_meets_its_riccati_equations():
    from scipy.integrate import solve_ivp

    pulls, noises, rates = np.array([0.5, -1.0]), np.array([0.3, 1.0]), np.array(switching(1.0, 2.0))

    def riccati(t, y):
        return [*(1 + 2 * pulls * y[:2] - y[:2] ** 2 + rates @ y[:2]), *(noises**2 * y[:2] + rates @ y[2:])]

    square, _, constant, _ = solve_ivp(riccati, (0, 1), np.zeros(4), rtol=1e-11, atol=1e-12).y[:, -1]
    parts = [fi.JumpDiffusion(lambda t, x, u, a=a: a * x + u["push"], s) for a, s in zip(pulls, noises, strict=True)]
    cost = fi.Minimize(running=lambda t, x, u: x**2 + u["push"] ** 2, horizon=1)
    push = fi.Action(-math.inf, math.inf)
    found = fi.solve(fi.Problem(fi.Regimes(parts, rates), {"push": push}, cost, 1.0), tolerance=1e-2)
    assert abs(found.value - square - constant) <= found.error <= 1e-2 * found.value


@pytest.mark.parametrize("horizon", [3.0, math.inf])
def test_simulated_ruin(horizon):
    problem = modulated([3.0, 1.5], [1.0, 1.2], [1.0, 1.5], switching(0.5, 1), 2.0, initial=1, horizon=horizon)
    simulated = fi.simulate(problem, {}, paths=20_000)
    assert agree(simulated, fi.ruin(problem, tolerance=1e-2))
    assert simulated.error < 0.015


def test_one_barrier_for_all_regimes_is_worse():
    problem = brownian([1.0, -0.2], [1.0, 1.5], switching(0.2, 0.4))
    single = fi.solve(problem, strategy="barrier", tolerance=1e-3)
    level = single.policy["dividends"].in_regime(1).level
    exact = under_barriers([1.0, -0.2], [1.0, 1.5], switching(0.2, 0.4), [level, level], 1.0)[0][0]
    assert abs(single.value - exact) <= single.error
    assert exact < fi.solve(problem).value


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"rates": [[0, 1]]}, "2 rows of 2"),
        ({"rates": [[0, -1], [1, 0]]}, "from regime 0 to 1"),
        ({"rates": [[0.9, 0.1], [0.2, 0.8]]}, "not probabilities"),
        ({"rates": [[0, math.nan], [1, 0]]}, "finite"),
        ({"initial": 2}, "from 0 to 1"),
        ({"initial": 0.5}, "number of a regime"),
        ({"processes": []}, "is empty"),
        ({"processes": [INSURER, 3]}, "must be a process"),
        ({"processes": [INSURER, fi.JumpDiffusion(domain=(0, 1))]}, "one domain"),
    ],
)
def test_bad_regimes(keys, message):
    with pytest.raises(InputError, match=message):
        fi.Regimes(**{"processes": [INSURER] * 2, "rates": switching(1, 1)} | keys)


def test_sample_paths_are_refused():
    with pytest.raises(UnsolvableError, match="regime"):
        sample_paths(fi.solve(brownian([1, 0.5], [1, 1], switching(1, 1))), paths=3, seed=0)


def test_nothing_answers_for_one_regime_in_silence():
    problem = ALONE[1].replace(process=fi.Regimes([INSURER] * 2, switching(1, 1)), objective=fi.Ruin())
    final = problem.replace(objective=fi.MeanVariance(horizon=1, risk_aversion=1))
    long_run = problem.replace(objective=fi.LongRunCost(shortfall_cost=1))
    questions = [
        lambda: fi.solve(problem, solver="closed-form"),
        lambda: fi.ruin(problem, method="lundberg"),
        lambda: fi.solve(final),
        lambda: fi.simulate(final),
        lambda: fi.frontier(final.replace(controls={"ceded": fi.ProportionalReinsurance()})),
        lambda: fi.stationary(long_run),
    ]
    for question in questions:
        with pytest.raises(UnsolvableError, match="regime"):
            question()


def test_a_policy_by_regime_must_fit_the_process():
    problem, policy = brownian([1, 1], [1, 1], switching(1, 1)), {"dividends": fi.ByRegime([fi.Barrier(1)] * 3)}
    with pytest.raises(InputError, match="2 policies"):
        fi.evaluate(problem, policy)
    with pytest.raises(InputError, match="has none"):
        fi.evaluate(problem.replace(process=fi.JumpDiffusion(1, 1)), policy)
