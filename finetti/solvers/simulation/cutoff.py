"""Where paths are stopped, what they are credited with there, and the bias that this leaves."""

import math
from abc import ABC, abstractmethod

import numpy as np

from finetti import progress
from finetti.arrays import Array
from finetti.control.policies import Rule
from finetti.errors import UnsolvableError
from finetti.model import Model
from finetti.results import Solution
from finetti.solvers.regimes.chain import has_regimes
from finetti.solvers.simulation.coefficients import Coefficients
from finetti.solvers.simulation.ends import checked_payoff
from finetti.solvers.simulation.paths import Limits, Outcome, Walker
from finetti.solvers.simulation.sampling import Stream, Tally, blocks
from finetti.solvers.simulation.table import TABLE_ERROR

_NEGLIGIBLE = 0.1
"""The bias to aim for, in standard errors."""
_STEPS_IN_ALL, _STEPS_A_PATH = 1e8, 1000
"""The effort for ultimate ruin is the larger of these."""
_STEPS_TO_HORIZON = 2e5
"""A path that needs more is refused, because nothing could be credited for the rest of it."""
_STEPS_TO_EXIT = 1e4
_PILOT_PATHS = 1024
_ENDLESS = "some paths exit too late or never, and cannot be simulated without a discount; give one, or a horizon"


class Cutoff(ABC):
    """Ends paths that could go on for ever, and accounts for doing so."""

    walker: Walker
    limits: Limits
    advice = ""
    """The remark to make if the cut-off is the larger part of the error."""

    @abstractmethod
    def values(self, outcome: Outcome) -> Array:
        """What each path is worth, with any credit for where it was stopped."""

    def bias(self, outcome: Outcome) -> float:
        """The allowance for the cut-off, summed over a block's paths."""
        return 0.0


def choose_cutoff(model: Model, solved: Solution | None, paths: int, seed: int) -> Cutoff:
    payoffs = model.payoffs
    if math.isfinite(payoffs.horizon):
        cutoff = AtHorizon(model, payoffs.horizon)
        return AtHorizonOrSafeLevel(solved, paths) if solved and _is_long(cutoff.walker, paths) else cutoff
    if solved and payoffs.is_exit_probability:
        return AtSafeLevel(solved, paths)
    if payoffs.discount:
        return WhenDiscounted(model, paths, seed)
    if not payoffs.is_exit_probability:
        return AtExit(model, seed)
    raise UnsolvableError("payoffs that run for ever cannot be simulated without a discount; give one, or a horizon")


def needs_no_solver(model: Model, paths: int) -> bool:
    """Whether this is a chance within a horizon that is not long.

    Other paths need a solver to tell where they are safe, or to refuse an infinite value, which no sample shows.
    """
    horizon = model.payoffs.horizon
    if not (model.payoffs.is_exit_probability and math.isfinite(horizon)) or has_regimes(model):
        return False
    return not _is_long(AtHorizon(model, horizon).walker, paths)


def _is_long(walker: Walker, paths: int) -> bool:
    """Whether a horizon holds so many claims that it pays to ask the solver where paths are safe."""
    model = walker.model
    if not walker.leaps or model.claims is None or model.payoffs.deficit is not None:
        return False
    claims = walker.coefficients.constants["claim_rate"] * float(model.claims.survival(0.0)) * model.payoffs.horizon
    return claims > 500 and claims * paths > _STEPS_IN_ALL / 2


def coefficients_of(model: Model, horizon: float) -> Coefficients:
    coefficients = Coefficients(model, horizon)
    coefficients.check_start()
    return coefficients


