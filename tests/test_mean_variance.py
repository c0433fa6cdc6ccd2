"""Closed forms for the final surplus, and the refusal of problems that have no answer."""

import math
import re
from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.optimize import minimize

import finetti as ft
from finetti.solvers.final.checks import growth_rate
from finetti.solvers.simulation import simulate_policy

INF = math.inf
STRATEGIES = ("adaptive", "time-consistent", "deterministic", "constant")
T = 4.0


def diffusion(interest=0.04, loading=0.15):
    return ft.DiffusionSurplus(claim_mean=1.0, claim_volatility=0.9, loading=loading, interest=interest)


def poisson(claims=None, **keys):
    claims = claims or ft.Gamma(shape=2.0, mean=0.5)
    return ft.CramerLundberg(**{"claim_rate": 2.0, "loading": 0.15, "interest": 0.04, "claims": claims} | keys)


def thinned(**keys):
    keys = {"policy_rate": 20.0, "premium": 1.2, "claim_probability": 0.1} | keys
    return ft.ThinnedPolicies(claims=ft.Exponential(mean=10.0), **keys)


def quota(**keys):
    return ft.ProportionalReinsurance(**{"loading": 0.25} | keys)


def stock(**keys):
    return ft.RiskyInvestment(**{"expected_return": 0.1, "volatility": 0.3} | keys)


def stocks(**keys):
    correlation = [[1.0, 0.7, 0.2], [0.7, 1.0, 0.3], [0.2, 0.3, 1.0]]
    return stock(expected_return=[0.1, 0.05, 0.12], volatility=[0.25, 0.2, 0.4], correlation=correlation, **keys)


def trade_off(**target):
    return ft.MeanVariance(horizon=T, **target)


def utility(kind, aversion):
    return ft.Utility(horizon=T, utility=kind, risk_aversion=aversion)


def problem(process, objective, start=1.0, policy=None, **controls):
    return ft.Problem(process=process, objective=objective, start=start, controls=controls, policy=policy or {})


def exact(stated, strategy=None, **keys):
    return ft.solve(stated, strategy=strategy, solver="closed-form", **keys)


def grown(rate):
    return math.expm1(rate * T) / rate if rate else T


def moments(stated, policy):
    """The final mean and variance by their differential equations, for actions that are affine in the surplus."""
    model = stated.lower().with_policy(policy)

    def slopes(t, y):
        # Three states that have the mean and variance of the surplus, to first order about the mean.
        step = 1e-3
        x = y[0] + step * np.array([-1.0, 0.0, 1.0])
        m = model.motion(t, x, model.actions(t, x))
        drift, risk = m.net_drift + 0 * x, m.variance + 0 * x
        if m.claims:
            square = m.share**2 * m.claims.limited_moment(m.gross_cap, 2)
            risk = risk + m.claim_rate * (m.lump_premium**2 - 2 * m.lump_premium * m.mean_loss + square)
        bend = (risk[0] - 2 * risk[1] + risk[2]) / (2 * step**2)
        return drift[1], risk[1] + ((drift[2] - drift[0]) / step + bend) * y[1]

    return solve_ivp(slopes, (0, T), [stated.start, 0.0], rtol=1e-8, atol=1e-10).y[:, -1]


@pytest.mark.parametrize("rate", [0.04, 0.0, -0.02])
@pytest.mark.parametrize("strategy", STRATEGIES)
def test_the_three_forms_lie_on_the_known_frontier(rate, strategy):
    b = ((0.1 - rate) / 0.3) ** 2 + (0.25 / 0.9) ** 2
    reward = {"adaptive": math.expm1(b * T), "constant": b * grown(rate) ** 2 / grown(2 * rate)}.get(strategy, b * T)
    mean = math.exp(rate * T) - 0.1 * grown(rate) + 1.3
    variance, aversion = 1.3**2 / reward, reward / 1.3
    forms = [
        ({"target_mean": mean}, variance),
        ({"target_variance": variance}, mean),
        ({"risk_aversion": aversion}, mean - aversion / 2 * variance),
    ]
    for target, value in forms:
        best = exact(problem(diffusion(rate), trade_off(**target), cover=quota(min=-INF), stock=stock()), strategy)
        assert abs(best.value - value) <= best.error < 1e-10 * value
        assert best.statistics == pytest.approx({"mean": mean, "variance": variance}, rel=1e-12)
        assert best.policy["stock"].kind == strategy


