"""Jumps, boundaries, bounds, impulses and stops of the user's own, against formulas that are derived here."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize, stats

import finetti as fi

POSITIVE = (0, math.inf)


def check(process, objective, start, exact, tolerance=1e-4, **controls):
    best = fi.solve(fi.Problem(process, controls, objective, start), tolerance=tolerance)
    assert abs(best.value - exact) <= best.error <= tolerance * abs(exact)
    return best


def stock(rate, volatility, **jumps):
    return fi.JumpDiffusion(lambda t, x, u: rate * x, lambda t, x, u: volatility * x, POSITIVE, **jumps)


def black_scholes(price, strike, rate, deviation, horizon):
    high = (math.log(price / strike) + rate * horizon) / deviation + deviation / 2
    return price * stats.norm.cdf(high) - strike * math.exp(-rate * horizon) * stats.norm.cdf(high - deviation)


def test_a_call_under_lognormal_jumps():
    growth = math.expm1(-0.9 + 0.45**2 / 2)
    exact = sum(
        stats.poisson.pmf(n, 0.8 * 0.5)
        * black_scholes(100 * (1 + growth) ** n * math.exp(-0.4 * growth), 107, 0.05, (0.02 + n * 0.45**2) ** 0.5, 0.5)
        for n in range(20)
    )
    jumps = {"jump_rate": 0.8, "jump_size": lambda t, x, u, z: x * jnp.expm1(z), "jump_law": stats.norm(-0.9, 0.45)}
    call = fi.Maximize(terminal=lambda x: jnp.maximum(x - 107, 0), discount=0.05, horizon=0.5)
    check(stock(0.05 - 0.8 * growth, 0.2, **jumps), call, 100, exact)


def test_a_narrow_payoff_away_from_the_start_is_seen():
    exact = sum(w * black_scholes(100, k, 0.05, 0.2, 1) for w, k in ((1, 130), (-2, 132), (1, 134)))
    narrow = fi.Maximize(terminal=lambda x: jnp.maximum(2 - jnp.abs(x - 132), 0), discount=0.05, horizon=1)
    check(stock(0.05, 0.2), narrow, 100, exact)


def test_the_perpetual_put():
    power = -2 * 0.06 / 0.3**2
    edge = 100 * power / (power - 1)
    stop = fi.Stop(lambda t, x: jnp.maximum(100 - x, 0))
    best = check(stock(0.06, 0.3), fi.Maximize(discount=0.06), 90, (100 - edge) * (90 / edge) ** power, 1e-6, stop=stop)
    assert best.regions["stop"][0] == pytest.approx((0, edge), rel=1e-3)
    assert best.policy["stop"](0, [50, 70]).tolist() == [1, 0]


def test_jumps_whose_size_depends_on_the_action():
    """Merton's problem with crashes of 30% at the rate 0.2."""

    def growth(weight):
        return 0.05 * weight - 0.005 * weight**2 + 0.2 * (math.sqrt(1 - 0.3 * weight) - 1)

    best_growth = -optimize.minimize_scalar(lambda w: -growth(w), bounds=(0, 3), options={"xatol": 1e-9}).fun
    process = fi.JumpDiffusion(
        drift=lambda t, x, u: 0.1 * u["w"] * x,
        volatility=lambda t, x, u: 0.2 * u["w"] * x,
        jump_rate=0.2,
        jump_size=lambda t, x, u, z: -0.3 * u["w"] * x,
        domain=POSITIVE,
    )
    reward = fi.Maximize(lambda t, x, u: jnp.sqrt(x), discount=0.1)
    check(process, reward, 4, 2 / (0.1 - best_growth), w=fi.Action(0, 3))


def test_ruin_by_jumps_of_the_users_own():
    process = fi.JumpDiffusion(1.3, jump_rate=1, jump_size=lambda t, x, u, z: -z, jump_law=stats.expon())
    best = fi.solve(fi.Problem(process, {}, fi.Ruin(), 2), tolerance=3e-3)
    assert abs(best.value - math.exp(-2 * (1 - 1 / 1.3)) / 1.3) <= best.error <= 3e-3 * best.value


def test_exit_payoffs_and_times_need_no_discount():
    process = fi.JumpDiffusion(volatility=0.5, domain=(1, 4))
    objective = fi.Minimize(lambda t, x, u: 1, exit=lambda t, x: x**2)
    check(process, objective, 2, 1 * 2 / 0.25 + (2 * 1 + 1 * 16) / 3, 1e-6)


