"""Where money leaves the surplus or comes into it."""

import math

import numpy as np

from finetti.model import Model

Regions = dict[str, list[tuple[float, float]]]


def regions(solved: Model) -> Regions:
    """For each control that moves money, the intervals in which it acts at time zero, rising."""
    found = {
        name: [(band.low, band.high if abs(band.high) > 1e-300 else 0.0) for band in solved.bands(name)]
        for name in solved.interventions
    }
    return found | {name: _paying(solved, name) for name in solved.outflows}


def _paying(solved: Model, name: str) -> list[tuple[float, float]]:
    control, policy, least = solved.controls[name], solved.policy[name], 1e-6 * solved.parts(name)[0].upper
    coarse = solved.probe_states()
    x = np.interp(np.arange(0, len(coarse) - 1, 1 / 64), np.arange(len(coarse)), coarse)
    acts = control.outflow(x, policy(0.0, x), solved.floor) > least
    changes = np.flatnonzero(np.diff(acts))
    low, high = x[changes], x[changes + 1]
    for _ in range(60 if len(changes) else 0):
        middle = (low + high) / 2
        same = (control.outflow(middle, policy(0.0, middle), solved.floor) > least) == acts[changes]
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    borders = np.where(np.abs(high) < 1e-15 * solved.scale, 0.0, np.where(acts[changes], low, high)).tolist()
    borders = [max(border, solved.floor) if math.isfinite(solved.floor) else border for border in borders]
    edges = [solved.lower] * bool(acts[0]) + borders + [solved.upper] * bool(acts[-1])
    return list(zip(edges[::2], edges[1::2], strict=True))
