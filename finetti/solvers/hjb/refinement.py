"""From a goal to solutions on ever finer meshes, and from those to a value with an error."""

from dataclasses import dataclass, replace

import numpy as np

from finetti import progress
from finetti.arrays import Array
from finetti.errors import InfiniteValueError
from finetti.model import Model
from finetti.solvers.hjb.iteration import Discrete, Goal, cut_off, iterate
from finetti.solvers.hjb.linear import System
from finetti.solvers.hjb.mesh import Mesh, first_mesh
from finetti.solvers.hjb.profile import Profile

_MOST_NODES = 70_000
_MOST_WEIGHTS = 10_000_000
"""Bounds on effort, for the mesh and for its matrix."""
_ROUGH = 20
"""Extrapolation removes the error of smooth stretches, so that of switches and ends counts this much more."""


@dataclass(frozen=True)
class Refined:
    """Solutions on meshes that halve their cells, and how much the cut ends of the domain still matter."""

    levels: tuple[Discrete, ...]
    truncation: Profile

    def cut_effect(self, x: Array) -> Array:
        return np.interp(x, self.truncation.nodes, self.truncation.values)

    def estimate(self, x: Array) -> tuple[Array, Array]:
        """The cost at x, extrapolated to a mesh of zero width, and its error, which is infinite off the mesh."""
        finest, nodes = self.levels[-1], self.truncation.nodes
        inside = np.clip(x, nodes[0], nodes[-1])
        value, error = extrapolate(np.stack([level.profile(inside) for level in self.levels]))
        error += np.interp(inside, finest.nodes, finest.unsettled) + self.cut_effect(inside) + 1e-13 * np.abs(value)
        return value, np.where(x == inside, error, np.inf)


def extrapolate(values: Array) -> tuple[Array, Array]:
    """Richardson's limit of a second-order sequence (first axis), and an error that also covers a lower order."""
    steps = np.diff(values, axis=0)
    limits = values[1:] + steps / 3
    moves = np.abs(np.diff(limits, axis=0))
    # One small move may be luck, so the one before it counts too, at the rate that the next order would give.
    # Three values cannot tell convergence from two errors that cancel, so there the first step counts in full.
    earlier = moves[-2] / 8 if len(moves) > 1 else np.abs(steps[-2])
    ratio = np.minimum(np.abs(steps[-1]) / np.maximum(np.abs(steps[-2]), 1e-300), 0.9)
    if len(moves) > 1:
        ratio = np.maximum(ratio, np.minimum(moves[-1] / np.maximum(moves[-2], 1e-300), 0.6))
    return limits[-1], np.maximum(moves[-1] * np.maximum(1.0, 1.5 * ratio / (1 - ratio)), earlier)


def refine(model: Model, goal: Goal) -> Refined:
    mesh, coarse, _ = _widen(model, goal, first_mesh(model, goal.states), None, level=0)
    while True:
        mesh, coarse, fine = _adapt(model, goal, mesh, coarse)
        # A coarse mesh misjudges how far the state roams, so ask again.
        wider, fine, truncation = _widen(model, goal, mesh, fine, level=1)
        if wider is mesh:
            break
        mesh, coarse = wider, fine

    levels = [coarse, fine]
    while True:
        finest, system = iterate(model, mesh.nodes(len(levels)), goal, levels[-1], len(levels))
        levels.append(finest)
        refined, allowed = Refined(tuple(levels), truncation), goal.tolerance * goal.sizes(finest.profile)
        error, cut = refined.estimate(goal.states)[1], refined.cut_effect(goal.states)
        excess = np.max(error / np.maximum(allowed, 1.5 * cut))
        progress.report("Refining the mesh", 1 / (1 + np.log10(max(excess, 1.0))))
        if excess <= 0.9 or 2 * len(finest.nodes) > _MOST_NODES or 4 * system.size > _MOST_WEIGHTS:
            return refined


