"""The equilibrium of mean and variance (Björk and Murgoci, 2010): both moments, stepped back together.

With g the expected final state and v its variance, g_t + Lg = 0 and v_t + Lv + Γ(g) = 0, where Γ(g) is the rate at
which g itself gathers variance. Each moment's self takes the action with the least (Lv + Γ(g)) / 2 − appetite·Lg.
The appetite is one over the risk aversion, so zero asks for the least variance.
"""

import copy
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from finetti.arrays import Array, floats
from finetti.model import Model
from finetti.processes import Motion
from finetti.processes.laws import Law
from finetti.solvers.hjb.claims import largest_claim
from finetti.solvers.hjb.frontier import Frame
from finetti.solvers.hjb.horizon import History, step_weights
from finetti.solvers.hjb.iteration import Goal, check_finite, inherited
from finetti.solvers.hjb.linear import System
from finetti.solvers.hjb.mesh import Mesh, first_mesh
from finetti.solvers.hjb.profile import Profile, cautious_mean
from finetti.solvers.hjb.scheme import Rows, Scheme, Step, carried, first_actions, landmarks
from finetti.solvers.hjb.search import Search

_MOST_WORK = 4e5
"""A bound on one pass through time, in rows times the numbers chosen in each."""
_PRECISION = 1e-7
"""For the search. No action is best for the start, so a slip counts in full, and not by its square."""

Choose = Callable[[int, Array, Array], Array]
"""From the step, the rows' positions and a forecast of the moments to the actions."""


@dataclass(frozen=True)
class Blend:
    """The number that is wanted accurately: weights on the mean and the variance, and a constant."""

    on_mean: float
    on_variance: float
    constant: float = 0.0

    def __call__(self, moments: Array) -> Array:
        return floats(self.on_mean * moments[0] + self.on_variance * moments[1] + self.constant)


@dataclass(frozen=True)
class Moments(History):
    """A history whose values are a blend."""

    moments: Array
    """The mean and the variance at each node, at time zero."""
    level: int

    def at(self, x: Array) -> Array:
        return np.stack([Profile(self.nodes, moment)(x) for moment in self.moments])


def gauss_rule(law: Law, count: int) -> tuple[Array, Array]:
    """Claim sizes and their chances, by Gauss's rule in a logarithm of the size, which tames heavy tails."""
    unit = 3 * law.scale_of_sizes
    top = min(float(largest_claim(law, floats(1e-9))), 1e6 * unit)
    edges = np.linspace(0, math.log1p(top / unit), 4001)
    chances = np.maximum(-np.diff(law.survival(unit * np.expm1(edges)), prepend=1.0), 0.0)
    points = np.append(0.0, (edges[1:] + edges[:-1]) / 2)
    basis = (np.sqrt(chances) / math.sqrt(chances.sum()))[None]
    for _ in range(min(count, int(np.count_nonzero(chances > 1e-14))) - 1):
        new = points * basis[-1]
        for _ in range(2):
            new -= (basis @ new) @ basis
        basis = np.vstack([basis, new / np.linalg.norm(new)])
    places, vectors = np.linalg.eigh((basis * points) @ basis.T)
    return unit * np.expm1(places), vectors[0] ** 2


class Outlook:
    """The two moments as smooth functions of the state, and their rates of change at the points `x`."""

    def __init__(self, nodes: Array, moments: Array, x: Array, claims: tuple[Array, Array] | None) -> None:
        from scipy.interpolate import CubicSpline

        self._nodes, self._x, self._claims = nodes, x, claims
        self._spline = CubicSpline(nodes, moments, axis=1)
        self._values, self._slopes, self._bends = (self._spline(x, order) for order in range(3))

    def rates(self, motion: Motion, index: Array | slice) -> tuple[Array, Array, Array]:
        """For both moments, the part of L that the expected move gives and the rest; and Γ(g)."""
        slopes, bends = self._slopes[:, index], self._bends[:, index]
        bending, gathering = motion.variance / 2 * bends, motion.variance * slopes[0] ** 2
        if self._claims is not None and motion.claims is not None:
            # The mean square of a jump is exact. The rule only averages how far the moments depart from a parabola.
            (sizes, chances), x = self._claims, self._x[index]
            jumps = motion.lump_premium - np.minimum(motion.share * sizes[:, None], motion.cap) + 0 * x
            weights = chances[:, None] * jumps**2 + 1e-300
            square = motion.share**2 * motion.claims.limited_moment(motion.gross_cap, 2)
            square = square + motion.lump_premium * (motion.lump_premium - 2 * motion.mean_loss)
            weights *= motion.claim_rate * square / weights.sum(axis=0)
            moves = np.clip(x + jumps, self._nodes[0], self._nodes[-1]) - x
            tiny = np.abs(moves) < 1e-4 * (sizes @ chances + 1e-3 * np.abs(x))
            moves[tiny] = 1.0
            chords = (self._spline(x + moves) - self._values[:, None, index]) / moves
            turns = np.where(tiny, bends[:, None] / 2, (chords - slopes[:, None]) / moves)
            bending = bending + (weights * turns).sum(axis=1)
            gathering = gathering + (weights * np.where(tiny, slopes[0], chords[0]) ** 2).sum(axis=0)
        return motion.net_drift * slopes, bending, gathering


