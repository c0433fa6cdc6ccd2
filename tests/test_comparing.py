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
    assert all(
        any(line.lstrip().startswith(name) for line in str(compared).splitlines()) for name in compared.strategies
    )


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
    stock = fi.JumpDiffusion(lambda t, x, u: 0.5 * x, lambda t, x, u: 0.3 * x, domain=(0, math.inf))
    put = fi.Problem(stock, {"exercise": fi.Stop(lambda t, x: jnp.maximum(1 - x, 0))}, fi.Maximize(discount=0.5), 1.0)
    power = 2 * 0.5 / 0.3**2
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


def test_with_a_horizon_a_stop_is_drawn_as_a_region_and_as_the_share_stopped():
    stop = {"quit": fi.Stop(lambda t, x: jnp.maximum(-x, 0))}
    problem = fi.Problem(fi.JumpDiffusion(0.5, 1.0), stop, fi.Maximize(horizon=1), start=0.0)
    compared = fi.compare(problem, paths=200)
    share = compared.plot().axes[0]
    assert share.get_ylabel() == "share stopped" and 0.1 < share.lines[0].get_ydata()[-1] < 0.9
    assert compared.strategies["adaptive"].solution.plot().axes[-1].get_title("left") == "quit region"


def test_regimes_that_are_alike_compare_as_one():
    compared = fi.compare(REGULATOR.replace(process=fi.Regimes([NOISE, NOISE], [[0, 1], [2, 0]])), paths=300)
    check(compared, adaptive=math.sqrt(5) - 1, constant=5 / 3)
    assert [label.get_text() for label in compared.plot().axes[0].get_yticklabels()] == ["adaptive", "constant"]


def test_several_states():
    """The second state is left alone, and adds 0.5 to every value."""
    process = fi.JumpDiffusion(lambda t, x, u: jnp.array([u["push"], 0.0]), [[1, 0], [0, 0.5]])
    cost = fi.Minimize(lambda t, x, u: x @ x + u["push"] ** 2, discount=1.0)
    problem = fi.Problem(process, {"push": fi.Action()}, cost, start=[1.0, 0.5])
    assert (
        list(worth_comparing(problem.replace(objective=cost.replace(horizon=1)).lower_vector()))[1] == "deterministic"
    )
    compared = fi.compare(problem, policies={"unit": {"push": lambda t, x: -x[0]}}, paths=300)
    check(compared, adaptive=math.sqrt(5) - 0.5, constant=5 / 3 + 0.5, unit=4 / 3 + 0.5)
    assert compared.plot().axes[0].get_xlabel() == "expected cost"
