"""Policy iteration on one mesh."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from finetti.arrays import Array, floats
from finetti.errors import InfiniteValueError
from finetti.model import Model
from finetti.solvers.hjb.linear import System
from finetti.solvers.hjb.mesh import Mesh, first_mesh
from finetti.solvers.hjb.moves import WAIT, Mover, Moves, Polish, polish
from finetti.solvers.hjb.profile import Profile, cautious_mean
from finetti.solvers.hjb.scheme import Rows, Scheme, carried, first_actions, landmarks, limits
from finetti.solvers.hjb.search import Search

_MOST_ITERATIONS = 60
_MOST_NODES = 70_000
_MOST_WEIGHTS = 10_000_000
"""Bounds on effort, for the mesh and for its matrix."""
ROUGH_WEIGHT = 20
"""Extrapolation removes the error of smooth stretches, so that of switches and ends counts this much more."""


@dataclass(frozen=True)
class Goal:
    """Where the value is wanted, and how accurately."""

    states: Array
    tolerance: float
    signed: bool
    """Whether the value may pass through zero, where a relative error means nothing."""
    scale: float

    def sizes(self, profile: Profile) -> Array:
        """What errors at the states are measured against."""
        sizes = np.abs(profile(self.states))
        if self.signed:
            around = np.clip(self.states[:, None] + [-self.scale, self.scale], *profile.nodes[[0, -1]])
            nearby = np.abs(profile(around))
            sizes = np.maximum(
                sizes, np.where(nearby.all(axis=1), 1e-3 * nearby.min(axis=1), 1e-9 * nearby.max(axis=1))
            )
        return np.maximum(sizes, 1e-250)

    def distance(self, old: Profile, new: Profile) -> float:
        """The largest relative change at the states."""
        return float(np.max(np.abs(new(self.states) - old(self.states)) / self.sizes(new)))


@dataclass(frozen=True)
class Discrete:
    """The solution on one mesh."""

    profile: Profile
    """The answer."""
    relative: Profile
    """The values from which actions are chosen. They differ from the answer most under a long-run average."""
    average: float
    chosen: Array
    rows: Rows
    moves: Moves
    polish: Polish
    unsettled: Array
    """At each node, the error that refinement does not show: from iteration, rounding and switching."""
    switching: Array
    """Each row's residual from a jump of the action between nodes, which no extrapolation removes."""
    size: int
    """The number of entries in the matrix."""

    @property
    def nodes(self) -> Array:
        return self.profile.nodes


@dataclass(frozen=True)
class Steady:
    """The equation of a problem that has no horizon and does not change with time."""

    model: Model
    goal: Goal

    def first_mesh(self) -> Mesh:
        return first_mesh(self.model, self.goal.states)

    def solve(self, mesh: Mesh, level: int, guess: Discrete | None) -> Discrete:
        return iterate(self.model, mesh.nodes(level), self.goal, guess, level)

    def _system(self, solved: Discrete, kept: Array) -> System:
        nodes = solved.nodes[kept]
        scheme, mover = Scheme(self.model, Profile(nodes, solved.relative.values[kept]), 0), Mover(self.model, nodes)
        equations = scheme.equations(scheme.rows(np.arange(len(nodes)), solved.chosen[:, kept]))
        return System(mover.imposed(equations, mover.first(solved.nodes, solved.moves)))

    def cut_off(self, solved: Discrete, kept: Array) -> Array:
        return self._system(solved, kept).solve().answer + solved.polish.gain[kept]

    def blame(self, coarse: Discrete, fine: Discrete, importance: Array) -> tuple[Array, float]:
        system = self._system(coarse, np.arange(len(coarse.nodes)))
        better = Profile(coarse.nodes, fine.relative(coarse.nodes))
        residuals = np.abs(system.equations.residual(better.values, fine.average))
        if self.model.claims is not None:  # A row that moves has no residual, but claims see the kink beside it.
            bends = np.abs(np.diff(better.slopes)) * (better.gaps[1:] + better.gaps[:-1]) / 2
            residuals[1:-1] += bends * (coarse.moves.mover[1:-1] != WAIT) * (better.gaps[1:] > 1e-3 * better.gaps[:-1])
        residuals += ROUGH_WEIGHT * coarse.switching
        residuals[[0, -1]] *= ROUGH_WEIGHT
        return system.influence(importance) * residuals, 0.0

    def can_refine(self, solved: Discrete) -> bool:
        return 2 * len(solved.nodes) <= _MOST_NODES and 4 * solved.size <= _MOST_WEIGHTS


