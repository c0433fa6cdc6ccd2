"""The least expected squared distance of the final state from an aim, by the HJB solver."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from finetti.arrays import Array, floats
from finetti.control import Adaptive, Policy
from finetti.model import Model
from finetti.objectives import Payoffs
from finetti.solvers.hjb.curve import MeshCurve
from finetti.solvers.hjb.frontier import Frame
from finetti.solvers.hjb.horizon import Evolving, History
from finetti.solvers.hjb.iteration import Goal
from finetti.solvers.hjb.paths import Path, mean_path, riskless_action
from finetti.solvers.hjb.profile import Profile
from finetti.solvers.hjb.refinement import extrapolate
from finetti.solvers.hjb.scheme import first_actions
from finetti.solvers.hjb.table import TabulatedRule


@dataclass(frozen=True)
class Shot:
    """What the best policy for an aim achieves from one start."""

    aim: float
    miss: float
    """The expected squared distance from the aim."""
    mean: float
    miss_error: float = math.inf
    mean_error: float = math.inf
    policy: Mapping[str, Policy] | None = None
    method: str = ""

    @property
    def variance(self) -> float:
        return max(self.miss - (self.aim - self.mean) ** 2, 0.0)


class Aims:
    """Solves anew for each aim."""

    is_free = False
    """Whether another aim costs nothing."""

    def __init__(self, model: Model) -> None:
        self.model, self.horizon = model, model.payoffs.horizon
        self.riskless = riskless_action(model, self.horizon, model.start) if model.open_controls else None
        self.resting = first_actions(model, 1)[:, 0]

    def path(self, aim: float) -> Path | None:
        """Risk vanishes on the riskless path to the aim, so the nodes follow it."""
        if not self.model.open_controls or math.isfinite(self.model.lower) or math.isfinite(self.model.upper):
            return None
        return mean_path(self.model, self.resting if self.riskless is None else self.riskless, self.horizon, aim)

    def _aiming(self, aim: float, start: float) -> Model:
        def squared(t: Array | float, x: Array, actions: object) -> Array:
            return (x - aim) ** 2

        path = self.path(aim)
        payoffs = Payoffs("squared miss", maximize=False, terminal=squared, horizon=self.horizon)
        return replace(self.model, payoffs=payoffs, path=path, start=start - float(path(0.0)) if path else start)

    def rough(self, aim: float, start: float) -> Shot:
        equation, solved = _roughly(self._aiming(aim, start))
        at = floats(equation.model.start)
        return Shot(aim, float(solved.profile(at)), aim + float(equation.expected(solved, lambda x: x - aim)(at)))

    def prepare(self, aims: Array, starts: Array, tolerance: float) -> None:
        """A hint of what `accurate` will be asked."""

    def accurate(self, aim: float, start: float, tolerance: float) -> Shot:
        model = self._aiming(aim, start)
        at = floats([model.start])
        curve = MeshCurve(model, Frame(), at, tolerance)
        equation, found = Evolving(model, Goal(at, tolerance, True, model.scale), Frame()), curve(at, tolerance)
        levels = [level for level in curve.refined.levels if isinstance(level, History)]
        offset, error = extrapolate(floats([equation.expected(level, lambda x: x - aim)(at) for level in levels]))
        policy = {name: curve.solved.policy[name] for name in model.open_controls}
        return Shot(aim, found.value[0], aim + offset[0], found.error[0], error[0], policy, curve.method)


class ShiftedAims(Aims):
    """Where a higher aim is the same as a lower start, one solve serves all aims."""

    is_free = True

    def __init__(self, model: Model, growth_rate: float, typical_aim: float) -> None:
        super().__init__(model)
        self._rate, self._discount = growth_rate, math.exp(-growth_rate * self.horizon)
        self._aim, self._base = typical_aim, self._aiming(typical_aim, model.start)
        self._curve: MeshCurve | None = None

    def _state(self, aim: Array | float, start: Array | float) -> Array:
        return floats(self._base.start + (start - self.model.start) - (aim - self._aim) * self._discount)

    def _shot(self, aim: float, misses: Array, step: float) -> Shot:
        """From the misses a step below, at and a step above the state: their slope in the aim gives the mean."""
        return Shot(aim, misses[1], aim + self._discount * (misses[2] - misses[0]) / (4 * step))

    @cached_property
    def _rough(self) -> Profile:
        return _roughly(self._base, depth=7.0)[1].profile

    def rough(self, aim: float, start: float) -> Shot:
        state = float(np.clip(self._state(aim, start), *(self._rough.nodes[[0, -1]] * 0.9)))
        step = 0.05 * abs(state) + 1e-6 * self.model.scale
        return self._shot(aim, self._rough(state + step * floats([-1, 0, 1])), step)

    def prepare(self, aims: Array, starts: Array, tolerance: float) -> None:
        states = self._state(aims, starts)
        self._curve = MeshCurve(replace(self._base, start=float(states[0])), Frame(), states, tolerance)
        self._reached = np.max(np.divide(*self._curve.refined.estimate(states)[::-1]))

    def accurate(self, aim: float, start: float, tolerance: float) -> Shot:
        state = float(self._state(aim, start))
        step = 5e-3 * abs(state) + 1e-6 * self.model.scale
        for _ in range(2):
            assert self._curve is not None
            misses, errors = self._curve.refined.estimate(state + step * floats([-1, 0, 1]))
            if errors[1] <= max(tolerance, 2 * self._reached) * misses[1]:
                break
            self.prepare(floats([aim]), floats([start]), tolerance)
        base, extra = self._base.path, (aim - self._aim) * self._discount

        def path(t: Array, order: int = 0) -> Array:
            assert base is not None
            return base(t, order) + extra * self._rate**order * np.exp(self._rate * t)

        policy: dict[str, Policy] = {}
        for name in self.model.open_controls:
            rule = getattr(self._curve.solved.policy[name], "rule", None)
            assert isinstance(rule, TabulatedRule)
            policy[name] = Adaptive(rule=replace(rule, model=replace(rule.model, path=path)))
        shot = self._shot(aim, misses, step)
        return replace(shot, miss_error=errors[1], mean_error=0.0, policy=policy, method=self._curve.method)


def _roughly(model: Model, depth: float = 3.0) -> tuple[Evolving, History]:
    """One coarse solve, good to a few percent."""
    equation = Evolving(model, Goal(floats([model.start]), 1e-2, True, model.scale), Frame())
    mesh = equation.first_mesh()
    bottom, top = (replace(end, depth=max(end.depth, depth)) for end in mesh.ends)
    return equation, equation.solve(replace(mesh, ends=(bottom, top), steps=4).shrunk(1.0), 1, None)
