"""Choosing nodes."""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from finetti.arrays import Array, floats
from finetti.model import Model
from finetti.solvers.hjb.scheme import first_actions

FORBIDDEN = 1e100
"""The cost of an exit that must never happen."""
_GRADING = 0.45
"""A cell may be wider than its neighbour by about this share."""


@dataclass(frozen=True)
class End:
    """One end of the mesh. If it is cut, `depth` says how many e-folds it lies from `origin` toward `limit`."""

    origin: float
    limit: float
    unit: float
    depth: float = math.inf

    def at(self, depth: Array | float) -> Array:
        if math.isinf(self.limit):
            return self.origin + math.copysign(self.unit, self.limit) * np.expm1(depth)
        return self.limit + (self.origin - self.limit) * np.exp(-depth)

    @property
    def is_cut(self) -> bool:
        return math.isfinite(self.depth)

    @property
    def position(self) -> float:
        return float(self.at(self.depth))

    @property
    def inner(self) -> float:
        """A nearer cut. What moving the cut from there changes is a bound on what moving it further would."""
        return float(self.at(self.depth / 1.4))

    def further(self, deepest: float) -> "End":
        return replace(self, depth=min(self.depth * 1.4, deepest)) if self.depth * 1.05 < deepest else self


@dataclass(frozen=True)
class Mesh:
    base: Array
    ends: tuple[End, End]
    pins: Array
    """States that stay nodes."""
    breaks: Array
    """States where a coefficient jumps. Each is a node, with a twin just below it."""
    scale: float
    steps: int = 8
    """The number of steps in time that goes with the base, if there is a horizon."""
    widest: float = math.inf
    """A bound on cells below the top end's origin, where the payoff may grow exponentially."""

    def nodes(self, level: int) -> Array:
        """The base with each cell halved `level` times, along a smooth curve so that widths change smoothly."""
        gaps, t = np.diff(self.base)[:, None], np.arange(2**level) / 2**level
        padded = np.concatenate([gaps[:1], gaps, gaps[-1:]])
        pace = 2 / (1 / padded[1:] + 1 / padded[:-1])
        # Nodes crowd toward a true end, which doubles the order of convergence in a boundary layer.
        pace[[0, -1]] *= [[end.is_cut] for end in self.ends]
        offsets = t * (gaps + (1 - t) * ((1 - t) * (pace[:-1] - gaps) - t * (pace[1:] - gaps)))
        nodes = np.append(self.base[:-1, None] + offsets, self.base[-1])
        for state in self.breaks[(self.breaks > nodes[0]) & (self.breaks < nodes[-1])]:
            i = np.abs(nodes - state).argmin()
            if 0 < i < len(nodes) - 1:
                width = np.diff(nodes[i - 1 : i + 2]).min()
                gap = max(1e-5 * width, min(1e-9 * self.scale, 0.1 * width), 1e-11 * abs(state))
                nodes = np.insert(nodes, i, nodes[i] - gap) if nodes[i] - nodes[i - 1] > 2 * gap else nodes
        return nodes

    def graded(self, states: Array, widths: Array) -> "Mesh":
        """A mesh between the ends whose cells are no wider than `widths` at `states`, and change width gradually."""
        lowest, highest = self.ends[0].position, self.ends[1].position
        cuts = [end for end in self.ends if end.is_cut]
        fixed = np.concatenate([self.breaks, [end.inner for end in cuts], self.pins])
        fixed = _distinct(lowest, highest, fixed, 1e-6 * min(self.scale, highest - lowest))
        samples = np.unique(np.concatenate([fixed, states, *(end.at(np.arange(0, end.depth, 0.5)) for end in cuts)]))
        samples = samples[(samples >= lowest) & (samples <= highest)]
        limits = np.min(widths + _GRADING * np.abs(samples[:, None] - states), axis=1)
        far_apart = np.diff(samples) > 10 * (limits[1:] + limits[:-1])
        samples = np.union1d(samples, (samples[1:] + samples[:-1])[far_apart] / 2)
        limits = np.min(widths + _GRADING * np.abs(samples[:, None] - states), axis=1)
        limits = np.minimum(limits, self.widest + _GRADING * np.maximum(samples - self.ends[1].origin, 0))
        for end in cuts:
            limits = np.minimum(limits, _GRADING * np.abs(samples - end.limit))

        # With widths linear between samples, the count of cells and its inverse have closed forms.
        growth = np.log(limits[1:] / limits[:-1])
        growth[np.abs(growth) < 1e-9] = 1e-9
        counts = np.append(0, np.cumsum(np.diff(samples) / limits[:-1] * growth / np.expm1(growth)))
        marks = counts[np.searchsorted(samples, fixed)]
        wanted = np.concatenate([np.linspace(a, b, math.ceil(b - a) + 1)[1:-1] for a, b in itertools.pairwise(marks)])
        i = np.searchsorted(counts, wanted) - 1
        within = np.expm1(growth[i] * (wanted - counts[i]) / np.diff(counts)[i]) / np.expm1(growth[i])
        return replace(self, base=np.unique(np.append(fixed, samples[i] + within * np.diff(samples)[i])))

    def shrunk(self, factors: Array | float, tips: Array | float = 1.0) -> "Mesh":
        """A mesh with each cell narrowed by its factor, and at the very ends by `tips` if that is more."""
        widths, middles = np.diff(self.base) * factors, (self.base[1:] + self.base[:-1]) / 2
        # The outer cells are narrowed at the very end, because that is where boundary layers are.
        states = np.concatenate([self.base[:1], middles, self.base[-1:]])
        outer = np.minimum(widths[[0, -1]], np.where(np.less(tips, 1), np.diff(self.base)[[0, -1]] * tips, math.inf))
        widths = np.concatenate([outer[:1], widths, outer[1:]])
        return self.graded(states, np.maximum(widths, np.maximum(1e-10 * np.abs(states), 1e-40 * self.scale)))


