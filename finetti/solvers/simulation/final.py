"""The value of an objective that judges the law of the final surplus."""

import math
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial

import numpy as np

from finetti import progress
from finetti.arrays import Array
from finetti.errors import UnsolvableError
from finetti.model import Model
from finetti.objectives.base import FinalObjective
from finetti.results import Simulation
from finetti.solvers.simulation.coefficients import JUMP, Coefficients
from finetti.solvers.simulation.final_law import Figures, Sample
from finetti.solvers.simulation.lockstep import Lockstep, Move, draw_key
from finetti.solvers.simulation.sampling import Stream, blocks, over_blocks
from finetti.solvers.simulation.step_size import longest_step, steps_within_domain
from finetti.solvers.simulation.table import TABLE_ERROR

_STEPS, _MOST_HALVINGS, _PILOT_PATHS = 64, 4, 2048
_MOST_STRAYS = 0.01
"""The share of paths that may end below zero through the steps alone."""
_FEW_PATHS = 20
"""A standard error that rests on fewer is itself uncertain by more than a tenth."""
_HEAVY_TAIL = (
    "A few extreme paths make up most of the spread, so the standard error is itself unreliable and may be too small. "
    "Use more paths, or compare several seeds."
)


@dataclass(frozen=True)
class _Ends:
    final: Array
    falls: float
    """The expected number of these paths that were below zero at some time."""
    strays: int
    """How many were put back above zero."""


def simulate_final(
    model: Model, objective: FinalObjective, paths: int, seed: int, executor: Executor | None
) -> Simulation:
    progress.report("Simulating", 0.0)
    with np.errstate(over="ignore", invalid="ignore"):  # What overflows is refused by name.
        runner = _Runner(model, objective)
        halvings, centre = runner.pilot(paths, seed)
        figures, sample, done, falls, strays = Figures(objective, centre), Sample(), 0, 0.0, 0
        for ends, halved in over_blocks(partial(runner.block, halvings, paths), seed, Stream.MAIN, paths, executor):
            figures.add(ends.final, halved)
            sample.add(ends.final)
            done, falls, strays = done + ends.final.size, falls + ends.falls, strays + ends.strays
            progress.report("Simulating", done / paths)
        values, spreads, (gaps, chances) = figures.values, figures.standard_errors, figures.gaps()
        biases = 3 * gaps + 2 * chances + (1e-12 if runner.exact else TABLE_ERROR) * np.abs(values)
        biases[0] += strays / paths * abs(values[0])
    if not np.isfinite([values, spreads, biases]).all():
        raise UnsolvableError("the simulated objective overflows; lower the risk aversion, or bound the actions")
    if strays > _MOST_STRAYS * paths:
        raise UnsolvableError("the policy takes too much risk near a surplus of zero to be simulated; bound it")
    remarks = [_HEAVY_TAIL] if figures.telling_paths < _FEW_PATHS and 3 * spreads[0] > 1e-9 * abs(values[0]) else []
    if strays:
        remarks.append(
            f"{strays:,} of the paths ended below zero only because time moves in steps. They were given the least "
            "positive outcome among the others, and the error may not cover all of what that changes."
        )
    if not spreads[1] and not runner.coefficients.riskless(np.zeros(1), np.array([model.start]))[0]:
        remarks.append("Every path ended the same, so the error leaves out events too rare to have been drawn.")
    (value, mean, variance), (_, mean_error, variance_error) = values.tolist(), (3 * spreads + biases).tolist()
    statistics = {"mean": mean, "mean_error": mean_error, "variance": variance, "variance_error": variance_error}
    statistics |= sample.statistics() | {"probability_below_zero": falls / paths}
    label = model.payoffs.label
    return Simulation(value, float(spreads[0]), float(biases[0]), paths, seed, label, statistics, tuple(remarks))


