"""The simulator against closed forms. No solver takes part: each test supplies the solution itself."""

import math
import tracemalloc
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

import finetti as fi
from finetti import progress
from finetti.solvers.base import formula_curve, solution
from finetti.solvers.simulation import SimulationSolver, simulate_policy
from finetti.solvers.simulation.paths import Walker
from finetti.solvers.simulation.sampling import BLOCK


def simulated(problem, formula=np.zeros_like, paths=20_000, seed=1):
    model = problem.lower()
    curve = formula_curve(model, lambda x: (formula(x), np.zeros_like(x)))
    return simulate_policy(solution(model, curve, np.array([problem.start]), 1e-8, "formula"), paths, seed)


def assert_covers(result, truth, within):
    assert abs(result.value - truth) <= result.error <= within


def assert_ruin(problem, formula, within=0.02, **sampling):
    result = simulated(problem, formula, **sampling)
    assert_covers(result, float(formula(np.array([problem.start]))[0]), within)
    return result


def ruin(process, start, **more):
    return fi.Problem(process=process, objective=fi.Ruin(), start=start, **more)


def classical(loading=0.25, mean=1.0, **more):
    process = fi.CramerLundberg(claim_rate=1, loading=loading, claims=fi.Exponential(mean=mean), **more)
    return process, lambda x: np.exp(-loading / (1 + loading) * x / mean) / (1 + loading)


def diffusion_ruin(drift, volatility, top):
    """The probability of ruin from the scale function."""
    x = np.linspace(0, top, 200_001)
    density = np.exp(-integrate.cumulative_trapezoid(2 * drift(x) / volatility(x) ** 2, x, initial=0))
    scale = integrate.cumulative_trapezoid(density, x, initial=0)
    return lambda at: 1 - np.interp(at, x, scale) / scale[-1]


def reward(process, running, start, discount=0.5):
    return fi.Problem(process=process, objective=fi.Maximize(running=running, discount=discount), start=start)


@pytest.mark.parametrize("start", [0.0, 5.0])
def test_exponential_claims(start):
    process, formula = classical()
    result = assert_ruin(ruin(process, start), formula)
    assert result.bias < result.standard_error / 5


def test_claims_and_noise():
    process, _ = classical(volatility=1.0)
    rates = np.roots([0.5, -1.75, 0.25])  # Lundberg's equation, less its root at zero.
    weights = np.linalg.solve([[1, 1], 1 / (1 - rates)], [1, 1])
    assert_ruin(ruin(process, 2.0), lambda x: np.exp(-np.outer(x, rates)) @ weights)


def test_claims_and_interest():
    process, _ = classical(loading=0.1, interest=0.1)

    def tail(x):  # Segerdahl's formula.
        return special.gammaincc(10, 11 + x) * special.gamma(10)

    assert_ruin(ruin(process, 2.0), lambda x: tail(x) / (tail(0) + 11**10 * math.exp(-11) / 10))


def test_brownian_surplus():
    process = fi.DiffusionSurplus(claim_mean=1, claim_volatility=1, loading=0.2)
    assert_ruin(ruin(process, 2.0), lambda x: np.exp(-0.4 * x))
    assert_ruin(ruin(process, 0.0), lambda x: np.exp(-0.4 * x), within=0)
    earning = process.replace(interest=0.1)
    assert_ruin(ruin(earning, 1.0), diffusion_ruin(lambda x: 0.2 + 0.1 * x, np.ones_like, 40))


def test_policy_that_jumps():
    process = fi.DiffusionSurplus(claim_mean=1, claim_volatility=1, loading=0.8)
    cover = {"cover": fi.ProportionalReinsurance(loading=1.0)}
    problem = ruin(process, 0.5, controls=cover, policy={"cover": lambda t, x: jnp.where(x < 0.75, 0.5, 0.0)})
    formula = diffusion_ruin(lambda x: np.where(x < 0.75, 0.3, 0.8), lambda x: np.where(x < 0.75, 0.5, 1.0), 40)
    assert_ruin(problem, formula, within=0.1, paths=1000)