def _distinct(lowest: float, highest: float, states: Array, gap: float) -> Array:
    """The ends and the states between them, less those that all but repeat an earlier one."""
    kept = [lowest, highest]
    for state in states[(states > lowest) & (states < highest)]:
        if all(abs(state - other) > min(gap, 1e-3 * abs(state)) for other in kept):
            kept.append(state)
    return np.sort(kept)


def first_mesh(model: Model, states: Array) -> Mesh:
    """A coarse mesh, finest near the ends of the domain and the wanted states."""
    edges = [edge for edge in (model.lower, model.upper) if math.isfinite(edge) and _is_regular(model, edge)]
    marks = _marks(model)
    covered = np.append(states, marks[(marks > model.lower) & (marks < model.upper)])
    unit = max(2 * model.scale, float(np.ptp(np.append(covered, edges))) / 4)
    # A cut that lies where the state moves at once seems harmless, even if waiting would pay further out.
    depth = 3.9 if model.open_controls != model.steered_controls else 2.0
    ends, reach = [], _reach(model)
    for limit, origin in ((model.lower, covered.min()), (model.upper, covered.max())):
        if limit in edges:
            ends.append(End(limit, limit, unit))
        else:
            deep = max(depth, math.log1p(reach / unit)) if math.isinf(limit) else depth
            ends.append(End(origin if origin != limit else model.start, limit, unit, deep))
    found = np.union1d(kinks := _kinks(model), _breaks(model))
    breaks = np.union1d(marks, [state for state in found if not np.any(np.abs(state - marks) < 1e-5 * model.scale)])
    # Two likely losses above the floor the curvature jumps. Just off a node, that leaves an error that halving keeps.
    echoes = np.unique(np.add.outer(kinks, kinks - model.floor))
    pins = np.concatenate([floats([]), *(each for each in (states, echoes) if len(each) <= 12)])
    mesh = Mesh(floats([]), (ends[0], ends[1]), pins, breaks, model.scale)
    mesh = replace(mesh, widest=model.payoffs.e_folding)
    span = ends[1].position - ends[0].position
    centres = np.append(edges, np.linspace(covered.min(), covered.max(), 5))
    widths = np.full_like(centres, min(model.scale / 2, span / 12))
    if edges and model.payoffs.terminal is None:
        widths[len(edges) :] = min(max(model.scale / 2, unit / 3), span / 12)
    if edges:
        widths[: len(edges)] = np.minimum(widths[0], _layers(model, floats(edges)) / 4)
    return mesh.graded(centres, widths)


def _reach(model: Model) -> float:
    """How far the state may go while payoffs still count. Moving a nearer cut would not reveal those beyond it."""
    payoffs, x = model.payoffs, floats([model.start])
    time = min(payoffs.horizon, 15 / payoffs.discount if payoffs.discount else math.inf)
    if math.isinf(time) or payoffs.is_exit_probability:
        return 0.0
    motion = model.motion(0.0, x, model.actions(0.0, x, first_actions(model, 1)))
    variance = motion.variance + motion.claim_rate * np.minimum(motion.mean_loss, 100 * model.scale) ** 2
    if motion.marks and motion.jump_size:
        marks, weights = motion.marks.quadrature(27)
        variance = variance + motion.jump_rate * (
            np.minimum(motion.jump_size(marks) ** 2, 1e4 * model.scale**2) @ weights
        )
    drift = np.abs(np.where(np.isfinite(motion.net_drift), motion.net_drift, motion.drift))
    return float(np.nan_to_num(np.max(drift * time + 5 * np.sqrt(variance * time)), posinf=0.0))