class _Runner:
    """Takes blocks of paths to the horizon."""

    def __init__(self, model: Model, objective: FinalObjective) -> None:
        self.model, self.objective, horizon = model, objective, model.payoffs.horizon
        self.coefficients = Coefficients(model, horizon)
        self.coefficients.check_start()
        self.lockstep = Lockstep(self.coefficients, horizon, max(_STEPS, steps_within_domain(model, horizon)))
        steady = self.coefficients.constants.keys() >= {"drift", "volatility", "event_rate"}
        self.exact = steady and not self.lockstep.stepper.bands
        tiny = 1e-9 * model.scale
        self._needs_positive = not np.isfinite(objective.features(np.array([-tiny]), tiny)).all()

    def pilot(self, paths: int, seed: int) -> tuple[int, float]:
        """How often to halve the steps until their bias is lost in the sampling error, and a typical final state."""
        rng, count = next(blocks(seed, Stream.PILOT, _PILOT_PATHS))
        key, halvings = draw_key(rng), self._least_halvings()
        ends = self.run(key, count, halvings)
        centre = float(np.median(ends.final)) or self.model.scale
        while not self.exact and halvings < _MOST_HALVINGS:
            finer, figures = self.run(key, count, halvings + 1), Figures(self.objective, centre)
            figures.add(ends.final, finer.final)
            gaps, chances = figures.gaps()
            aims = figures.standard_errors * math.sqrt(count / paths) + 1e-4 * np.abs(figures.values)
            if not ends.strays and (3 * gaps - 6 * chances <= aims).all():
                break
            ends, halvings = finer, halvings + 1
        return halvings, centre

    def _least_halvings(self) -> int:
        """Enough to follow a schedule that swings faster than the grid, which half steps might miss too."""
        if not self.coefficients.timed:
            return 0
        horizon = self.model.payoffs.horizon
        t = np.linspace(0, horizon, 4097)
        step = longest_step(self.coefficients.evaluate(t, np.full_like(t, self.model.start)), horizon, 0.0)
        return min(max(round(math.log2(horizon / _STEPS / step)), 0), _MOST_HALVINGS)

    def block(
        self, halvings: int, paths: int, rng: np.random.Generator, count: int, done: int
    ) -> tuple[_Ends, Array | None]:
        """The first eighth of the paths are run with half steps too."""
        with np.errstate(over="ignore", invalid="ignore"):
            ends = self.run(key := draw_key(rng), count, halvings, watch=True)
            twinned = not self.exact and done <= paths // 8
            return ends, self.run(key, count, halvings + 1).final if twinned else None

    def run(self, key: int, count: int, halvings: int, watch: bool = False) -> _Ends:
        stays_up = np.full(count, float(self.model.start >= 0))
        for move in self.lockstep.moves(key, count, halvings):
            if watch:
                self._watch(move, stays_up)
        if move.left.any():
            raise UnsolvableError("the simulated state left its domain, so it has no final value; keep it inside")
        final, strays = move.after, move.after < 0 if self._needs_positive else np.zeros(count, bool)
        if strays.any():
            if not self._rests_at_zero() or not (final > 0).any():
                raise UnsolvableError(
                    f"a simulated surplus ended at {final.min():g}, and this objective has no value below zero; "
                    "take less risk as the surplus nears zero, or use exponential utility"
                )
            final = np.where(strays, final[final > 0].min(), final)
        return _Ends(final, float(count - stays_up.sum()), int(strays.sum()))

    def _rests_at_zero(self) -> bool:
        """Whether, as the horizon comes, nothing could push the exact path from zero to below it."""
        found = self.coefficients.evaluate(self.model.payoffs.horizon, np.array([0.0, self.model.scale]))
        (drift, pull), (noise, usual) = found["drift"], found["volatility"]
        share, cap, lump = (found[name] for name in JUMP)
        loss = np.where(found["claim_rate"] * share > 0, cap, 0.0) - lump
        if marks := self.coefficients.marks:
            x = np.array([0.0, self.model.scale])
            loss = np.maximum(
                loss, -self.coefficients.jump_sizes(self.model.payoffs.horizon, x, marks.quadrature(27)[0]).min(axis=1)
            )
        # A jump must be harmless at zero, and no larger than the surplus elsewhere.
        return bool(noise <= 1e-6 * usual and drift >= -1e-6 * abs(pull) and (loss <= [0, self.model.scale]).all())

    def _watch(self, move: Move, stays_up: Array) -> None:
        """Lower each path's chance of not having been below zero by that of the Brownian bridge over this move."""
        stays_up[move.after < -1e-12 * self.model.scale] = 0.0
        if not move.dt.any() or self.lockstep.stepper.bands.lifts(0.0):
            return
        i = np.flatnonzero(stays_up * move.dt)
        t, dt, before, after = move.t[i], move.dt[i], move.before[i], move.after[i]
        (own,) = self.coefficients.read(t, before, "volatility")
        volatility = np.broadcast_to(1.25 * own, i.shape)
        near = np.flatnonzero(np.maximum(before * after, 0) < 10 * volatility**2 * dt)  # The rest: below e⁻²⁰.
        if not near.size:
            return
        t, dt, before, after = t[near], dt[near], before[near], after[near]
        # The volatility that counts is the one halfway to zero, if the path's own lets it get there.
        (halfway,) = self.coefficients.read(t + dt / 2, (before + after) / 4, "volatility")
        variance = np.minimum(halfway, volatility[near]) ** 2 * dt
        reach = np.divide(2 * before * after, variance, out=np.full(near.size, math.inf), where=variance > 0)
        stays_up[i[near]] *= -np.expm1(-np.maximum(reach, 0))
