"""The simulator on processes and objectives of the user's own, against closed forms."""

import math
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import finetti as fi
from finetti.arrays import Array
from finetti.control import Band, Control, Range
from finetti.control.policies import BandRule, TimedBandRule
from finetti.errors import UnsolvableError
from finetti.model import Model
from finetti.processes import Motion
from finetti.solvers.simulation import sample_paths, simulate_policy
from finetti.solvers.simulation.estimate import simulate_model

INF = math.inf


def lowered(process: Any, objective: Any, start: float, **controlled: tuple[Control, Any]) -> Model:
    controls = {name: control for name, (control, _) in controlled.items()}
    policy = {name: rule for name, (_, rule) in controlled.items()}
    return fi.Problem(process=process, objective=objective, start=start, controls=controls, policy=policy).lower()


def check(model: Model, exact: float, within: float, paths: int = 8000) -> None:
    found = simulate_model(model, paths, 1)
    assert abs(found.value - exact) <= found.error <= within


def banded(*bands: Band) -> fi.Adaptive:
    return fi.Adaptive(rule=BandRule(bands))


def stock(rate: float, volatility: float, **jumps: Any) -> fi.JumpDiffusion:
    return fi.JumpDiffusion(
        drift=lambda t, x, u: rate * x, volatility=lambda t, x, u: volatility * x, domain=(0, INF), **jumps
    )


PUT = fi.Stop(payoff=lambda t, x: jnp.maximum(100 - x, 0))


class Prevention(Control):
    def ranges(self, motion: Motion, scale: float) -> Range:
        return Range(0.0, 1.0)

    def apply(self, motion: Motion, x: Array, action: Array) -> Motion:
        return replace(motion, claim_rate=motion.claim_rate * (1 - action))


def test_mertons_call() -> None:
    growth, n = math.exp(-0.9 + 0.45**2 / 2), np.arange(8)
    process = stock(
        0.05 - 0.1 * (growth - 1),
        0.15,
        jump_rate=0.1,
        jump_size=lambda t, x, u, z: x * jnp.expm1(z),
        jump_law=stats.norm(-0.9, 0.45),
    )
    forward, spread = 100 * np.exp((0.05 - 0.1 * (growth - 1)) / 4) * growth**n, np.sqrt(0.15**2 / 4 + n * 0.45**2)
    d = np.log(forward / 100) / spread + spread / 2
    exact = stats.poisson.pmf(n, 0.025) @ (forward * stats.norm.cdf(d) - 100 * stats.norm.cdf(d - spread))
    call = fi.Maximize(terminal=lambda x: jnp.maximum(x - 100, 0), horizon=0.25, discount=0.05)
    check(lowered(process, call, 100), exact * math.exp(-0.0125), 0.25)


@pytest.mark.parametrize(
    "objective", [fi.Maximize(terminal=lambda x: x, horizon=2), fi.MeanVariance(risk_aversion=1e-9, horizon=2)]
)
def test_births_at_a_rate_that_follows_the_state_beside_claims(objective: Any) -> None:
    process = fi.JumpDiffusion(
        drift=3.0,
        claim_rate=2.0,
        claims=fi.Exponential(mean=0.5),
        jump_rate=lambda t, x, u: jnp.maximum(x, 0) / 2,
        jump_size=lambda t, x, u, z: z,
        jump_law=[-1, 3],
    )
    check(lowered(process, objective, 20), 24 * math.e - 4, 1.5, 3000)


def test_ruin_by_jumps_is_ruin_by_claims() -> None:
    jumps = fi.JumpDiffusion(drift=1.5, jump_rate=1.0, jump_size=lambda t, x, u, z: -z, jump_law=stats.expon())
    claims = fi.JumpDiffusion(drift=1.5, claim_rate=1.0, claims=fi.Exponential(mean=1))
    exact = fi.solve(fi.Problem(process=claims, objective=fi.Ruin(horizon=5), start=2)).value
    check(lowered(jumps, fi.Ruin(horizon=5), 2), exact, 0.02)


def test_the_average_of_reflected_brownian_motion() -> None:
    process = fi.JumpDiffusion(drift=0.5, volatility=1.0, domain=(0, 1))
    check(lowered(process, fi.Maximize(running=lambda t, x, u: x, average=True), 0.5), 1 / (math.e - 1), 0.01, 4000)


def test_claims_land_on_a_reflecting_end() -> None:
    process = fi.JumpDiffusion(
        drift=1.0, claim_rate=1.0, claims=fi.Exponential(mean=1e6), domain=(0, 1), reflecting="both"
    )
    check(lowered(process, fi.Maximize(terminal=lambda x: x, horizon=3), 0.5), 1 - 1 / math.e, 0.02)


def test_the_final_law_under_reflection() -> None:
    process = fi.JumpDiffusion(volatility=1.0, domain=(0, INF), reflecting="lower")
    model = lowered(process, fi.MeanVariance(risk_aversion=1e-9, horizon=1), 0)
    check(model, math.sqrt(2 / math.pi), 0.03)


@pytest.mark.parametrize(
    ("payoffs", "reflecting", "exact"),
    [
        ({"running": lambda t, x, u: 1.0, "exit": 0}, "neither", 0.21),
        ({"exit": lambda t, x: t + x}, "neither", 0.51),
        ({"exit": lambda t, x: t}, "upper", 0.51),
        ({"exit": 2, "discount": 2}, "lower", 2 * math.cosh(0.6) / math.cosh(2)),
        ({"running": lambda t, x, u: 2 * t, "exit": 0}, "neither", 0.21 * 1.21 / 3),
    ],
)
def test_exits_of_brownian_motion(payoffs: dict[str, Any], reflecting: Any, exact: float) -> None:
    process = fi.JumpDiffusion(volatility=1.0, domain=(0, 1), reflecting=reflecting)
    check(lowered(process, fi.Maximize(**payoffs), 0.3), exact, 0.05, 4000)


