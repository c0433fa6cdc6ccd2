"""The HJB solver on ruin problems."""

import itertools
import math

import numpy as np
import pytest
import references

import finetti as fi
from finetti.solvers.hjb.iteration import Goal, iterate
from finetti.solvers.hjb.refinement import extrapolate

UNIT = fi.Exponential(mean=1)


def classical(claims=UNIT, controls=None, start=3.0, **process):
    process = {"claim_rate": 1} | process
    surplus = fi.CramerLundberg(claims=claims, **process | ({} if "premium_rate" in process else {"loading": 0.3}))
    return fi.Problem(process=surplus, controls=controls or {}, objective=fi.Ruin(), start=start)


def brownian(controls, interest=0.0, loading=0.2, start=2.0):
    process = fi.DiffusionSurplus(claim_mean=1, claim_volatility=1, loading=loading, interest=interest)
    return fi.Problem(process=process, controls=controls, objective=fi.Ruin(), start=start)


def assert_covers(solution, exact):
    for point, value in zip(solution.points, exact, strict=True):
        assert abs(point.value - value) <= point.error + 1e-10 * value
        assert point.error <= solution.tolerance * value


@pytest.mark.parametrize(
    "problem",
    [
        classical(),
        classical(volatility=1.0),
        classical(controls={"cover": fi.ProportionalReinsurance(loading=1.0, min=0.1)}),
        brownian({"stock": fi.RiskyInvestment(0.06, 0.25)}, interest=0.02),
    ],
    ids=["claims", "claims and noise", "quota share", "investment"],
)
def test_the_scheme_is_of_second_order(problem):
    model, goal = problem.lower(), Goal(np.array([3.0]), 1e-10, signed=False, scale=1.0)
    values, solved = [], None
    for level in range(3, 7):
        solved = iterate(model, np.linspace(0, 12, 16 * 2**level + 1), goal, solved, level)
        values.append(solved.profile(goal.states)[0])
    order = -np.polyfit(range(3), np.log2(np.abs(np.diff(values))), 1)[0]
    assert order == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("order", [0.5, 1, 1.5, 2, 3])
def test_extrapolation_is_honest_whatever_the_order(order):
    widths = 0.5 ** np.arange(5)
    value, error = extrapolate(1 + 0.01 * widths**order + 0.003 * widths ** (order + 1))
    assert abs(value - 1) <= error


@pytest.mark.parametrize("seed", range(12))
def test_the_error_covers_the_true_one_under_claims(seed):
    rng = np.random.default_rng(seed)
    rate, mean, loading = 10 ** rng.uniform(-1, 3), 10 ** rng.uniform(-3, 6), rng.uniform(0.1, 1)
    premium, x = (1 + loading) * rate * mean, mean * rng.uniform(0, 12, 3)
    keys = {"claim_rate": rate, "premium_rate": premium}
    if seed % 3 == 2:
        keys["interest"] = rate * rng.uniform(0.01, 0.1)
        exact = references.exponential_ruin_with_interest(x, rate, premium, mean, keys["interest"])
    else:
        keys["volatility"] = seed % 3 * mean * math.sqrt(rate) * rng.uniform(0.1, 2)
        exact = references.exponential_ruin(x, rate, premium, mean, keys["volatility"])
    assert_covers(fi.solve(classical(fi.Exponential(mean), start=x[0], **keys), solver="hjb", at=x), exact)


@pytest.mark.parametrize("seed", range(3))
def test_the_error_covers_the_true_one_under_claims_and_investment(seed):
    rng = np.random.default_rng(seed)
    premium, gain, volatility, x = rng.uniform(1.05, 1.5), rng.uniform(0.03, 0.1), rng.uniform(0.15, 0.4), [0, 1, 6]
    problem = classical(controls={"stock": fi.RiskyInvestment(gain, volatility)}, premium_rate=premium)
    assert_covers(fi.solve(problem, at=x), references.exponential_ruin_with_investment(x, premium, gain, volatility))


