"""The value of a complete policy with several states, by simulation.

Each path is walked with three step sizes on the same noise. Richardson's extrapolation of the finer two is the value
(Talay and Tubaro 1990), and its distance from that of the coarser two measures the bias.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np

from finetti import progress
from finetti.arrays import Array, floats
from finetti.errors import InfiniteValueError, UnsolvableError
from finetti.results import Simulation, Solution
from finetti.solvers.gradient.paths_step import Overflow
from finetti.solvers.gradient.paths_walk import BATCH, LEAST_STEPS, Broken, Clock, Walker
from finetti.vector_model import VectorModel

_EFFORT = 6e8
"""What one value may cost, in steps of one path, each counted once for every state and twice more."""
_MOST_STEPS = 4096
_MAIN, _PILOT, TUNING = range(3)
"""Independent streams of noise."""
_OVERFLOW = "the simulated paths or payoffs overflow; check that the value is finite and the policy steadies the state"


@dataclass(frozen=True)
class Estimate:
    value: float
    paths: int
    standard_error: float
    stepping: float
    stepping_noise: float
    """The standard error of the measured bias."""
    cutoff: float
    cutoff_noise: float
    remarks: tuple[str, ...]

    @property
    def bias(self) -> float:
        return self.stepping + self.stepping_noise + self.cutoff + self.cutoff_noise

    @property
    def error(self) -> float:
        return 3 * self.standard_error + self.bias


def refusal_to_simulate(model: VectorModel) -> str | None:
    lifts = [name for name, terms in model.moves.items() if terms.direction > 0]
    if lifts and math.isfinite(model.lower[0]) and not model.reflecting[0, 0]:
        return f"paths would be absorbed between steps before {lifts[0]!r} lifts them; make that end reflecting"
    return None


def affordable(model: VectorModel) -> float:
    """In steps of one batch."""
    return _EFFORT / (model.size + 2) / BATCH


def size_of(model: VectorModel, expected: float) -> float:
    """What a relative tolerance refers to, in the units of the expectation."""
    if model.equivalent is None or not expected:
        return abs(expected)
    value, beside = model.equivalent(floats([expected, expected * (1 + 1e-6)]))
    return float(1e-6 * abs(expected * value / (beside - value))) if beside != value else abs(expected)


def first_clock(walker: Walker, point: Array, start: Array, tolerance: float) -> Clock:
    """From the rates at which things change at the start."""
    import jax

    model, stepper = walker.model, walker.stepper(point)

    def motion(x: Any) -> tuple[Any, Any]:
        u = stepper.actions(0.0, x)
        both = model.drift(0.0, x, u), model.volatility(0.0, x, u)
        return both, (*both, sum(jumps.rate(0.0, x, u) for jumps in model.jumps))

    found = jax.tree.leaves(jax.jit(jax.jacfwd(motion, has_aux=True))(start))
    pull, growth, drift, volatility, rate = (np.nan_to_num(floats(a), posinf=0, neginf=0) for a in found)
    modes, variance = np.linalg.eigvals(pull), (volatility**2).sum(1)
    crossing = variance / (model.upper - model.lower) ** 2
    fastest = max(np.abs(modes).max(), 4 * crossing.max(), 2 * float(rate), model.discount)
    if math.isfinite(model.horizon):
        end = model.horizon
    elif model.discount:
        end = math.log(20 / tolerance) / model.discount
    else:
        gaps = np.abs([start - model.lower, model.upper - start])
        gaps[gaps == 0] = math.inf
        rates = floats([*-modes.real, *(4 * crossing)] if model.average else [])
        rates = rates[rates > 1e-9 * fastest]
        reach = np.maximum(variance / gaps**2, np.abs(drift) / gaps).max()
        end = 8 / (rates.min() if rates.size else reach or fastest or (growth**2).max() or 1.0)
    return Clock(float(end), LEAST_STEPS * int(np.clip(np.ceil(2 * end * fastest / LEAST_STEPS), 1, 32)))


def fitted_clock(walker: Walker, point: Array, start: Array, tolerance: float, paths: float = math.inf) -> Clock:
    """Lengthen and refine until each bias is a small part of the tolerance, or below the noise of so many paths."""
    model, clock = walker.model, first_clock(walker, point, start, tolerance)
    while True:
        is_last = 2 * clock.steps > _MOST_STEPS
        try:
            pilot = next(_estimates(walker, point, start, clock, (0, _PILOT)))
        except Overflow:
            if is_last:
                raise UnsolvableError(_OVERFLOW) from None
            clock = clock.finer()
            continue
        aim = max(tolerance / 5 * size_of(model, pilot.value), pilot.standard_error * math.sqrt(BATCH / paths))
        # Steps that are too long can make a steady state seem to run away, so they are mended first.
        if not is_last and pilot.stepping - 2 * pilot.stepping_noise > aim and clock.steps < _MOST_STEPS // 4:
            clock = clock.finer()
        elif not is_last and (pilot.cutoff - 2 * pilot.cutoff_noise > aim or _is_silent(model, pilot)):
            clock = clock.longer()
        elif not is_last and pilot.stepping - 2 * pilot.stepping_noise > aim:
            clock = clock.finer()
        elif math.isinf(pilot.cutoff) or (
            model.average and pilot.cutoff > 0.3 * abs(pilot.value) + 3 * pilot.cutoff_noise
        ):
            raise InfiniteValueError(
                f"the simulated payoffs have not settled by t = {clock.end:g}, so the value seems infinite; "
                "give a horizon or a larger discount, or a policy that steadies the state"
            )
        else:
            return clock


def _is_silent(model: VectorModel, pilot: Estimate) -> bool:
    """Nothing has been paid yet, and no discount says that later payments are small."""
    return not (pilot.value or pilot.standard_error or model.discount or model.average) and math.isinf(model.horizon)


def measured(walker: Walker, point: Array, start: Array, tolerance: float, share: float = 1.0) -> Estimate:
    """With as many paths as the tolerance needs, within a share of the effort."""
    clock = fitted_clock(walker, point, start, tolerance)
    most = share * affordable(walker.model) / (7 * clock.steps)
    try:
        for batches, found in enumerate(_estimates(walker, point, start, clock, (0, _MAIN)), 1):
            progress.report("Simulating", min(batches / most, 1.0))
            aim = tolerance * size_of(walker.model, found.value)
            is_enough = found.error <= aim or 3 * found.standard_error <= aim / 4
            if batches >= 2 and (is_enough or batches >= most):
                break
    except Overflow:
        raise UnsolvableError(_OVERFLOW) from None
    return found


def simulate_vector(solution: Solution, paths: int, seed: int) -> Simulation:
    """Run the solution's policy on random paths. The result depends on the seed alone."""
    model = solution._model
    assert isinstance(model, VectorModel)
    return simulate_vector_model(model, paths, seed)


