"""A policy between the nodes."""

from dataclasses import dataclass

import numpy as np

from finetti.arrays import Array
from finetti.control import Adaptive, Policy, Range
from finetti.control.policies import Rule
from finetti.model import Model
from finetti.solvers.hjb.frontier import Frame, Frontier
from finetti.solvers.hjb.horizon import History
from finetti.solvers.hjb.iteration import Discrete
from finetti.solvers.hjb.moves import WAIT
from finetti.solvers.hjb.profile import cautious_mean
from finetti.solvers.hjb.refinement import Refined


class Table:
    """One number of an action at some times (first axis): linear where it is smooth, and a step where it jumps."""

    def __init__(self, states: Array, values: Array, part: Range, landmarks: list[Array]) -> None:
        self._states, self._values, self._part = states, values, part
        with np.errstate(all="ignore"):
            chords = np.nan_to_num(np.diff(values) / np.diff(states), nan=0.0, posinf=0.0, neginf=0.0)
        padded = np.pad(chords, ((0, 0), (1, 1)))
        self._slopes = cautious_mean(padded[:, :-1], padded[:, 1:])
        self._sides = [np.sign(values - landmark) for landmark in landmarks]

    def __call__(self, place: Array | float, nearest: Array, x: Array, landmarks: list[Array]) -> Array:
        """The action at states `x`, read from the `nearest` columns at a `place` between rows."""

        def at(k: Array) -> Array:
            return self._values[k, nearest] + self._slopes[k, nearest] * (x - self._states[k, nearest])

        moment = np.rint(place).astype(int)
        action = at(moment)
        if len(self._values) > 1:
            with np.errstate(invalid="ignore"):
                change = at(moment + np.sign(place - moment).astype(int)) - action
            action = action + np.abs(place - moment) * np.where(np.isfinite(change), change, 0.0)
        # The outcome jumps at a landmark, so stay on it, or on the same side of it.
        for sides, landmark in zip(self._sides, landmarks, strict=True):
            side = sides[moment, nearest]
            action = np.where((side == 0) | (side * (action - landmark) < 0), landmark, action)
        return np.clip(action, self._part.lower, self._part.upper)


@dataclass(frozen=True, eq=False)
class TabulatedRule(Rule):
    model: Model
    name: str
    frame: Frame
    times: Array
    borders: Array
    tables: list[Table]

    def __call__(self, t: Array, x: Array) -> Array:
        model, frame = self.model, self.frame
        x = x - model.own_state(t, np.zeros(()))
        place = np.interp(t, self.times, np.arange(len(self.times))) if len(self.times) > 1 else 0.0
        framed, landmarks = frame.framed(t, x), model.landmarks(self.name, x)
        nearest = np.searchsorted(self.borders, framed, side="right")
        actions = np.stack([table(place, nearest, framed, landmarks) for table in self.tables], axis=-1)
        if isinstance(frame, Frontier):
            actions = np.where((framed >= frame.top)[..., None], model.named(frame.action)[self.name], actions)
        if isinstance(model.ranges[self.name], tuple):
            return actions
        bounds = model.controls[self.name].limits(t, model.own_state(t, x))
        return np.clip(actions[..., 0], *bounds) if bounds else actions[..., 0]


def own_frame(model: Model) -> Frame | None:
    """The frame in which every policy was tabulated, if they were for this very problem."""
    rules = [getattr(policy, "rule", None) for policy in model.policy.values()]
    tabulated = [rule for rule in rules if isinstance(rule, TabulatedRule)]
    if not rules or len(tabulated) < len(rules):
        return None
    frame, made_for = tabulated[0].frame, tabulated[0].model
    same = all(getattr(made_for, key) == getattr(model, key) for key in ("process", "controls", "payoffs"))
    return frame if same and all(rule.frame is frame for rule in tabulated) else None


def tabulated_policy(model: Model, refined: Refined[Discrete] | Refined[History], states: Array) -> dict[str, Policy]:
    """The finest mesh's actions, as far out as the cut ends leave them alone; beyond that they are held."""
    finest = refined.levels[-1]
    nodes, frame = finest.profile.nodes, finest.frame if isinstance(finest, History) else Frame()
    times, all_rows = finest.by_time() if isinstance(finest, History) else (np.zeros(1), [finest.rows])
    wanted = (nodes >= states.min()) & (nodes <= states.max())
    spoilt = refined.cut_effect(nodes) > 1e-2 * np.abs(finest.profile.values)
    if model.payoffs.average or len(times) > 1:  # The effect on the answer then says little about the actions.
        bottom, top = refined.mesh.ends
        spoilt = (nodes < bottom.inner) & bottom.is_cut | (nodes > top.inner) & top.is_cut
    spoilt &= ~wanted
    first = int(np.max(np.flatnonzero(spoilt & (nodes < states.min())), initial=-1)) + 1
    last = int(np.min(np.flatnonzero(spoilt & (nodes > states.max())), initial=len(nodes)))
    kept = np.arange(max(min(first, last - 3), 0), min(max(last, first + 3), len(nodes)))
    kept = kept[~all_rows[0].absorbed[kept]]
    if isinstance(finest, Discrete) and np.count_nonzero(waits := finest.moves.mover[kept] == WAIT) > 2:
        kept = kept[waits]
    positions = np.stack([rows.position[kept] for rows in all_rows])
    framed = frame.framed(times[:, None], positions)
    # Each row governs the stretch around its node, moved along with the row.
    nodes, shifts = nodes[kept], positions[0] - nodes[kept]
    borders = (nodes[1:] + nodes[:-1]) / 2 + np.where(shifts[:-1] > 0, shifts[:-1], np.minimum(shifts[1:], 0))
    numbers = iter(np.stack([rows.chosen[:, kept] for rows in all_rows], axis=1))
    policy: dict[str, Policy] = {}
    for name in model.steered_controls:
        tables = [Table(framed, next(numbers), part, model.landmarks(name, positions)) for part in model.parts(name)]
        policy[name] = Adaptive(rule=TabulatedRule(model, name, frame, times, borders, tables))
    return policy