class AtHorizon(Cutoff):
    """The problem's own horizon, which leaves no bias."""

    def __init__(self, model: Model, horizon: float) -> None:
        self.walker = Walker(coefficients_of(model, horizon), horizon)
        self.limits = Limits(horizon, math.inf, _STEPS_TO_HORIZON)

    def values(self, outcome: Outcome) -> Array:
        if outcome.exhausted:
            raise UnsolvableError(
                f"simulating to t = {self.limits.time:g} takes too many steps; shorten the horizon or discount more"
            )
        model, end, values = self.walker.model, self.limits.time, outcome.payoff.copy()
        bands, terminal = self.walker.stepper.bands, model.payoffs.terminal
        if terminal is not None or (bands.has_stops and end == model.payoffs.horizon):
            x = model.own_state(end, outcome.state[alive := ~np.isnan(outcome.state)])
            paid = bands.or_stop(end, x, checked_payoff("terminal", terminal, end, x) if terminal else np.zeros(x.size))
            values[alive] += math.exp(-model.payoffs.discount * end) * paid
        return values


class AtExit(Cutoff):
    """Every path runs until it exits or is stopped, which leaves no bias."""

    def __init__(self, model: Model, seed: int) -> None:
        self.walker = Walker(coefficients_of(model, math.inf), math.inf)
        self.limits = Limits(math.inf, math.inf, _STEPS_TO_EXIT)
        if not (self.walker.stepper.bands.has_stops or math.isfinite(model.lower) or math.isfinite(model.upper)):
            raise UnsolvableError(_ENDLESS)
        # A small run finds out cheaply.
        self.values(self.walker.walk(*next(blocks(seed, Stream.PILOT, _PILOT_PATHS)), self.limits))

    def values(self, outcome: Outcome) -> Array:
        if outcome.exhausted:
            raise UnsolvableError(_ENDLESS)
        return outcome.payoff


class WhenDiscounted(AtHorizon):
    """A time after which little is left to pay, found by a pilot run: payoffs may grow against the discount."""

    advice = "Most of the error is the payoff left when the paths were stopped: it fades slowly under this discount."

    def __init__(self, model: Model, paths: int, seed: int) -> None:
        for lifetimes in (9, 11, 14, 22, 36, 60, 100):
            super().__init__(model, lifetimes / model.payoffs.discount)
            rng, count = next(blocks(seed, Stream.PILOT, _PILOT_PATHS))
            outcome, pilot = self.walker.walk(rng, count, self.limits), Tally()
            pilot.add(self.values(outcome))
            aim = max(_NEGLIGIBLE * pilot.standard_error * math.sqrt(count / paths), TABLE_ERROR * abs(pilot.mean))
            rest = self._rest(outcome) / count
            if np.isnan(outcome.state).all() or (outcome.quarters.any() and rest <= aim) or self._pays_nothing():
                break
            if math.isinf(rest) and lifetimes > 20:  # No passing surge lasts this long.
                break

    def _pays_nothing(self) -> bool:
        stepper = self.walker.stepper
        return not (stepper.accrues or stepper.bands or stepper.pays_ends or stepper.model.payoffs.on_exit)

    def _rest(self, outcome: Outcome) -> float:
        """Twice what would follow if the payoff kept fading as it did from the third quarter to the fourth."""
        payoffs, (third, fourth) = self.walker.model.payoffs, outcome.quarters[2:]
        fading = math.exp(-payoffs.discount * self.limits.time / 4)
        exits = abs(payoffs.on_exit) * fading**4 * np.count_nonzero(~np.isnan(outcome.state))
        ratio = max(fading, fourth / third if third else float(fourth > 0))
        if self.walker.stepper.pays_ends and ratio > 0.5 and fourth < 0.01 * outcome.quarters.sum():
            ratio = 0.5  # A few late exits or stops show no trend.
        return float(exits + 2 * fourth * ratio / (1 - ratio)) if ratio < 1 else math.inf

    def bias(self, outcome: Outcome) -> float:
        if math.isinf(rest := self._rest(outcome)):
            raise UnsolvableError("the simulated payoff grows as fast as it is discounted; raise the discount")
        return rest


