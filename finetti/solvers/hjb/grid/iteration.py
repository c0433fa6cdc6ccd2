"""Policy iteration on one mesh: to a steady state, or backward from the horizon."""

import math

import numpy as np

from finetti.arrays import Array
from finetti.errors import InfiniteValueError, UnsolvableError
from finetti.solvers.hjb.grid.hamiltonian import Hamiltonian
from finetti.solvers.hjb.grid.mesh import Mesh
from finetti.solvers.hjb.grid.scheme import Layer, Scheme

STEPS = 4
"""In time, for each division of a cell."""


def steady(
    hamiltonian: Hamiltonian, mesh: Mesh, time: float, accuracy: float, coarse: Layer | None
) -> tuple[Layer, Scheme]:
    """From a coarser answer; or else by ever longer steps in time, as a first policy may have no finite value."""
    model = hamiltonian.model
    scheme = Scheme(hamiltonian, mesh, 0.0, coarse.growth if coarse else None)
    anchor, core = np.flatnonzero(mesh.core)[mesh.core.sum() // 2], mesh.core
    longest = (1e3 if model.average else 1e6) * time
    values, gain, step = np.zeros(mesh.size), 0.0, 1e-3 * time
    if coarse:
        values, gain, step = coarse.mesh.read(coarse.values, mesh.points), coarse.gain or 0.0, longest
        actions = coarse.mesh.read(coarse.actions[0], mesh.points, 2)
        scheme.adopt(0.0, actions[:, : len(model.steered_controls)])
        scheme.stopping = actions[:, len(model.steered_controls) :].sum(1) > 0.5
    changes = [math.inf]
    sizes: list[float] = []
    for _ in range(15 if coarse else 120):
        payoffs = np.abs(scheme.now.running) + np.abs(values) / step
        while not (coarse or scheme.is_stable(0.7 / step, payoffs, np.abs(values))):
            if (step := step / 3) < 1e-12 * time:
                raise _failure(hamiltonian, [])
        found = scheme.step(1 / step, values / step - gain, values)
        if model.average:
            change, gain, found = abs(found[anchor]) / step, gain + found[anchor] / step, found - found[anchor]
            size = max(abs(gain), 1e-3 * np.abs(scheme.now.running[core]).mean())
        else:
            change, size = np.abs(found - values)[core].max(), np.abs(found[core]).max()
        values, changes, sizes = found, [*changes, change], [*sizes, gain if model.average else found[core].mean()]
        if not np.abs(values).max() < 1e120:
            raise _failure(hamiltonian, sizes)
        if step >= longest and len(sizes) > 1 and change <= accuracy * size:
            break
        if not coarse:
            scheme.follow(values)
        scheme.improve(0.0, values)
        step = min(step * (3 if step < 8 * time else 300), longest)
    else:
        change = 3 * max(changes[-4:])
        if not coarse and (step < longest or change > 0.02 * size):
            raise _failure(hamiltonian, sizes if step > 0.01 * time else [])
    actions, growth = scheme.choices()[None], scheme.stencils.growth
    return Layer(
        mesh, values, gain if model.average else None, np.zeros(1), actions, growth, change, scheme.endless
    ), scheme


def backward(hamiltonian: Hamiltonian, mesh: Mesh) -> tuple[Layer, Scheme]:
    """Second-order backward differences, with short steps near the horizon, where a payoff's kinks are still sharp.

    A policy that lags by one step costs only the square of that step.
    """
    horizon = hamiltonian.model.horizon
    times = horizon * (1 - np.linspace(0, 1, STEPS * mesh.division + 1) ** 1.5)
    scheme = Scheme(hamiltonian, mesh, horizon)
    hamiltonian.check(horizon, mesh.points, scheme.now, {"terminal": ~scheme.absorbed})
    values = earlier = np.where(np.isfinite(scheme.now.terminal), scheme.now.terminal, scheme.now.exit)
    steps, tables = -np.diff(times), []
    for k, (t, step) in enumerate(zip(times[1:], steps, strict=True)):
        ratio = step / steps[k - 1] if k else 0.0
        rate = (1 + 2 * ratio) / (1 + ratio) / step
        source = ((1 + ratio) * values - ratio**2 / (1 + ratio) * earlier) / step
        found = values
        for _ in range(6 if k < 2 else 1):
            scheme.follow(found)
            before = scheme.now.actions
            if np.ptp(found):
                scheme.improve(t, found)
            else:
                scheme.adopt(t, before)
            last, found = found, scheme.step(rate, source, found)
            if np.abs(found - last)[mesh.core].max() <= 1e-3 * np.abs(found - values)[mesh.core].max():
                break
        if not np.abs(found).max() < 1e120:
            raise _failure(hamiltonian, [values[mesh.core].mean()])
        earlier, values = values, found
        tables.append(scheme.choices())
    scheme.improve(0.0, values)
    # Each step's actions were chosen by the values at its later end, and its stops by those at its earlier one.
    steered, tables = len(hamiltonian.model.steered_controls), tables[::-1]
    actions = np.array([scheme.choices(), *tables[:-1]])
    actions[:, :, steered:] = np.array(tables)[:, :, steered:]
    return Layer(mesh, values, None, times[:0:-1], actions, scheme.stencils.growth, 0.0, scheme.endless), scheme


def _failure(hamiltonian: Hamiltonian, values: list[float]) -> UnsolvableError:
    """Values that keep running one way have no bound."""
    recent = np.array(values[-8:])
    if len(recent) > 1 and (np.diff(np.abs(recent)) > 0).all():
        return infinite(hamiltonian, recent[-1] > 0)
    return UnsolvableError(
        "policy iteration did not settle, so the value may be infinite; bound the actions, or narrow the domain"
    )


def infinite(hamiltonian: Hamiltonian, favourable: bool | Array) -> InfiniteValueError:
    remedy = "bound the actions or the domain, raise the discount, or shorten the horizon"
    return InfiniteValueError(
        f"the {hamiltonian.model.label} is infinite: it grows without bound; {remedy}", bool(favourable)
    )
