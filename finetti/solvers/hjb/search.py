"""Minimising over actions, at all nodes at once."""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from finetti.arrays import Array
from finetti.control import Range

Cost = Callable[[Array, Array], tuple[Array, Array]]
"""From nodes (n) and actions (k × n) to each cost and the size of the terms that it sums."""

_GAIN = 1e-5
"""Gains below this share of the terms, times the tolerance, are not pursued."""


def spread(part: Range, levels: Array) -> Array:
    """Actions at `levels` in (0, 1): even over a bounded range, and ever wider apart over an unbounded one."""
    if math.isfinite(part.upper - part.lower):
        return part.lower + levels * (part.upper - part.lower)
    if math.isfinite(part.lower):
        return part.lower + part.scale * (levels / (1 - levels)) ** 2
    if math.isfinite(part.upper):
        return part.upper - part.scale * (levels / (1 - levels)) ** 2
    signed = 2 * levels - 1
    return part.scale * np.sign(signed) * (signed / (1 - np.abs(signed))) ** 2


def scan(part: Range, count: int) -> Array:
    """Actions over the whole range, with its ends and the idle action."""
    ends = [end for end in (part.lower, part.upper) if math.isfinite(end)]
    return np.unique([*spread(part, np.arange(1, count) / count), *ends, part.resting])


def joint_scan(ranges: Sequence[Range], count: int) -> Array:
    """Combinations (k × m): every corner for a few actions, and a low-discrepancy sample."""
    steps = np.exp(np.arange(1, len(ranges) + 1) / (len(ranges) + 1)) * math.sqrt(2)
    levels = 0.05 + 0.9 * (np.outer(steps, np.arange(1, count + 1)) % 1)
    sample = np.stack(
        [spread(part, np.rint(row) if part.linear else row) for part, row in zip(ranges, levels, strict=True)]
    )
    ends = [{part.resting, *(end for end in (part.lower, part.upper) if math.isfinite(end))} for part in ranges]
    corners = list(itertools.islice(itertools.product(*map(sorted, ends)), 27))
    return np.column_stack([sample, *corners, [part.resting for part in ranges]])