def test_claim_rate_that_follows_the_state():
    # Scaling premiums and claim rate alike only changes the clock.
    def pace(t, x, u):
        return 1 + 2 / (1 + x)

    process = fi.JumpDiffusion(
        drift=lambda t, x, u: 1.5 * pace(t, x, u), claim_rate=pace, claims=fi.Exponential(mean=1)
    )
    assert_ruin(ruin(process, 2.0), classical(loading=0.5)[1], within=0.03)


def test_landing_on_the_floor_is_not_ruin():
    problem = fi.Problem(
        process=fi.CramerLundberg(claim_rate=1, loading=0.5, claims=fi.Exponential(mean=1)),
        controls={"cover": fi.ExcessOfLoss(loading=0.2)},
        objective=fi.Ruin(floor=0.1, horizon=20),
        policy={"cover": lambda t, x: x - 0.1},
        start=0.7,
    )
    result = simulated(problem, paths=2000)
    assert result.value == 0 < result.error


def test_noise_that_vanishes_on_the_floor_does_not_ruin():
    process = fi.JumpDiffusion(drift=1.0, volatility=lambda t, x, u: 2 * jnp.sqrt(x))
    assert simulated(fi.Problem(process=process, objective=fi.Ruin(horizon=0.3), start=1.0), paths=500).value == 0


@pytest.mark.parametrize("loading", [0.1, 0.25])
def test_full_cover_is_provably_safe(loading):
    cover = {"cover": fi.ProportionalReinsurance(loading=loading)}
    result = simulated(ruin(classical()[0], 1.0, controls=cover, policy={"cover": 1.0}))
    assert (result.value, result.error) == (0, 0)


def test_paths_that_come_to_rest():
    process = fi.JumpDiffusion(volatility=lambda t, x, u: jnp.where(x < 2, 1.0, 0.0))
    assert_ruin(ruin(process, 1.0), lambda x: np.maximum(1 - x / 2, 0), within=0.15, paths=2000)


def test_no_ruined_path_is_no_proof():
    process, formula = classical()
    assert_ruin(ruin(process, 60.0), formula, paths=1000)


def test_certain_ruin():
    result = assert_ruin(ruin(classical(loading=-0.2)[0], 3.0), np.ones_like, paths=2000)
    assert result.value == 1 and result.error > 0
    assert simulated(ruin(classical()[0], -1.0)).value == 1


def test_credit_from_the_solver_counts_as_bias(monkeypatch):
    monkeypatch.setattr("finetti.solvers.simulation.cutoff._STEPS_IN_ALL", 0)
    process, formula = classical(loading=0.002)
    result = assert_ruin(ruin(process, 200.0), formula, within=1, paths=2000)
    assert result.bias > 3 * result.standard_error and "taken from the solver" in result.remarks[0]


def test_a_wrong_solver_is_contradicted():
    process, formula = classical()
    result = simulated(ruin(process, 5.0), lambda x: formula(x) / 2)
    assert_covers(result, formula(5.0), 0.02)


def test_geometric_brownian_reward():
    process = fi.JumpDiffusion(drift=lambda t, x, u: 0.1 * x, volatility=lambda t, x, u: 0.3 * x, domain=(0, math.inf))
    result = simulated(reward(process, lambda t, x, u: jnp.sqrt(x), 4.0), paths=4000)
    assert_covers(result, 2 / (0.5 - 0.05 + 0.09 / 8), 0.063)


def test_mean_reverting_cost():
    process = fi.JumpDiffusion(drift=lambda t, x, u: -x, volatility=1.0)
    assert_covers(simulated(reward(process, lambda t, x, u: x**2, 1.0, 2.0), paths=5000), 0.5 / 2 + 0.5 / 4, 0.015)


