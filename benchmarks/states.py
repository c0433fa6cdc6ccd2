"""The HJB solver in two and three states, by default. The error is the larger of the true and the reported."""

import math
from functools import partial

import numpy as np
from measure import Target, report
from scipy.integrate import solve_ivp
from scipy.linalg import solve_continuous_are

import finetti as fi


def _judged(problem: fi.Problem, exact: float) -> tuple[float, float]:
    best = fi.solve(problem)
    return best.value, max(best.error, abs(best.value - exact)) / abs(exact)


def regulator(size: int, discount: float = 0.1) -> tuple[float, float]:
    motion, push, start = np.eye(size, k=1) - 0.2 * np.eye(size), np.eye(size)[-1], np.linspace(1, -0.5, size)
    noise = np.tril(np.full((size, size), 0.2)) + 0.2 * np.eye(size)
    problem = fi.Problem(
        process=fi.JumpDiffusion(drift=lambda t, x, u: motion @ x + push * u["force"], volatility=noise),
        controls={"force": fi.Action()},
        objective=fi.Minimize(running=lambda t, x, u: x @ x + u["force"] ** 2, discount=discount),
        start=start,
    )
    riccati = solve_continuous_are(motion - discount / 2 * np.eye(size), push[:, None], np.eye(size), 1)
    return _judged(problem, start @ riccati @ start + np.trace(noise @ noise.T @ riccati) / discount)


def stochastic_variance(horizon: float = 5.0) -> tuple[float, float]:
    problem = fi.Problem(
        process=fi.JumpDiffusion(
            drift=lambda t, x, u: [x[0] * (0.02 + 2 * x[1] * u["weight"]), 3 * (0.04 - x[1])],
            volatility=lambda t, x, u: [
                [u["weight"] * x[0] * x[1] ** 0.5, 0],
                [-0.24 * x[1] ** 0.5, 0.32 * x[1] ** 0.5],
            ],
            domain=[(0, math.inf)] * 2,
        ),
        controls={"weight": fi.Action()},
        objective=fi.Maximize(terminal=lambda x: -1 / x[0], horizon=horizon),
        start=[1, 0.05],
    )

    def riccati(_: float, exponents: list[float]) -> list[float]:
        b = exponents[1]
        return [0.12 * b - 0.02, 0.08 * b**2 - 3 * b - (2 - 0.24 * b) ** 2 / 4]

    a, b = solve_ivp(riccati, (0, horizon), [0, 0], rtol=1e-10, atol=1e-12).y[:, -1]
    return _judged(problem, -math.exp(a + 0.05 * b))


if __name__ == "__main__":
    report(
        [
            Target("regulator, two states", partial(regulator, 2), 1e-3, 30, 2000),
            Target("portfolio under stochastic variance", stochastic_variance, 1e-3, 30, 2000),
            Target("regulator, three states", partial(regulator, 3), 1e-2, 300, 2000),
        ]
    )
