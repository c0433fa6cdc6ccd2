"""A ten-state regulator by gradients through simulation: python benchmarks/tuning.py"""

from functools import partial

import numpy as np
from measure import Target, report
from scipy.linalg import solve_continuous_are

import finetti as fi

DISCOUNT = 0.5


def regulator(states: int, controls: int) -> tuple[float, float]:
    """The value, and the larger of its reported relative error and its distance from Riccati's."""
    import jax.numpy as jnp

    rng = np.random.default_rng(0)
    pull = rng.normal(size=(states, states)) / np.sqrt(states) - 0.5 * np.eye(states)
    push = np.eye(states, controls) + 0.2 * rng.normal(size=(states, controls))
    noise = 0.3 * np.eye(states) + 0.1 * rng.normal(size=(states, states))
    names, start = [f"u{k}" for k in range(controls)], np.ones(states)

    def vector(u: dict[str, float]) -> jnp.ndarray:
        return jnp.array([u[name] for name in names])

    best = fi.solve(
        fi.Problem(
            fi.JumpDiffusion(drift=lambda t, x, u: pull @ x + push @ vector(u), volatility=noise),
            {name: fi.Action() for name in names},
            fi.Minimize(lambda t, x, u: x @ x + vector(u) @ vector(u), discount=DISCOUNT),
            start=start,
            policy={name: fi.Parametric(lambda t, x, gains: -gains @ x, np.zeros(states)) for name in names},
        )
    )
    riccati = solve_continuous_are(pull - DISCOUNT / 2 * np.eye(states), push, np.eye(states), np.eye(controls))
    exact = start @ riccati @ start + np.trace(noise.T @ riccati @ noise) / DISCOUNT
    assert abs(best.value - exact) <= best.error
    return best.value, max(best.error, abs(best.value - exact)) / exact


if __name__ == "__main__":
    report([Target(f"ten states, {10 * k} gains", partial(regulator, 10, k), 1e-2, seconds=60) for k in (3, 10)])