def simulate_vector_model(model: VectorModel, paths: int, seed: int) -> Simulation:
    import jax

    if reason := refusal_to_simulate(model):
        raise UnsolvableError(f"this cannot be simulated: {reason}")
    with jax.enable_x64(True):
        walker, point = Walker(model, lambda _: {name: model.rule(name) for name in model.policy}), floats([])
        clock = fitted_clock(walker, point, model.start, 1e-3, paths)
        try:
            for found in _estimates(walker, point, model.start, clock, (seed, _MAIN), paths):
                progress.report("Simulating", found.paths / paths)
        except Overflow:
            raise UnsolvableError(_OVERFLOW) from None
    value, stretch = found.value, 1.0
    if model.equivalent:
        value, *ends = model.equivalent(found.value + found.error * floats([0, -1, 1]))
        stretch = np.abs(floats(ends) - value).max() / found.error if found.error else 1.0
    if not math.isfinite(value + stretch + found.error):
        raise UnsolvableError("the paths leave the value without a bound; take more of them, or give a horizon")
    spread, bias = float(stretch * found.standard_error), float(stretch * found.bias)
    return Simulation(float(value), spread, bias, paths, seed, model.label, remarks=found.remarks)


def _estimates(
    walker: Walker, point: Array, start: Array, clock: Clock, stream: tuple[int, int], paths: float = math.inf
) -> Iterator[Estimate]:
    """The estimate so far, after each batch."""
    model = walker.model
    # Stops and moves happen only at the steps, so their bias may shrink only as the step's square root.
    slowness = 2.5 if model.stops or model.moves else 1.0
    done, sums, squares, gross, widest, centre = 0, np.zeros(3), np.zeros(3), np.zeros(2), 0.0, None
    survivors = False
    for batch in count():
        noise = walker.noise(np.random.default_rng([*stream, batch]), clock.finer(4))
        try:
            outcome = walker.walk(point, start, clock, noise, levels=3)
        except Broken as broken:
            raise broken.cause() from None
        if model.average and outcome.survival < 1 - 1e-6:
            raise UnsolvableError("paths leave the domain, so there is no long-run average; make its ends reflecting")
        coarse, middle, fine = outcome.values
        drifting = (fine - outcome.earlier[-1]) * model.average
        rows = floats([2 * fine - middle, 2 * fine - 3 * middle + coarse, drifting])[:, : int(min(paths - done, BATCH))]
        centre = rows.mean(1) if centre is None else centre
        rows = rows - centre[:, None]
        done, sums, squares = done + rows.shape[1], sums + rows.sum(1), squares + (rows**2).sum(1)
        gross, widest = gross + outcome.gross[-1], max(widest, float((rows[0] ** 2).max()))
        means, errors = centre + sums / done, np.sqrt(np.maximum(squares - sums**2 / done, 0) / (done * (done - 1)))

        remarks, spread = [], float(errors[0])
        if model.label.startswith("probability"):  # Honest even when few paths are ruined, or none.
            spread = math.hypot(spread, 1.5 / done) + 1.5 / done
        elif spread <= 1e-14 * abs(means[0]):
            remarks.append("Every path paid the same, so the error leaves out events too rare to have been drawn.")
        elif done >= BATCH and widest > squares[0] / 3:
            remarks.append("A few paths carry most of the variance, so the error may be too small.")
        survivors = survivors or outcome.survival > 1e-12
        cutoff = _left_out(model, clock, *gross / (batch + 1)) if survivors and not model.average else abs(means[2])
        stepping = slowness * abs(means[1]) + 1e-13 * abs(means[0])
        yield Estimate(means[0], done, spread, stepping, slowness * errors[1], cutoff, errors[2], tuple(remarks))
        if done >= paths:
            return


def _left_out(model: VectorModel, clock: Clock, quarter: float, half: float) -> float:
    """What would be paid after the cut-off, from the decay between the second quarter and the second half."""
    if math.isfinite(model.horizon) or not half:
        return 0.0
    ratio = half / quarter if quarter else math.inf
    if not model.discount:  # The decay may be as slow as a power of the time.
        return half * ratio / (1 - ratio) if ratio < 1 else math.inf
    decay = max(math.sqrt(0.25 + ratio) - 0.5, math.exp(-model.discount * clock.end / 4))
    return 2 * half * decay**2 / (1 - decay**2) if decay < 1 else math.inf
