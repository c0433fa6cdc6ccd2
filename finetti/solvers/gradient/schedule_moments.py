"""The moment equations in jax.numpy.

Under a schedule the surplus x gains income + growth × x per unit of time, with variance noise + spread × x², so

    mean′ = income + growth × mean,    variance′ = (2 growth + spread) × variance + spread × mean² + noise.

Time runs over [0, 1] and is sampled at fixed points, so one compilation serves every problem, grid and start.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from finetti.arrays import Array, floats

PANELS = 128
_OFFSET = 3**0.5 / 6
TIMES = ((np.arange(PANELS)[:, None] + 0.5 + floats([-_OFFSET, _OFFSET])) / PANELS).ravel()
"""Two Gauss points in each panel."""
_WITHIN = floats([[0.25, 0.25 - _OFFSET], [0.25 + _OFFSET, 0.25]])
_SO_FAR = (np.kron(np.tri(PANELS, k=-1), np.full((2, 2), 0.5)) + np.kron(np.eye(PANELS), _WITHIN)) / PANELS
"""From a function at `TIMES` to its integrals up to them, by Gauss collocation, which is of fourth order."""


def _integrate(rates: Any, start: Any, so_far: Any) -> tuple[Any, Any]:
    income, growth, noise, spread = rates
    grown, widening = jnp.exp(so_far @ growth), 2 * growth + spread
    path = grown * (start + so_far @ (income / grown))
    mean = jnp.exp(growth.mean()) * (start + (income / grown).mean())
    variance = (jnp.exp(widening.mean() - so_far @ widening) * (spread * path**2 + noise)).mean()
    moments = jnp.stack([mean, variance])
    return moments, moments


_differentiated = jax.jit(jax.jacrev(_integrate, has_aux=True))
with jax.enable_x64(True):
    _stored = jax.device_put(_SO_FAR)


def moments_and_slopes(rates: Array, start: float) -> tuple[Array, Array]:
    """The final mean and variance, and their derivatives in `rates`: income, growth, noise and spread at `TIMES`."""
    with jax.enable_x64(True):
        slopes, moments = _differentiated(rates, floats(start), _stored)
    return floats(moments), floats(slopes)