@pytest.mark.parametrize("seed", range(4))
def test_the_error_covers_the_true_one_for_brownian_controls(seed):
    rng = np.random.default_rng(seed)
    loading, x = rng.uniform(0.05, 0.4), rng.uniform(0.1, 8, 3)
    controls = {"stock": fi.RiskyInvestment(rng.uniform(0.05, 0.12), rng.uniform(0.15, 0.4))}
    if seed % 2:
        controls["cover"] = fi.ProportionalReinsurance(loading=loading * rng.uniform(1.3, 3))
    problem = brownian(controls, 0.0 if seed % 2 else rng.uniform(0.005, 0.04), loading)
    found, exact = fi.solve(problem, solver="hjb", at=x), fi.solve(problem, solver="closed-form", at=x)
    assert_covers(found, [point.value for point in exact.points])
    assert found.points[0].actions == pytest.approx(exact.points[0].actions, abs=2e-3)


def test_correlated_assets_match_the_closed_form():
    correlation = [[1, 0.8, 0.2], [0.8, 1, 0.3], [0.2, 0.3, 1]]
    problem = brownian({"stocks": fi.RiskyInvestment([0.1, 0.07, 0.12], [0.25, 0.2, 0.4], correlation=correlation)})
    found, exact = fi.solve(problem, solver="hjb"), fi.solve(problem, solver="closed-form")
    assert_covers(found, [exact.value])
    assert found.points[0].actions["stocks"] == pytest.approx(exact.points[0].actions["stocks"], abs=2e-3)


def test_small_probabilities_keep_their_relative_accuracy():
    found = fi.solve(classical(start=60.0, premium_rate=2.0), solver="hjb", tolerance=1e-3)
    assert_covers(found, references.exponential_ruin([60.0], 1, 2.0, 1))
    assert found.value < 1e-13


@pytest.mark.parametrize("claims", [fi.Lomax(2.2, 1), fi.Discrete([1, 2, 5]), fi.Empirical(np.arange(1, 200) ** 0.5)])
def test_ruin_from_zero_is_the_loss_ratio_for_any_law(claims):
    assert_covers(fi.solve(classical(claims, start=0.0), solver="hjb", tolerance=1e-4), [1 / 1.3])


@pytest.mark.parametrize("seed", range(3))
def test_units_do_not_matter(seed):
    rng = np.random.default_rng(seed)
    shape, money, time = rng.uniform(0.5, 3), 10 ** rng.uniform(-6, 9), 10 ** rng.uniform(-3, 4)

    def solved(money, time):
        controls = [
            fi.ExcessOfLoss(loading=0.5),
            fi.ProportionalReinsurance(loading=0.45),
            fi.RiskyInvestment(0.06 * time, 0.2 * math.sqrt(time)),
        ]
        claims = fi.Weibull(shape, money)
        return fi.solve(classical(claims, {"u": controls[seed]}, 4 * money, claim_rate=time), tolerance=1e-4)

    plain, scaled = solved(1, 1), solved(money, time)
    assert abs(plain.value - scaled.value) <= plain.error + scaled.error
    unit = 1 if seed == 1 else money
    assert scaled.points[0].actions["u"] / unit == pytest.approx(plain.points[0].actions["u"], rel=1e-2)


def test_more_freedom_never_does_worse():
    claims, narrow, wide = fi.Lognormal(0.75, 1), fi.ExcessOfLoss(0.45, min=1.55), fi.ExcessOfLoss(0.45)
    ladder = [
        fi.solve(classical(claims, {"cover": narrow}), strategy="none", tolerance=1e-3),
        fi.solve(classical(claims, {"cover": narrow}), strategy="constant", tolerance=1e-3),
        fi.solve(classical(claims, {"cover": narrow}), tolerance=1e-3),
        fi.solve(classical(claims, {"cover": wide}), tolerance=1e-3),
        fi.solve(classical(claims, {"cover": wide, "stock": fi.RiskyInvestment(0.05, 0.3)}), tolerance=1e-3),
    ]
    for less, more in itertools.pairwise(ladder):
        assert more.value <= less.value + less.error + more.error
    assert ladder[-1].value < 0.9 * ladder[0].value


@pytest.fixture(scope="module")
def retention():
    problem = classical(controls={"cover": fi.ExcessOfLoss(loading=0.6)}, premium_rate=1.45, start=2.0)
    return problem, fi.solve(problem)


