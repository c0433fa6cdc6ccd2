"""Schedules and users' rules, tuned by adjoints."""

import math

import jax.numpy as jnp
import numpy as np
import pytest

import finetti as fi
from finetti.errors import UnsolvableError
from finetti.solvers.adjoint.criterion import Criterion, Setting
from finetti.solvers.adjoint.family import Family
from finetti.solvers.adjoint.solver import AdjointGradient
from finetti.solvers.selection import solve_model

ADJOINT = AdjointGradient(solve_model)
BROWNIAN = fi.DiffusionSurplus(claim_mean=1, claim_volatility=1, loading=0.2, interest=0.03)
CLAIMS = fi.CramerLundberg(claim_rate=1, claims=fi.Exponential(mean=1), loading=0.2)
COVER = {"cover": fi.ProportionalReinsurance(loading=0.3)}
LINEAR = fi.Parametric(lambda t, x, p: -p * x, 0.3)
STEERED = fi.JumpDiffusion(drift=lambda t, x, u: u["push"], volatility=0.5)
JUMPY = fi.JumpDiffusion(
    volatility=0.3, jump_rate=1, jump_size=lambda t, x, u, z: z - u["cover"], jump_law=fi.Exponential(mean=1)
)


def regulator(policy, **objective):
    cost = fi.Minimize(running=lambda t, x, u: x**2 + u["push"] ** 2, **objective)
    return fi.Problem(STEERED, {"push": fi.Action()}, cost, 1.0, {"push": policy})


def assert_finds(best, exact, tolerance=1e-4):
    assert "adjoint" in best.method
    assert abs(best.value - exact) <= best.error <= tolerance * abs(exact)


def test_the_best_linear_feedback_solves_the_riccati_equation():
    gain = (math.sqrt(4.01) - 0.1) / 2
    best = fi.solve(regulator(LINEAR, discount=0.1))
    assert_finds(best, gain * (1 + 0.25 / 0.1))
    assert best.policy["push"].parameters == pytest.approx(gain, rel=3e-3)
    assert_finds(fi.solve(regulator(LINEAR, average=True)), 0.25)


def test_the_best_open_loop_schedule_steers_the_mean():
    best = fi.solve(regulator(fi.Deterministic(), horizon=2), tolerance=1e-3)
    assert_finds(best, math.tanh(2) + 0.5, 1e-3)
    t = np.linspace(0, 2, 5)
    assert best.policy["push"](t, 0) == pytest.approx(-np.sinh(2 - t) / np.cosh(2), abs=0.03)


def test_the_best_schedule_under_power_utility_is_mertons_weight():
    wealth = fi.JumpDiffusion(
        drift=lambda t, x, u: x * (0.03 + 0.05 * u["w"]),
        volatility=lambda t, x, u: 0.2 * x * u["w"],
        domain=(0, np.inf),
    )
    best = fi.solve(fi.Problem(wealth, {"w": fi.Action(0, 2)}, fi.Utility(5, "power", 3), 1, {"w": fi.Deterministic()}))
    assert_finds(best, math.exp(5 * (0.03 + 0.25**2 / 6)))
    assert best.policy["w"](np.arange(5), 0) == pytest.approx(0.05 / 0.12, abs=0.01)


@pytest.mark.parametrize(("target", "max_change"), [({"target_mean": 2.8}, None), ({"target_variance": 2}, 0.005)])
def test_it_agrees_with_the_convex_solver_between_adaptive_and_constant(target, max_change):
    policy = {"cover": fi.Deterministic(max_change=max_change)}
    problem = fi.Problem(BROWNIAN, COVER, fi.MeanVariance(5, **target), 2, policy)
    best, convex = fi.solve(problem, solver=ADJOINT), fi.solve(problem, solver="convex")
    assert abs(best.value - convex.value) <= best.error + convex.error <= 2e-4 * convex.value
    adaptive, constant = (fi.solve(problem, strategy=name).value for name in ("adaptive", "constant"))
    assert min(adaptive, constant) < best.value < max(adaptive, constant)
    assert np.abs(np.diff(best.policy["cover"](np.arange(6), 0))).max() <= (max_change or 1) + 1e-9


@pytest.mark.parametrize(
    ("process", "objective", "policy"),
    [
        (CLAIMS, fi.Ruin(horizon=4), fi.Deterministic()),
        (JUMPY, fi.Minimize(terminal=lambda x: x**2, horizon=1), fi.Deterministic()),
        (CLAIMS, fi.Ruin(), fi.Parametric(lambda t, x, p: p[0] * jnp.tanh(p[1] * x), [0.2, 1.0])),
    ],
)
def test_the_gradient_is_that_of_the_discrete_value(process, objective, policy):
    model = fi.Problem(
        process, COVER if process is CLAIMS else {"cover": fi.Action()}, objective, 2, {"cover": policy}
    ).lower()
    family = Family.of(model).refined(2)
    criterion = Criterion(Setting.around(model, family, 0.1), family, 0, 8)
    moves = 1e-5 * np.eye(len(family.point))
    differences = [(criterion.values(family.point + m) - criterion.values(family.point - m))[0] / 2e-5 for m in moves]
    assert criterion.gradients(family.point)[0] == pytest.approx(differences, rel=1e-4, abs=1e-8)


def test_a_parameter_that_only_places_a_jump_is_searched_without_gradients():
    step = fi.Parametric(lambda t, x, p: jnp.where(x > p, 0.3, 0.0), 6.0, min=0, max=8)
    problem = fi.Problem(BROWNIAN.replace(interest=0), COVER, fi.Ruin(), 2, {"cover": step})
    # The best share is a constant, so the sooner that it applies the better.
    assert fi.solve(problem, tolerance=1e-3).policy["cover"].parameters < 0.1


def test_refusals_name_their_cause():
    with pytest.raises(UnsolvableError, match="needs a horizon"):
        fi.solve(regulator(fi.Deterministic(), discount=0.1), solver=ADJOINT)
    assert ADJOINT.refusal(regulator(fi.Adaptive(), discount=0.1).lower()).endswith(" objective")
