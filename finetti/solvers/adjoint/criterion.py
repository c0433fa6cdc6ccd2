"""A problem's value on a fixed mesh, as a function of the numbers in its open policies."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from finetti.arrays import Array, floats
from finetti.model import Model
from finetti.objectives import MeanVariance, Payoffs, Utility
from finetti.solvers.adjoint.family import Family, graded_times, typical_size
from finetti.solvers.adjoint.passes import Expected
from finetti.solvers.final.utility_hjb import framed_utility
from finetti.solvers.hjb.frontier import Frame
from finetti.solvers.hjb.horizon import Evolving
from finetti.solvers.hjb.iteration import Goal, Steady
from finetti.solvers.hjb.mesh import Mesh
from finetti.solvers.hjb.paths import mean_path
from finetti.solvers.hjb.profile import Profile
from finetti.solvers.hjb.refinement import refine

Judge = Callable[[Array], tuple[Array, Array]]
"""From expected costs to the cost to be minimised, then any slack that must not be negative; and their Jacobian."""


class _BriefSteady(Steady):
    """Only the mesh is wanted, and not an accurate value."""

    def can_refine(self, solved: object) -> bool:
        return False


class _BriefEvolving(Evolving):
    def can_refine(self, solved: object) -> bool:
        return False


@dataclass(frozen=True)
class Setting:
    """The expectations that the objective is made of, and a mesh that suits one policy."""

    models: tuple[Model, ...]
    judge: Judge
    mesh: Mesh
    guess: Profile

    @classmethod
    def around(cls, model: Model, family: Family, tolerance: float) -> "Setting":
        held, judge = _expectations(model.with_policy(family.policy))
        last = held[-1]
        goal = Goal(floats([_start(last)]), tolerance, not last.payoffs.is_exit_probability, last.scale)
        found = (
            refine(_BriefSteady(last, goal))
            if math.isinf(last.payoffs.horizon)
            else refine(_BriefEvolving(last, goal, Frame()))
        )
        return cls(
            tuple(replace(each, policy=model.policy) for each in held), judge, found.mesh, found.levels[-1].profile
        )


def _start(model: Model) -> float:
    return model.floor if model.payoffs.average and model.lower < model.floor else model.start


def _expectations(model: Model) -> tuple[tuple[Model, ...], Judge]:
    objective = model.objective
    if isinstance(objective, MeanVariance):
        return _moments(model, objective)
    if isinstance(objective, Utility):
        framed, centre = framed_utility(model, objective)

        def equivalent(costs: Array) -> tuple[Array, Array]:
            step = 1e-6 * (abs(costs[0]) if objective.risk_aversion != 1 else 1.0)
            less, here, more = (-objective.value(-costs - side * step, centre) for side in (-1, 0, 1))
            return floats([here]), floats([[(more - less) / (2 * step)]])

        return (framed,), equivalent
    return (replace(model, lower=-math.inf) if model.can_rescue else model,), lambda costs: (costs, np.eye(1))


def _moments(model: Model, objective: MeanVariance) -> tuple[tuple[Model, ...], Judge]:
    """Seen from the mean path, so that a long drift does not smear a small variance."""
    path = mean_path(model, floats([]), 0.0, model.start)
    centre = float(path(objective.horizon))
    if math.isinf(model.lower) and math.isinf(model.upper):
        model = replace(model, path=path, start=0.0)

    def moment(power: int) -> Model:
        payoffs = Payoffs("moment", False, terminal=lambda t, x, u: (x - centre) ** power, horizon=objective.horizon)
        return replace(model, payoffs=payoffs)

    def judge(moments: Array) -> tuple[Array, Array]:
        # Each of these is a number and its gradient.
        mean = floats([centre + moments[0], 1.0, 0.0])
        variance = floats([moments[1] - moments[0] ** 2, -2 * moments[0], 1.0])
        if objective.target_mean is not None:
            rows = floats([variance, mean - [objective.target_mean, 0, 0]])
        elif objective.target_variance is not None:
            rows = floats([-mean, [objective.target_variance, 0, 0] - variance])
        else:
            rows = floats([(objective.risk_aversion or 0.0) / 2 * variance - mean])
        return rows[:, 0], rows[:, 1:]

    return (moment(1), moment(2)), judge


class Criterion:
    """The cost, and the slack of any target, with exact gradients."""

    def __init__(self, setting: Setting, family: Family, level: int, steps: int) -> None:
        model, nodes = setting.models[-1], setting.mesh.nodes(level)
        guess = Profile(nodes, setting.guess(np.clip(nodes, *setting.guess.nodes[[0, -1]])))
        horizon = model.payoffs.horizon
        remaining = graded_times(horizon, steps) if math.isfinite(horizon) else floats([])
        self.family, self._judge, self.is_probability = family, setting.judge, model.payoffs.is_exit_probability
        self._parts = [Expected(each, guess, level, remaining) for each in setting.models]
        self.times = self._parts[0].times
        jumps = len(nodes) / 25 if model.claims is not None or model.uncontrolled.marks else 0.0
        self.work = len(self._parts) * len(self.times) * (1 + len(model.open_ranges)) * (1 + jumps)
        """What one gradient costs, counted in steps of a diffusion."""
        self.states = np.stack([model.own_state(t, nodes) for t in self.times])
        # A row holds a little way off its node, and so the rule is read there.
        table, slopes = family.table(family.point, self.times, self.states)
        solved = self._parts[-1].backward(table)[1]
        self.states = self.states + [step.rows.position - nodes for step in solved]
        visits = np.abs(self._parts[-1].influences(solved))
        visits /= visits.sum() or 1.0
        sizes = np.sqrt(np.einsum("sn,skn->k", visits, table**2))
        sizes = np.maximum(sizes, [typical_size(part) / 2 for part in model.open_ranges])
        stakes = visits[:, None, :] * self._parts[-1].stakes(table, solved, sizes / 2)
        shares = stakes / (stakes.sum() or 1.0) + 0.01 * visits[:, None, :]
        weighted = (slopes * (np.sqrt(shares) / sizes[:, None])[..., None]).reshape(-1, slopes.shape[-1])
        self.metric = weighted.T @ weighted
        """Measures a change of the numbers by how much it changes the actions, where they matter."""
        self._latest: tuple[bytes, Array, Callable[[], Array]] | None = None

    def _solved(self, point: Array) -> tuple[bytes, Array, Callable[[], Array]]:
        if self._latest is None or self._latest[0] != point.tobytes():
            table, slopes = self.family.table(point, self.times, self.states)
            costs, steps = zip(*(part.backward(table) for part in self._parts), strict=True)
            values, jacobian = self._judge(floats(costs))
            found: list[Array] = []

            def gradients() -> Array:
                if not found:
                    on_actions = [part.gradient(table, own) for part, own in zip(self._parts, steps, strict=True)]
                    found.append(jacobian @ np.tensordot(floats(on_actions), slopes, 3))
                return found[0]

            self._latest = point.tobytes(), values, gradients
        return self._latest

    def values(self, point: Array) -> Array:
        return self._solved(point)[1]

    def gradients(self, point: Array) -> Array:
        return self._solved(point)[2]()