def test_absorbing_interval():
    process = fi.JumpDiffusion(volatility=1.0, domain=(-1, 1))
    assert_covers(simulated(reward(process, lambda t, x, u: 1.0, 0.3)), 2 * (1 - math.cosh(0.3) / math.cosh(1)), 0.02)


def test_payoff_that_grows_against_the_discount(monkeypatch):
    monkeypatch.setattr("finetti.solvers.simulation.cutoff._PILOT_PATHS", 10)  # Without noise all paths are alike.
    process = fi.JumpDiffusion(drift=lambda t, x, u: 0.25 * x)
    assert_covers(simulated(reward(process, lambda t, x, u: x, 1.0), paths=10), 4, 0.02)
    with pytest.raises(fi.UnsolvableError, match="discount"):
        simulated(reward(process, lambda t, x, u: x, 1.0, discount=0.24), paths=10)


def test_ruin_within_a_horizon():
    process = fi.DiffusionSurplus(claim_mean=1, claim_volatility=1, loading=0.3)
    problem = fi.Problem(process=process, objective=fi.Ruin(horizon=4, floor_growth=0.1), start=1.0)
    result = simulated(problem)
    assert_covers(result, stats.norm.cdf(-0.9) + math.exp(-0.4) * stats.norm.cdf(-0.1), 0.02)
    assert result.bias == 0


def test_terminal_payoff_under_coefficients_that_vary_with_time():
    process = fi.JumpDiffusion(
        drift=lambda t, x, u: jnp.cos(t),
        volatility=lambda t, x, u: t / 2,
        claim_rate=lambda t, x, u: t,
        claims=fi.Discrete(values=[0.5]),
    )
    problem = fi.Problem(process=process, objective=fi.Minimize(terminal=lambda x: x**2, horizon=2), start=1.0)
    assert_covers(simulated(problem, paths=10_000), math.sin(2) ** 2 + 2 / 3 + 0.5, 0.15)


def test_undefined_payoff_is_named():
    with pytest.raises(fi.UnsolvableError, match="running is nan"):
        simulated(reward(fi.JumpDiffusion(volatility=1.0), lambda t, x, u: jnp.sqrt(x), 1.0))


def test_seed_decides_the_result_and_units_do_not():
    def run(seed, unit=1.0):
        process, formula = classical(loading=1.0, mean=unit, interest=0.05)
        return simulated(ruin(process, 2 * unit), formula, paths=2000, seed=seed)

    first = run(3)
    assert first == run(3) != run(4)
    assert run(3, unit=2.0**20).value == pytest.approx(first.value, rel=1e-9)


def test_memory_is_flat_and_progress_is_reported():
    process, formula = classical(loading=2.0)
    peaks, fractions = [], []
    for paths in (2 * BLOCK, 16 * BLOCK):
        fractions.clear()
        tracemalloc.start()
        with progress.watched_by(lambda task, fraction: fractions.append(fraction)):
            simulated(ruin(process, 1.0), formula, paths=paths)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.1 * peaks[0]
    assert fractions == sorted(fractions) and fractions[-1] == 1


def test_error_covers_the_truth_over_random_problems():
    rng, scores = np.random.default_rng(0), []
    for seed in range(20):
        unit, loading, start = 10 ** rng.uniform(-3, 6), rng.uniform(0.2, 1), rng.uniform(0.2, 4)
        if seed % 2:
            process, formula = classical(loading, unit)
        else:
            interest = rng.uniform(0.02, 0.5)
            process = fi.DiffusionSurplus(
                claim_mean=unit, claim_volatility=2 * unit, loading=loading, interest=interest
            )

            def formula(x, unit=unit, loading=loading, interest=interest):
                slope = math.sqrt(interest / 2)
                return stats.norm.sf(slope * (x / unit + loading / interest)) / stats.norm.sf(
                    slope * loading / interest
                )

        result = assert_ruin(ruin(process, start * unit), formula, within=0.06, paths=2000, seed=seed)
        scores.append((result.value - formula(start * unit)) / result.standard_error)
    assert 0.6 < np.std(scores) < 1.4


