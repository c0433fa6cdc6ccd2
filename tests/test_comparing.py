"""`compare` on problems of the user's own."""

import json
import math

import jax.numpy as jnp
import matplotlib.pyplot as plt
import pytest

import finetti as fi
from finetti.studies.strategies import worth_comparing

NOISE = fi.JumpDiffusion(drift=lambda t, x, u: u["push"], volatility=1.0)
COST = fi.Minimize(lambda t, x, u: x**2 + u["push"] ** 2, discount=1.0)
REGULATOR = fi.Problem(NOISE, {"push": fi.Action()}, COST, start=1.0)


@pytest.fixture(autouse=True)
def headless():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def check(compared, **expected):
    assert list(compared.strategies) == list(expected)
    for name, row in compared.strategies.items():
        assert row.agrees and abs(row.value - expected[name]) <= row.error + 1e-12
    json.dumps(compared.to_dict(), allow_nan=False)


def test_own_policies_are_valued_or_tuned():
    own = {"unit": {"push": lambda t, x: -x}, "tuned": {"push": fi.Parametric(lambda t, x, p: -p * x, 1.0)}}
    compared = fi.compare(REGULATOR, policies=own | {"idle": {"push": 0}}, paths=500)
    best = math.sqrt(5) - 1
    check(compared, adaptive=best, constant=5 / 3, unit=4 / 3, tuned=best, idle=2)
    assert compared.strategies["idle"].gap == pytest.approx(2 - best, abs=1e-4)
    assert [line.split()[0] for line in str(compared).splitlines()] == list(compared.strategies)


@pytest.mark.parametrize(
    ("policies", "message"),
    [
        ({"push": 0.5}, r'policies: must map .* \{"mine": \{"push": 0.5\}\}'),
        ({"constant": {"push": 0.5}}, "policies.constant: is the name of a row"),
        ({"mine": {"psh": 0.5}}, "policies.mine.psh: .* did you mean 'push'"),
        ({"mine": {"push": lambda t, x: max(x, 0)}}, r"policies.mine.*jnp\.maximum"),
    ],
)
def test_a_faulty_policy_is_named(policies, message):
    with pytest.raises(fi.InputError, match=message):
        fi.compare(REGULATOR, policies=policies, paths=2)


def test_a_row_with_no_finite_value_is_left_out_with_its_reason():
    unstable = REGULATOR.replace(process=NOISE.replace(drift=lambda t, x, u: x + u["push"]), policy={"push": 0.0})
    compared = fi.compare(unstable, paths=200)
    check(compared, adaptive=1 + math.sqrt(5))
    assert len(compared.remarks) == 2 and all("left out" in remark for remark in compared.remarks)


def test_a_stop_is_compared_with_never_stopping():
    stock = fi.JumpDiffusion(lambda t, x, u: 0.05 * x, lambda t, x, u: 0.3 * x, domain=(0, math.inf))
    put = fi.Problem(stock, {"exercise": fi.Stop(lambda t, x: jnp.maximum(1 - x, 0))}, fi.Maximize(discount=0.05), 1.0)
    power = 0.1 / 0.09
    level = power / (1 + power)
    compared = fi.compare(put, paths=500)
    check(compared, adaptive=(1 - level) * level**power, none=0)
    for figure in (compared.plot(), compared.strategies["adaptive"].solution.plot()):
        assert {y for y in figure.axes[1].lines[0].get_ydata() if not math.isnan(y)} == {0, 1}


def test_impulses_stay_adaptive_beside_constant_actions():
    controls = {"push": fi.Action(), "cut": fi.Impulse("down", fixed_cost=1)}
    rows = worth_comparing(REGULATOR.replace(controls=controls, objective=COST.replace(horizon=1)).lower())
    assert {name: [each.kind for each in row.values()] for name, row in rows.items()} == {
        kind: [kind, "adaptive"] for kind in ("adaptive", "deterministic", "constant")
    }
