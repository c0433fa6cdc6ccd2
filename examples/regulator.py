"""Steer a noisy mass back to rest at least cost, against its Riccati equation."""

import numpy as np
from scipy.linalg import solve_continuous_are

import finetti as fi

DISCOUNT = 0.1


def regulate(start: list[float]) -> None:
    size = len(start)
    motion = np.eye(size, k=1) - 0.2 * np.eye(size)  # Each state is the speed of the one before.
    push = np.eye(size)[-1]
    noise = np.tril(np.full((size, size), 0.2)) + 0.2 * np.eye(size)
    problem = fi.Problem(
        process=fi.JumpDiffusion(drift=lambda t, x, u: motion @ x + push * u["force"], volatility=noise),
        controls={"force": fi.Action()},
        objective=fi.Minimize(running=lambda t, x, u: x @ x + u["force"] ** 2, discount=DISCOUNT),
        start=start,
    )
    best = fi.solve(problem)

    riccati = solve_continuous_are(motion - DISCOUNT / 2 * np.eye(size), push[:, None], np.eye(size), 1)
    exact = start @ riccati @ start + np.trace(noise @ noise.T @ riccati) / DISCOUNT
    print(f"{size} states: cost {best.value:.5f} ± {best.error:.1g}, Riccati {exact:.5f}")
    print(f"          force {best.policy['force'](0, start):.4f}, Riccati {-push @ riccati @ start:.4f}")
    assert abs(best.value - exact) <= best.error


regulate([1.0, -0.5])  # A third number makes it a problem in three states, which takes some seconds more.
