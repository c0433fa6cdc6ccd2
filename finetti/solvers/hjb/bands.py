"""From the nodes at which the state moves at once to a policy."""

import math

import numpy as np

from finetti.arrays import Array
from finetti.control import Adaptive, Band, Policy
from finetti.control.policies import BandRule, TimedBandRule
from finetti.model import Model
from finetti.solvers.hjb.horizon import History
from finetti.solvers.hjb.iteration import Discrete
from finetti.solvers.hjb.moves import Moves, Polish
from finetti.solvers.hjb.profile import Profile


def band_policy(model: Model, solved: Discrete | History) -> dict[str, Policy]:
    """A rule for each open intervention."""
    if isinstance(solved, Discrete):
        found = _bands(model, 0.0, solved.relative, solved.chosen, solved.moves, solved.polish)
        return {name: Adaptive(rule=BandRule(bands)) for name, bands in found.items()}
    if model.open_controls == model.steered_controls:
        return {}
    times, rows = solved.by_time()
    steps = zip(times, solved.values[::-1], rows, solved.moves[::-1], strict=False)
    unpolished = Polish(np.zeros(0), {}, {})
    timed = [_bands(model, t, Profile(solved.nodes, v), row.chosen, moves, unpolished) for t, v, row, moves in steps]
    return {name: Adaptive(rule=TimedBandRule(times, tuple(each[name] for each in timed))) for name in timed[0]}


def _bands(
    model: Model, t: float, profile: Profile, chosen: Array, moves: Moves, polish: Polish
) -> dict[str, tuple[Band, ...]]:
    names, x = list(model.interventions), profile.nodes
    bands: dict[str, tuple[Band, ...]] = {name: () for name in names if name in model.open_controls}
    for k, first, last in moves.runs():
        if names[k] not in bands:
            continue
        terms = model.interventions[names[k]]
        if not terms.direction:
            low = polish.edges.get(first, x[first]) if first else model.lower
            high = polish.edges.get(last, x[last]) if last < len(x) - 1 else model.upper
            bands[names[k]] += (Band(float(low), float(high)),)
            continue
        node = first if terms.direction < 0 else last
        beside = node + terms.direction
        edge = polish.edges.get(node, x[node] if terms.fixed_cost else (x[node] + x[beside]) / 2)
        if x[beside] == terms.least and (terms.direction > 0 or not terms.fixed_cost):
            edge = terms.least
        target = polish.targets.get(first, x[moves.target[node]]) if terms.fixed_cost else edge
        if terms.fixed_cost and terms.direction > 0 and edge == terms.least:
            motion = model.motion(t, x[[beside]], model.actions(t, x[[beside]], chosen[:, [beside]]))
            if not np.any(motion.variance):
                edge = np.nextafter(edge, -math.inf)  # Resting on the floor needs no rescue.
        if terms.direction < 0:
            ends = edge, _kink(profile, last) if last < len(x) - 1 else model.upper
        else:
            ends = _kink(profile, first - 1) if first else model.lower, edge
        bands[names[k]] += (Band(float(ends[0]), float(ends[1]), float(target)),)
    return bands


def _kink(profile: Profile, cell: int) -> float:
    """Where in a cell the lines through its two neighbours meet."""
    below, within, above = profile.padded_slopes[cell : cell + 3]
    share = (within - above) / (below - above) if below != above else 0.5
    return float(profile.nodes[cell] + profile.gaps[cell] * np.clip(share, 0, 1))