def test_a_reflecting_end():
    process = fi.JumpDiffusion(drift=-0.3, volatility=1, domain=POSITIVE, reflecting="lower")
    root = 0.3 - math.sqrt(0.09 + 2 * 0.2)
    exact = 1 / 0.2 - 0.3 / 0.04 - math.exp(root) / (0.2 * root)
    check(process, fi.Minimize(lambda t, x, u: x, discount=0.2), 1, exact, 1e-6)


def test_the_long_run_regulator():
    process = fi.JumpDiffusion(drift=lambda t, x, u: u["push"], volatility=0.7)
    objective = fi.Minimize(lambda t, x, u: x**2 + 4 * u["push"] ** 2, average=True)
    best = check(process, objective, 3, 2 * 0.7**2, push=fi.Action())
    assert best.policy["push"](0, 1) == pytest.approx(-0.5, rel=1e-2)


def test_impulses_both_ways():
    """Back to zero from ±b, a cycle lasts b² and has a mean square of b²/6, so the cost is K/b² + b²/6."""
    moves = {way: fi.Impulse(way, fixed_cost=1.5) for way in ("up", "down")}
    best = check(fi.JumpDiffusion(volatility=1), fi.Minimize(lambda t, x, u: x**2, average=True), 0, 1.0, **moves)
    assert best.regions["down"][0][0] == pytest.approx(math.sqrt(3), rel=1e-2)


def test_a_bound_that_depends_on_the_state():
    """At most the whole surplus may be invested, which is less than Merton's weight of 5."""
    process = fi.JumpDiffusion(lambda t, x, u: 0.1 * u["a"], lambda t, x, u: 0.2 * u["a"], POSITIVE)
    reward = fi.Maximize(lambda t, x, u: jnp.sqrt(x), discount=0.2)
    best = check(process, reward, 4, 2 / (0.2 - 0.05 + 0.005), a=fi.Action(0, lambda t, x: x))
    assert best.policy["a"](0, [1.0, 7.0]) == pytest.approx([1, 7], rel=1e-3)


def test_coefficients_that_change_with_time_for_ever():
    process = fi.JumpDiffusion(drift=lambda t, x, u: jnp.exp(-t), volatility=1)
    exact = integrate.quad(lambda t: np.exp(-t / 2) * ((2 - np.exp(-t)) ** 2 + t), 0, np.inf)[0]
    check(process, fi.Minimize(lambda t, x, u: x**2, discount=0.5), 1, exact)


def test_interest_with_a_rising_floor():
    process = fi.CramerLundberg(claim_rate=1, loading=0.3, claims=fi.Gamma(shape=2, mean=1), interest=0.25)
    ever = fi.solve(fi.Problem(process, {}, fi.Ruin(floor_growth=0.2), 3), tolerance=3e-3)
    long = fi.simulate(fi.Problem(process, {}, fi.Ruin(floor_growth=0.2, horizon=24), 3), paths=20_000)
    assert abs(ever.value - long.value) <= ever.error + long.error
    assert ever.tolerance_met


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"drift": lambda t, x, u: jnp.log(x)}, "drift: .* at x = "),
        ({"volatility": lambda t, x, u: jnp.sqrt(x)}, "volatility: .* at x = "),
        ({"jump_rate": lambda t, x, u: x, "jump_size": lambda t, x, u, z: 1}, "jump_rate: .*non-negative.* at x = "),
        ({"jump_rate": 1, "jump_size": lambda t, x, u, z: jnp.sqrt(x)}, "jump_size: .* at x = "),
    ],
)
def test_a_broken_function_is_named_with_its_point(keys, message):
    with pytest.raises(fi.InputError, match=message):
        fi.solve(fi.Problem(fi.JumpDiffusion(**keys), {}, fi.Maximize(lambda t, x, u: x, discount=1), 1))


def test_a_given_parametric_policy_is_clipped_to_the_range():
    process = fi.JumpDiffusion(drift=lambda t, x, u: u["push"], volatility=1)
    problem = fi.Problem(process, {"push": fi.Action(0, 1)}, fi.Maximize(lambda t, x, u: x, discount=0.5), 0)
    found = fi.evaluate(problem, {"push": fi.Parametric(lambda t, x, p: p + 0 * x, 0.5, parameters=3.0)})
    assert abs(found.value - 1 / 0.5**2) <= found.error + 1e-12
