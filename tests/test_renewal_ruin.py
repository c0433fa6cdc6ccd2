"""Ultimate ruin under renewal arrivals and thinned policies."""

import math
import pickle
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from scipy import integrate, optimize

import finetti as fi
from finetti.errors import InputError
from finetti.processes import SparreAndersen, ThinnedPolicies
from finetti.solvers.ruin.wiener_hopf import RenewalRuin, ThinnedRuin
from finetti.solvers.selection import solve_model

ERLANG = fi.Gamma(shape=2, mean=1)
ONCE_A_YEAR = fi.Discrete([1.0])
DISGUISED_EXPONENTIAL = fi.ExponentialMixture([1.0], [1.0])


def problem(process, cover=None, held=None, start=0.0, **objective):
    controls = {} if cover is None else {"cover": cover}
    policy = {} if held is None else {"cover": fi.Constant(value=held)}
    return fi.Problem(process=process, controls=controls, policy=policy, objective=fi.Ruin(**objective), start=start)


def exact(stated, states, deficit=None):
    model = stated.lower()
    model = replace(model, payoffs=replace(model.payoffs, deficit=deficit))
    solver = RenewalRuin() if isinstance(stated.process, SparreAndersen) else ThinnedRuin()
    assert solver.refusal(model) is None
    points = solver.solve(model, np.array(states, float), None).points
    return np.array([point.value for point in points]), np.array([point.error for point in points])


def assert_within(found, expected, tolerance, slack=0.0):
    value, error = found
    assert np.all(np.abs(value - expected) <= error + slack + 1e-11 * expected)
    assert tolerance is None or np.all(error <= tolerance * value + 1e-250)


def by_roots(exponent, rates, states, creeps=False):
    """For mixed exponential claims the largest loss has the transform Π(1 − s/rate) / Π(1 − s/root)."""
    ends = [1e-6 * rates[0], *rates, *([1e4 * rates[-1]] if creeps else [])]
    roots = np.array(
        [
            optimize.brentq(exponent, a * (1 + 1e-14), b * (1 - 1e-14), xtol=1e-300, rtol=1e-15, maxiter=500)
            for a, b in pairwise(ends)
        ]
    )
    weights = [np.prod(1 - root / np.array(rates)) / np.prod(1 - root / roots[roots != root]) for root in roots]
    return np.exp(-np.outer(states, roots)) @ weights


def walked(rng, steps, start, paths=20_000, length=250, deficit=0.0):
    """The share of simulated walks that are ruined, and four standard errors."""
    surplus = start + np.cumsum(steps(rng, (paths, length)), axis=1)
    at_ruin = surplus[np.arange(paths), np.argmax(surplus < -1e-9, axis=1)]
    share = np.mean(at_ruin < -1e-9 - deficit)
    return share, 4 * math.sqrt(share * (1 - share) / paths)


def test_erlang_waits_and_exponential_claims():
    stated = problem(SparreAndersen(waiting=ERLANG, claims=fi.Exponential(0.5), premium_rate=2))
    root = math.sqrt(3)
    states = np.array([0, 1, 10, 200])
    assert_within(exact(stated, states), (1 - root / 2) * np.exp(-root * states), 1e-8)
    assert_within(exact(stated, states, 0.7), (1 - root / 2) * np.exp(-root * states - 1.4), 1e-8)
    assert fi.solve(stated).value == pytest.approx(0.13397, abs=1e-5)


def lomax_transform(s):
    return integrate.quad(lambda w: math.exp(-s * w) * 1.5 * (1 + w / 2) ** -4, 0, math.inf, epsabs=0, epsrel=1e-13)[0]


