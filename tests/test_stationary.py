"""The stationary law by level crossing, against formulas, an ODE, its own balance equation and simulation."""

import math

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp

import finetti as fi
from finetti.errors import UnsolvableError
from finetti.solvers.closed_form.base import NotApplicableError
from finetti.solvers.long_run import scale
from finetti.solvers.long_run.checks import check_long_run
from finetti.solvers.long_run.stationary import stationary_law
from finetti.solvers.long_run.value import LongRunValue

EXPONENTIAL = fi.Exponential(mean=1)
PRICES = {"floor": 1, "drop_penalty": 2, "shortfall_cost": 3, "holding_cost": 0.1, "investment_reward": 0.2}


def managed(claims=EXPONENTIAL, rate=0.0, threshold=3.0, level=None, amount=0.0, prices=PRICES, cover=None, **process):
    controls, policy = {}, {}
    if rate:
        controls["flow"], policy["flow"] = fi.InvestmentRate(max=1e12), fi.Threshold(level=threshold, value=rate)
    if level is not None:
        controls["lump"] = fi.LumpInvestment(fixed_cost=0.1 * amount)
        policy["lump"] = fi.Trigger(level=level, amount=amount)
    if cover:
        controls["cover"], policy["cover"] = cover
    surplus = fi.CramerLundberg(claims=claims, **{"claim_rate": 1, "premium_rate": 1.5} | process)
    objective = fi.LongRunCost(**prices)
    return fi.Problem(process=surplus, controls=controls, policy=policy, objective=objective, start=1).lower()


def assert_within(estimate, exact, tolerance=1e-8):
    value, error = estimate
    assert np.all(np.abs(value - exact) <= error + 1e-14 * np.abs(exact))
    assert np.all(error <= tolerance * np.abs(exact))


@pytest.mark.parametrize("seed", range(5))
def test_a_trigger_has_the_cost_and_cycle_of_lim_choi_and_lee(seed):
    rate, mean, loading, amount, target = np.random.default_rng(seed).uniform(0.1, 3, 5)
    premium, profit, level = (1 + loading) * rate * mean, loading * rate * mean, target + amount
    claims, prices = fi.Exponential(mean=mean), PRICES | {"floor": 0, "shortfall_cost": 0}
    model = managed(claims, level=level, amount=amount, prices=prices, claim_rate=rate, premium_rate=premium)
    near, far = np.exp(-profit / premium / mean * np.array([target, level])) / (1 + loading)
    drops, surplus = premium * (near - far) / profit, level - amount / 2 - rate * mean**2 / profit
    found = LongRunValue().solve(model, np.array([5.0]), None)
    assert_within((found.value, found.error), 2 * drops * profit / amount - 0.1 * profit + 0.1 * surplus)
    assert sum(found.costs.values()) == pytest.approx(found.value)
    cycle = {"length": amount / profit, "drops": drops, "mean_surplus": surplus}
    assert found.cycle == pytest.approx(cycle | {"chance_of_level_before_floor": (1 - near) / (1 - far)}, rel=1e-10)


@pytest.mark.parametrize("rate", [0.51, 0.8, 1.49])
def test_a_threshold_has_the_two_sided_exponential_law_of_choi_and_lee(rate):
    law, above, decay = stationary_law(managed(rate=rate)), 0.5 / rate, 1 / (1.5 - rate) - 1
    assert_within(law.density([-30, 3]), (1 - above) / 3 * np.exp([-11, 0]))
    assert_within(law.cdf([0, 4]), [(1 - above) / math.e, 1 - above * math.exp(-decay)])
    assert_within(law.quantile(1 - above / 2), 3 + math.log(2) / decay, 1e-7)
    assert law.statistics["mean"] == pytest.approx(3 + above / decay - 3 * (1 - above), rel=1e-9)
    assert law.statistics["mean_time_below"] == pytest.approx(2, rel=1e-9)
    assert law.statistics["mean_time_above"] == pytest.approx(1 / (rate - 0.5), rel=1e-9)


@pytest.mark.parametrize("policy", [{"level": 3}, {"rate": 1.5}, {"rate": 2.0, "level": 9, "amount": 2}])
def test_a_barrier_holds_mass_and_so_does_a_rate_that_takes_the_whole_premium(policy):
    law = stationary_law(managed(**policy))
    assert law.atoms == pytest.approx({3: 1 / 3})
    assert_within(law.cdf([0, 3]), [2 / 3 / math.e, 1])
    assert law.quantile(0.9) == (3, 0)
    assert law.statistics["variance"] == pytest.approx(8)
    assert law.statistics["skewness"] == pytest.approx(-52 / 8**1.5)


