"""Merton's problem of investing and spending, stated as plain functions and checked against its closed form."""

import math

import jax.numpy as jnp

import finetti as fi

INTEREST, EXCESS_RETURN, VOLATILITY, DISCOUNT = 0.02, 0.05, 0.3, 0.1

problem = fi.Problem(
    process=fi.JumpDiffusion(
        drift=lambda t, x, u: (INTEREST + EXCESS_RETURN * u["weight"] - u["spend"]) * x,
        volatility=lambda t, x, u: VOLATILITY * u["weight"] * x,
        domain=(0, math.inf),
    ),
    controls={"weight": fi.Action(0, 2), "spend": fi.Action(0, 1)},
    objective=fi.Maximize(running=lambda t, x, u: jnp.sqrt(u["spend"] * x), discount=DISCOUNT),
    start=1.0,
)
best = fi.solve(problem)
actions = best.at(problem.start).actions

# Under square-root utility both actions are constant, and the value is √(x / spend).
weight = 2 * EXCESS_RETURN / VOLATILITY**2
spend = 2 * DISCOUNT - INTEREST - (EXCESS_RETURN / VOLATILITY) ** 2
value = math.sqrt(problem.start / spend)

print("          finetti  closed form")
print(f"value   {best.value:9.5f}    {value:9.5f}   (stated error {best.error:.0e})")
print(f"weight  {actions['weight']:9.3f}    {weight:9.3f}")
print(f"spend   {actions['spend']:9.3f}    {spend:9.3f}")
assert math.isclose(best.value, value, rel_tol=1e-4)
