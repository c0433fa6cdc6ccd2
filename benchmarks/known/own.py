"""Problems that are stated as plain functions."""

import math
from functools import partial

import jax.numpy as jnp
import numpy as np
from scipy import integrate, linalg

import finetti as fi
from known.trial import Draw, Known, solving


def regulator(draw: Draw, kind: str) -> Known:
    """Linear motion and quadratic costs: "discounted", on "average", or over a "horizon"."""
    growth, noise, money, pace = draw.between(-1, 1), draw.size(0.2, 2), draw.money, draw.pace
    discount, end = draw.size(0.05, 1) if kind == "discounted" else 0.0, draw.size(0.3, 3)
    gain, x = growth - discount / 2 + math.hypot(growth - discount / 2, 1), draw.states(-3, 3)
    if kind == "horizon":

        def riccati(_, terms):
            return [1 + 2 * growth * terms[0] - terms[0] ** 2, noise**2 * terms[0]]

        gain, rest = integrate.solve_ivp(riccati, (0, end), [0, 0], "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]
        truth, terms = gain * x**2 + rest, {"horizon": end / pace}
    elif kind == "average":
        truth, terms = gain * noise**2 * pace, {"average": True}
    else:
        truth, terms = gain * (x**2 + noise**2 / discount), {"discount": discount * pace}
    process = fi.JumpDiffusion(
        drift=lambda t, x, u: growth * pace * x + u["push"], volatility=noise * money * pace**0.5
    )
    objective = fi.Minimize(running=lambda t, x, u: pace * x**2 + u["push"] ** 2 / pace, **terms)
    problem = fi.Problem(process, {"push": fi.Action()}, objective, start=x[0] * money)
    return Known(problem, x * money, truth * money**2, 1e-11 * truth * money**2)


def merton(draw: Draw) -> Known:
    """Merton (1969). The discount is chosen to give the best rate of spending."""
    power, interest, volatility = draw.between(0.2, 0.7), draw.size(0.01, 0.05), draw.size(0.2, 0.4)
    weight, spend, pace = draw.size(0.2, 1.8), draw.size(0.05, 0.3), draw.pace
    excess = weight * volatility**2 * (1 - power)
    discount = spend * (1 - power) + power * (interest + excess * weight / 2)
    process = fi.JumpDiffusion(
        drift=lambda t, x, u: (pace * (interest + excess * u["weight"]) - u["spend"]) * x,
        volatility=lambda t, x, u: volatility * pace**0.5 * u["weight"] * x,
        domain=(0, math.inf),
    )
    controls, x = {"weight": fi.Action(0, 2), "spend": fi.Action(0, pace)}, draw.states(0.3, 3) * draw.money
    objective = fi.Maximize(running=lambda t, x, u: (u["spend"] * x) ** power, discount=discount * pace)
    return Known(fi.Problem(process, controls, objective, start=x[0]), x, (spend * pace) ** (power - 1) * x**power)


def perpetual_put(draw: Draw) -> Known:
    """McKean (1965)."""
    interest, volatility, strike = draw.size(0.02, 0.1) * draw.pace, draw.size(0.15, 0.5) * draw.pace**0.5, draw.money
    power = 2 * interest / volatility**2
    edge = strike * power / (1 + power)
    x = draw.states(0.8 * edge, 1.5 * strike)
    process = fi.JumpDiffusion(
        drift=lambda t, x, u: interest * x, volatility=lambda t, x, u: volatility * x, domain=(0, math.inf)
    )
    controls = {"exercise": fi.Stop(payoff=lambda t, x: jnp.maximum(strike - x, 0))}
    problem = fi.Problem(process, controls, fi.Maximize(discount=interest), start=x[0])
    return Known(problem, x, np.where(x < edge, strike - x, (strike - edge) * (x / edge) ** -power))


def two_states(draw: Draw) -> Known:
    """A damped spring, steered by a force."""
    spring, damping, discount = draw.between(0, 1), draw.between(0, 1), draw.size(0.1, 1)
    noise = np.array([[draw.size(0.2, 0.8), 0], [draw.between(-0.2, 0.2), draw.size(0.2, 0.8)]])
    motion, money, pace = np.array([[0, 1], [-spring, -damping]]), draw.money, draw.pace
    gain = linalg.solve_continuous_are(motion - discount / 2 * np.eye(2), [[0], [1]], np.eye(2), [[1]])
    x = draw.rng.uniform(-1.5, 1.5, 2)
    process = fi.JumpDiffusion(
        drift=lambda t, x, u: [pace * x[1], u["force"] - pace * (spring * x[0] + damping * x[1])],
        volatility=(noise * money * pace**0.5).tolist(),
    )
    objective = fi.Minimize(running=lambda t, x, u: pace * (x @ x) + u["force"] ** 2 / pace, discount=discount * pace)
    truth = (x @ gain @ x + np.trace(noise.T @ gain @ noise) / discount) * money**2
    return Known(fi.Problem(process, {"force": fi.Action()}, objective, start=list(x * money)), [x * money], truth)


solving("hjb/regulator", 10, partial(regulator, kind="discounted"), "hjb", 1e-7)
solving("hjb/regulator-average", 6, partial(regulator, kind="average"), "hjb", 1e-6)
solving("hjb/regulator-horizon", 3, partial(regulator, kind="horizon"), "hjb", 1e-4)
solving("hjb/merton", 5, merton, "hjb", 1e-6)
solving("hjb/stopping", 15, perpetual_put, "hjb", 1e-7)
solving("hjb/two-states", 3, two_states, "hjb", 1e-3)