SHAPES = [
    {"rate": 0.8},
    {"level": 7},
    {"rate": 0.8, "level": 7},
    {"rate": 0.8, "level": 7, "amount": 5},
    {"rate": 0.5, "level": 7, "amount": 1},
    {"rate": 0.2, "level": 7, "amount": 1e-6},
]


@pytest.mark.parametrize(
    ("policy", "volatility"), [(each, 0) for each in SHAPES] + [(each, 0.6) for each in SHAPES[1::2]]
)
def test_the_lattice_agrees_with_the_phases_within_their_errors(policy, volatility, monkeypatch):
    claims, x = fi.ExponentialMixture(weights=[0.3, 0.7], rates=[0.5, 1.75]), [-30, 1, 3, 5, 6.5]
    exact = stationary_law(model := managed(claims, volatility=volatility, **policy))
    expected = exact.density(x), exact.cdf(x)
    monkeypatch.setattr(scale, "phases_of", lambda book: None)
    law = stationary_law(model)
    for (value, error), (other, other_error) in zip((law.density(x), law.cdf(x)), expected, strict=True):
        assert np.all(np.abs(value - other) <= error + other_error)
        assert np.all(error <= 1e-8 * value)


@pytest.mark.parametrize("policy", SHAPES[2:5])
def test_heavy_tailed_claims_cross_each_level_as_often_down_as_up(policy):
    claims, (nodes, weights) = fi.Lomax(shape=2.5, scale=1.5), np.polynomial.legendre.leggauss(20)
    law, target = stationary_law(managed(claims, **policy)), 7 - policy.get("amount", 0)
    for x in (0.0, 6.5):
        edges = np.unique(np.clip([x, 3, target, 7], x, 7))
        y, w = (edges[:-1, None] + np.outer(np.diff(edges), 1 + nodes) / 2), np.outer(np.diff(edges), weights) / 2
        down = np.sum(w * law.density(y)[0] * claims.survival(y - x)) + law.atoms.get(7, 0) * claims.survival(7 - x)
        lumps = 1 / law.cycle["length"] if x > target else 0
        assert (1.5 - policy["rate"] * (x > 3)) * law.density(x)[0] == pytest.approx(down + lumps, rel=1e-9)
        assert np.sum(w * law.density(y)[0]) + law.atoms.get(7, 0) == pytest.approx(1 - law.cdf(x)[0], rel=1e-9)
    assert law.statistics["variance"] == math.inf


def test_claims_of_one_size_follow_erlangs_formula():
    def survival(u):
        return (
            sum((2 / 3 * (k - u)) ** k / math.factorial(k) * math.exp(2 / 3 * (u - k)) for k in range(int(u) + 1)) / 3
        )

    law = stationary_law(managed(fi.Discrete(values=[1.0]), level=4, amount=2.5))
    assert_within(law.density(1), (survival(3) - survival(0.5)) / 2.5)
    assert_within(law.cdf(1), 1 - quad(survival, 0.5, 3, points=[1, 2])[0] / 2.5)


def test_the_density_for_many_losses_is_the_same_by_parts(monkeypatch):
    claims = fi.Empirical(np.random.default_rng(0).gamma(2, 0.5, 40))
    model = managed(claims, rate=0.8, level=5, amount=1, volatility=0.5)
    value, error = stationary_law(model, 1e-6).density([1, 3])
    monkeypatch.setattr(scale.Scale, "is_rough", False)
    other, other_error = stationary_law(model, 1e-6).density([1, 3])
    assert np.all(np.abs(value - other) <= error + other_error)
    assert np.all(error <= 1e-6 * value)


def test_the_chance_of_the_level_before_the_floor_solves_its_ode():
    def slopes(x, state):  # The chance, and its mean after a claim.
        return [(state[0] - state[1]) / (1.5 - 0.8 * (x > 3)), state[0] - state[1]]

    chance = solve_ivp(slopes, (1, 7), [1, 0], t_eval=[5, 7], rtol=1e-12, atol=1e-12).y[0]
    cycle = stationary_law(managed(rate=0.8, level=7, amount=2)).cycle
    assert cycle["chance_of_level_before_floor"] == pytest.approx(chance[0] / chance[1], rel=1e-8)


