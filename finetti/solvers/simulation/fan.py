"""A few whole paths, to be looked at."""

import math

import numpy as np

from finetti.arrays import Array
from finetti.errors import InputError
from finetti.results import Solution
from finetti.solvers.simulation.coefficients import Coefficients
from finetti.solvers.simulation.lockstep import Lockstep, draw_key
from finetti.solvers.simulation.sampling import Stream, blocks
from finetti.solvers.simulation.step_size import StepSizes, natural_horizon, steps_within_domain

_LEAST_STEPS, _MOST_HALVINGS = 100, 4


def sample_paths(
    solution: Solution, paths: int, seed: int, horizon: float | None = None, points: int = 101
) -> tuple[Array, Array]:
    """Evenly spaced times, and the state of each path (rows) at them; NaN after ruin, an exit or a stop.

    With the same arguments, all policies for one problem meet the same claims and the same noise.
    """
    model = solution._model
    horizon = natural_horizon(model) if horizon is None else horizon
    if not 0 < horizon <= model.payoffs.horizon or math.isinf(horizon):
        raise InputError(f"must be a positive, finite time within the problem's own, not {horizon:g}", "horizon")
    for key, count, least in (("paths", paths, 1), ("points", points, 2)):
        if count < least:
            raise InputError(f"must be at least {least}, not {count}", key)
    coefficients = Coefficients(model, horizon)
    coefficients.check_start()
    stride = math.ceil(max(_LEAST_STEPS, steps_within_domain(model, horizon)) / (points - 1))
    lockstep = Lockstep(coefficients, horizon, stride * (points - 1))
    halvings, times, found = _halvings(lockstep), lockstep.times[::stride], []
    for rng, count in blocks(seed, Stream.MAIN, paths):
        start = lockstep.stepper.bands.settle(np.array([float(model.start)]))[0][0]
        states, recorded = np.full((count, points), start if start >= model.lower else np.nan), np.zeros(count, int)
        with np.errstate(over="ignore", invalid="ignore"):  # What overflows is refused by name.
            for move in lockstep.moves(draw_key(rng), count, halvings):
                i = np.flatnonzero(move.reached // stride > recorded)
                recorded[i] += 1
                states[i, recorded[i]] = np.where(move.left[i], np.nan, move.after[i])
        found.append(model.own_state(times, states))
    return times, np.vstack(found)


def _halvings(lockstep: Lockstep) -> int:
    """Enough to get near the step that an estimate would take around the start."""
    model = lockstep.model
    x = np.clip(model.start + model.scale * np.linspace(-1, 1, 9), model.lower, model.upper)
    steps, _ = StepSizes(lockstep.coefficients, lockstep.stepper, lockstep.times[-1]).at(0 * x, x[None])
    return min(math.ceil(math.log2(max(lockstep.times[1] / np.min(steps), 1))), _MOST_HALVINGS)
