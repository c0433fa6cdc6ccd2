"""Four option prices, as control and stopping problems, beside the values that others have published."""

import math

import jax.numpy as jnp
from scipy import stats

import finetti as fi

PRICES = (0, math.inf)


def show(name, problem, published):
    best = fi.solve(problem, tolerance=1e-3)
    print(f"{name:34}{best.value:10.5f} ± {best.error:.0e}   published {published}")
    assert abs(best.value - float(published)) <= best.error + 10.0 ** -len(published.partition(".")[2])
    return best


def butterfly(x):
    return jnp.maximum(10 - jnp.abs(x - 100), 0)


def put(t, x):
    return jnp.maximum(100 - x, 0)


# The market picks the volatility that is worst for the holder.
uncertain = fi.JumpDiffusion(drift=lambda t, x, u: 0.1 * x, volatility=lambda t, x, u: u["sigma"] * x, domain=PRICES)
worst = fi.Minimize(terminal=butterfly, discount=0.1, horizon=0.25)
show("Butterfly, uncertain volatility", fi.Problem(uncertain, {"sigma": fi.Action(0.15, 0.25)}, worst, 100), "2.29769")

# The hedge borrows at 5% and lends at 3%. The payoff is discounted at the chosen rate too: a jump out of
# the domain, at the rate's excess over 3%, does just that.
funded = fi.JumpDiffusion(
    drift=lambda t, x, u: u["rate"] * x,
    volatility=lambda t, x, u: 0.3 * x,
    jump_rate=lambda t, x, u: u["rate"] - 0.03,
    jump_size=lambda t, x, u, z: -x - 1,
    domain=PRICES,
)
for name, sense, published in (("short", fi.Maximize, "24.0704"), ("long", fi.Minimize, "23.1093")):
    straddle = sense(terminal=lambda x: jnp.abs(x - 100), discount=0.03, horizon=1)
    show(f"Straddle, {name}, two rates", fi.Problem(funded, {"rate": fi.Action(0.03, 0.05)}, straddle, 100), published)

exercise = {"exercise": fi.Stop(put)}
stock = fi.JumpDiffusion(drift=lambda t, x, u: 0.1 * x, volatility=lambda t, x, u: 0.2 * x, domain=PRICES)
best = show("American put", fi.Problem(stock, exercise, fi.Maximize(discount=0.1, horizon=0.25), 100), "3.07011")
print(f"  Today, exercise below {best.regions['exercise'][0][1]:.0f}.")

crashing = fi.JumpDiffusion(
    drift=lambda t, x, u: (0.05 - 0.1 * math.expm1(-0.9 + 0.45**2 / 2)) * x,
    volatility=lambda t, x, u: 0.15 * x,
    jump_rate=0.1,
    jump_size=lambda t, x, u, z: x * jnp.expm1(z),
    jump_law=stats.norm(-0.9, 0.45),
    domain=PRICES,
)
show(
    "American put, Merton's jumps",
    fi.Problem(crashing, exercise, fi.Maximize(discount=0.05, horizon=0.25), 100),
    "3.24124",
)
