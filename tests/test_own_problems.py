"""Problems stated as plain functions."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import references

import finetti as fi


def portfolio(reward, discount=0.1, start=1.0):
    return fi.Problem(
        process=fi.JumpDiffusion(
            drift=lambda t, x, u: (0.02 + 0.05 * u["weight"] - u["spend"]) * x,
            volatility=lambda t, x, u: 0.3 * u["weight"] * x,
            domain=(0, math.inf),
        ),
        controls={"weight": fi.Action(0, 2), "spend": fi.Action(0, 1)},
        objective=fi.Maximize(running=lambda t, x, u: reward(u["spend"] * x), discount=discount),
        start=start,
    )


def uncontrolled(running, start=0.3, **process):
    return fi.Problem(process=fi.JumpDiffusion(**process), objective=fi.Maximize(running, discount=0.5), start=start)


def assert_exact(solution, value):
    assert abs(solution.value - value) <= solution.error <= 1e-5 * abs(value)


@pytest.mark.parametrize(("power", "start"), [(0.5, 1.0), (0.3, 1e7), (-2.0, 0.01)])
def test_merton(power, start):
    best = fi.solve(portfolio(lambda spent: spent**power / power, start=start))
    value, weight, spend = references.merton(power, 0.02, 0.05, 0.3, 0.1)
    assert_exact(best, value * start**power)
    assert best.points[0].actions == pytest.approx({"weight": weight, "spend": spend}, rel=1e-3)


def test_merton_with_a_logarithm():
    assert_exact(fi.solve(portfolio(jnp.log)), (math.log(0.1) + (0.02 + 0.05**2 / 0.18) / 0.1 - 1) / 0.1)


@pytest.mark.parametrize(("growth", "volatility", "start"), [(0, 1, 0), (1, 1, -2), (-0.5, 0.01, 1), (0, 100, 1)])
def test_regulator(growth, volatility, start):
    problem = fi.Problem(
        process=fi.JumpDiffusion(drift=lambda t, x, u: growth * x + u["push"], volatility=volatility),
        controls={"push": fi.Action()},
        objective=fi.Minimize(running=lambda t, x, u: x**2 + u["push"] ** 2, discount=0.1),
        start=start,
    )
    best, (value, gain) = fi.solve(problem), references.regulator(start, growth, volatility, 0.1)
    assert_exact(best, value)
    assert best.points[0].actions["push"] == pytest.approx(-gain * start, abs=2e-3)


def test_ends_that_can_be_reached_absorb():
    problem = uncontrolled(lambda t, x, u: 1.0, volatility=1, domain=(0, 1))
    assert_exact(fi.solve(problem), 2 * (1 - math.cosh(0.2) / math.cosh(0.5)))


@pytest.mark.parametrize(("drift", "reaches_zero"), [(0.0, True), (1.0, False)])
def test_square_root_noise_reaches_zero_only_against_a_weak_drift(drift, reaches_zero):
    from scipy.special import kv

    problem = uncontrolled(lambda t, x, u: 1.0, drift=drift, volatility=lambda t, x, u: jnp.sqrt(x), domain=(0, np.inf))
    z = 2 * math.sqrt(0.3)
    assert fi.solve(problem).value == pytest.approx(2 * (1 - z * kv(1, z) * reaches_zero), rel=1e-5)


def test_a_payoff_with_a_step():
    assert_exact(fi.solve(uncontrolled(lambda t, x, u: jnp.where(x > 0.77, 1.0, 0.0), volatility=1)), math.exp(-0.47))


def test_claims_on_the_whole_line():
    # The first two moments of a mean-reverting state obey linear equations; these are their discounted integrals.
    problem = uncontrolled(lambda t, x, u: x**2, drift=lambda t, x, u: 1 - x, claim_rate=2, claims=fi.Gamma(2, 1))
    mean = (0.3 - 1 / 0.5) / 1.5
    assert_exact(fi.solve(problem), (0.3**2 - 2 * mean + 2 * 1.5 / 0.5) / 2.5)


def test_an_infinite_value_is_refused():
    with pytest.raises(fi.UnsolvableError, match="infinite"):
        fi.solve(portfolio(jnp.sqrt, discount=0.01))


@pytest.mark.parametrize(
    ("running", "message"),
    [
        (lambda t, x, u: jnp.sqrt(x), "running: is not a finite number at x = -"),
        (lambda t, x, u: 1.0 if x > 0 else 0.0, "jnp.where"),
        (lambda t, x, u: np.exp(x), "jax.numpy"),
        (lambda t, x, u: u["spend"], "unknown action 'spend'"),
        (lambda t, x, u: jnp.array([x, x]), "one number"),
        (lambda x: x, r"function of \(t, x, u\)"),
    ],
)
def test_a_faulty_function_is_named(running, message):
    with pytest.raises(fi.InputError, match=message):
        fi.solve(uncontrolled(running, volatility=1))


def test_an_endless_payoff_that_outgrows_the_discount_with_time():
    with pytest.raises(fi.UnsolvableError, match=r"infinite|not finite"):
        fi.solve(uncontrolled(lambda t, x, u: jnp.exp(0.6 * t), volatility=1))


def test_the_hosts_jax_settings_are_left_alone():
    fi.solve(uncontrolled(lambda t, x, u: x, volatility=1))
    assert jnp.ones(1).dtype == np.float32
    assert not jax.config.jax_enable_x64