def iterate(model: Model, nodes: Array, goal: Goal, guess: Discrete | None, level: int) -> Discrete:
    """Solve on `nodes`, starting from the solution on another mesh. The search of actions widens with `level`."""
    mover = Mover(model, nodes)
    if guess is None:
        scheme = Scheme(model, Profile(nodes, np.zeros_like(nodes)), level)
        chosen, moves = first_actions(model, len(nodes)), mover.first()
    else:
        scheme = Scheme(model, Profile(nodes, guess.relative(np.clip(nodes, *guess.nodes[[0, -1]]))), level)
        chosen, moves = inherited(model, guess.nodes, guess.chosen, nodes), mover.first(guess.nodes, guess.moves)

    everywhere, previous, changes = np.arange(len(nodes)), None, [np.inf]
    bounds, special = limits(model, 0.0, nodes), landmarks(model, nodes)
    for remaining in range(_MOST_ITERATIONS, -1, -1):
        rows = scheme.rows(everywhere, chosen)
        equations = scheme.equations(rows)
        moves, system, found = mover.settle(equations, moves)
        check_finite(values := found.relative)
        profile, unsettled = Profile(nodes, found.answer), found.rounding
        relative = profile if found.answer is values else Profile(nodes, values)
        if not model.open_ranges:
            break
        if previous is not None:
            changes.append(goal.distance(previous, profile))
            # Once the changes fall fast, the next is a small share of this one.
            share = min(max(10 * changes[-1] / changes[-2], 0.03), 1.0) if 0 < changes[-2] < np.inf else 1.0
            unsettled = unsettled + share * np.abs(profile.values - previous.values)
            stalled = len(changes) > 8 and changes[-1] < 1e-3 and changes[-1] > 0.5 * max(changes[-5:-1])
            # A coarse mesh need not be solved far beyond its own error, which the step from the guess shows.
            step = 1.0 if guess is None else goal.distance(guess.profile, profile)
            enough = 0.15 * goal.tolerance if level > 1 else max(goal.tolerance, 1e-3 * min(step, 1.0))
            if share * changes[-1] < enough or stalled or not remaining:
                break
        known = scheme.residuals(relative, everywhere, rows)
        search = Search(partial(scheme.hamiltonian, relative), model.open_ranges, chosen, goal.tolerance, bounds, known)
        # Without claims the cost has no cliffs, and what a wide search could find, the coarser meshes have found.
        wide = changes[-1] > 1e-3 and (level < 3 or model.claims is not None)
        better = search.improve(special, breadth=12 + 2 * min(level, 6) if wide else 0)
        # A probability that underflows says nothing about the actions.
        chosen = np.where((values == 0) & (not goal.signed) | (values != 0) & (np.abs(values) < 1e-280), chosen, better)
        previous = profile
    switching = switching_residuals(scheme, relative, chosen) * (moves.mover == WAIT)
    polished = polish(mover, equations, moves, found.answer)
    unsettled = unsettled + system.effect(switching) + 0.02 * np.abs(polished.gain)
    profile = Profile(nodes, found.answer + polished.gain)
    return Discrete(profile, relative, found.average, chosen, rows, moves, polished, unsettled, switching, system.size)