class AtSafeLevel(Cutoff):
    """A surplus from which ruin is too unlikely to matter, or else a limit on the effort.

    Stopped paths are credited with the solver's probability. All of that credit counts as bias, so that the
    simulation does not vouch for what it took from the solver.
    """

    advice = (
        "Most of the error is the chance of ruin after the paths were stopped, which is taken from the solver: "
        "ruin comes too late here for a simulation to see all of it."
    )

    def __init__(self, solved: Solution, paths: int) -> None:
        model, chance = solved._model, min(max(solved.value, 0.0), 1.0)
        coefficients = coefficients_of(model, model.payoffs.horizon)
        if coefficients.timed and not _grows_safer(coefficients):
            raise UnsolvableError("ultimate ruin cannot be simulated when the motion varies with time; give a horizon")
        self.walker = Walker(coefficients, model.payoffs.horizon)
        aim = _NEGLIGIBLE * math.sqrt(max(chance * (1 - chance), 1 / paths) / paths)
        # However safe the solver finds the start, the paths must get well away from it to be a witness.
        nearest = 1.25 * (model.start - model.lower) + 4 * model.scale
        # The first guess takes the probability to fall exponentially.
        extent = nearest * (np.clip(math.log(aim) / math.log(chance), 1, 30) if 0 < chance < 1 else 1)
        for distance in (extent, 16 * extent):
            self._levels = model.lower + distance * np.linspace(0, 1, 129) ** 2
            with progress.watched_by(None):
                found = solved.at(self._levels, tolerance=1e-2)
            self._chances = np.clip(found.value, 0, 1)
            # The most that is left at each level or above it.
            self._bounds = np.maximum.accumulate(np.minimum(found.value + found.error, 1)[::-1])[::-1]
            # A solver that itself simulates cannot vouch for less than its own error.
            small = self._bounds <= aim + 2 * min(found.error[-1], 10 * aim)
            safe = self._levels[small & (self._levels >= model.lower + 0.999 * nearest)]
            if safe.size or chance == 1:
                break
        level = safe[0] if safe.size else math.inf if chance == 1 else self._levels[-1]
        self.limits = Limits(math.inf, level, max(_STEPS_IN_ALL / paths, _STEPS_A_PATH))

    def values(self, outcome: Outcome) -> Array:
        return outcome.payoff + np.nan_to_num(np.interp(outcome.state, self._levels, self._chances))

    def bias(self, outcome: Outcome) -> float:
        below = np.searchsorted(self._levels, outcome.state[~np.isnan(outcome.state)], side="right") - 1
        return float(self._bounds[np.maximum(below, 0)].sum())


def _grows_safer(coefficients: Coefficients) -> bool:
    """Whether time only raises the drift, as interest on a rising floor does. The start's chances then bound all."""
    model = coefficients.model
    if model.is_plain and model.uncontrolled.interest * model.payoffs.floor_growth > 0:
        rules = (getattr(policy, "rule", None) for policy in model.policy.values() if not policy.is_steady)
        if math.isinf(model.payoffs.horizon) and all(isinstance(rule, Rule) for rule in rules):
            return True
    x, t = np.meshgrid(model.probe_states(), np.append(0, np.geomspace(1e-3, 1e6, 200)))
    drift = coefficients.evaluate(t, x)["drift"]
    return coefficients.timed == {"drift"} and bool((np.diff(drift, axis=0) >= -1e-9 * np.abs(drift[1:])).all())


class AtHorizonOrSafeLevel(AtSafeLevel):
    """A long horizon. The chance of ruin in the whole of it bounds that in the rest, so stopped paths get no credit."""

    def __init__(self, solved: Solution, paths: int) -> None:
        super().__init__(solved, paths)
        self.limits = Limits(solved._model.payoffs.horizon, self.limits.level, _STEPS_TO_HORIZON)

    def values(self, outcome: Outcome) -> Array:
        return outcome.payoff
