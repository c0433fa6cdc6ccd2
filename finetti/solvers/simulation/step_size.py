"""How long a step may be, from the state alone: a step that looked ahead would bias the path."""

import math

import numpy as np

from finetti.arrays import Array
from finetti.processes.base import Coefficient
from finetti.solvers.simulation.coefficients import Coefficients
from finetti.solvers.simulation.mesh import Mesh

_MISPLACEMENT = 0.15
"""How far freezing the coefficients may misplace a path, as a share of the step's reach."""
_LEAST_REACH = 0.04
"""In units of the problem's scale. It ends the shrinking of steps towards a jump of the policy, or a barrier."""
_LEAST_STEPS = 64
"""Over the horizon, where payoffs or coefficients run with time."""
_MOTION = ("drift", "volatility", "claim_rate")


class StepSizes:
    """A table of the longest step from each state, and of a claim rate that is not exceeded during it."""

    def __init__(self, coefficients: Coefficients, horizon: float) -> None:
        model, constants = coefficients.model, coefficients.constants
        # Shorter than the mesh of the coefficients, so that its outermost steps can still be surveyed.
        self._mesh, self._rate = Mesh(model, bits=6, span=2.0**17), constants.get("claim_rate")
        self.exact = (
            all(name in constants for name in _MOTION)
            and model.payoffs.running is None
            and not (model.payoffs.discount and model.payoffs.on_exit)
            and math.isinf(model.upper - model.lower)
        )
        """Whether a step of any length is free of error."""
        if self.exact:
            return
        t = np.linspace(0, horizon, 4097) if coefficients.timed else np.zeros(1)
        history = coefficients.evaluate(t, np.full_like(t, model.start))
        longest = _longest_step(history, horizon, model.payoffs.discount)
        found = [_Survey(coefficients, t, self._mesh).limits(longest) for t in coefficients.times]
        steps, rates = np.min([step for step, _ in found], axis=0), np.max([rate for _, rate in found], axis=0)
        self._steps = np.minimum(steps[:-1], steps[1:])
        self._rates = 1.1 * np.maximum(rates[:-1], rates[1:])
        if "claim_rate" in coefficients.timed:  # Its peak may lie between the times surveyed.
            self._rates = 2 * np.maximum(self._rates, np.nanmax(history["claim_rate"]))

    def at(self, x: Array) -> tuple[Coefficient, Coefficient]:
        """The step and the bound on the claim rate that suit every row of `x`."""
        if self.exact:
            return math.inf, self._rate or 0.0
        cell = self._mesh.cell(x)
        rate = self._rates.take(cell).max(axis=0) if self._rate is None else self._rate
        return self._steps.take(cell).min(axis=0), rate


def _longest_step(history: dict[str, Array], horizon: float, discount: float) -> float:
    """The limit that time itself sets, through the discount and the history of the coefficients at one state."""
    longest = horizon / _LEAST_STEPS
    if discount:
        longest = min(longest, _MISPLACEMENT / discount)
    for name in (*_MOTION, "running"):
        values = history[name][np.isfinite(history[name])]
        if variation := np.abs(np.diff(values)).sum():
            longest = min(longest, _MISPLACEMENT * horizon * np.abs(values).max() / variation)
    return longest


class _Survey:
    """How much the coefficients vary around each node, at one time."""

    def __init__(self, coefficients: Coefficients, t: float, mesh: Mesh) -> None:
        self.model, self.x, self.anchor = coefficients.model, mesh.nodes, mesh.anchor
        self.fine = coefficients.mesh.nodes
        table = coefficients.evaluate(t, self.fine) if t else coefficients.on_mesh
        origin = min(int(np.searchsorted(self.fine, self.model.start)), len(self.fine) - 1)
        self.values, self.variations = {}, {}
        for name in (*_MOTION, "running"):
            # What is not finite is refused when a path meets it, and not before.
            known = np.isfinite(table[name])
            values = np.interp(self.fine, self.fine[known], table[name][known]) if known.any() else 0 * self.fine
            rises = np.abs(np.diff(values))
            self.values[name] = values
            # Summed outward from the start, so that huge values far away do not round off those nearby.
            below, above = -np.cumsum(rises[:origin][::-1])[::-1], np.cumsum(rises[origin:])
            self.variations[name] = np.concatenate([below, [0.0], above])
        self.here = {name: self.value(name, self.x) for name in self.values}
        nearby = self.model.start + self.model.scale * np.linspace(-0.5, 0.5, 9)
        self.typical_payoff = np.abs(self.value("running", nearby)).mean()

    def value(self, name: str, x: Array) -> Array:
        return np.interp(x, self.fine, self.values[name])

    def variation(self, name: str, low: Array, high: Array) -> Array:
        return np.interp(high, self.fine, self.variations[name]) - np.interp(low, self.fine, self.variations[name])

    def window(self, dt: Array, deviations: float) -> tuple[Array, Array]:
        shift, spread = self.here["drift"] * dt, deviations * self.here["volatility"] * np.sqrt(dt)
        return self.x + np.minimum(shift, 0) - spread, self.x + np.maximum(shift, 0) + spread

    def shortest(self) -> Array:
        """The time to travel the least reach, at the highest speed nearby."""
        reach = _LEAST_REACH * self.model.scale
        x = self.x + self.model.scale * np.array([[-0.5], [0.0], [0.5]])
        drift, volatility = np.abs(self.value("drift", x)), self.value("volatility", x)
        with np.errstate(divide="ignore", over="ignore"):
            return np.minimum(reach / drift, (reach / volatility) ** 2).min(axis=0)

    def allows(self, dt: Array) -> Array:
        low, high = self.window(dt, 2.0)
        reach = np.abs(self.here["drift"]) * dt + self.here["volatility"] * np.sqrt(dt)

        def change(name: str) -> Array:
            # The step follows a steady slope to second order, but not a kink or a jump, so those weigh more.
            bend = self.value(name, low) + self.value(name, high) - 2 * self.value(name, (low + high) / 2)
            return self.variation(name, low, high) * reach / np.maximum(high - low, 1e-300) + 2 * np.abs(bend)

        return (
            # An error in the drift has the same sign at every step, so it is held tighter than one in the noise.
            (3 * change("drift") * dt + change("volatility") * np.sqrt(dt) <= _MISPLACEMENT * reach)
            & (change("claim_rate") * dt <= _MISPLACEMENT)
            & (change("running") <= 8 * _MISPLACEMENT * (np.abs(self.here["running"]) + self.typical_payoff))
            & (reach <= self.model.scale + np.abs(self.x - self.anchor))
            # The bridge tells whether a path left, but not when. Where that matters, only short steps may leave.
            & (((low >= self.model.lower) & (high <= self.model.upper)) | self.model.payoffs.is_exit_probability)
        )

    def limits(self, longest: float) -> tuple[Array, Array]:
        dt = np.minimum(self.shortest(), longest)
        dt[np.isinf(dt)] = np.min(dt, initial=1.0 if np.isinf(dt).all() else math.inf)  # Nothing moves there.
        with np.errstate(over="ignore", invalid="ignore"):
            for _ in range(100):
                longer = np.minimum(dt * math.sqrt(2), longest)
                if not (grows := self.allows(longer) & (longer > dt)).any():
                    break
                dt = np.where(grows, longer, dt)
        return dt, np.maximum(self.here["claim_rate"], 0) + self.variation("claim_rate", *self.window(dt, 6.0))