def policies(**keys):
    """Thinned policies with exponential claims of mean one, and their probability of ruin when there is no noise."""
    process = fi.ThinnedPolicies(policy_rate=50, claims=fi.Exponential(mean=1), **keys)
    p, lump = process.claim_probability, process.premium
    rate = optimize.brentq(lambda r: math.exp(-r * lump) * (1 - p + p / (1 - r)) - 1, 1e-3, 1 - 1e-9)
    return process, lambda x: (1 - rate) * np.exp(-rate * x)


def test_thinned_policies():
    process, formula = policies(premium=0.03, claim_probability=0.02)
    assert_ruin(ruin(process, 2.0), formula)


@pytest.mark.parametrize(("volatility", "growth", "ceded"), [(1.0, 0.0, 0.0), (0.0, 2.0, 0.0), (0.5, -3.0, 0.8)])
def test_passing_over_policies_agrees_with_taking_each(volatility, growth, ceded, monkeypatch):
    problem = fi.Problem(
        process=fi.ThinnedPolicies(
            policy_rate=20, premium=0.2, claim_probability=0.1, claims=fi.Gamma(shape=2, mean=1), volatility=volatility
        ),
        controls={"cover": fi.ProportionalReinsurance(loading=2.5)},  # The last case pays more than the premium.
        policy={"cover": ceded},
        objective=fi.Ruin(horizon=1.5, floor_growth=growth),
        start=0.3,
    )
    quick = simulated(problem, paths=40_000)
    monkeypatch.setattr(Walker, "_leap", Walker._march)
    slow = simulated(problem, paths=40_000)
    assert abs(quick.value - slow.value) <= math.hypot(quick.error, slow.error) < 0.1 * slow.value


def erlang_arrivals(premium=1.3, **more):
    """Erlang waits and exponential claims, both of mean one, and the probability of ruin without `more`."""
    process = fi.SparreAndersen(
        waiting=fi.Gamma(shape=2, mean=1), claims=fi.Exponential(mean=1), premium_rate=premium, **more
    )
    rate = optimize.brentq(lambda r: (1 - r) * (1 + premium * r / 2) ** 2 - 1, 1e-3, 1)
    return process, lambda x: (1 - rate) * np.exp(-rate * x)


@pytest.mark.parametrize("interest", [0.0, 1e-7])
def test_renewal_arrivals(interest):
    process, formula = erlang_arrivals(interest=interest)
    assert_ruin(ruin(process, 1.0), formula, paths=10_000)


@pytest.mark.parametrize("interest", [0.0, 1e-9])
def test_a_claim_at_the_horizon_counts(interest):
    process = fi.SparreAndersen(
        waiting=fi.Discrete(values=[0.1]), claims=fi.Discrete(values=[1.0]), premium_rate=0, interest=interest
    )
    for horizon, chance in ((0.3, 1), (0.29, 0), (0, 0)):
        problem = fi.Problem(process=process, objective=fi.Ruin(horizon=horizon), start=2.5)
        assert simulated(problem, paths=100).value == fi.solve(problem, solver=SimulationSolver()).value == chance


class Deficit(fi.Ruin):
    def payoffs(self):
        return replace(super().payoffs(), deficit=0.7)


@pytest.mark.parametrize("interest", [0.0, 1e-7])
def test_deficit(interest):
    process, formula = classical(loading=1.0, interest=interest)
    problem = fi.Problem(process=process, objective=Deficit(), start=1.0)
    assert_ruin(problem, lambda x: formula(x) * math.exp(-0.7))
    assert [simulated(problem.replace(start=x)).value for x in (-0.5, -1.0)] == [0, 1]

    # With noise, only the ruin that a claim causes is paid.
    rates = np.roots([0.5, -2.5, 1.0])
    weights = np.linalg.solve([[1, 1], 1 / (1 - rates)], [0, math.exp(-0.7)])
    assert_ruin(
        problem.replace(process=process.replace(volatility=1.0)), lambda x: np.exp(-np.outer(x, rates)) @ weights
    )