@pytest.mark.parametrize(
    ("seed", "waiting", "transform"),
    [
        (1, ONCE_A_YEAR, lambda s: math.exp(-s)),
        (2, fi.Gamma(0.7, 1), lambda s: (1 + s / 0.7) ** -0.7),
        (3, fi.Empirical([0.2, 0.5, 2.3]), lambda s: np.exp(-s * np.array([0.2, 0.5, 2.3])).mean()),
        (4, fi.Lomax(3, 2), lomax_transform),
    ],
)
def test_any_waits_with_mixed_claims_net_of_a_quota_and_floor_growth(seed, waiting, transform):
    rng = np.random.default_rng(seed)
    weights, rates = rng.dirichlet([4, 4]), np.cumsum(rng.uniform(0.5, 1.5, 2))
    kept, growth, mean = rng.uniform(0.5, 0.9), rng.uniform(0, 0.05), weights @ (1 / rates)
    process = SparreAndersen(waiting=waiting, claims=fi.ExponentialMixture(weights, rates), loading=0.6)
    stated = problem(process, fi.ProportionalReinsurance(loading=0.7), 1 - kept, floor_growth=growth)
    drift, net = mean * (1.6 - 1.7 * (1 - kept)) - growth, rates / kept
    states = np.array([0, rng.uniform(0, 2), 10, 100])
    expected = by_roots(lambda r: weights @ (net / (net - r)) * transform(drift * r) - 1, net, states)
    assert_within(exact(stated, states), expected, 1e-8)


@pytest.mark.parametrize(
    ("claims", "retention", "states"),
    [
        (fi.Lomax(2.5, 1.5), math.inf, [1.3, 20, 1000]),
        (fi.Lognormal(1, 1), 1.7, [0, 1.69, 1.7, 3.5, 100]),
        (fi.Discrete([0.5, 1, math.pi]), math.inf, [0, 1, 7.7, 100]),
    ],
)
@pytest.mark.parametrize("deficit", [None, 0.8])
def test_exponential_waits_are_poisson_arrivals(claims, retention, states, deficit):
    cover = fi.ExcessOfLoss(loading=0.4)
    model = problem(fi.CramerLundberg(1, claims, loading=0.3), cover, retention).lower()
    model = replace(model, payoffs=replace(model.payoffs, deficit=deficit))
    points = solve_model(model, np.array(states, float), None).points
    expected, slack = np.array([(point.value, point.error) for point in points]).T
    stated = problem(SparreAndersen(waiting=DISGUISED_EXPONENTIAL, claims=claims, loading=0.3), cover, retention)
    assert_within(exact(stated, states, deficit), expected, 1e-7 if deficit else 1e-8, slack)


def test_a_tiny_probability_keeps_its_digits():
    root = optimize.brentq(lambda q: math.exp(-25 * (1 - q)) - q, 0, 0.5, xtol=1e-300)
    stated = problem(SparreAndersen(waiting=ONCE_A_YEAR, claims=fi.Exponential(1), premium_rate=25))
    assert_within(exact(stated, [0, 5]), root * np.exp(-(1 - root) * np.array([0, 5])), 1e-8)


@pytest.mark.parametrize("unit", [1.0, 0.1, 3e7])
def test_landing_on_the_floor_is_not_ruin(unit):
    """The gambler's ruin, by either process."""
    states, expected = unit * np.array([0, 0.99, 1, 3, 3.5, 90]), (3 / 7) ** np.array([1, 1, 2, 4, 4, 91])
    policies = ThinnedPolicies(5, premium=unit, claim_probability=0.3, claims=fi.Discrete([2 * unit]))
    claims = fi.Discrete([2 * unit, 4 * unit], [0.7, 0.3])
    for process in (policies, SparreAndersen(waiting=ONCE_A_YEAR, claims=claims, premium_rate=3 * unit)):
        assert_within(exact(problem(process), states), expected, 1e-8)
    assert_within(exact(problem(policies), states, 0.5 * unit), expected * [1, 0, 1, 1, 0, 1], None)


def test_a_periodic_walk():
    process = SparreAndersen(waiting=ONCE_A_YEAR, claims=fi.Discrete([1, 5], [0.6, 0.4]), premium_rate=3)
    assert_within(exact(problem(process), [0, 1, 2, 9]), (2 / 3) ** np.array([1, 1, 2, 5]), 1e-8)


