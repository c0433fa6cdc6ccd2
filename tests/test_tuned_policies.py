"""Policies with parameters, and the simulation of several states, against closed forms."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import solve_continuous_are
from scipy.special import ndtr

import finetti as fi
from finetti.control import Range

FREE = (-math.inf, math.inf)
ABOVE_ZERO = [(0, math.inf), FREE]
CORRELATED = np.array([[1.0, 0.0], [0.6, 0.8]])


def assert_near(found, exact, most):
    assert abs(found.value - exact) <= found.error <= most * abs(exact)


def test_parameters_keep_the_shape_of_the_guess():
    policy = fi.Parametric(lambda t, x, p: p["level"] + p["gains"] @ x, {"level": 1, "gains": [0, 0]}, min={"level": 0})
    with pytest.raises(fi.InputError, match="still to be chosen"):
        policy(0, [1, 1])
    tuned = policy.with_flat([2, 3, 4])
    assert tuned.parameters["gains"].tolist() == [3, 4] and tuned == policy.with_flat(tuned.flat) != policy
    assert tuned(0, [[1, 1], [1, 0]]).tolist() == [9, 5]
    assert tuned.placed(Range(0, 6), 2)(0, [1, 1]) == 6


@pytest.mark.parametrize(
    ("keys", "named"),
    [({"guess": "a"}, "guess"), ({"guess": 1, "min": 2}, "guess"), ({"guess": [1, 2], "parameters": 1}, "parameters")],
)
def test_bad_parameters_are_named(keys, named):
    with pytest.raises(fi.InputError, match=f"^{named}"):
        fi.Parametric(lambda t, x, p: p, **keys)


def test_regulator_meets_riccati():
    pull, push, start = np.array([[0.0, 1.0], [0.5, -0.3]]), np.array([0.0, 1.0]), np.array([1.0, 0.5])
    problem = fi.Problem(
        fi.JumpDiffusion(lambda t, x, u: pull @ x + push * u["force"], 0.2 * CORRELATED),
        {"force": fi.Action()},
        fi.Minimize(lambda t, x, u: x @ x + u["force"] ** 2, discount=1),
        start,
        {"force": fi.Parametric(lambda t, x, p: -p @ x, [0, 0])},
    )
    best = fi.solve(problem, solver="gradient")
    riccati = solve_continuous_are(pull - np.eye(2) / 2, push[:, None], np.eye(2), 1)
    assert_near(best, start @ riccati @ start + 0.04 * np.trace(CORRELATED.T @ riccati @ CORRELATED), 1e-2)
    assert best.to_dict()["policy"]["force"]["parameters"] == pytest.approx(push @ riccati, rel=0.15)
    assert not jax.config.jax_enable_x64


def test_schedule_and_constant_are_tuned_together():
    problem = fi.Problem(
        fi.JumpDiffusion(lambda t, x, u: jnp.array([t * u["plan"], u["level"]]), [0.05, 0.05]),
        {"plan": fi.Action(), "level": fi.Action(0, 0.25)},
        fi.Maximize(lambda t, x, u: -(u["plan"] ** 2 + u["level"] ** 2) / 2, lambda x: x.sum(), horizon=2),
        [0, 0],
        {"plan": fi.Deterministic(), "level": fi.Constant()},
    )
    best = fi.solve(problem, solver="gradient")
    assert_near(best, 8 / 6 + 2 * (0.25 - 0.25**2 / 2), 1e-2)
    assert best.policy["plan"](1.0, [0, 0]) == pytest.approx(1, abs=0.05)


def test_gradients_see_absorption():
    """Paying out at the rate u until ruin is worth u (1 - exp(-r x)) / discount."""
    rates = np.linspace(0, 4, 4001)
    exact = rates * (1 - np.exp(-(1 - rates + np.sqrt((1 - rates) ** 2 + 2))))
    problem = fi.Problem(
        fi.JumpDiffusion(lambda t, x, u: jnp.array([1 - u["pay"], 0]), CORRELATED, ABOVE_ZERO),
        {"pay": fi.Action(0, 4)},
        fi.Maximize(lambda t, x, u: u["pay"] - 0.2 * u["pay"] ** 2, discount=1),
        [1, 0],
        {"pay": fi.Constant()},
    )
    best = fi.solve(problem, solver="gradient", tolerance=0.03)
    assert_near(best, (exact * (1 - 0.2 * rates)).max(), 0.03)
    assert best.method.startswith("gradient")


def test_a_rate_that_depends_on_the_action_is_tuned_without_gradients():
    problem = fi.Problem(
        fi.JumpDiffusion(claim_rate=lambda t, x, u: 4 * jnp.exp(-u["prevention"]), claims=fi.Exponential(1)),
        {"prevention": fi.Action(0, 5)},
        fi.Minimize(lambda t, x, u: u["prevention"], lambda x: -x[0], horizon=1),
        [0, 0],
        {"prevention": fi.Constant()},
    )
    best = fi.solve(problem, solver="gradient", tolerance=0.03)
    assert_near(best, 1 + math.log(4), 0.03)
    assert best.method.startswith("search")


def test_ruin_before_a_horizon():
    problem = fi.Problem(fi.JumpDiffusion([0.5, 0], CORRELATED), objective=fi.Ruin(horizon=1), start=[1, 0])
    assert_near(fi.simulate(problem, paths=20_000), ndtr(-1.5) + math.exp(-1) * ndtr(-0.5), 0.1)


def test_long_run_average_between_reflecting_ends():
    process = fi.JumpDiffusion(
        lambda t, x, u: jnp.array([0, -x[1]]), CORRELATED, [(0, 2), FREE], reflecting=["both", "neither"]
    )
    problem = fi.Problem(process, objective=fi.Minimize(lambda t, x, u: x @ x, average=True), start=[0, 1])
    assert_near(fi.simulate(problem, paths=2000), 4 / 3 + 1 / 2, 0.1)


def test_stopping_at_a_level():
    problem = fi.Problem(
        fi.JumpDiffusion(volatility=CORRELATED),
        {"stop": fi.Stop(lambda t, x: x[0])},
        fi.Maximize(discount=0.5),
        [0, 0],
    )
    assert_near(fi.simulate(problem, {"stop": lambda t, x: x[0] >= 1}, paths=3000), math.exp(-1), 0.15)


def test_a_nan_is_reported_with_its_function():
    objective = fi.Maximize(lambda t, x, u: jnp.sqrt(x[1]), horizon=1)
    with pytest.raises(fi.InputError, match=r"running: gives NaN at t = .*, x = \["):
        fi.simulate(fi.Problem(fi.JumpDiffusion(volatility=[1, 1]), objective=objective, start=[0, 0.1]))


def test_a_variance_that_touches_zero_keeps_its_mean():
    process = fi.JumpDiffusion(lambda t, x, u: [0.04 - x[0], 0], lambda t, x, u: [0.6 * jnp.sqrt(x[0]), 0], ABOVE_ZERO)
    problem = fi.Problem(process, objective=fi.Maximize(lambda t, x, u: x[0], horizon=2), start=[0.04, 0])
    assert_near(fi.simulate(problem, paths=20_000), 0.08, 0.06)