def _marks(model: Model) -> Array:
    """The floor, and the edges and targets of the moves that are given."""
    bands = [band for name in model.interventions for band in model.bands(name)]
    states = floats([model.floor, *(state for band in bands for state in (band.low, band.high, band.target))])
    return np.unique(np.where(np.abs(states) < 1e-300, 0.0, states)[np.isfinite(states)])


def _coefficients(model: Model, x: Array) -> Array:
    actions = model.actions(0.0, x, first_actions(model, len(x)))
    motion = model.motion(0.0, x, actions)
    parts = (motion.drift, motion.variance, motion.claim_rate, motion.mean_loss, model.running(0.0, x, actions))
    return np.stack([part + 0 * x for part in (*parts, motion.jump_rate, *_final_payoffs(model, x))])


def _final_payoffs(model: Model, x: Array) -> list[Array]:
    """The payoffs at the horizon and on stopping, and their slopes, so that a kink counts as a break."""
    t = model.payoffs.horizon if math.isfinite(model.payoffs.horizon) else 0.0
    payoffs = [] if model.payoffs.terminal is None or model.objective.payoffs().final else [model.payoffs.terminal]
    payoffs += [terms.payoff for terms in model.interventions.values() if terms.payoff]
    step, found = 1e-7 * np.maximum(np.abs(x), model.scale), []
    for payoff in payoffs:
        here, ahead = (payoff(t, model.own_state(t, state), {}) for state in (x, x + step))
        # Rounding makes a level slope flicker, so it is compared beside the size of the payoff.
        found += [here, (ahead - here) / step + 1e-3 * np.sign(ahead - here) * np.abs(here) / (1e7 * step)]
    return found


@np.errstate(all="ignore")
def _layers(model: Model, edges: Array) -> Array:
    """The distance within which noise at an end outweighs the drift. Wider cells would not see that layer at all."""
    drift, variance = _coefficients(model, edges)[:2]
    return np.where(variance > 0, np.maximum(variance / (2 * np.abs(drift)), 1e-8 * model.scale), math.inf)


def _is_regular(model: Model, edge: float) -> bool:
    """An end where a payoff is infinite, as a logarithm's is, can only be approached."""
    return abs(model.payoffs.on_exit) < FORBIDDEN and bool(np.isfinite(_coefficients(model, floats([edge]))).all())


def _kinks(model: Model) -> Array:
    """States from which a likely loss lands exactly on the floor: the slope of the value jumps there."""
    if model.claims is None or math.isinf(model.floor):
        return floats([])
    x = floats([model.start])
    motion = model.motion(0.0, x, model.actions(0.0, x, first_actions(model, 1)))
    losses = np.append(np.minimum(motion.share * model.claims.heavy_atoms[0], motion.cap), motion.cap)
    states = model.floor + losses[np.isfinite(losses)] - motion.lump_premium
    return np.append(states, states - model.payoffs.deficit) if model.payoffs.deficit else states


@np.errstate(all="ignore")
def _breaks(model: Model) -> Array:
    """States at which a coefficient jumps, as it does under a threshold policy, found by bisection."""
    coarse = model.probe_states()
    x = np.interp(np.arange(0, len(coarse) - 1, 1 / 16), np.arange(len(coarse)), coarse)
    values = _coefficients(model, x)
    sizes = np.maximum(np.abs(values[:, 1:]), np.abs(values[:, :-1]))
    changes = np.nan_to_num(np.abs(np.diff(values)), nan=0.0, posinf=0.0)
    trends = np.pad(changes / np.diff(x), ((0, 0), (1, 1)), mode="edge")
    surprise = np.nan_to_num((changes - 3 * np.minimum(trends[:, 2:], trends[:, :-2]) * np.diff(x)) / sizes, nan=0.0)
    cells = np.argsort(-surprise.max(axis=0))[:16]
    cells = cells[surprise.max(axis=0)[cells] > 1e-3]
    if not len(cells):
        return floats([])
    which, each = surprise.argmax(axis=0)[cells], np.arange(len(cells))
    low, high, at_low, at_high = x[cells], x[cells + 1], values[which, cells], values[which, cells + 1]
    for _ in range(50):
        middle = (low + high) / 2
        value = _coefficients(model, middle)[which, each]
        left = np.abs(value - at_low) > np.abs(value - at_high)
        low, at_low = np.where(left, low, middle), np.where(left, at_low, value)
        high, at_high = np.where(left, middle, high), np.where(left, value, at_high)
    margin = 2e-7 * np.maximum(np.abs(high), model.scale)  # A kink's slope changes over the step that measures it.
    at_low, at_high = (_coefficients(model, state)[which, each] for state in (low - margin, high + margin))
    jumps = np.sort(high[np.abs(at_high - at_low) > 0.3 * changes[which, cells]])
    return jumps[np.diff(jumps, prepend=-math.inf) > 1e-5 * model.scale]