MOVED = {
    "claims": (poisson(), {"cover": quota(min=-INF), "stocks": stocks()}, STRATEGIES),
    "original terms": (poisson(), {"cover": quota(loading=None, min=-INF)}, STRATEGIES),
    "outside noise": (poisson(volatility=0.4), {"stocks": stocks(min=-INF)}, STRATEGIES),
    "single policies": (thinned(), {"cover": quota(loading=None, min=-INF)}, STRATEGIES),
    "dear cover of policies": (thinned(volatility=1.0), {"cover": quota(loading=0.3)}, STRATEGIES[1:]),
    "one asset pinned": (diffusion(), {"stocks": stocks(min=[-INF, 1, -INF], max=[INF, 1, INF])}, STRATEGIES),
}


@pytest.mark.parametrize("case", MOVED)
def test_policies_have_the_moments_that_are_claimed(case):
    process, controls, strategies = MOVED[case]
    stated = problem(process, trade_off(risk_aversion=0.4), **controls)
    found = [exact(stated, strategy) for strategy in strategies]
    for best in found:
        claimed = best.statistics["mean"], best.statistics["variance"]
        assert moments(stated, best.policy) == pytest.approx(claimed, rel=1e-6)
    assert np.all(np.diff([best.value for best in found]) <= 1e-12)


@pytest.mark.parametrize(
    ("stated", "strategy"),
    [
        (problem(diffusion(), trade_off(target_mean=1.5), cover=quota(), stock=stock()), "adaptive"),
        (problem(diffusion(), trade_off(target_mean=2.5), cover=quota(), stock=stock()), "deterministic"),
        (problem(poisson(volatility=0.3), trade_off(target_mean=3.0), cover=quota(min=-INF)), "adaptive"),
        (problem(diffusion(), trade_off(target_mean=3.0), stock=stock()), "adaptive"),
        (problem(thinned(premium=25.0), trade_off(risk_aversion=1.0), cover=quota(loading=None, min=-INF)), "adaptive"),
        (problem(diffusion(), utility("power", 2.0), cover=quota(), stock=stock()), "adaptive"),
    ],
)
def test_no_formula_is_used_where_a_bound_can_bind(stated, strategy):
    with pytest.raises(ft.UnsolvableError, match="does not apply"):
        exact(stated, strategy)


@pytest.mark.parametrize("target", [{"target_mean": 2.9}, {"target_variance": 6.0}, {"risk_aversion": 0.3}])
def test_a_bounded_constant_mix_matches_a_general_optimiser(target):
    assets, objective = stocks(min=[0.0, 0.2, 0.0], max=[2.0, 1.0, 3.0]), trade_off(**target)
    best = exact(problem(diffusion(), objective, cover=quota(max=0.9), stocks=assets), "constant")

    def mean(z):
        return math.exp(0.04 * T) + grown(0.04) * (0.15 - 0.25 * z[0] + z[1:] @ [0.06, 0.01, 0.08])

    def variance(z):
        return grown(0.08) * ((0.9 * (1 - z[0])) ** 2 + z[1:] @ assets.covariance @ z[1:])

    sign = 1 if "target_mean" in target else -1
    limits = [
        lambda z: mean(z) - target.get("target_mean", 0),
        lambda z: target.get("target_variance", 99) - variance(z),
    ]
    found = minimize(
        lambda z: sign * objective.judge(mean(z), variance(z)),
        np.full(4, 0.5),
        bounds=[(0, 0.9), (0, 2), (0.2, 1), (0, 3)],
        constraints=[{"type": "ineq", "fun": limit} for limit in limits],
        tol=1e-13,
    )
    assert best.value == pytest.approx(sign * found.fun, rel=1e-6)
    assert [best.policy["cover"].value, *best.policy["stocks"].value] == pytest.approx(found.x, abs=1e-4)


