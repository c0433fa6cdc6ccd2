"""From a goal to solutions on ever finer meshes, and from those to a value with an error."""

from dataclasses import dataclass, replace
from typing import Generic, Protocol, TypeVar

import numpy as np

from finetti import progress
from finetti.arrays import Array
from finetti.errors import InfiniteValueError
from finetti.model import Model
from finetti.solvers.hjb.iteration import Goal
from finetti.solvers.hjb.mesh import Mesh
from finetti.solvers.hjb.profile import Profile


class Solved(Protocol):
    """The solution on one mesh."""

    @property
    def profile(self) -> Profile:
        """The cost at time zero."""

    @property
    def unsettled(self) -> Array:
        """At each node, the error that refinement does not show."""


S = TypeVar("S", bound=Solved)


class Equation(Protocol[S]):
    """What refinement needs of an equation, with or without a horizon."""

    @property
    def model(self) -> Model: ...

    @property
    def goal(self) -> Goal: ...

    def first_mesh(self) -> Mesh: ...

    def solve(self, mesh: Mesh, level: int, guess: S | None) -> S:
        """The solution on the mesh with its cells halved `level` times."""

    def cut_off(self, solved: S, kept: Array) -> Array:
        """The costs of the same policy on the `kept` stretch of the mesh."""

    def blame(self, coarse: S, fine: S, importance: Array) -> tuple[Array, float]:
        """What each coarse row adds to the error of Σ importance·V, and what the steps in time add."""

    def can_refine(self, solved: S) -> bool:
        """Whether the next level lies within the bounds on effort."""


@dataclass(frozen=True)
class Refined(Generic[S]):
    """Solutions on meshes that halve their cells, and how much the cut ends of the domain still matter."""

    levels: tuple[S, ...]
    truncation: Profile
    mesh: Mesh

    def cut_effect(self, x: Array) -> Array:
        return np.interp(x, self.truncation.nodes, self.truncation.values)

    def estimate(self, x: Array) -> tuple[Array, Array]:
        """The cost at x, extrapolated to a mesh of zero width, and its error, which is infinite off the mesh."""
        finest, nodes = self.levels[-1], self.truncation.nodes
        inside = np.clip(x, nodes[0], nodes[-1])
        value, error = extrapolate(np.stack([level.profile(inside) for level in self.levels]))
        error += (
            np.interp(inside, finest.profile.nodes, finest.unsettled) + self.cut_effect(inside) + 1e-13 * np.abs(value)
        )
        if len(self.mesh.breaks):  # The gap between a break and its twin stops narrowing with the cells.
            slopes = finest.profile.padded_slopes[np.searchsorted(finest.profile.nodes, inside, side="right")]
            error += 1e-9 * np.minimum(self.mesh.scale, inside - nodes[0]) * np.abs(slopes)
        return value, np.where(x == inside, error, np.inf)


def extrapolate(values: Array) -> tuple[Array, Array]:
    """Richardson's limit of a second-order sequence (first axis), and an error that also covers a lower order."""
    steps = np.diff(values, axis=0)
    limits = values[1:] + steps / 3
    moves = np.abs(np.diff(limits, axis=0))
    # One small move may be luck, so the one before it counts too, at the rate that the next order would give.
    # Three values cannot tell convergence from two errors that cancel, so unless they fall by about four, as they
    # should, the first step counts in full.
    regular = np.abs(steps[-2] - 4 * steps[-1]) < 0.6 * np.abs(steps[-1])
    first = np.where(regular, np.abs(steps[-1]) / 4 + moves[-1], np.abs(steps[-2]))
    earlier = moves[-2] / 8 if len(moves) > 1 else first
    if len(moves) > 2:  # While cells are too wide to see a kink, the limits can rest for two moves at a wrong value.
        earlier = np.maximum(earlier, moves[-3] / 64)
    ratio = np.minimum(np.abs(steps[-1]) / np.maximum(np.abs(steps[-2]), 1e-300), 0.9)
    if len(moves) > 1:
        ratio = np.maximum(ratio, np.minimum(moves[-1] / np.maximum(moves[-2], 1e-300), 0.6))
    return limits[-1], np.maximum(moves[-1] * np.maximum(1.0, 1.5 * ratio / (1 - ratio)), earlier)


def refine(equation: Equation[S]) -> Refined[S]:
    goal = equation.goal
    mesh, coarse, _ = _widen(equation, equation.first_mesh(), None, level=0)
    while True:
        mesh, coarse, fine = _adapt(equation, mesh, coarse)
        # A coarse mesh misjudges how far the state roams, so ask again.
        wider, fine, truncation = _widen(equation, mesh, fine, level=1)
        if wider is mesh:
            break
        mesh, coarse = wider, fine

    levels = [coarse, fine]
    while True:
        levels.append(finest := equation.solve(mesh, len(levels), levels[-1]))
        refined, allowed = Refined(tuple(levels), truncation, mesh), goal.tolerance * goal.sizes(finest.profile)
        error, cut = refined.estimate(goal.states)[1], refined.cut_effect(goal.states)
        excess = np.max(error / np.maximum(allowed, 1.5 * cut))
        progress.report("Refining the mesh", 1 / (1 + np.log10(max(excess, 1.0))))
        if excess <= 0.9 or not equation.can_refine(finest):
            return refined