def test_long_horizon_stops_safe_paths(monkeypatch):
    monkeypatch.setattr("finetti.solvers.simulation.cutoff._STEPS_IN_ALL", 1e6)
    process, formula = classical()
    result = assert_ruin(fi.Problem(process=process, objective=fi.Ruin(horizon=1e6), start=3.0), formula)
    assert 0 < result.bias < result.standard_error


@pytest.fixture
def light_effort(monkeypatch):
    monkeypatch.setattr("finetti.solvers.simulation.solver._EFFORT", 3e6)
    monkeypatch.setattr("finetti.solvers.simulation.solver._SEARCH_EFFORT", 3e5)


def test_solver_gives_a_whole_curve(light_effort):
    process, formula = erlang_arrivals()
    found, x = fi.solve(ruin(process, 1.0), solver=SimulationSolver()), np.array([0.0, 1.0, 5.0, 100.0])
    curve = found.at(x)
    assert (np.abs(curve.value - formula(x)) <= curve.error).all() and curve.error.max() < 0.02
    assert found.value == fi.solve(ruin(process, 1.0), solver=SimulationSolver()).value
    assert "simulated" in found.remarks[0]


@pytest.mark.parametrize(
    ("claims", "keys"),
    [
        (fi.Lomax(shape=1.6, scale=0.6), {"loading": 0.2, "volatility": 0.5}),
        (fi.Gamma(shape=2, mean=1), {"loading": 0.02, "volatility": 1.0}),
        (fi.Gamma(shape=2, mean=1), {"loading": -0.1, "volatility": 1.0, "interest": 0.2}),
    ],
)
def test_solver_allows_for_late_ruin(claims, keys, light_effort):
    waiting, at = fi.Gamma(shape=1 + 1e-9, mean=1), [0.5, 10.0]
    found = fi.solve(
        ruin(fi.SparreAndersen(waiting=waiting, claims=claims, **keys), 3.0), at=at, solver=SimulationSolver()
    )
    exact = fi.solve(ruin(fi.CramerLundberg(claim_rate=1, claims=claims, **keys), 3.0), at=at, tolerance=1e-3)
    for ours, theirs in zip(found.points, exact.points, strict=True):
        assert abs(ours.value - theirs.value) <= ours.error < 0.25


def test_solver_agrees_with_stepping_under_a_rising_floor(light_effort):
    process, _ = erlang_arrivals(volatility=0.7, interest=0.2)
    problem = fi.Problem(process=process, objective=fi.Ruin(horizon=4, floor=0.5, floor_growth=1.0), start=3.0)
    found = fi.solve(problem, solver=SimulationSolver())
    assert_covers(simulated(problem), found.value, 0.02)


def test_solver_searches_constants(light_effort):
    process, _ = erlang_arrivals(volatility=1e-3)
    problem = ruin(process, 3.0, controls={"cover": fi.ProportionalReinsurance(loading=0.4)})
    found = fi.solve(problem, strategy="constant", solver=SimulationSolver())
    best = min(erlang_arrivals((1.3 - 1.4 * q) / (1 - q))[1](3 / (1 - q)) for q in np.linspace(0, 0.7, 71))
    assert_covers(found, best, 0.03)


def test_solver_refuses_what_is_not_its_own():
    assert "renewal" in SimulationSolver().refusal(ruin(classical()[0], 1.0).lower())
    adaptive = ruin(erlang_arrivals()[0], 1.0, controls={"cover": fi.ProportionalReinsurance(loading=0.4)})
    assert "adaptive" in SimulationSolver().refusal(adaptive.lower())
