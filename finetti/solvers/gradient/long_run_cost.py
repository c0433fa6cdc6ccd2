"""The long-run cost in jax.numpy, less a constant.

The surplus never jumps up, so in the long run it is a peak less an independent deepest fall, and the cost is a
barrier's cost averaged over the peak. The peak is uniform under a trigger, and the threshold plus an exponential under
a rate. With both, level crossing gives its density through the scale function of the slowed surplus.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from finetti.arrays import Array
from finetti.solvers.gradient.risk_table import RiskTable

Traced = Any

_GAUSS, _WEIGHTS = np.polynomial.legendre.leggauss(4)
_PANELS = np.append(np.linspace(0, 8, 33), np.arange(9.0, 41.0))
"""In mean overshoots."""
_CELLS, _MARGIN, _PERIOD, _DAMPING = 2048, 32, 4, 5.0
_OUT_OF_REACH = 30.0
"""A level this many mean overshoots above the threshold is as good as never reached."""


class Terms(NamedTuple):
    """The numbers of a problem."""

    risk: RiskTable
    holding: float
    fixed: float
    """The fixed cost times the profit."""
    length: float
    """A distance over which the cost may change."""


class Claims(NamedTuple):
    """The surplus before transfers, with the retained losses gathered into atoms."""

    drift: float
    variance: float
    claim_rate: float
    losses: Array
    masses: Array


def trigger_cost(terms: Terms, bottom: Traced, amount: Traced) -> Traced:
    return _average(terms, bottom, amount) + terms.fixed / jnp.where(amount > 0, amount, 1.0)


def rate_cost(terms: Terms, threshold: Traced, overshoot: Traced) -> Traced:
    mean = overshoot + 1e-14 * terms.length
    cuts = jnp.sort(jnp.concatenate([_PANELS, jnp.clip((terms.risk.edges - threshold) / mean, 0, _PANELS[-1])]))
    half = jnp.diff(cuts)[:, None] / 2
    t = cuts[:-1, None] + half * (1 + _GAUSS)
    weights = half * _WEIGHTS * jnp.exp(-t)
    risk = jnp.sum(weights * _read(terms.risk.edges, terms.risk.density, threshold + mean * t)) / weights.sum()
    return terms.holding * (threshold + overshoot) + risk


def joint_cost(
    terms: Terms, claims: Claims, threshold: Traced, rate: Traced, bottom: Traced, amount: Traced, decay: Traced
) -> Traced:
    """`decay` is roughly one over the mean overshoot of the rate alone, or zero. The result does not depend on it."""
    level = jnp.minimum(bottom + amount, threshold + _OUT_OF_REACH / jnp.maximum(decay, 1e-12 / terms.length))
    amount_kept = jnp.minimum(amount, level)
    span = jnp.maximum(level - threshold, 1e-9 * terms.length)
    step = span / _CELLS
    tilt = jax.lax.stop_gradient(decay * step) + _DAMPING / _CELLS

    # Transforms in steps below the level: the extra time there, for each unit of time that the lump alone would take.
    count = _PERIOD * _CELLS
    angles = 2 * np.pi / count * np.arange(count // 2 + 1)
    s = tilt + 1j * angles
    exponent = (claims.drift - rate) * s / step + claims.variance / 2 * (s / step) ** 2
    exponent -= claims.claim_rate * (1 - _transform(claims.losses / step, claims.masses, tilt, angles))
    z = s * (amount_kept / step + 1e-6)
    extra = -jnp.expm1(-z) / z * rate / (step * exponent) * np.exp(-36 * (angles / np.pi) ** 8)
    depths = np.arange(-_MARGIN, _CELLS + 1)
    nearer = jnp.roll(jnp.fft.irfft(extra, count), _MARGIN)[: len(depths)] * jnp.exp(tilt * depths)

    lows = jnp.append(jnp.maximum(level - step * depths[1:], 0.0), level - amount_kept)
    costs = _average(terms, lows, jnp.append(jnp.full(len(depths) - 1, step), amount_kept))
    weights = jnp.append(jnp.diff(nearer) * (level > threshold), 1.0)
    return (weights @ costs + terms.fixed / jnp.where(amount > 0, amount, 1.0)) / weights.sum()


def _transform(places: Traced, masses: Traced, tilt: Traced, angles: Array) -> Traced:
    """Σ masses × e^(−(tilt + i angles) places), by spreading each atom on four nodes with a cubic B-spline."""
    count = _PERIOD * _CELLS
    places = jnp.minimum(places, 2.0 * count)
    cells = jnp.floor(places)
    offsets = np.arange(-1, 3)
    gaps = jnp.abs((places - cells)[:, None] - offsets)
    spline = (jnp.maximum(2 - gaps, 0) ** 3 - 4 * jnp.maximum(1 - gaps, 0) ** 3) / 6
    nodes = (cells.astype(int)[:, None] + offsets) % count
    spread = jnp.zeros(count).at[nodes].add(spline * (masses * jnp.exp(-tilt * places))[:, None])
    return jnp.fft.rfft(spread) / np.sinc(angles / (2 * np.pi)) ** 4


def _average(terms: Terms, low: Traced, width: Traced) -> Traced:
    """A barrier's cost, averaged over the heights from `low` to `low + width`."""
    risk, wide = terms.risk, width > 1e-5 * (terms.length + low)
    ends = _read(risk.edges, risk.integral, jnp.stack([low, low + width]))
    across = (ends[1] - ends[0]) / jnp.where(wide, width, 1.0)
    return terms.holding * (low + width / 2) + jnp.where(wide, across, _read(risk.edges, risk.density, low + width / 2))


def _read(edges: Traced, coefficients: Traced, x: Traced) -> Traced:
    cell = jnp.clip(jnp.searchsorted(edges, x, side="right") - 1, 0, len(edges) - 2)
    fraction, rows = (x - edges[cell]) / (edges[cell + 1] - edges[cell]), coefficients[cell]
    value = rows[..., -1]
    for power in reversed(range(rows.shape[-1] - 1)):
        value = value * fraction + rows[..., power]
    return value
