"""From the nodes at which the state moves at once to a policy."""

import math

import numpy as np

from finetti.control import Adaptive, Band, Policy
from finetti.control.policies import BandRule
from finetti.model import Model
from finetti.solvers.hjb.iteration import Discrete
from finetti.solvers.hjb.profile import Profile


def band_policy(model: Model, solved: Discrete) -> dict[str, Policy]:
    """A rule for each open intervention."""
    names, x = list(model.interventions), solved.nodes
    bands: dict[str, list[Band]] = {name: [] for name in names if name in model.open_controls}
    for k, first, last in solved.moves.runs():
        if names[k] not in bands:
            continue
        terms, edge, target = model.interventions[names[k]], solved.polish.edges[first], solved.polish.targets[first]
        beside = first - 1 if terms.direction < 0 else last + 1
        if x[beside] == terms.least and (terms.direction > 0 or not terms.fixed_cost):
            edge = terms.least
        if not terms.fixed_cost:
            target = edge
        elif terms.direction > 0 and edge == terms.least and not _is_noisy(model, solved, beside):
            edge = np.nextafter(edge, -math.inf)  # Resting on the floor needs no rescue.
        if terms.direction < 0:
            ends = edge, _kink(solved.relative, last) if last < len(x) - 1 else model.upper
        else:
            ends = _kink(solved.relative, first - 1) if first else model.lower, edge
        bands[names[k]].append(Band(float(ends[0]), float(ends[1]), float(target)))
    return {name: Adaptive(rule=BandRule(tuple(found))) for name, found in bands.items()}


def _kink(profile: Profile, cell: int) -> float:
    """Where in a cell the lines through its two neighbours meet."""
    below, within, above = profile.padded_slopes[cell : cell + 3]
    share = (within - above) / (below - above) if below != above else 0.5
    return float(profile.nodes[cell] + profile.gaps[cell] * np.clip(share, 0, 1))


def _is_noisy(model: Model, solved: Discrete, node: int) -> bool:
    x = solved.nodes[[node]]
    return bool(np.any(model.motion(0.0, x, model.actions(0.0, x, solved.chosen[:, [node]])).variance))
