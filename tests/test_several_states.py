"""Problems in two and three states, against Riccati equations and closed forms."""

import json
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import solve_continuous_are
from scipy.special import ndtr

import finetti as fi
from finetti.errors import InfiniteValueError, InputError, UnsolvableError

MOTION, NOISE, START = np.array([[0.1, 1.0], [-0.3, 0.0]]), np.array([[0.4, 0.0], [-0.3, 0.2]]), np.array([1.0, -0.5])


def cost(t, x, u):
    return x @ x + u["force"] ** 2


def regulator(**terms):
    return fi.Problem(
        process=fi.JumpDiffusion(drift=lambda t, x, u: MOTION @ x + jnp.array([0, u["force"]]), volatility=NOISE),
        controls={"force": fi.Action()},
        objective=fi.Minimize(running=cost, **terms),
        start=START,
    )


def riccati(discount):
    return solve_continuous_are(MOTION - discount / 2 * np.eye(2), [[0], [1]], np.eye(2), 1)


def holds(found, exact, tolerance=1e-3):
    return np.all(np.abs(found.value - exact) <= found.error) and np.all(found.error <= tolerance * np.abs(exact))


def test_regulator_with_correlated_noise():
    states = np.array([START, [-2.0, 1.0]])
    best, matrix = fi.solve(regulator(discount=0.2), at=states), riccati(0.2)
    exact = np.einsum("ni,ij,nj->n", states, matrix, states) + np.trace(NOISE @ NOISE.T @ matrix) / 0.2
    assert holds(best, exact[0])
    assert holds(best.at(states), exact)
    assert best.policy["force"](0, states) == pytest.approx(-states @ matrix[1], rel=1e-2)
    assert json.loads(json.dumps(best.to_dict()))["at"][0]["state"] == list(START)
    assert not jax.config.jax_enable_x64


def test_long_run_average_of_a_given_policy():
    gain = riccati(0)[1]
    found = fi.evaluate(regulator(average=True), {"force": lambda t, x: -gain @ x})
    assert holds(found, np.trace(NOISE @ NOISE.T @ riccati(0)))


def test_ruin_of_the_first_state_within_a_horizon():
    process = fi.JumpDiffusion(drift=[0.3, 0], volatility=[[0.6, 0.8], [0.5, 0.5]])
    found = fi.solve(fi.Problem(process=process, objective=fi.Ruin(horizon=2), start=[1, 0]))
    assert holds(found, ndtr(-1.6 / math.sqrt(2)) + math.exp(-0.6) * ndtr(-0.4 / math.sqrt(2)))


def test_reflecting_and_absorbing_ends_in_three_states():
    process = fi.JumpDiffusion(
        volatility=[1, 0.5, 1], domain=[(0, math.pi)] * 3, reflecting=["both", "neither", "both"]
    )
    objective = fi.Maximize(running=lambda t, x, u: jnp.cos(x[0]) * jnp.sin(x[1]) * jnp.cos(x[2]), discount=0.2)
    found = fi.solve(fi.Problem(process=process, objective=objective, start=[0.4, 1, 0]))
    assert holds(found, math.cos(0.4) * math.sin(1) / (0.2 + 1.125), 1e-2)


def test_perpetual_exchange_option():
    """McDonald and Siegel (1986)."""
    noise = np.array([[0.3, 0.0], [-0.1, 0.2]])
    process = fi.JumpDiffusion(
        drift=lambda t, x, u: x * np.array([0.0, 0.05]),
        volatility=lambda t, x, u: x[:, None] * noise,
        domain=[(0, math.inf)] * 2,
    )
    controls = {"exchange": fi.Stop(lambda t, x: x[0] - x[1])}
    problem = fi.Problem(process=process, controls=controls, objective=fi.Maximize(discount=0.2), start=[1, 1])
    best, variance = fi.solve(problem, tolerance=0.05), np.sum((noise[0] - noise[1]) ** 2)
    power = max(np.roots([variance / 2, -0.05 - variance / 2, -0.15]))
    ratio = power / (power - 1)
    assert holds(best, (ratio - 1) * ratio**-power, 0.05)
    assert list(best.policy["exchange"](0, [[0.7 * ratio, 1], [1.4 * ratio, 1]])) == [0, 1]


def test_an_infinite_value_is_reported(monkeypatch):
    monkeypatch.setattr("finetti.solvers.hjb.grid.refinement._MOST_NODES", 20_000)
    process = fi.JumpDiffusion(drift=lambda t, x, u: 0.3 * x, volatility=[1, 1])
    objective = fi.Minimize(running=lambda t, x, u: x @ x, discount=0.1)
    with pytest.raises(InfiniteValueError):
        fi.solve(fi.Problem(process=process, objective=objective, start=[1, 0]))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"drift": lambda t, x, u: x[0]}, "drift: must give 2 numbers"),
        ({"volatility": np.eye(3)}, "volatility: must give a matrix with 2 rows"),
        ({"drift": lambda t, x, u: x if x[0] > 0 else -x}, "jnp.where"),
        ({"drift": lambda t, x, u: jnp.sqrt(x)}, r"drift: is NaN or infinite at t = 0, x = \[1, -0.5\]"),
        ({"domain": (0, 2)}, "list of 2 pairs"),
    ],
)
def test_bad_input_is_named(keys, message):
    with pytest.raises(InputError, match=message):
        fi.solve(regulator(discount=0.2).replace(process=fi.JumpDiffusion(**keys)))


def test_what_a_grid_cannot_do_is_refused():
    problem = regulator(discount=0.2)
    with pytest.raises(UnsolvableError, match="Parametric"):
        fi.solve(problem.replace(process=fi.JumpDiffusion(volatility=[1] * 4), start=[0] * 4))
    with pytest.raises(UnsolvableError, match="would not fit"):
        fi.solve(problem, tolerance=1e-10)
    with pytest.raises(UnsolvableError, match="one state"):
        fi.ruin(problem)
