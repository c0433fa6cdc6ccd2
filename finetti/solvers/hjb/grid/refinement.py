"""Ever finer meshes, extrapolated, until the error meets the tolerance."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from finetti.arrays import Array
from finetti.control import Policy
from finetti.errors import UnsolvableError
from finetti.results import Point
from finetti.solvers.hjb.grid.hamiltonian import Hamiltonian
from finetti.solvers.hjb.grid.iteration import STEPS, infinite
from finetti.solvers.hjb.grid.layout import Layout
from finetti.solvers.hjb.grid.mesh import Mesh
from finetti.vector_model import Traced, VectorModel, VectorPolicy

_DIVISIONS = {2: (4, 8, 16, 32), 3: (3, 4, 6, 8)}
_MOST_NODES = 200_000
_MOST_NODE_STEPS = 2_500_000


class Refinement:
    """The answers on a run of meshes that were laid out for some states."""

    def __init__(self, hamiltonian: Hamiltonian, states: Array, tolerance: float) -> None:
        self._hamiltonian, self._model, self.tolerance = hamiltonian, hamiltonian.model, tolerance
        self.states, layout = states, Layout(hamiltonian, tolerance)
        first, self._cut_errors = layout.cut(layout.graded(states), states)
        self.layers = [first]
        for division in _DIVISIONS[self._model.size]:
            mesh = Mesh(first.mesh.axes, division)
            if len(self.layers) >= 3:
                values, errors = self._extrapolated(states)
                steps = STEPS * division if math.isfinite(self._model.horizon) else 1
                aim = np.maximum(tolerance * np.abs(values) - self._cut_errors, self._cut_errors / 2)
                if (errors <= aim).all() or mesh.size > _MOST_NODES or mesh.size * steps > _MOST_NODE_STEPS:
                    break
            self.layers.append(layout.solve(mesh, self.layers[-1])[0])
        if self.layers[-1].endless:
            raise UnsolvableError("near the start a larger action is always better; give the actions finite bounds")
        coarse, middle, fine = (layer.at(states[:1])[0] for layer in self.layers[-3:])
        if (
            abs(fine) > 3 * abs(middle) > 9 * abs(coarse)
            and abs(fine) > 0.01 * np.abs(self.layers[-1].values[self.layers[-1].mesh.core]).max()
        ):
            raise infinite(hamiltonian, fine > 0)

    def covers(self, states: Array) -> bool:
        return bool(((states >= self.states.min(0)) & (states <= self.states.max(0))).all())

    def at(self, states: Array) -> tuple[Array, Array]:
        values, errors = self._extrapolated(states)
        matches = (states[:, None] == self.states[:64]).all(-1)
        cuts = np.where(matches.any(1), self._cut_errors[matches.argmax(1)], self._cut_errors.max())
        cuts = self._cut_errors[-len(states) :] if np.array_equal(states, self.states[-len(states) :]) else cuts
        return self._hamiltonian.sense * values, errors + cuts

    def _extrapolated(self, states: Array) -> tuple[Array, Array]:
        """Richardson's value from the last two meshes. The one before shows how far its assumption holds."""
        layers = self.layers[-3:]
        h = 1 / np.array([layer.mesh.division for layer in layers])
        values = np.array([layer.at(states) for layer in layers])
        changes = np.diff(values, axis=0)
        corrections = changes * (h[1:] ** 2 / -np.diff(h**2))[:, None]
        earlier, best = values[1:] + corrections
        # If the changes shrink more slowly than the square, the order that they show says what is left.
        orders = np.linspace(0.4, 2, 33)
        ratios = (h[1] ** orders - h[2] ** orders) / (h[0] ** orders - h[1] ** orders)
        order = np.interp(-np.abs(changes[1]) / np.maximum(np.abs(changes[0]), 1e-300), -ratios, orders)
        left = np.abs(changes[1]) / ((h[1] / h[2]) ** order - 1) - np.abs(corrections[1])
        # The edge of a stopping region crosses the cells anyhow, so agreement may be luck.
        trust = np.abs(corrections).max(0) / 2 if self._model.stops else np.abs(corrections[1]) / 3
        errors = np.max([np.abs(best - earlier), 1.5 * left, trust], 0)
        return best, errors + 2 * layers[-1].unsettled + layers[-2].unsettled + 1e-10 * np.abs(best)

    def policies(self) -> Mapping[str, Policy]:
        model = self._model
        names = (*model.steered_controls, *(name for name in model.stops if name in model.open_controls))
        return {name: VectorPolicy(rule=self._rule(name, k), size=model.size) for k, name in enumerate(names)}

    def _rule(self, name: str, column: int) -> Traced:
        """Linear between the finest nodes, and level beyond them."""
        layer, bounds = self.layers[-1], self._model.bounds.get(name)
        lines = (layer.times, *layer.mesh.lines)
        table = layer.actions[:, :, column].reshape([len(line) for line in lines])

        def rule(t: Any, x: Any) -> Any:
            import jax.numpy as jnp
            from jax.scipy.ndimage import map_coordinates

            places = [
                jnp.interp(at, line, np.arange(len(line), dtype=float)) for at, line in zip((t, *x), lines, strict=True)
            ]
            action = map_coordinates(jnp.asarray(table), places, order=1, mode="nearest")
            return jnp.clip(action, *bounds(t, x)) if bounds else jnp.where(action > 0.5, 1.0, 0.0)

        return rule


class GridCurve:
    """Reads the meshes that it has, and lays out new ones for states or tolerances that those do not serve."""

    def __init__(self, hamiltonian: Hamiltonian, states: Array, tolerance: float) -> None:
        self._hamiltonian = hamiltonian
        self._lay_out(states, tolerance)
        self.solved = self._latest

    def _lay_out(self, states: Array, tolerance: float) -> None:
        model = self._hamiltonian.model
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            self._refinement = Refinement(self._hamiltonian, np.vstack([model.start, states]), tolerance)
        self._latest: VectorModel = model.with_policy(self._refinement.policies()).on_vectors()

    @property
    def method(self) -> str:
        return f"hjb, {' × '.join(map(str, self._refinement.layers[-1].mesh.shape))} nodes"

    def __call__(self, states: Array, tolerance: float) -> Point:
        known = self._refinement
        values, errors = known.at(states)
        asked = np.array_equal(states[-1:], known.states[-1:]) and len(states) <= len(known.states)
        tried = asked and tolerance >= known.tolerance
        if not known.covers(states) or not (tried or (errors <= tolerance * np.abs(values)).all()):
            self._lay_out(states, tolerance)
            values, errors = self._refinement.at(states)
        return Point(states, values, errors, self._latest.actions_at(0.0, states))