def _widen(model: Model, goal: Goal, mesh: Mesh, known: Discrete | None, level: int) -> tuple[Mesh, Discrete, Profile]:
    """Move each cut end out until that stops mattering. Returns the mesh, the solution, and the effect of the cuts."""
    solved = known or iterate(model, mesh.nodes(level), goal, None, level)[0]
    while True:
        nodes, values = solved.nodes, solved.profile.values
        ends, effect = list(mesh.ends), np.zeros_like(nodes)
        for side, end in enumerate(mesh.ends):
            if not end.is_cut:
                continue
            kept = nodes <= end.inner if side else nodes >= end.inner
            change = np.abs(values) + np.abs(values[kept][-side])
            change[kept] = np.abs(values[kept] - cut_off(model, solved, kept))
            effect += change
            if np.max(np.interp(goal.states, nodes, change) / goal.sizes(solved.profile)) > 0.1 * goal.tolerance:
                # Beyond 30 e-folds, a claim is lost in the rounding of the state.
                ends[side] = end.further(deepest=60.0 if model.claims is None else 30.0)
        if tuple(ends) == mesh.ends:
            _check_settles(model, goal, solved, effect)
            return mesh, solved, Profile(nodes, effect)
        mesh = replace(mesh, ends=(ends[0], ends[1])).shrunk(1.05)
        solved = iterate(model, mesh.nodes(level), goal, solved, level)[0]


def _check_settles(model: Model, goal: Goal, solved: Discrete, effect: Array) -> None:
    if goal.signed and np.max(np.interp(goal.states, solved.nodes, effect) / goal.sizes(solved.profile)) > 0.2:
        raise InfiniteValueError(
            "the value keeps changing as the domain widens, so it appears to be infinite; "
            "raise the discount, or bound the actions or the payoff",
            favourable=bool(solved.profile(goal.states).min() < 0),
        )


def _adapt(model: Model, goal: Goal, mesh: Mesh, guess: Discrete) -> tuple[Mesh, Discrete, Discrete]:
    """Narrow the cells that cause most of the error at the goal, until none stands out."""
    for remaining in range(14, -1, -1):
        progress.report("Placing the mesh", 1 - remaining / 14)
        coarse, system = iterate(model, mesh.nodes(0), goal, guess)
        guess = iterate(model, mesh.nodes(1), goal, coarse, level=1)[0]
        blame = _blame(goal, mesh, coarse, system, guess)
        # A cell's share of the error goes with its width cubed; this is the share if a fair number had equal ones.
        fair = max((np.cbrt(blame).sum() / (12 * -np.log10(goal.tolerance) + 1)) ** 3, 0.3 * goal.tolerance)
        if blame.max() < 4 * fair or not remaining or len(mesh.base) > 300:
            break
        mesh = mesh.shrunk(np.clip(np.cbrt(fair / np.maximum(blame, 1e-300)), 0.05, 1.05))
    return mesh, coarse, guess


def _blame(goal: Goal, mesh: Mesh, coarse: Discrete, system: System, fine: Discrete) -> Array:
    """Each base cell's share of the relative error at the goal: its residual, weighted by the adjoint equation."""
    nodes, weights = coarse.nodes, 1 / goal.sizes(fine.profile)
    better = Profile(nodes, fine.profile(nodes))
    cells = np.clip(np.searchsorted(nodes, goal.states, side="right") - 1, 0, len(nodes) - 2)
    toward = (goal.states - nodes[cells]) / np.diff(nodes)[cells]
    importance = np.bincount(
        np.append(cells, cells + 1), np.append(1 - toward, toward) * np.tile(weights, 2), len(nodes)
    )
    residuals = np.abs(system.residual(better.values)) + _ROUGH * coarse.switching
    residuals[[0, -1]] *= _ROUGH
    at_nodes = system.influence(importance / len(weights)) * residuals
    blame = np.maximum(at_nodes[1:], at_nodes[:-1])
    np.add.at(blame, cells, np.abs(better(goal.states) - fine.profile(goal.states)) * weights / len(weights))
    owner = np.searchsorted(mesh.base[1:-1], (nodes[1:] + nodes[:-1]) / 2)
    return np.bincount(owner, blame, len(mesh.base) - 1)
