"""Problems whose true error once lay outside the reported one. benchmarks/honesty.py looks for more."""

import math

import numpy as np
import pytest
from scipy import linalg

import finetti as fi


@pytest.mark.parametrize(
    ("size", "loading", "states", "tolerance"),
    [
        pytest.param(
            0.7064851953415944,
            0.7899504286678412,
            [0.6038753093223078, 0.9577700258497204, 1.334052743251189],
            7.5e-6,
            id="a node just beside two claims",
        ),
        pytest.param(52403.05349348579, 0.055093241988664686, [132375.50730927486], 1.64e-5, id="two lucky moves"),
    ],
)
def test_hjb_with_one_claim_size(size, loading, states, tolerance):
    process = fi.CramerLundberg(claim_rate=0.22, claims=fi.Discrete(values=[size]), loading=loading)
    problem = fi.Problem(process, {}, fi.Ruin(), start=states[0])
    for point in fi.solve(problem, at=states, solver="hjb", tolerance=tolerance).points:
        load, claims = 1 / (1 + loading), point.state / size
        terms = [load * (k - claims) for k in range(int(claims) + 1)]
        survival = (1 - load) * sum(z**k / math.factorial(k) * math.exp(-z) for k, z in enumerate(terms))  # Erlang
        assert abs(point.value - (1 - survival)) <= point.error


def test_an_unbounded_action_is_found_in_large_units():
    growth, noise, money = 0.4, 0.4, 4e7
    process = fi.JumpDiffusion(drift=lambda t, x, u: growth * x + u["push"], volatility=noise * money)
    objective = fi.Minimize(running=lambda t, x, u: x**2 + u["push"] ** 2, average=True)
    best = fi.solve(fi.Problem(process, {"push": fi.Action()}, objective, start=-money))
    assert abs(best.value - (growth + math.hypot(growth, 1)) * (noise * money) ** 2) <= best.error <= 1e-5 * best.value


def test_two_states_whose_first_mesh_cuts_too_near():
    motion, noise = np.array([[0, 1], [-0.8935, -0.0436]]), np.array([[0.6859, 0], [0.1449, 0.2181]])
    discount, x = 0.1454, np.array([1.2096, 0.7397])
    process = fi.JumpDiffusion(drift=lambda t, x, u: [x[1], u["force"] + x @ motion[1]], volatility=noise.tolist())
    objective = fi.Minimize(running=lambda t, x, u: x @ x + u["force"] ** 2, discount=discount)
    best = fi.solve(fi.Problem(process, {"force": fi.Action()}, objective, start=x.tolist()), tolerance=1e-2)
    gain = linalg.solve_continuous_are(motion - discount / 2 * np.eye(2), [[0], [1]], np.eye(2), [[1]])
    assert abs(best.value - x @ gain @ x - np.trace(noise.T @ gain @ noise) / discount) <= best.error
