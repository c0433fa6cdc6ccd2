"""Problems whose true error once lay outside the reported one. benchmarks/honesty.py looks for more."""

import math

import pytest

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
