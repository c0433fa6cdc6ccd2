"""The coefficients of a model under its policy, read quickly."""

import math

import numpy as np

from finetti.arrays import Array
from finetti.control import Constant
from finetti.errors import UnsolvableError
from finetti.model import Model
from finetti.processes.base import Coefficient, Motion
from finetti.solvers.simulation.mesh import Mesh
from finetti.solvers.simulation.table import Table

_SPREAD = np.arange(4096) * (math.sqrt(5) - 1) / 2 % 1
"""Fractions of the horizon that no seasonal pattern lines up with; any run of them is evenly spread."""
JUMP = ("share", "cap", "lump_premium")
"""The coefficients that say what a claim does."""


class Coefficients:
    """Drift, volatility, rates, share, cap, lump and running payoff, as functions of time and state alone.

    Events are claims and other jumps together. Coefficients that do not depend on time are tabulated.
    Where the table has no answer, the model itself is asked.
    """

    def __init__(self, model: Model, horizon: float) -> None:
        self.model, self.mesh = model, Mesh(model, bits=10, span=2.0**20)
        # Paths move only between bands, where these act as if idle, and reading many periods is dear.
        self._moving = model.with_policy(
            dict.fromkeys(model.interventions if model.has_timed_bands else (), Constant(value=0))
        )
        motion = self._motion(0.0, np.array([float(model.start)]))
        self.marks = motion.marks if motion.jump_size else None
        if motion.claims != model.claims:
            raise UnsolvableError("a control that replaces the law of claims cannot be simulated; set share or cap")
        self.on_mesh = self.evaluate(0.0, self.mesh.nodes)
        times = horizon * _SPREAD if math.isfinite(horizon) else 10 ** (6 * _SPREAD) - 1
        self.timed = self._depend_on_time(times) | self._sizes_depend_on_time(times)
        self.times: Array = (
            np.zeros(1) if not self.timed else np.linspace(0, horizon, 13) if math.isfinite(horizon) else times[:13]
        )
        """Times that between them show what the coefficients do."""
        self.constants = {
            name: float(values[0])
            for name, values in self.on_mesh.items()
            if name not in self.timed and np.allclose(values, values[0], rtol=1e-13, atol=0)
        }
        self._table = Table(self._tabulated, self.mesh)
        if (waiting := model.uncontrolled.waiting) is not None:
            rate = self.constants.get("event_rate", math.inf)
            if motion.waiting != waiting or not np.allclose(rate, model.uncontrolled.claim_rate, 1e-12, 0):
                raise UnsolvableError(
                    "renewal arrivals cannot be simulated with other jumps or a changed rate; use Poisson arrivals"
                )

    def _motion(self, t: Coefficient, x: Array) -> Motion:
        with np.errstate(all="ignore"):
            return self._moving.motion(t, x, self._moving.actions(t, x))

    def jump_sizes(self, t: Coefficient, x: Array, marks: Array) -> Array:
        """The marks lie along a last axis."""
        sizes = self._motion(t, x).jump_size
        assert sizes is not None
        return np.broadcast_to(sizes(marks), (*x.shape, marks.shape[-1]))

    def _sizes_depend_on_time(self, times: Array) -> set[str]:
        if self.marks is None:
            return set()
        x, marks = self.model.probe_states(), self.marks.quadrature(3)[0]
        first, later = self.jump_sizes(0.0, x, marks), self.jump_sizes(times[: x.size], x, marks)
        return set() if np.allclose(first, later, 1e-12, 0, True) else {"jump_size"}

    def _tabulated(self, x: Array) -> dict[str, Array]:
        found = self.evaluate(0.0, x)
        names = [name for name in found if name not in self.constants and name not in self.timed]
        return {name: np.where(_valid(name, found[name]), found[name], np.nan) for name in names}

    def _depend_on_time(self, times: Array) -> set[str]:
        later = self.evaluate(np.resize(times, self.mesh.nodes.shape), self.mesh.nodes)
        # A rising floor is added to the state and taken off again, which rounds it.
        rtol = 1e-6 if self.model.payoffs.floor_growth else 1e-12
        nearby = np.abs(self.mesh.nodes - self.model.start) <= self.model.scale
        atol = {name: rtol * np.abs(v[nearby & np.isfinite(v)]).max(initial=0) for name, v in self.on_mesh.items()}
        return {name for name, v in self.on_mesh.items() if not np.allclose(later[name], v, rtol, atol[name], True)}

    def evaluate(self, t: Coefficient, x: Array) -> dict[str, Array]:
        """Every coefficient, straight from the model, finite or not."""
        with np.errstate(all="ignore"):
            actions = self._moving.actions(t, x)
            motion = self._moving.motion(t, x, actions)
            found = {
                "drift": motion.drift,
                "volatility": np.sqrt(motion.variance),
                "claim_rate": motion.claim_rate,
                "jump_rate": motion.jump_rate,
                "event_rate": motion.claim_rate + motion.jump_rate,
                "share": motion.share,
                "cap": motion.cap,
                "lump_premium": motion.lump_premium,
                "running": self.model.running(t, x, actions),
            }
        return {name: np.broadcast_to(values, x.shape) for name, values in found.items()}

    def read(self, t: Array, x: Array, *names: str) -> list[Coefficient]:
        """The named coefficients at points that paths have reached; a number for one that is constant."""
        found: dict[str, Coefficient] = dict(self.constants)
        varying = [name for name in names if name not in found]
        if self.timed.intersection(varying):
            found |= self._checked(t, x, varying)
        elif varying:
            lines, rough = self._table.read(x, varying)
            if rough.size:
                for name, values in self._checked(t[rough], x[rough], varying).items():
                    lines[name][rough] = values
            found |= lines
        return [found[name] for name in names]

    def _checked(self, t: Array, x: Array, names: list[str]) -> dict[str, Array]:
        found = self.evaluate(t, x)
        for name in names:
            if (bad := ~_valid(name, found[name])).any():
                i = np.argmax(bad)
                raise UnsolvableError(
                    f"the simulation reached x = {self.model.own_state(t, x)[i]:g} at t = {t[i]:g}, where {name} is "
                    f"{found[name][i]:g}; define it wherever the state can go, or narrow the domain"
                )
        return {name: found[name] for name in names}

    def check_start(self) -> None:
        """Refuse what is undefined from the outset, which covers the constants."""
        self._checked(np.zeros(1), np.array([max(self.model.start, self.model.lower)]), list(self.on_mesh))

    def riskless(self, t: Array, x: Array) -> Array:
        """Where neither noise nor a jump can move the state."""
        volatility, rate, others, share, cap, lump = self.read(t, x, "volatility", "claim_rate", "jump_rate", *JUMP)
        still = (rate == 0) | (((share == 0) | (cap == 0)) & (lump == 0))
        return np.broadcast_to((volatility == 0) & (others == 0) & still, x.shape)


def _valid(name: str, values: Array) -> Array:
    if name == "cap":
        return values >= 0
    return np.isfinite(values) & ((values >= 0) | (not name.endswith("_rate")))
