"""Five linked reserves, too many for a grid: a linear rule for transfers, tuned through simulation, against Riccati."""

import numpy as np
from scipy.linalg import solve_continuous_are

import finetti as fi

size, discount = 5, 1.0
pull = np.eye(size, k=-1) - np.eye(size)  # Each reserve follows the one before it.
push = np.eye(size)[0]  # Transfers reach only the first.
noise, start = 0.1 * np.eye(size), np.ones(size)

problem = fi.Problem(
    fi.JumpDiffusion(drift=lambda t, x, u: pull @ x + push * u["transfer"], volatility=noise),
    controls={"transfer": fi.Action()},
    objective=fi.Minimize(running=lambda t, x, u: x @ x + 0.1 * u["transfer"] ** 2, discount=discount),
    start=start,
    policy={"transfer": fi.Parametric(lambda t, x, gains: -gains @ x, guess=np.zeros(size))},
)
best = fi.solve(problem, tolerance=0.05)

riccati = solve_continuous_are(pull - discount / 2 * np.eye(size), push[:, None], np.eye(size), 0.1)
exact = start @ riccati @ start + np.trace(noise.T @ riccati @ noise) / discount
print(f"cost   {best.value:.4f} ± {best.error:.4f}   Riccati {exact:.4f}")
print(f"gains  {best.policy['transfer'].parameters.round(2)}")
assert abs(best.value - exact) <= best.error