def switching_residuals(scheme: Scheme, profile: Profile, chosen: Array) -> Array:
    """What neighbours would lose by swapping actions, where that stands out from a smooth change of policy."""
    model, nodes, switching = scheme.model, scheme.nodes, np.zeros_like(scheme.nodes)
    if not model.open_ranges:
        return switching
    inner = np.arange(1, len(nodes) - 1)
    rows = np.concatenate([inner[:-1], inner[1:], inner])
    donors = np.concatenate([inner[1:], inner[:-1], inner])
    costs = scheme.hamiltonian(profile, rows, carried(model, chosen[:, donors], nodes[donors], nodes[rows]))[0]
    from_above, from_below, own = np.split(costs, [len(inner) - 1, 2 * len(inner) - 2])
    losses = np.nan_to_num(np.abs([from_above - own[:-1], from_below - own[1:]]), posinf=0.0)
    # A swap that falls off a cliff says nothing about where the switch lies, and one at twin nodes is in its place.
    loss = np.where(losses.max(axis=0) > 100 * losses.min(axis=0), losses.min(axis=0), losses.sum(axis=0))
    twins = profile.gaps[1:-1] < 1e-3 * np.minimum(profile.gaps[2:], profile.gaps[:-2])
    loss[twins | np.roll(twins, -1)] = 0.0
    beside = np.pad(loss, 1, mode="edge")
    switching[inner[:-1]] = np.maximum(loss - 2 * np.maximum(beside[2:], beside[:-2]), 0.0) / 6
    return switching


def check_finite(values: Array) -> None:
    if not np.abs(values).max() < 1e200:
        raise InfiniteValueError(
            "the value is not finite; bound the actions or the payoff, or raise the discount",
            favourable=bool((values < -1e200).any()),
        )


def inherited(model: Model, old: Array, chosen: Array, nodes: Array) -> Array:
    """Each node continues the actions of the nearest old one. An end follows its own rules, so it passes on nothing."""
    inner = old[1:-1]
    nearest = 1 + np.searchsorted((inner[1:] + inner[:-1]) / 2, nodes)
    nearest[nodes == old[0]], nearest[nodes == old[-1]] = 0, len(old) - 1
    with np.errstate(invalid="ignore"):
        chords = np.diff(chosen[:, 1:-1]) / np.diff(inner)
    padded = np.zeros((len(chosen), len(old) + 1))
    padded[:, 2:-2] = np.where(np.isfinite(chords), chords, 0.0)
    padded[:, [1, -2]] = padded[:, [3, -4]]
    slopes = cautious_mean(padded[:, nearest], padded[:, nearest + 1])
    taken = carried(model, chosen[:, nearest], old[nearest], nodes)
    lower, upper = (floats([getattr(part, end) for part in model.open_ranges])[:, None] for end in ("lower", "upper"))
    continued = taken + slopes * (np.clip(nodes, old[0], old[-1]) - old[nearest])
    if old[0] == nodes[0] and nodes[1] < old[1] and len(old) > 6:
        continued = _toward_the_end(
            old, chosen, nodes, continued, np.where(chosen[:, [2]] > chosen[:, [3]], upper, lower)
        )
    return np.where((taken == chosen[:, nearest]) & (continued > lower) & (continued < upper), continued, taken)


@np.errstate(all="ignore")
def _toward_the_end(old: Array, chosen: Array, nodes: Array, actions: Array, bound: Array) -> Array:
    """An action that nears its bound like a power of the distance to the lower end goes on doing so.

    Policy iteration would only halve its distance from the bound in each round.
    """
    gaps, distances, near = chosen[:, 3:5] - bound, old[3:5] - old[0], nodes < old[3]
    power = np.log(gaps[:, 1:] / gaps[:, :1]) / np.log(distances[1] / distances[0])
    continued = bound + gaps[:, :1] * ((nodes - old[0]) / distances[0]) ** power
    return np.where(near & (power > 0.4) & (power < 2), continued, actions)