def test_a_jump_exits_where_it_lands() -> None:
    process = fi.JumpDiffusion(jump_rate=1.0, jump_size=lambda t, x, u, z: z, jump_law=stats.expon(), domain=(-1, 2))
    check(lowered(process, fi.Maximize(exit=lambda t, x: x), 0), 3.0, 0.05)


def test_paths_that_never_exit_are_refused(monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.setattr("finetti.solvers.simulation.cutoff._STEPS_TO_EXIT", 300)
    process = fi.JumpDiffusion(drift=1.0, volatility=1.0, domain=(0, INF))
    with pytest.raises(UnsolvableError, match="too late or never"):
        simulate_model(lowered(process, fi.Maximize(running=lambda t, x, u: 1.0, exit=0), 1), 1000, 0)


def test_the_perpetual_put() -> None:
    model = lowered(stock(0.08, 0.4), fi.Maximize(discount=0.08), 100, stop=(PUT, banded(Band(-INF, 50))))
    check(model, 25.0, 1.5, 2000)
    assert simulate_model(replace(model, start=40), 100, 0).value == 60


@pytest.fixture(scope="module")
def american_put() -> fi.Solution:
    objective = fi.Maximize(horizon=0.25, discount=0.1)
    return fi.solve(fi.Problem(process=stock(0.1, 0.2), controls={"stop": PUT}, objective=objective, start=100))


def test_the_american_put(american_put: fi.Solution) -> None:
    check(american_put._model, 3.07011, 0.11, 16_000)


def test_ruin_under_interest_and_a_rising_floor() -> None:
    process = fi.CramerLundberg(claim_rate=1.0, claims=fi.Exponential(mean=1), loading=0.5, interest=0.2)
    solved = fi.solve(fi.Problem(process=process, objective=fi.Ruin(floor_growth=0.3), start=2), tolerance=1e-2)
    found = simulate_policy(solved, 4000, 1)
    assert abs(found.value - solved.value) <= found.error + solved.error < 0.04


def test_the_last_chance_to_stop_is_taken_unless_the_control_is_idle() -> None:
    process, objective = fi.JumpDiffusion(volatility=1.0), fi.Minimize(horizon=1)
    stop = fi.Stop(payoff=lambda t, x: t * x)
    check(lowered(process, objective, 0, stop=(stop, banded())), -1 / math.sqrt(2 * math.pi), 0.03)
    assert simulate_model(lowered(process, objective, 0, stop=(stop, 0)), 100, 0).value == 0


def test_a_band_that_is_there_only_briefly() -> None:
    rule = TimedBandRule(np.array([0, 0.4999, 0.5, 0.5001, 1]), ((), (), (Band(-INF, 0, 0),), (), ()))
    lift = fi.Impulse(direction="up", unit_cost=1), fi.Adaptive(rule=rule)
    check(lowered(fi.JumpDiffusion(volatility=1.0), fi.Minimize(horizon=1), 0, lift=lift), 0.2821, 0.02)


@pytest.mark.parametrize("side", [1, -1])
def test_an_s_s_policy(side: int) -> None:
    band = Band(-INF, 1, 4) if side > 0 else Band(-1, INF, -4)
    order = fi.Impulse(direction="up" if side > 0 else "down", fixed_cost=2, unit_cost=0.5), banded(band)
    process = fi.JumpDiffusion(drift=-side, volatility=1.0)
    objective = fi.Minimize(running=lambda t, x, u: side * x, average=True)
    check(lowered(process, objective, 2 * side, order=order), 3.5 / 3 + 2.5 + 0.5, 0.07, 2000)


def test_bounds_that_follow_the_state_and_a_drift_that_follows_time() -> None:
    process = fi.JumpDiffusion(drift=lambda t, x, u: jnp.exp(-t) - u["take"], domain=(0, INF))
    objective = fi.Maximize(running=lambda t, x, u: u["take"], discount=1)
    check(lowered(process, objective, 1, take=(fi.Action(min=0, max=lambda t, x: x), 50)), 0.75, 0.01, 100)


def test_a_control_that_lowers_the_claim_rate() -> None:
    process = fi.JumpDiffusion(claim_rate=4.0, claims=fi.Exponential(mean=1))
    for objective in (fi.Maximize(terminal=lambda x: x, horizon=1), fi.MeanVariance(risk_aversion=1e-9, horizon=1)):
        check(lowered(process, objective, 0, care=(Prevention(), lambda t, x: t)), -2.0, 0.15, 4000)
    renewal = fi.SparreAndersen(waiting=fi.Gamma(shape=2, mean=1), claims=fi.Exponential(mean=1), loading=0.2)
    with pytest.raises(UnsolvableError, match="changed rate"):
        simulate_model(lowered(renewal, fi.Ruin(horizon=1), 1, care=(Prevention(), 0.5)), 100, 0)


def test_sample_paths_keep_between_ends_and_end_at_stops(american_put: fi.Solution) -> None:
    process = fi.JumpDiffusion(
        volatility=1.0,
        jump_rate=lambda t, x, u: 1 + x,
        jump_size=lambda t, x, u, z: z,
        jump_law=[-5, 5],
        domain=(0, 1),
        reflecting="both",
    )
    solved: Any = SimpleNamespace(_model=lowered(process, fi.Maximize(terminal=lambda x: x, horizon=1), 0.5))
    assert np.ptp(sample_paths(solved, 50, 0)[1]) <= 1
    states = sample_paths(american_put, 200, 0)[1]
    assert np.nanmin(states) > 88 and 0.3 < np.isnan(states[:, -1]).mean() < 0.6
