"""The estimate of a policy's value, and its error."""

import math
from concurrent.futures import Executor
from functools import partial

import numpy as np

from finetti import progress
from finetti.errors import UnsolvableError
from finetti.model import Model
from finetti.results import Simulation, Solution
from finetti.solvers.regimes.chain import Chain, has_regimes
from finetti.solvers.simulation.bands import Bands
from finetti.solvers.simulation.cutoff import Cutoff, choose_cutoff
from finetti.solvers.simulation.final import simulate_final
from finetti.solvers.simulation.long_run import simulate_long_run
from finetti.solvers.simulation.paths import Walker
from finetti.solvers.simulation.regimes import SwitchingWalker, regime_cutoff
from finetti.solvers.simulation.sampling import Stream, Tally, over_blocks
from finetti.solvers.simulation.table import TABLE_ERROR

_TASK = "Simulating"


def simulate_policy(solved: Solution, paths: int, seed: int, executor: Executor | None = None) -> Simulation:
    """Run the solution's policy on random paths. The result depends on the seed alone."""
    return simulate_model(solved._model, paths, seed, solved, executor)


def simulate_model(
    model: Model, paths: int, seed: int, solved: Solution | None = None, executor: Executor | None = None
) -> Simulation:
    """Only ultimate ruin needs the solution, to tell where paths are safe."""
    payoffs = model.payoffs
    if payoffs.final is not None:
        return simulate_final(model, payoffs.final, paths, seed, executor)
    if payoffs.average:
        return simulate_long_run(model, paths, seed)
    (start,), (opening,) = Bands(Chain.of(model).models[0] if has_regimes(model) else model).settle(
        np.array([float(model.start)])
    )
    if math.isnan(start):  # It is stopped at once.
        return Simulation(float(opening), 0.0, 0.0, paths, seed, payoffs.label)
    if start < model.lower:
        paid = payoffs.deficit is None or model.lower - model.start > payoffs.deficit
        return Simulation(payoffs.on_exit * paid, 0.0, 0.0, paths, seed, payoffs.label)
    progress.report(_TASK, 0.0)
    cutoff = (regime_cutoff if has_regimes(model) else choose_cutoff)(model, solved, paths, seed)
    walker = cutoff.walker
    if (certain := _certain_value(walker)) is not None:
        progress.report(_TASK, 1.0)
        return Simulation(certain, 0.0, 0.0, paths, seed, payoffs.label)

    share = 1.0 if walker.sizes.exact else 0.75  # The twins take the rest of the time.
    tally, left_out = Tally(), 0.0
    for block, bias in over_blocks(partial(_walk, cutoff), seed, Stream.MAIN, paths, executor):
        tally.merge(block)
        left_out += bias / paths
        progress.report(_TASK, share * tally.count / paths)
    stepping = 0.0
    if not walker.sizes.exact:
        stepping = _stepping_bias(cutoff, paths, seed, share, executor) + TABLE_ERROR * abs(tally.mean)

    spread = tally.standard_error
    if payoffs.is_exit_probability:
        # Three of these reach the far end of Wilson's interval, which stays honest when few paths are ruined, or none.
        spread = math.hypot(spread, 1.5 / paths) + 1.5 / paths
    if not math.isfinite(tally.mean + spread + left_out + stepping):
        raise UnsolvableError("the simulated payoffs overflow; check that they are finite and the actions bounded")
    remarks = []
    if left_out > 3 * spread + stepping:
        remarks.append(cutoff.advice)
    if not spread and not walker.coefficients.riskless(np.zeros(1), np.array([model.start]))[0]:
        remarks.append("Every path paid the same, so the error leaves out events too rare to have been drawn.")
    return Simulation(tally.mean, spread, left_out + stepping, paths, seed, payoffs.label, remarks=tuple(remarks))


def _walk(cutoff: Cutoff, rng: np.random.Generator, count: int, _: int) -> tuple[Tally, float]:
    outcome = cutoff.walker.walk(rng, count, cutoff.limits)
    return Tally.of(cutoff.values(outcome)[0]), cutoff.bias(outcome) + outcome.overlooked


def _walk_twins(cutoff: Cutoff, rng: np.random.Generator, count: int, _: int) -> Tally:
    whole, halved = cutoff.values(cutoff.walker.walk(rng, count, cutoff.limits, twins=True))
    return Tally.of(whole - halved)


def _certain_value(walker: Walker) -> float | None:
    """The value where the coefficients leave no doubt about it."""
    model, coefficients = walker.model, walker.coefficients
    if model.payoffs.is_exit_probability and not model.payoffs.horizon:
        return 0.0
    if isinstance(walker, SwitchingWalker) or coefficients.timed or walker.stepper.bands:
        return None
    if any(end.noisy and end.position == model.start for end in walker.stepper.ends):
        return float(walker.stepper.exit_value(np.zeros(1), np.array([model.start]))[0]) * (
            model.payoffs.deficit is None
        )
    if coefficients.marks or not model.payoffs.is_exit_probability:
        return None
    # A path that cannot fall at the start, or anywhere above it, never does.
    x = np.append(model.start, coefficients.mesh.nodes[coefficients.mesh.nodes > model.start])
    found = coefficients.evaluate(0.0, x)
    worst_loss = np.where(found["share"] == 0, 0.0, found["cap"])
    harmless = (found["claim_rate"] == 0) | (found["lump_premium"] >= worst_loss)
    safe = harmless & (found["volatility"] == 0) & (found["drift"] >= 0)
    return 0.0 if safe.all() or (safe[0] and found["drift"][0] == found["lump_premium"][0] == 0) else None


def _stepping_bias(cutoff: Cutoff, paths: int, seed: int, done: float, executor: Executor | None) -> float:
    """Measured on pairs of paths with the same noise and claims, one of which takes half steps."""
    small_run = paths // (4 if cutoff.walker.coefficients.timed else 2)
    pairs, gaps = max(paths // 8, min(small_run, 8192), 1024), Tally()
    for block in over_blocks(partial(_walk_twins, cutoff), seed, Stream.TWINS, pairs, executor):
        gaps.merge(block)
        progress.report(_TASK, done + (1 - done) * gaps.count / pairs)
    # Halving removes 3/4 of a second-order bias, but only about 1/3 of the one at a jump in the volatility.
    return 3 * abs(gaps.mean) + 2 * gaps.standard_error