def test_the_retention_under_a_variance_cap():
    def kept(cap):
        stated = problem(thinned(volatility=2.0), trade_off(target_variance=cap), cover=quota(loading=None))
        return 1 - exact(stated, "constant").policy["cover"].value

    square = 1.2**2 - 2 * 1.2 + 0.1 * 200
    assert kept(500.0) == pytest.approx(math.sqrt((500 - 4 * T) / (20 * T * square)), rel=1e-12)
    assert kept(1e6) == 1


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("cover", [quota(), ft.ExcessOfLoss(loading=0.25)])
def test_a_modest_target_gets_the_riskless_policy(strategy, cover):
    best = ft.solve(
        problem(poisson(), trade_off(target_mean=0.2), cover=cover, stock=stock(measure="weight")), strategy=strategy
    )
    assert best.value == 0 and best.points[0].actions["stock"] == 0 and "riskless" in best.remarks[0]
    assert best.statistics["mean"] == pytest.approx(math.exp(0.04 * T) - 0.1 * grown(0.04))


def test_another_state_is_another_start():
    stated = problem(diffusion(), trade_off(target_mean=1.5), cover=quota(), stock=stock(max=3.0))
    best = exact(stated, "deterministic", at=[0.9, 5.0])
    for point in best.points:
        again = exact(stated.replace(start=point.state), "deterministic").points[0]
        assert (point.value, point.actions) == (again.value, again.actions)
    with pytest.raises(ft.InputError, match="target_mean"):
        best.at(-5.0)


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize(("money", "time"), [(1e9, 365.0), (1e-7, 0.01)])
def test_units_do_not_matter(strategy, money, time):
    def values(money, time):
        process = poisson(ft.Gamma(shape=2.0, mean=0.5 * money), claim_rate=2 / time, interest=0.04 / time)
        given = stocks()
        assets = given.replace(
            expected_return=[each / time for each in given.expected_return],
            volatility=[each / math.sqrt(time) for each in given.volatility],
        )
        objectives = {money**2: ft.MeanVariance(horizon=T * time, target_mean=2 * money)}
        for unit, objective in objectives.items():
            yield exact(problem(process, objective, money, cover=quota(min=-INF), stocks=assets), strategy).value / unit
        if strategy == "adaptive":
            objective = ft.Utility(horizon=T * time, utility="exponential", risk_aversion=0.6 / money)
            yield exact(problem(process, objective, money, cover=quota(), stocks=assets)).value / money

    assert list(values(money, time)) == pytest.approx(list(values(1.0, 1.0)), rel=1e-11)


def test_exponential_utility_without_binding_bounds():
    b = (0.06 / 0.3) ** 2 + (0.25 / 0.9) ** 2
    best = exact(problem(diffusion(), utility("exponential", 0.6), cover=quota(), stock=stock()), at=[1.0, 3.0])
    value = math.exp(0.04 * T) - 0.1 * grown(0.04) + b * T / 1.2
    assert abs(best.value - value) <= best.error < 1e-10
    assert best.points[1].value == pytest.approx(value + 2 * math.exp(0.04 * T), rel=1e-12)
    assert best.statistics["variance"] == pytest.approx(b * T / 0.36, rel=1e-11)


