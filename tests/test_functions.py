import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import finetti as fi
from finetti.functions import PointFunction

WEIGHTS = np.array([0.3, -2.0])
ORDINARY = {
    "constant": lambda t, x, u: 3,
    "state": lambda t, x, u: x,
    "arithmetic": lambda t, x, u: (0.02 + u["a"] - t) * x / (1 - x) + x**2 - x**-3 + x % 0.7,
    "powers": lambda t, x, u: x**0.3 + 2 ** u["a"] + jnp.sqrt(x) * jnp.log(u["a"]),
    "growth": lambda t, x, u: jnp.exp(-x) * jnp.tanh(u["a"]) + jax.nn.sigmoid(x) + jnp.log1p(jnp.abs(x)),
    "branches": lambda t, x, u: jnp.where((x > 0) & ~(u["a"] >= 1), jnp.clip(x, 0.2, 2), jnp.maximum(x, u["a"])),
    "truth": lambda t, x, u: (x > 1) * 2.5 + (x <= u["a"]) + jnp.sign(x),
    "own derivatives": lambda t, x, u: jax.nn.relu(x) + jnp.logaddexp(x, u["a"]),
    "list action": lambda t, x, u: jnp.sum(WEIGHTS * u["b"]) * x + u["b"][1] + jnp.array([x, t]).max(),
}
UNUSUAL = {
    "table": lambda t, x, u: jnp.interp(x, jnp.array([0.0, 1.0]), jnp.array([2.0, 5.0])),
    "whole numbers": lambda t, x, u: jnp.clip(jnp.nan_to_num(x), -9, 9).astype(int) // 2,
}


@pytest.mark.parametrize("name", ORDINARY | UNUSUAL)
def test_functions_agree_with_jax_even_at_nan_and_infinity(name):
    function = (ORDINARY | UNUSUAL)[name]
    special = [-math.inf, -2.5, -1.0, 0.0, 0.4, 1.0, 3.0, 800.0, math.inf, math.nan]
    x, a = np.meshgrid(special, special)
    b = np.stack([a, np.ones_like(a)], -1)
    wrapped = PointFunction("drift", function)
    found = wrapped(0.5, x, {"a": a, "b": b})
    with jax.enable_x64(True):
        expected = jax.jit(jax.vmap(jax.vmap(lambda x, a, b: 1.0 * function(0.5, x, {"a": a, "b": b}))))(x, a, b)
    np.testing.assert_allclose(found, expected, rtol=1e-13)
    assert found.dtype == float and not np.shares_memory(found, x)
    assert [trace.replay is not None for trace in wrapped._traces.values()] == [name in ORDINARY]


def test_marks_and_lists_of_results():
    x, z = np.arange(6.0).reshape(2, 3), np.array([1.0, 2.0, 3.0])
    assert (PointFunction("jump_size", lambda t, x, u, z: x * z + len(u), "txuz")(0, x, {}, z=z) == x * z).all()
    pair = PointFunction("policy", lambda t, x: [x + t, 1], "tx")
    assert pair.result_shape() == (2,)
    assert (pair(1.0, x, {}, (2,)) == np.stack([x + 1, np.ones_like(x)], -1)).all()


def regulator(running=lambda t, x, u: x**2 + u["push"] ** 2, **changes):
    process = fi.JumpDiffusion(**{"drift": lambda t, x, u: u["push"], "volatility": 1.0} | changes)
    return fi.Problem(process, {"push": fi.Action()}, fi.Minimize(running, discount=1.0), start=1.0)


@pytest.mark.parametrize(
    ("drift", "message"),
    [
        (lambda t, x, u: 1 if x > 0 else 0, r"jnp\.where"),
        (lambda t, x, u: max(x, 0), r"jnp\.maximum"),
        (lambda t, x, u: np.exp(x), r"jax\.numpy"),
        (lambda t, x, u: math.exp(x), r"jax\.numpy"),
        (lambda t, x, u: u["psh"], "did you mean 'push'"),
        (lambda x: x, r"function of \(t, x, u\)"),
        (lambda t, x, u: None, "returns nothing"),
        (lambda t, x, u: 1j * x, "complex"),
        (lambda t, x, u: jnp.array([x, x]), r"one number.*\(2,\) at t = 0, x = 1"),
    ],
)
def test_a_function_that_cannot_be_used_is_named_with_the_remedy(drift, message):
    with pytest.raises(fi.InputError, match=f"drift: .*{message}"):
        regulator(drift=drift)


@pytest.mark.parametrize(
    ("changes", "name"),
    [
        ({"drift": lambda t, x, u: jnp.sqrt(x) + u["push"]}, "drift"),
        ({"volatility": lambda t, x, u: jnp.sqrt(x + 1)}, "volatility"),
        ({"running": lambda t, x, u: jnp.log(x) ** 2 + u["push"] ** 2}, "running"),
        ({"claim_rate": lambda t, x, u: x, "claims": fi.Exponential(1)}, "claim_rate"),
        ({"jump_rate": lambda t, x, u: x, "jump_size": lambda t, x, u, z: 1.0}, "jump_rate"),
        ({"jump_rate": 1.0, "jump_size": lambda t, x, u, z: jnp.log(x)}, "jump_size"),
    ],
)
def test_nan_and_negative_rates_are_reported_with_the_name_and_the_point(changes, name):
    with pytest.raises(fi.InputError, match=f"^{name}: .* x = -"):
        fi.solve(regulator(**changes))


@pytest.mark.parametrize("study", [fi.solve, fi.compare])
def test_an_infinite_value_is_reported_as_such(study):
    with pytest.raises(fi.UnsolvableError, match=r"infinite|not finite"):
        study(regulator(running=lambda t, x, u: x))


@pytest.mark.parametrize("doubles", [False, True])
def test_the_hosts_jax_settings_stay(doubles):
    with jax.enable_x64(doubles):
        before = dict(jax.config.values)
        best = fi.solve(regulator(volatility=lambda t, x, u: jnp.interp(x, jnp.array([0.0, 1.0]), jnp.ones(2))))
        assert abs(best.value - (math.sqrt(5) - 1)) <= best.error
        with pytest.raises(fi.InputError):
            regulator(drift=lambda t, x, u: math.exp(x))
        assert jax.config.values == before and jnp.ones(1).dtype == ("float64" if doubles else "float32")
    assert not jax.config.jax_enable_x64