def test_capped_claims_agree_with_a_simulation():
    claims, rng = fi.Lognormal(log_sd=1, mean=1), np.random.default_rng(1)
    model = managed(claims, rate=0.6, level=6, amount=4, cover=(fi.ExcessOfLoss(loading=0.6), 2.0))
    premium = 1.5 - 1.6 * float(claims.excess_moment(2.0))
    x = np.full(4000, 3.0)
    for _ in range(150):  # Claims see the stationary law, as they come at random.
        x -= np.minimum(claims.sample(rng, x.size), 2.0)
        left = rng.exponential(size=x.size)
        while left.any():
            speed, goal = np.where(x < 3, premium, premium - 0.6), np.where(x < 3, 3.0, 6.0)
            reached = speed * left >= goal - x
            x, left = np.where(reached, goal, x + speed * left), np.where(reached, left - (goal - x) / speed, 0.0)
            x[x == 6] = 2.0
    states = np.array([-2, 1, 3, 5])
    assert stationary_law(model).cdf(states)[0] == pytest.approx((x[:, None] <= states).mean(axis=0), abs=0.025)


def test_brownian_motion_under_a_threshold_has_two_exponential_sides():
    problem = fi.Problem(
        process=fi.DiffusionSurplus(claim_mean=1, claim_volatility=2, loading=0.5),
        controls={"flow": fi.InvestmentRate()},
        policy={"flow": 1.5},
        objective=fi.LongRunCost(shortfall_cost=1),
        start=0,
    )
    law = stationary_law(problem.lower())
    assert_within(law.density([-4, 2]), np.exp([-1, -1]) / 6)
    assert_within(law.cost, 2 / 3)


@pytest.mark.parametrize(("money", "time"), [(1e6, 1e-3), (1e-6, 1e4)])
@pytest.mark.parametrize("shape", [2, 1.7])
def test_any_units_give_the_same_law(money, time, shape):
    def law(money, time):
        policy = {"rate": 0.8 * money * time, "threshold": 3 * money, "level": 7 * money, "amount": 2 * money}
        process = {"claim_rate": time, "premium_rate": 1.5 * money * time, "volatility": money * time**0.5}
        return stationary_law(managed(fi.Gamma(shape=shape, mean=money), prices={"floor": money}, **policy, **process))

    assert_within(law(money, time).cdf(money * np.array([-3, 4])), law(1, 1).cdf([-3, 4])[0])


CESSION = fi.ProportionalReinsurance(loading=0.8), fi.Adaptive()


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"rate": 0.5}, "stationary.*too low"),
        ({}, "stationary.*nothing ever leaves"),
        ({"level": 5, "premium_rate": 1}, "stationary.*no profit"),
        ({"level": 5, "interest": 0.01}, "stationary.*interest"),
        ({"level": 5, "volatility": 1}, "countless"),
        ({"level": 5, "claims": fi.Lomax(shape=1.8, scale=0.8)}, "second moment"),
    ],
)
def test_a_problem_with_no_answer_is_refused_with_the_cause(keys, cause):
    with pytest.raises(UnsolvableError, match=cause):
        check_long_run(managed(**keys))
    with pytest.raises(UnsolvableError, match=cause):
        _ = stationary_law(managed(**keys)).cost


def test_open_cover_is_refused_only_if_it_can_give_away_the_profit():
    with pytest.raises(UnsolvableError, match="no lower bound"):
        check_long_run(managed(level=5, cover=CESSION))
    check_long_run(managed(level=5, cover=CESSION, prices={"shortfall_cost": 1}))
    check_long_run(managed(level=5, cover=(fi.ProportionalReinsurance(loading=0.8, max=0.5), fi.Adaptive())))
    check_long_run(
        managed(fi.Lomax(shape=1.8, scale=0.8), level=5, cover=(fi.ExcessOfLoss(loading=0.4), fi.Adaptive()))
    )
    with pytest.raises(NotApplicableError, match="every action"):
        stationary_law(managed(level=5, cover=CESSION))


def test_the_rate_that_the_hjb_solver_tabulates_is_read_as_a_threshold():
    problem = fi.Problem(
        process=fi.CramerLundberg(claim_rate=1, premium_rate=1.5, claims=EXPONENTIAL),
        controls={"flow": fi.InvestmentRate(max=1)},
        objective=fi.LongRunCost(floor=3, shortfall_cost=10, holding_cost=0.5),
        start=3,
    )
    best = fi.solve(problem, solver="hjb")
    assert sum(best.costs.values()) == pytest.approx(best.value, abs=best.error)
    assert best.statistics["mean"] == pytest.approx(best.costs["holding_cost"] / 0.5)
