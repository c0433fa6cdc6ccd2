"""The term of a user's own jumps, by quadrature over their marks."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from finetti.arrays import Array
from finetti.errors import InputError
from finetti.model import Model
from finetti.solvers.hjb.profile import Profile


@dataclass(frozen=True)
class Shocks:
    """The jumps from a batch of points."""

    t: float
    rate: Array
    origin: Array
    size: Callable[[Array], Array]


class ShockTerm:
    def __init__(self, model: Model, nodes: Array, level: int) -> None:
        assert model.uncontrolled.marks is not None
        self._model, self._nodes = model, nodes
        self._marks = model.uncontrolled.marks.quadrature(min(26 * 2**level, 1664) + 1)
        # Comparing actions needs fewer marks, since an error there counts only by its square.
        self._few_marks = model.uncontrolled.marks.quadrature(27 + 8 * min(level, 6))

    def _landings(self, shocks: Shocks, marks: Array, weights: Array) -> tuple[Array, Array, Array, Array]:
        """Where each jump ends within the mesh, the chance of that, and for exits their total chance and cost."""
        model, states = self._model, shocks.origin[:, None] + shocks.size(marks)
        holds = [model.payoffs.average or each for each in model.process.reflects()]
        leaves = (states < model.lower) & (not holds[0]) | (states > model.upper) & (not holds[1])
        paid = np.zeros_like(states)
        if leaves.any():
            paid[leaves] = model.exit_payoff(shocks.t, states[leaves]) * (-1 if model.payoffs.maximize else 1)
            if model.payoffs.deficit is not None:
                paid *= model.lower - states > model.payoffs.deficit
        return np.clip(states, *self._nodes[[0, -1]]), weights * ~leaves, leaves @ weights, paid @ weights

    def term(self, shocks: Shocks, profile: Profile, roughly: bool = False) -> Array:
        """The term for a known profile. A negative rate gives NaN."""
        states, chances, _, paid = self._landings(shocks, *(self._few_marks if roughly else self._marks))
        change = np.sum(chances * profile.rounded(states), axis=1) + paid - profile.rounded(shocks.origin)
        return np.where(shocks.rate > 0, shocks.rate * change, np.where(shocks.rate == 0, 0.0, np.nan))

    def check(self, shocks: Shocks) -> None:
        sizes = shocks.size(self._few_marks[0])
        if (broken := ~np.isfinite(sizes) & (shocks.rate > 0)[:, None]).any():
            i, j = min(np.argwhere(broken), key=lambda at: abs(shocks.origin[at[0]] - self._model.start))
            point = f"x = {shocks.origin[i]:.6g}, z = {self._few_marks[0][j]:.6g}"
            raise InputError(f"is not a finite number at {point}; define it there, or narrow the domain", "jump_size")

    def operator(self, shocks: Shocks) -> tuple[Array, int, Array, Array]:
        """For jumps from every node: the weights, `above`, leak and source of `Equations`."""
        states, chances, leaving, paid = self._landings(shocks, *self._marks)
        count, gaps = len(self._nodes), np.diff(self._nodes)
        states = np.column_stack([np.where(shocks.rate[:, None] > 0, states, self._nodes[0]), shocks.origin])
        chances = shocks.rate[:, None] * np.column_stack([chances, -np.ones(count)])

        # `Profile.rounded` at each state, as V[0] plus whole cells below, part of its own and a little of the next.
        cell = np.clip(np.searchsorted(self._nodes, states) - 1, 0, count - 2)
        offset = states - self._nodes[cell] - gaps[cell] / 2
        beside = np.clip(cell + np.sign(offset).astype(int), 0, count - 2)
        blend = offset * np.abs(offset) / gaps[cell] * gaps[beside] / (gaps[cell] + gaps[beside])
        first = (count - 1) * np.arange(count)[:, None]

        def gathered(cells: Array, amounts: Array) -> Array:
            return np.bincount((first + cells).ravel(), (chances * amounts).ravel(), first[-1, 0] + count - 1).reshape(
                count, -1
            )

        landed = gathered(cell, np.ones(1))
        dense = gaps * (np.cumsum(landed[:, ::-1], axis=1)[:, ::-1] - landed)
        dense += gathered(cell, gaps[cell] / 2 + offset - blend) + gathered(beside, blend)
        dense[np.abs(dense) < 1e-13 * gaps * shocks.rate[:, None]] = 0.0
        leak = shocks.rate * leaving
        rows, cells = np.nonzero(dense)
        above = int(np.max(cells - rows, initial=1))
        reach = max(np.max(rows - cells, initial=1), np.max(np.flatnonzero(leak), initial=0))
        weights = np.zeros((count, above + reach + 1))
        weights[rows, rows + above - cells] = dense[rows, cells]
        return weights, above, leak, shocks.rate * paid