def test_atoms_that_share_no_unit():
    """Steps of 1 and −(2 − ε) ruin as steps of 1 and −2 do, but at the jumps, where the error must own up."""
    states = [0.5, 1.5, 1, 2, 1 - 1e-6]

    def found(claim):
        return exact(problem(ThinnedPolicies(1, 1, 0.2, fi.Discrete([claim]))), states)

    assert_within(found(3 - math.pi * 1e-10), found(3)[0], None)


@pytest.mark.parametrize(("volatility", "growth"), [(0, 0), (0, -4), (0, 2), (2, 0), (0.5, 1), (6, -3)])
def test_thinned_policies_with_mixed_claims(volatility, growth):
    rng = np.random.default_rng(int(10 * volatility + growth + 5))
    weights, rates, kept = rng.dirichlet([4, 4]), np.cumsum(rng.uniform(0.05, 0.2, 2)), rng.uniform(0.5, 1)
    chance = rng.uniform(0.05, 0.3)
    lump, net = 1.4 * chance * weights @ (1 / rates), rates / kept
    claims = fi.ExponentialMixture(weights, rates)
    process = ThinnedPolicies(100, lump + 0.1, chance, claims, policy_dividend=0.1, volatility=volatility)
    stated = problem(process, fi.ProportionalReinsurance(), 1 - kept, start=5, floor=5, floor_growth=growth)

    def exponent(r):
        # A claim is paid out of its own premium first, and what is left of it is exponential again.
        jump = math.exp(-r * kept * lump) * (1 - chance + chance * weights @ (net / (net - r)))
        return 100 * (jump - 1) + (volatility * r) ** 2 / 2 + growth * r

    distances, creeps = np.array([0, 0.02, 1, 30, 900]), bool(volatility or growth > 0)
    assert_within(exact(stated, 5 + distances), by_roots(exponent, net, distances, creeps), 1e-5)


def test_ruin_by_claim_under_noise():
    """With exponential claims, two martingales fix the chances of the two causes."""

    def exponent(r):
        return 20 * (math.exp(-0.5 * r) * (0.7 + 0.3 / (1 - r)) - 1) + 2 * r**2

    roots = np.array([optimize.brentq(exponent, *ends, xtol=1e-15) for ends in [(1e-3, 1 - 1e-9), (1 + 1e-9, 99)]])
    states = np.array([0.05, 1, 20])
    by_claim = np.linalg.solve(np.column_stack([[1, 1], 1 / (1 - roots)]), np.exp(-np.outer(roots, states)))[1]
    stated = problem(ThinnedPolicies(20, 0.5, 0.3, fi.Exponential(1), volatility=2))
    assert_within(exact(stated, states, 0.0), by_claim, 1e-5)
    assert_within(exact(stated, states, 1.5), by_claim * math.exp(-1.5), 1e-5)
    assert exact(stated, [0], 0.0)[0] == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("deficit", [None, 0.4])
def test_thinned_policies_under_excess_of_loss_against_simulation(deficit):
    claims = fi.Lomax(2.5, 3)
    lump = 1 - 1.5 * 0.3 * float(claims.excess_moment(2.5))
    stated = problem(ThinnedPolicies(7, 1, 0.3, claims), fi.ExcessOfLoss(loading=0.5), 2.5)

    def steps(rng, shape):
        return lump - (rng.random(shape) < 0.3) * np.minimum(3 * rng.pareto(2.5, shape), 2.5)

    share, noise = walked(np.random.default_rng(0), steps, 1.0, length=100, deficit=deficit or 0.0)
    assert_within(exact(stated, [1.0], deficit), share, 1e-4, noise)


def test_dear_cover_may_cost_more_than_each_premium():
    process = ThinnedPolicies(1, 1, 0.5, fi.Gamma(3, 1))
    stated = problem(process, fi.ProportionalReinsurance(loading=2), 0.8, floor_growth=-0.6)

    def steps(rng, shape):
        return rng.exponential(0.6, shape) - 0.2 - 0.2 * (rng.random(shape) < 0.5) * rng.gamma(3, 1 / 3, shape)

    share, noise = walked(np.random.default_rng(1), steps, 0.3, length=100)
    assert_within(exact(stated, [0.3]), share, 1e-5, noise)