class Search:
    """Holds the best actions so far. Every step tries candidates and keeps only what is better."""

    def __init__(
        self,
        cost: Cost,
        ranges: Sequence[Range],
        chosen: Array,
        tolerance: float,
        limits: tuple[Array, Array] | None = None,
        known: tuple[Array, Array] | None = None,
    ) -> None:
        """`limits` narrow the ranges at each node. `known` is the cost of `chosen`, if that is at hand."""
        ends = limits or np.array([(part.lower, part.upper) for part in ranges]).T[..., None]
        self._lower, self._upper = (np.broadcast_to(end, chosen.shape) for end in ends)
        self._cost, self._ranges, self.chosen = cost, ranges, np.clip(chosen, self._lower, self._upper)
        self._all = np.arange(chosen.shape[1])
        self._least, size = known or cost(self._all, self.chosen)
        size = np.where(np.isfinite(size), size, 0.0)
        self._slack, self._rounding = _GAIN * tolerance * size + 1e-13 * size, 1e-14 * size

    def improve(self, landmarks: list[list[Array]], breadth: int) -> Array:
        """Search near the present actions and, with `breadth` points, over their whole ranges."""
        if len(self._ranges) > 1:
            self._try(self._all, self._neighbours())
            if breadth:
                sample = joint_scan(self._ranges, breadth)[:, None, :]
                self._try(self._all, np.broadcast_to(sample, (*self.chosen.shape, sample.shape[-1])))
        for k in range(len(self._ranges)):
            self._line_search(k, landmarks[k], breadth)
        if len(self._ranges) > 1:
            self._newton_step()
        return self.chosen

    def _neighbours(self, offsets: tuple[int, ...] = (-4, -1, 1, 4)) -> Array:
        return self.chosen[:, np.clip(self._all[:, None] + offsets, 0, self._all[-1])]

    def _costs(self, nodes: Array, candidates: Array) -> Array:
        """Costs (n × m) of candidates (k × n × m)."""
        flat = candidates.reshape(len(candidates), -1)
        return self._cost(np.repeat(nodes, candidates.shape[2]), flat)[0].reshape(candidates.shape[1:])

    def _try(self, nodes: Array, candidates: Array) -> Array:
        costs = self._costs(nodes, candidates)
        each, best = np.arange(len(nodes)), costs.argmin(axis=1)
        better = costs[each, best] < self._least[nodes] - self._rounding[nodes]
        self.chosen[:, nodes[better]] = candidates[:, each, best][:, better]
        self._least[nodes[better]] = costs[each, best][better]
        return costs

    def _try_one(self, k: int, nodes: Array, values: Array) -> Array:
        candidates = np.repeat(self.chosen[:, nodes, None], values.shape[1], axis=2)
        candidates[k] = values
        return self._try(nodes, candidates)

    def _size(self, k: int) -> Array:
        """A length against which a change of action k is small or large."""
        part, now = self._ranges[k], self.chosen[k]
        if math.isfinite(part.upper - part.lower):
            distance, width = np.minimum(now - part.lower, part.upper - now), part.upper - part.lower
            return np.where(distance > 1e-12 * width, distance, 1e-3 * width)
        origin = part.lower if math.isfinite(part.lower) else part.upper if math.isfinite(part.upper) else 0.0
        return np.where(np.isfinite(now) & (now != origin), np.abs(now - origin), 1e-3 * part.scale)

    def _line_search(self, k: int, landmarks: list[Array], breadth: int) -> None:
        """Scan action k, then close in on the best point by parabolas, halving the bracket to be safe at kinks."""
        part, now, before = self._ranges[k], self.chosen[k].copy(), self._least.copy()
        if part.linear:
            self._try_one(k, self._all, np.broadcast_to([part.lower, part.upper], (len(now), 2)))
            return
        steps = [-0.01, 0.01, -0.9, 0.9, -9.0, 9.0][: 6 if breadth else 4]
        # With several numbers, the far neighbours have been tried already.
        near = self._neighbours((-1, 1)) if len(self._ranges) > 1 else self._neighbours()
        columns = [now[:, None] + self._size(k)[:, None] * steps, near[k], *landmarks]
        everywhere = scan(part, breadth) if breadth else np.array([part.resting])
        values = np.column_stack([*columns, np.broadcast_to(everywhere, (len(now), len(everywhere)))])
        lower, upper = self._lower[k, :, None], self._upper[k, :, None]
        if breadth and math.isinf(part.upper - part.lower) and np.isfinite(upper - lower).all():
            values = np.column_stack([lower + (upper - lower) * np.linspace(0, 1, breadth), values])
        values = np.clip(values, lower, upper)
        costs = self._try_one(k, self._all, values)
        if breadth and math.isinf(part.upper - part.lower):
            self._reach_further(k, np.flatnonzero(np.abs(self.chosen[k]) >= np.abs(values).max(axis=1)))
        # Of equally good actions, doing nothing is the one to report.
        resting = costs[:, values.shape[1] - len(everywhere) + np.searchsorted(everywhere, part.resting)]
        if part.idle is not None:
            idle = resting <= self._least + self._rounding
            self.chosen[k, idle], self._least[idle] = part.resting, resting[idle]
        nodes, values, costs = self._all, np.column_stack([now, values]), np.column_stack([before, costs])

        for attempt in range(24):
            best, least = self.chosen[k, nodes], self._least[nodes]
            sides, side_costs = _bracket(best, least, values, costs)
            vertex, gain = _parabola(best, least, sides, side_costs)
            active = gain > self._slack[nodes]
            # A few stragglers can wait for the next search.
            if np.count_nonzero(active) <= (0 if attempt < 1 else min(len(self._all) // 12, 24)):
                return
            nodes, best, sides = nodes[active], best[active], sides[active]
            trials = np.column_stack([vertex[active], (sides + best[:, None]) / 2])
            values = np.column_stack([best, sides, trials])
            costs = np.column_stack([least[active], side_costs[active], self._try_one(k, nodes, trials)])

    def _reach_further(self, k: int, nodes: Array) -> None:
        """In large units the best action lies far beyond the scan. Go there, if the cost turns up again."""
        if not len(nodes):
            return
        far = np.repeat(self.chosen[:, nodes, None], 16, axis=2)
        far[k] = np.clip(far[k] * 10.0 ** np.arange(16), self._lower[k, nodes, None], self._upper[k, nodes, None])
        costs = self._costs(nodes, far)
        turns = np.isfinite(costs).all(axis=1) & (costs[:, -1] > costs[:, 0] + self._slack[nodes])
        if turns.any():
            self._try(nodes[turns], far[:, turns])

    def _newton_step(self) -> None:
        """Move the actions that are off their bounds together, which coordinate steps do slowly."""
        count = len(self._ranges)
        step = 1e-2 * np.stack([self._size(k) for k in range(count)])
        with np.errstate(invalid="ignore"):
            step *= (self.chosen - step > self._lower) & (self.chosen + step < self._upper)
        nodes = np.flatnonzero(np.count_nonzero(step, axis=0) > 1)
        if not len(nodes):
            return
        unit, (first, second) = np.eye(count), np.triu_indices(count, 1)
        directions = np.column_stack([unit, unit[:, first] + unit[:, second]])
        here, step = self.chosen[:, nodes, None], step[:, nodes, None]
        up, down = (self._costs(nodes, here + sign * step * directions[:, None, :]) for sign in (1, -1))
        with np.errstate(all="ignore"):
            slope, bend = (up - down)[:, :count] / 2, up + down - 2 * self._least[nodes, None]
            hessian = bend[:, :count, None] * unit
            mixed = (bend[:, count:] - bend[:, first] - bend[:, second]) / 2
            hessian[:, first, second] = hessian[:, second, first] = mixed
            size = np.abs(hessian).max(axis=(1, 2))
            hessian, slope = hessian / size[:, None, None], slope / size[:, None]
        sound = np.isfinite(hessian).all(axis=(1, 2)) & np.isfinite(slope).all(axis=1)
        inverse = np.linalg.pinv(np.where(sound[:, None, None], hessian, 0.0), hermitian=True, rcond=1e-12)
        move = -np.einsum("nij,nj->in", inverse, np.where(sound[:, None], slope, 0.0))[..., None]
        move = np.clip(move, -1e3, 1e3) * step * [1.0, 0.5, 0.2, 0.05]
        self._try(nodes, np.clip(here + move, self._lower[:, nodes, None], self._upper[:, nodes, None]))


@np.errstate(invalid="ignore")
def _bracket(best: Array, least: Array, values: Array, costs: Array) -> tuple[Array, Array]:
    """The nearest tried point on each side of the best (n × 2) and its cost; the best itself where there is none."""
    offsets = values - best[:, None]
    apart = np.isfinite(offsets) & (np.abs(offsets) > 1e-9 * np.abs(best[:, None]))
    each, sides, side_costs = np.arange(len(best)), [], []
    for sign in (-1, 1):
        distance = np.where(apart & (sign * offsets > 0), sign * offsets, math.inf)
        nearest = distance.argmin(axis=1)
        exists = np.isfinite(distance[each, nearest])
        sides.append(np.where(exists, values[each, nearest], best))
        side_costs.append(np.where(exists, costs[each, nearest], least))
    return np.column_stack(sides), np.column_stack(side_costs)


@np.errstate(all="ignore")
def _parabola(best: Array, least: Array, sides: Array, side_costs: Array) -> tuple[Array, Array]:
    """The next point to try, and the gain that it promises."""
    offsets = sides - best[:, None]
    (left, right), (fall, rise) = offsets.T, ((side_costs - least[:, None]) / offsets).T
    curvature = (rise - fall) / (right - left)
    slope = rise - curvature * right
    move = np.clip(-slope / (2 * curvature), left / 2, right / 2)
    inside = (left < 0) & (right > 0)
    gain = np.where(np.isinf(side_costs).any(axis=1), math.inf, curvature * move**2)
    return best + np.nan_to_num(move, nan=0.0), np.where(inside, gain, 0.0)