@dataclass(frozen=True)
class Balancing:
    """The equations of the equilibrium for one appetite."""

    model: Model
    goal: Goal
    appetite: float
    blend: Blend
    mesh: Mesh | None = None
    """One that served a similar appetite."""

    def first_mesh(self) -> Mesh:
        return self.mesh or first_mesh(self.model, self.goal.states)

    def solve(self, mesh: Mesh, level: int, guess: Moments | None) -> Moments:
        model, nodes, count = self.model, mesh.nodes(level), mesh.steps * 2**level
        remaining = model.payoffs.horizon * np.linspace(0, 1, count + 1) ** 2
        # Near a cut the moments are a guess that an action would exploit, so there the actions are held.
        low, high = (end.at(end.depth / 1.2) if end.is_cut else end.position for end in mesh.ends)
        free = np.flatnonzero((nodes >= low) & (nodes <= high))
        nearest = np.clip(np.arange(len(nodes)) - free[0], 0, len(free) - 1)
        chosen, claims = first_actions(model, len(free)), self._claims(level)

        def choose(k: int, x: Array, forecast: Array) -> Array:
            nonlocal chosen
            x, wide = x[free], k == 1 or k % max(count // 8, 1) == 0
            cost = partial(self._cost, remaining[-1] - remaining[k], x, Outlook(nodes, forecast, x, claims))
            for _ in range(3 if k == 1 else 1):
                chosen = Search(cost, model.open_ranges, chosen, _PRECISION).improve(landmarks(model, x), 12 * wide)
            return _tamed(model, chosen)[:, nearest]

        moments, rows, rounding = [self._final(nodes)], [], np.zeros_like(nodes)
        for row, _, error in self._steps(nodes, level, remaining, moments, choose, continued=True):
            rows.append(replace(row, jumps=None))
            rounding += error
        work = count * len(nodes) * len(chosen) * (1 if claims is None else 3)
        values = np.stack([self.blend(each) for each in moments])
        return Moments(nodes, remaining, values, rows, (), rounding, work, Frame(), moments[-1], level)

    def _claims(self, level: int) -> tuple[Array, Array] | None:
        return None if self.model.claims is None else gauss_rule(self.model.claims, 5 + 2 * level)

    def _final(self, nodes: Array) -> Array:
        return np.stack([self.model.own_state(self.model.payoffs.horizon, nodes), 0 * nodes])

    @np.errstate(all="ignore")  # A trial action may overflow, and then it loses.
    def _cost(self, t: float, x: Array, outlook: Outlook, index: Array, chosen: Array) -> tuple[Array, Array]:
        model, weights = self.model, floats([-self.appetite, 0.5])
        moving, bending, gathering = outlook.rates(model.motion(t, x[index], model.actions(t, x[index], chosen)), index)
        cost = weights @ (moving + bending) + gathering / 2
        return np.where(np.isnan(cost), math.inf, cost), np.abs(weights) @ (
            np.abs(moving) + np.abs(bending)
        ) + gathering

    def _steps(
        self, nodes: Array, level: int, remaining: Array, moments: list[Array], choose: Choose, continued: bool
    ) -> Iterator[tuple[Rows, System, Array]]:
        """Append each step's moments, and yield its rows, the equations of the blend and their rounding error.

        At a cut the moments are `continued` from inside, or else those of a state that stands still.
        """
        model, blend, zero, claims = self.model, self.blend, 0 * nodes, self._claims(level)
        scheme, x = Scheme(model, Profile(nodes, zero), level), nodes
        cuts = [i for i, end in ((0, model.lower), (len(nodes) - 1, model.upper)) if continued and nodes[i] != end]
        continuations = [_continuation(nodes, cuts, model.start, degree) for degree in (1, 2)]
        for k in range(1, len(remaining)):
            t, (rate, on_last, on_earlier) = remaining[-1] - remaining[k], step_weights(remaining, k)
            last, earlier = moments[-1], moments[max(k - 2, 0)]
            pace = (last - earlier) / (remaining[k - 1] - remaining[k - 2]) if k > 1 else 0 * last
            now = scheme.at(Step(t, rate, zero, zero, 0.0))
            rows = now.rows(np.arange(len(nodes)), choose(k, x, last + pace * (remaining[k] - remaining[k - 1])))
            x, system = rows.position, System(equations := now.equations(rows))
            responses = floats([system.effect(1.0 * (nodes == nodes[i])) for i in cuts]).reshape(-1, len(nodes))
            history, (found, sources, rounding) = on_last * last + on_earlier * earlier, np.zeros((3, *last.shape))
            for j, misfit in enumerate(continuations):
                gathering, fall = zero, pace[j]
                if j:
                    motion = model.motion(t, x, model.actions(t, x, rows.chosen))
                    gathering = Outlook(nodes, found, x, claims).rates(motion, slice(None))[2]
                # A row off its node needs the fall with time there. The last step's would be of first order.
                for _ in range(2):
                    slopes = Profile(nodes, fall).padded_slopes
                    source = history[j] + gathering - (x - nodes) * cautious_mean(slopes[:-1], slopes[1:])
                    sources[j] = np.where(rows.absorbed, equations.decay * moments[0][j], source)
                    solved = _with_source(system, sources[j]).solve(corrections=1)
                    found[j] = solved.answer - np.linalg.solve(misfit @ responses.T, misfit @ solved.answer) @ responses
                    fall, rounding[j] = rate * found[j] - history[j], solved.rounding
                check_finite(found[j])
            moments.append(found)
            source = blend(sources) + blend.constant * (equations.decay - 1)
            yield rows, _with_source(system, source), np.abs([blend.on_mean, blend.on_variance]) @ rounding

    def _replay(self, solved: Moments, nodes: Array) -> tuple[list[System], list[Array]]:
        """The equations and the blend at each step of the same policy on other nodes."""
        model, moments = self.model, [self._final(nodes)]

        def choose(k: int, *_: Array) -> Array:
            rows = solved.rows[k - 1]
            return inherited(model, solved.nodes, carried(model, rows.chosen, rows.position, solved.nodes), nodes)

        steps = self._steps(nodes, solved.level, solved.remaining, moments, choose, continued=False)
        return [system for _, system, _ in steps], [self.blend(each) for each in moments]

    def cut_off(self, solved: Moments, kept: Array) -> Array:
        return self._replay(solved, solved.nodes[kept])[1][-1]

    def blame(self, coarse: Moments, fine: Moments, importance: Array) -> tuple[Array, float]:
        """The coarse nodes with the fine steps part the error in space from that in time."""
        systems, values = self._replay(fine, coarse.nodes)
        better = [Profile(fine.nodes, step)(coarse.nodes) for step in fine.values]
        blame, weight = np.zeros_like(importance), importance
        for k in range(len(systems), 0, -1):
            rate, on_last, on_earlier = step_weights(fine.remaining, k)
            last, earlier = (better[j] - values[j] for j in (k - 1, max(k - 2, 0)))
            influence, waits = systems[k - 1].influence(weight), np.ones_like(weight)
            waits[[0, -1]] = 0.0
            residual = systems[k - 1].equations.residual(better[k]) + on_last * last + on_earlier * earlier
            blame += influence * np.abs(residual) * waits
            weight = rate * influence * waits
        return blame, float(importance @ np.abs(values[-1] - coarse.values[-1]))

    def can_refine(self, solved: Moments) -> bool:
        return 4 * solved.work <= _MOST_WORK


def _tamed(model: Model, chosen: Array, ratio: float = 3.0) -> Array:
    """An unbounded action may have a pole, as a weight has where the state is zero. No row may lie too near it."""
    sizes = np.pad(np.abs(chosen), ((0, 0), (1, 1)), mode="edge")
    limits = ratio * np.maximum(sizes[:, 2:], sizes[:, :-2])
    tamed = chosen.copy()
    for row, limit, part in zip(tamed, limits, model.open_ranges, strict=True):
        if math.isinf(part.upper - part.lower) and part.idle is not None and math.isfinite(part.idle):
            row[:] = np.clip(np.clip(row, -limit, limit), part.lower, part.upper)
    return tamed


def has_pole(model: Model, solved: Moments) -> bool:
    """Whether some action towers over its neighbours. The levels then converge unevenly, and in first order."""
    return any((_tamed(model, rows.chosen, 1.3) != rows.chosen).any() for rows in solved.rows[::4])


def _with_source(system: System, source: Array) -> System:
    other = copy.copy(system)
    other.equations = replace(system.equations, source=source)
    return other


def _continuation(nodes: Array, cuts: list[int], start: float, degree: int) -> Array:
    """For each cut, weights that give how far its value lies from a polynomial through nodes well inside."""
    misfit = np.zeros((len(cuts), len(nodes)))
    for row, cut in zip(misfit, cuts, strict=True):
        inward, picked = (-1 if cut else 1), [cut]
        for share in (0.75, 0.55, 0.4)[: degree + 1]:
            wanted = int(np.abs(nodes - start - share * (nodes[cut] - start)).argmin())
            picked.append(picked[-1] + inward * max(inward * (wanted - picked[-1]), 1))
        gaps = (nodes[picked, None] - nodes[picked]) / abs(nodes[cut] - start) + np.eye(len(picked))
        row[picked] = 1 / gaps.prod(axis=1)
    return misfit