def _widen(equation: Equation[S], mesh: Mesh, known: S | None, level: int) -> tuple[Mesh, S, Profile]:
    """Move each cut end out until that stops mattering. Returns the mesh, the solution, and the effect of the cuts."""
    model, goal, solved = equation.model, equation.goal, known or equation.solve(mesh, level, None)
    surges = 0
    while True:
        nodes, values = solved.profile.nodes, solved.profile.values
        ends, effect = list(mesh.ends), np.zeros_like(nodes)
        for side, end in enumerate(mesh.ends):
            if not end.is_cut:
                continue
            kept = nodes <= end.inner if side else nodes >= end.inner
            change = np.abs(values) + np.abs(values[kept][-side])
            change[kept] = np.abs(values[kept] - equation.cut_off(solved, kept))
            effect += change
            if np.max(np.interp(goal.states, nodes, change) / goal.sizes(solved.profile)) > 0.1 * goal.tolerance:
                # Beyond 30 e-folds, a claim is lost in the rounding of the state.
                deepest = 60.0 if model.claims is None else 30.0
                ends[side] = end.further(deepest if side else min(deepest, np.log1p(220 * mesh.widest / end.unit)))
        if tuple(ends) == mesh.ends or surges >= 5:  # Further out, rounding would hide that the value has no bound.
            _check_settles(model, goal, solved.profile, effect)
        if tuple(ends) == mesh.ends:
            return mesh, solved, Profile(nodes, effect)
        mesh = replace(mesh, ends=(ends[0], ends[1])).shrunk(1.05)
        before, solved = goal.sizes(solved.profile), equation.solve(mesh, level, solved)
        surges = surges + 1 if np.any(goal.sizes(solved.profile) > 4 * before) else 0


def _check_settles(model: Model, goal: Goal, profile: Profile, effect: Array) -> None:
    if goal.signed and np.max(np.interp(goal.states, profile.nodes, effect) / goal.sizes(profile)) > 0.2:
        for_owners = model.payoffs.discount and model.payoffs.running is None and model.process.kind
        raise InfiniteValueError(
            "the value appears to be infinite: a surplus that is kept grows faster than the discount takes away; "
            "raise the discount above the interest, and give any risky investment a max"
            if for_owners
            else "the value keeps changing as the domain widens, so it appears to be infinite; "
            "raise the discount, or bound the actions or the payoff",
            favourable=bool(profile(goal.states).min() < 0),
        )


def _adapt(equation: Equation[S], mesh: Mesh, guess: S) -> tuple[Mesh, S, S]:
    """Narrow the cells that cause most of the error at the goal, until none stands out."""
    tolerance, fresh = equation.goal.tolerance, len(guess.profile.nodes) == len(mesh.nodes(0))
    totals = []
    for remaining in range(14, -1, -1):
        progress.report("Placing the mesh", 1 - remaining / 14)
        coarse, fresh = guess if fresh else equation.solve(mesh, 0, guess), False
        guess = equation.solve(mesh, 1, coarse)
        blame, from_steps = _blame(equation, mesh, coarse, guess)
        # A cell's share of the error goes with its width cubed; this is the share if a fair number had equal ones.
        count = 12 * -np.log10(tolerance) + 1
        fair = max((np.cbrt(blame).sum() / count) ** 3, 0.3 * tolerance)
        tips = _tips(mesh, coarse.profile, guess.profile, blame / tolerance)
        even = blame.max() < 6 * fair or (blame.max() < 30 * fair and blame.sum() < 2 * count * fair)
        placed = (even and tips.min() > 0.02) or len(mesh.base) > 300
        totals.append(blame.sum())
        placed |= len(totals) > 3 and totals[-1] > 0.9 * totals[-2]
        hurried = from_steps > 3 * max(np.minimum(blame, fair).sum(), 10 * tolerance) and mesh.steps < 32
        if (placed and not hurried) or not remaining:
            break
        if hurried:
            mesh = replace(mesh, steps=2 * mesh.steps)
        if not placed:
            mesh = mesh.shrunk(np.clip(np.cbrt(fair / np.maximum(blame, 1e-300)), 0.05, 1.05), tips)
    return mesh, coarse, guess


def _tips(mesh: Mesh, coarse: Profile, fine: Profile, excess: Array) -> Array:
    """How much to narrow the mesh at each end. Where the slope has no bound, the error is of first order at best."""
    true_ends = np.array([not end.is_cut for end in mesh.ends])
    singular = true_ends & (np.abs(fine.slopes[[0, -1]]) > 1.5 * np.abs(coarse.slopes[[0, -1]]))
    return np.where(singular, np.clip(0.5 / np.maximum(excess[[0, -1]], 1e-300), 1e-6, 1.0), 1.0)


def _blame(equation: Equation[S], mesh: Mesh, coarse: S, fine: S) -> tuple[Array, float]:
    """Each base cell's share of the relative error at the goal, and the share of the steps in time."""
    goal = equation.goal
    nodes, weights = coarse.profile.nodes, 1 / goal.sizes(fine.profile)
    better = Profile(nodes, fine.profile(nodes))
    cells = np.clip(np.searchsorted(nodes, goal.states, side="right") - 1, 0, len(nodes) - 2)
    toward = (goal.states - nodes[cells]) / np.diff(nodes)[cells]
    importance = np.bincount(
        np.append(cells, cells + 1), np.append(1 - toward, toward) * np.tile(weights, 2), len(nodes)
    )
    at_nodes, from_steps = equation.blame(coarse, fine, importance / len(weights))
    blame = np.maximum(at_nodes[1:], at_nodes[:-1])
    np.add.at(blame, cells, np.abs(better(goal.states) - fine.profile(goal.states)) * weights / len(weights))
    owner = np.searchsorted(mesh.base[1:-1], (nodes[1:] + nodes[:-1]) / 2)
    return np.bincount(owner, blame, len(mesh.base) - 1), from_steps
