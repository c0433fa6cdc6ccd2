"""The equation on one mesh: the value of a policy over one implicit step, and the policy that improves on it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from finetti.arrays import Array
from finetti.errors import UnsolvableError
from finetti.solvers.hjb.grid.hamiltonian import Coefficients, Hamiltonian
from finetti.solvers.hjb.grid.linear import Systems
from finetti.solvers.hjb.grid.mesh import Mesh
from finetti.solvers.hjb.grid.stencils import Stencils, measured_growth, rows_scaled


@dataclass(frozen=True)
class Layer:
    """What one mesh gives. Values are signed so that more is better."""

    mesh: Mesh
    values: Array
    """At time zero; for a long-run average, relative to the start."""
    gain: float | None
    """The long-run average."""
    times: Array
    actions: Array
    """By time, node and open control: the steered ones, and then the stops."""
    growth: Array
    unsettled: float
    """What further iteration might still change."""
    endless: float
    """The share of the core in which no action is best, as a larger one is always better."""

    def at(self, states: Array) -> Array:
        return self.mesh.read(self.values, states) if self.gain is None else np.full(len(states), self.gain)


class Scheme:
    """Holds the current policy, as the coefficients under it."""

    def __init__(self, hamiltonian: Hamiltonian, mesh: Mesh, t: float, growth: Array | None = None) -> None:
        self.hamiltonian, self.model, self.mesh = hamiltonian, hamiltonian.model, mesh
        self._systems = Systems(self.model.size)
        self._open = np.array([name in self.model.open_controls for name in self.model.stops], bool)
        self.stopping, self.endless = np.zeros(mesh.size, bool), 0.0
        self.now = self._ordinary = hamiltonian.coefficients(t, mesh.points)
        growth = np.zeros((self.model.size, 2)) if growth is None else growth.copy()
        for i, axis in enumerate(mesh.axes):
            for end in np.flatnonzero(np.logical_not(axis.cut)).tolist():
                mirrors = self.model.reflecting[i, end] and self._leaves(self.now, i, end).any()
                growth[i, end] = 0.0 if mirrors else np.nan
        self.stencils = Stencils(mesh, growth)
        self.adopt(t, self.now.actions)

    def _leaves(self, found: Coefficients, state: int, end: int) -> Any:
        """The nodes of a face at which noise or drift carries the state out."""
        inner = self.mesh.inward
        noise, speed = found.covariance[:, state, state], found.drift[:, state] * (2 * end - 1)
        return self.mesh.face(state, end) & ((noise > 1e-12 * noise[inner]) | (speed > 1e-12 * np.abs(speed[inner])))

    def adopt(self, t: float, actions: Array) -> None:
        self.now = now = self.hamiltonian.coefficients(t, self.mesh.points, actions)
        self.absorbed = np.zeros(self.mesh.size, bool)
        for i, axis in enumerate(self.mesh.axes):
            for end in np.flatnonzero(~(self.model.reflecting[i] | axis.cut)).tolist():
                self.absorbed |= self._leaves(self._ordinary, i, end) | self._leaves(now, i, end)
        if self.model.average and self.absorbed.any():
            raise UnsolvableError(
                "a long-run average needs a state that never exits; make the domain's ends reflecting"
            )
        used = dict.fromkeys(("drift", "covariance", "running", "stops"), ~self.absorbed) | {"exit": self.absorbed}
        self.hamiltonian.check(t, self.mesh.points, now, used)
        live = [np.nan_to_num(part, posinf=0, neginf=0) for part in now[1:4]]
        self.now = now._replace(drift=live[0], covariance=live[1], running=live[2])
        self._generator = None

    def follow(self, values: Array) -> None:
        """Let the cuts follow the growth of these values."""
        growth = measured_growth(self.mesh, values, self.stencils.growth)
        if np.nan_to_num(np.abs(growth - self.stencils.growth)).max() > 0.002:
            self.stencils, self._generator = Stencils(self.mesh, growth), None

    def improve(self, t: float, values: Array) -> None:
        derivatives = self.stencils.derivatives(values, self.now.drift, self.now.covariance)
        best, endless = self.hamiltonian.best(t, self.mesh.points, self.now.actions, *derivatives)
        self.endless = float((endless[self.mesh.inward] & ~self.stopping)[self.mesh.core].mean())
        self.adopt(t, best[self.mesh.inward])  # On a face the derivatives are too poor to choose by.

    def _operator(self, rate: float) -> Any:
        if self._generator is None:
            self._generator = self.stencils.generator(self.now.drift, self.now.covariance)
        return (rate + self.model.discount) * sparse.eye_array(self.mesh.size, format="csr") - self._generator

    def _system(self, rate: float, source: Array) -> tuple[Any, Array]:
        now, operator = self.now, self._operator(rate)
        ended, paid = self.absorbed, np.where(self.absorbed, now.exit, 0.0)
        if self.model.stops:
            offers = np.where(now.stopped | (self._open & self.stopping[:, None]), now.stops, -np.inf).max(1)
            paid = np.where(ended, np.where(self.stopping, np.fmax(paid, offers), paid), offers)
            ended = ended | np.isfinite(offers)
        matrix = rows_scaled(operator, 1.0 - ended) + sparse.diags_array(ended.astype(float), format="csr")
        return matrix, np.where(ended, paid, source)

    def step(self, rate: float, source: Array, guess: Array) -> Array:
        """The v with (rate + discount − generator) v = running + source, stopping wherever that is better."""
        source, values = source + self.now.running, guess
        for _ in range(60):
            values = self._systems.solve(*self._system(rate, source), values)
            if not self._open.any():
                break
            operator, offer = self._operator(rate), self.now.stops[:, self._open].max(1)
            slack = 1e-9 * np.abs(offer)
            waiting_pays = source - operator @ values > slack * np.abs(operator.diagonal())
            stopping = np.where(self.stopping, ~waiting_pays, offer > values + slack)
            stopping = np.where(self.absorbed, offer > self.now.exit, stopping)
            if (stopping == self.stopping).all():
                break
            self.stopping = stopping
        return values

    def is_stable(self, rate: float, sizes: Array, guess: Array) -> bool:
        """Whether positive payoffs of these sizes have a positive value. If not, they outgrow the discount."""
        matrix, right = self._system(rate, sizes)
        worth = self._systems.solve(matrix, np.abs(right), guess)[self.mesh.core]
        return bool(worth.min() >= -0.02 * np.abs(worth).max())

    def choices(self) -> Array:
        """The open controls' actions at each node."""
        offers = self.now.stops[:, self._open]
        taken = self.stopping[:, None] & (offers == offers.max(1, initial=-np.inf, keepdims=True))
        return np.hstack([self.now.actions, taken])

    def spreads(self, time: float) -> Array:
        """How far each state strays from the start, on average over about this time, in its chart's measure."""
        held = Stencils(self.mesh, np.where(np.isnan(self.stencils.growth), np.nan, -np.inf))
        generator = rows_scaled(held.generator(self.now.drift, self.now.covariance), 1.0 - self.absorbed)
        matrix, start = sparse.eye_array(self.mesh.size, format="csr") - time * generator, self.model.start
        spreads = []
        for i, axis in enumerate(self.mesh.axes):
            distance = np.abs(axis.chart.measure(self.mesh.points[:, i]) - axis.chart.measure(start[i]))
            spreads.append(self.mesh.read(self._systems.solve(matrix, distance, distance), start[None], 2)[0])
        return np.array(spreads)