def test_heavy_waits_and_heavy_claims_against_simulation():
    stated = problem(SparreAndersen(waiting=fi.Lognormal(1, 1), claims=fi.Lomax(4, 3), premium_rate=2))

    def steps(rng, shape):
        return 2 * rng.lognormal(-0.5, 1, shape) - 3 * rng.pareto(4, shape)

    share, noise = walked(np.random.default_rng(2), steps, 2.0, length=100)
    assert_within(exact(stated, [2.0]), share, 1e-7, noise)


@pytest.mark.parametrize(("money", "time"), [(1e9, 1e-3), (1e-7, 365)])
def test_units_do_not_matter(money, time):
    def found(money, time):
        renewal = SparreAndersen(fi.Gamma(2, time), fi.Lognormal(0.7, money), premium_rate=1.3 * money / time)
        thinned = ThinnedPolicies(9 / time, money, 0.2, fi.Weibull(0.8, 4 * money), volatility=money / time**0.5)
        return np.concatenate([exact(problem(process), [money, 9 * money])[0] for process in (renewal, thinned)])

    assert found(money, time) == pytest.approx(found(1, 1), rel=1e-7)


@pytest.mark.parametrize(
    ("stated", "value", "remark"),
    [
        (problem(SparreAndersen(ERLANG, fi.Gamma(2, 1), loading=0)), 1, "does not exceed"),
        (problem(SparreAndersen(ERLANG, fi.Lomax(0.9, 1), premium_rate=50)), 1, "infinite mean"),
        (problem(ThinnedPolicies(10, 1.1, 0.1, fi.Gamma(2, 10), policy_dividend=0.1)), 1, "does not exceed"),
        (problem(ThinnedPolicies(10, 1.1, 0.1, fi.Gamma(2, 10)), floor_growth=2), 1, "floor's growth"),
        (problem(ThinnedPolicies(10, 1.1, 0.1, fi.Lomax(1, 1))), 1, "infinite mean"),
        (problem(SparreAndersen(ERLANG, fi.Gamma(2, 1), loading=0.2), fi.ExcessOfLoss(loading=0.1)), 0, "avoided"),
        (problem(ThinnedPolicies(10, 1.2, 0.1, fi.Gamma(2, 10)), fi.ExcessOfLoss(loading=0.2)), 0, "avoided"),
        (problem(ThinnedPolicies(10, 0.5, 0.1, fi.Gamma(2, 10)), fi.ProportionalReinsurance()), 0, "avoided"),
        (problem(SparreAndersen(fi.Discrete([0.3]), fi.Discrete([0.7]), loading=0)), 0, "cannot happen"),
        (problem(ThinnedPolicies(10, 2, 1, fi.Discrete([2]))), 0, "cannot happen"),
    ],
)
def test_foregone_answers(stated, value, remark):
    best = fi.solve(stated, strategy="constant" if stated.controls else None)
    assert (best.value, best.error) == (value, 0)
    assert remark in best.remarks[0]


def test_refusals():
    def reason(horizon=math.inf, **keys):
        process = SparreAndersen(ERLANG, fi.Exponential(1), loading=0.2, **keys)
        return RenewalRuin().refusal(problem(process, horizon=horizon).lower())

    assert "noise" in reason(volatility=1)
    assert "interest" in reason(interest=0.05)
    assert "horizon" in reason(horizon=5)
    with pytest.raises(InputError, match="waiting"):
        SparreAndersen(fi.Lomax(1, 1), ERLANG, premium_rate=1)
    with pytest.raises(InputError, match="claim_probability"):
        ThinnedPolicies(1, 1, 1.5, ERLANG)
    with pytest.raises(InputError, match="policy_dividend"):
        ThinnedPolicies(1, 1, 0.5, ERLANG, policy_dividend=2)


def test_the_processes_lower_plainly():
    assert problem(SparreAndersen(fi.Exponential(2), ERLANG, loading=0.1)).lower().uncontrolled.waiting is None
    claims = problem(ThinnedPolicies(1, 1, 0.25, ERLANG)).lower().claims
    assert pickle.loads(pickle.dumps(claims)).survival(0.0) == pytest.approx(0.25)
