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

    def aiming(self, aim: float, start: float) -> Model:
        def squared(t: Array | float, x: Array, actions: object) -> Array:
            return (x - aim) ** 2

        path = self.path(aim)
        payoffs = Payoffs("squared miss", maximize=False, terminal=squared, horizon=self.horizon)
        aiming = replace(self.model, payoffs=payoffs, path=path, start=start - float(path(0.0)) if path else start)
        return self._scaled(aiming, aiming.start if path else start - aim)

    def _scaled(self, model: Model, distance: Array | float) -> Model:
        """If all risk can be shed, the miss changes over no other length than the distance to the aim."""
        if self.riskless is None:
            return model
        length, usual = float(np.min(np.abs(distance))), self.model.scale
        return replace(model, scale=float(np.clip(usual, length / 10, max(length / 2, 1e-6 * usual))))

    def rough(self, aim: float, start: float) -> Shot:
        equation, solved = _roughly(self.aiming(aim, start))
        at = floats(equation.model.start)
        return Shot(aim, float(solved.profile(at)), aim + float(equation.expected(solved, lambda x: x - aim)(at)))

    def prepare(self, aims: Array, starts: Array, tolerance: float) -> None:
        """A hint of what `accurate` will be asked."""

    def accurate(self, aim: float, start: float, tolerance: float) -> Shot:
        model = self.aiming(aim, start)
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
        self._aim, self._base = typical_aim, self.aiming(typical_aim, model.start)
        self._curve: MeshCurve | None = None

    def _state(self, aim: Array | float, start: Array | float) -> Array:
        return floats(self._base.start + (start - self.model.start) - (aim - self._aim) * self._discount)

    @cached_property
    def _rough(self) -> tuple[Profile, Profile]:
        equation, solved = _roughly(self._base, depth=7.0)
        offsets = equation.expected(solved, lambda x: x - self._aim)
        # The long steps misjudge interest a little, which would swamp the gain from a far aim.
        far = offsets.nodes[-1] / floats([4, 2])
        excess = np.diff(offsets(far))[0] / (far[1] - far[0]) - 1 / self._discount
        return solved.profile, Profile(offsets.nodes, offsets.values - excess * offsets.nodes)

    def rough(self, aim: float, start: float) -> Shot:
        misses, offsets = self._rough
        state = self._state(aim, start)
        inside = np.clip(state, *(misses.nodes[[0, -1]] / 2))
        return Shot(aim, float(misses(inside)), aim + float(offsets(inside) + (state - inside) / self._discount))

    def prepare(self, aims: Array, starts: Array, tolerance: float) -> None:
        states = self._state(aims, starts)
        self._curve = MeshCurve(
            self._scaled(replace(self._base, start=float(states[0])), states), Frame(), states, tolerance
        )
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
        assert self._curve is not None
        base, extra = self._base.path, (aim - self._aim) * self._discount

        def path(t: Array, order: int = 0) -> Array:
            assert base is not None
            return base(t, order) + extra * self._rate**order * np.exp(self._rate * t)

        policy: dict[str, Policy] = {}
        for name in self.model.open_controls:
            rule = getattr(self._curve.solved.policy[name], "rule", None)
            assert isinstance(rule, TabulatedRule)
            policy[name] = Adaptive(rule=replace(rule, model=replace(rule.model, path=path)))
        mean = aim + self._discount * (misses[2] - misses[0]) / (4 * step)  # The miss changes at 2 (aim − mean).
        return Shot(aim, misses[1], mean, errors[1], errors[1] / math.sqrt(misses[1]), policy, self._curve.method)


def _roughly(model: Model, depth: float = 3.0) -> tuple[Evolving, History]:
    """One coarse solve, good to a few percent."""
    equation = Evolving(model, Goal(floats([model.start]), 1e-2, True, model.scale), Frame())
    mesh = equation.first_mesh()
    bottom, top = (replace(end, depth=max(end.depth, depth)) for end in mesh.ends)
    return equation, equation.solve(replace(mesh, ends=(bottom, top), steps=4).shrunk(1.0), 1, None)