@pytest.mark.parametrize(
    ("process", "controls"),
    [
        (diffusion(0.045), {"cover": quota(min=0.52), "stocks": stocks(max=[1.0, 5.0, 5.0])}),
        (poisson(ft.Exponential(mean=0.5), volatility=0.2), {"cover": quota(min=0.67)}),
        (poisson(ft.Exponential(mean=0.5)), {"layer": ft.ExcessOfLoss(loading=0.4, max=0.52)}),
        (poisson(ft.Exponential(mean=0.5)), {"cover": quota(), "layer": ft.ExcessOfLoss(loading=0.4, max=9.0)}),
        (thinned(policy_rate=1.0), {"cover": quota(loading=0.3, min=0.85)}),
        (thinned(policy_rate=1.0), {"layer": ft.ExcessOfLoss(loading=0.3, max=9.0)}),
    ],
)
def test_exponential_utility_matches_a_search_at_each_time(process, controls):
    stated = problem(process, utility("exponential", 0.6), **controls)
    best, model = exact(stated), stated.lower()
    rate, bounds = model.uncontrolled.interest, [(part.lower, part.upper) for part in model.open_ranges]

    def sure_rate(t, actions):
        m, aversion = model.motion(t, np.array(0.0), actions), 0.6 * math.exp(rate * (T - t))
        sure = m.drift - aversion * m.variance / 2
        if m.claims:
            size, chance = (10.0, 0.1) if m.per_policy else (0.5, 1.0)
            decay = 1 / size - aversion * m.share
            tilted = 1 - chance * aversion * m.share * np.expm1(-decay * m.gross_cap) / decay
            sure -= m.claim_rate * (tilted * np.exp(-aversion * m.lump_premium) - 1) / aversion
        return float(sure) * aversion / 0.6

    def achieved(t):
        return sure_rate(t, {name: policy(t, 0.0) for name, policy in best.policy.items()})

    for t in (0.0, 2.0, T):
        guess = [np.clip(0.4, low, high) for low, high in bounds]
        found = minimize(lambda z, t=t: -sure_rate(t, model.named(z)), guess, bounds=bounds, tol=1e-12)
        assert -found.fun - 1e-12 <= achieved(t) <= -found.fun + 1e-6
    assert best.value == pytest.approx(math.exp(rate * T) + quad(achieved, 0, T, epsabs=1e-8)[0], abs=1e-7)
    assert exact(stated, "deterministic").value == best.value


@pytest.mark.parametrize("aversion", [0.5, 1.0, 3.0])
def test_merton(aversion):
    b, objective = (0.06 / 0.3) ** 2 + (0.25 / 0.9) ** 2, utility("power", aversion)
    stated = problem(diffusion(), objective, cover=quota(min=-INF), stock=stock())
    best = exact(stated)
    assert best.value == pytest.approx((math.exp(0.04 * T) - 0.1 * grown(0.04)) * math.exp(b * T / 2 / aversion))
    assert moments(stated, best.policy) == pytest.approx(list(best.statistics.values()), rel=1e-6)

    weight = min(0.06 / 0.09 / aversion, 0.5)
    best = exact(problem(poisson(), objective, cover=quota(loading=None), stock=stock(measure="weight", max=0.5)))
    assert best.value == pytest.approx(math.exp(T * (0.04 + 0.06 * weight - aversion * 0.09 * weight**2 / 2)))


@pytest.mark.parametrize("start", [1.0, -0.3])
@pytest.mark.parametrize("measure", ["amount", "weight"])
def test_a_target_out_of_reach_is_refused_with_the_range(measure, start):
    stated = problem(
        diffusion(), trade_off(target_mean=50.0), start, cover=quota(), stock=stock(max=4, measure=measure)
    )
    with pytest.raises(ft.InputError, match="target_mean") as refusal:
        ft.solve(stated, strategy="deterministic")

    def farthest(pick):
        def slope(t, x):
            return 0.04 * x[0] + pick(0.15, -0.1) + pick(0.0, 0.24 * (x[0] if measure == "weight" else 1))

        return solve_ivp(slope, (0, T), [start], rtol=1e-9, atol=1e-11).y[0, -1]

    ends = re.search(r"means from (\S+) to (\S+);", str(refusal.value)).groups()
    assert list(map(float, ends)) == pytest.approx([farthest(min), farthest(max)], rel=1e-5)


def test_the_highest_mean_is_within_reach():
    highest = math.exp(0.04 * T) + 0.39 * grown(0.04)
    stated = problem(diffusion(), trade_off(target_mean=highest), cover=quota(), stock=stock(max=4.0))
    assert exact(stated, "constant").value == pytest.approx((0.81 + 1.2**2) * grown(0.08))