def test_the_retention_passes_from_no_cover_through_the_surplus_itself(retention):
    cover = retention[1].policy["cover"]
    assert cover(0, 0.05) == math.inf
    assert cover(0, [0.51234, 0.6]).tolist() == [0.51234, 0.6]


def test_the_far_retention_maximises_the_adjustment_coefficient(retention):
    # At the best retention M, exp(κM) = 1 + the reinsurer's loading.
    far = retention[1].at([10.0, 11.0])
    assert math.log(far.value[0] / far.value[1]) * far.actions["cover"][0] == pytest.approx(math.log(1.6), rel=1e-3)


def test_the_best_policy_is_worth_its_value(retention):
    problem, best = retention
    assert fi.evaluate(problem, best.policy).value == pytest.approx(best.value, rel=3e-5)
    simulated = fi.simulate(problem, best.policy, paths=20_000, seed=3)
    assert abs(simulated.value - best.value) <= simulated.error < 0.15 * best.value


@pytest.mark.parametrize("control", [fi.ExcessOfLoss(0.5), fi.ProportionalReinsurance(0.45)])
def test_a_few_claim_sizes_agree_with_simulation(control):
    problem = classical(fi.Discrete([1, 2, 5]), {"cover": control}, start=4.0)
    best = fi.solve(problem, tolerance=1e-3)
    simulated = fi.simulate(problem, best.policy, paths=10_000, seed=1)
    assert best.tolerance_met
    assert abs(simulated.value - best.value) <= simulated.error < 0.1 * best.value


def test_a_policy_with_a_step_is_valued_to_the_tolerance():
    import jax.numpy as jnp

    problem = brownian({"cover": fi.ProportionalReinsurance(loading=0.3)}, start=1.0)
    found = fi.evaluate(problem, {"cover": lambda t, x: jnp.where(x < 1.7, 0.0, 0.4)})
    # The slope of the value falls at the rate 2·drift/variance on each side of the step.
    below, above = 2 * 0.2, 2 * (0.2 - 0.3 * 0.4) / 0.6**2

    def tail(x):
        return (math.exp(-below * x) - math.exp(-below * 1.7)) / below + math.exp(-below * 1.7) / above

    assert_covers(found, [tail(1.0) / tail(0.0)])


def test_the_solution_answers_far_from_the_start():
    best = fi.solve(classical(start=1.0), solver="hjb", tolerance=1e-4)
    found = best.at([-1.0, 0.0, 40.0])
    assert found.value == pytest.approx([1, *references.exponential_ruin([0, 40], 1, 1.3, 1)], rel=1e-4)


def test_interest_makes_a_level_safe():
    # From (0.5 − 0.3) / 0.05 = 4 upward, interest pays for full cover.
    best = fi.solve(classical(controls={"cover": fi.ProportionalReinsurance(0.5)}, interest=0.05), at=[3, 4.5])
    assert best.points[0].value > 1e-3
    assert best.points[1].value == 0


def test_a_state_that_always_comes_back_is_ruined():
    process = fi.JumpDiffusion(drift=lambda t, x, u: 50 - 0.01 * x, volatility=1)
    found = fi.solve(fi.Problem(process=process, objective=fi.Ruin(), start=10))
    assert found.value == 1
    assert "certain" in found.remarks[0]


def test_the_best_constant_share_matches_a_direct_minimisation():
    from scipy import optimize

    def ruin(share):
        return references.exponential_ruin(6.0, 1, 1.3 - 1.4 * share, 1 - share)

    exact = optimize.minimize_scalar(ruin, bounds=(0, 0.7), options={"xatol": 1e-10})
    problem = classical(controls={"cover": fi.ProportionalReinsurance(0.4)}, start=6.0)
    best = fi.solve(problem, strategy="constant", solver="hjb")
    assert_covers(best, [exact.fun])
    assert best.policy["cover"].value == pytest.approx(exact.x, abs=3e-3)


def test_cover_that_is_too_dear_is_left_unused():
    best = fi.solve(classical(controls={"cover": fi.ExcessOfLoss(loading=30)}, start=1.0), strategy="constant")
    assert best.to_dict()["policy"]["cover"] == {"kind": "constant", "value": None}
    assert best.value == pytest.approx(references.exponential_ruin(1.0, 1, 1.3, 1), rel=1e-5)