HEAVY = poisson(ft.Lomax(shape=1.8, scale=1.0))
RENEWAL = ft.SparreAndersen(waiting=ft.Gamma(shape=2.0, mean=1.0), claims=ft.Exponential(mean=1.0), loading=0.2)
AVERSE = trade_off(risk_aversion=1.0)


@pytest.mark.parametrize(
    ("stated", "cause"),
    [
        (problem(poisson(volatility=1.0), trade_off(target_variance=1.0), cover=quota()), "target_variance"),
        (problem(poisson(), AVERSE, cover=quota(min=-INF), layer=ft.ExcessOfLoss(loading=0.2)), "arbitrage"),
        (problem(diffusion(), AVERSE, a=quota(min=-INF), b=quota(loading=0.2)), "arbitrage"),
        (problem(HEAVY, AVERSE, cover=quota(max=0.9)), "infinite variance"),
        (problem(HEAVY, utility("exponential", 0.1), stock=stock()), "heavy tail"),
        (problem(poisson(), utility("exponential", 3.6), stock=stock()), "lower risk_aversion below 3.408"),
        (problem(poisson(), utility("power", 2.0), cover=quota(max=0.9)), "cannot be shed"),
        (problem(poisson(volatility=0.1), utility("power", 2.0), cover=quota()), "cannot be shed"),
        (problem(diffusion(), utility("power", 2.0), cover=quota(), stock=stock(min=0.1)), "cannot be shed"),
        (problem(diffusion(), utility("power", 2.0), 0.3, cover=quota()), "raise start above 0.3696"),
        (problem(RENEWAL, AVERSE, cover=quota()), "renewal"),
        (problem(diffusion(), AVERSE, payout=ft.Dividends()), "controls.payout"),
    ],
)
def test_bad_input_is_refused_with_its_cause(stated, cause):
    with pytest.raises(ft.FinettiError, match=cause):
        ft.solve(stated)


@pytest.mark.parametrize("objective", [AVERSE, utility("exponential", 0.5)])
def test_a_heavy_tail_is_ceded_in_full(objective):
    assert exact(problem(HEAVY, objective, cover=quota(), stock=stock())).points[0].actions["cover"] == 1


def test_growth_rate_needs_actions_that_ignore_the_surplus():
    def rate(asset, **policy):
        return growth_rate(problem(poisson(), AVERSE, policy=policy, stock=asset).lower())

    assert rate(stock()) == rate(stock(), stock=ft.Deterministic(rule=lambda t: t)) == 0.04
    assert rate(stock(measure="weight")) is None
    assert rate(stock(), stock=lambda t, x: abs(x)) is None


@pytest.mark.parametrize(("seed", "bounded"), [(1, False), (2, True)])
def test_freer_strategies_have_less_variance_and_simulation_agrees(seed, bounded):
    draw = np.random.default_rng(seed).uniform
    rate, loading, cap = draw(0.0, 0.06), draw(0.1, 0.2), draw(1.0, 2.0)
    process = poisson(interest=rate, loading=loading) if seed % 2 else diffusion(rate, loading)
    cover = quota(loading=loading + draw(0.02, 0.1), min=0.0 if bounded else -INF)
    asset = stock(expected_return=rate + draw(0.03, 0.06), volatility=draw(0.2, 0.4), max=cap if bounded else INF)
    target = math.exp(rate * T) + grown(rate) * 0.9 * (loading + cap * (asset.expected_return - rate))
    stated = problem(process, trade_off(target_mean=target), cover=cover, stock=asset)
    found = [ft.solve(stated, strategy=each, tolerance=1e-2) for each in ("adaptive", "deterministic", "constant")]
    for freer, stricter in pairwise(found):
        assert freer.value <= stricter.value + freer.error + stricter.error
    for best in found:
        run = simulate_policy(best, 4000, seed)
        assert abs(run.value - best.value) <= run.error + best.error
        assert run.statistics["mean"] == pytest.approx(target, abs=4 * math.sqrt(best.value / 4000))
