"""The slope of the optimal value along one parameter, with its error."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from finetti.arrays import floats
from finetti.errors import FinettiError
from finetti.model import Model
from finetti.objectives import MeanVariance, Utility
from finetti.results import Solution
from finetti.solvers.adjoint.envelope import Envelope, Expectation, NotNearbyError
from finetti.solvers.closed_form.transfers import without_needless_transfers
from finetti.solvers.final.aims import Aims
from finetti.solvers.final.target import LEAST_VARIANCE, TargetSearch, form_of
from finetti.solvers.final.utility_hjb import framed_utility
from finetti.solvers.hjb.curve import MeshCurve
from finetti.solvers.hjb.frontier import Frame
from finetti.solvers.hjb.refinement import extrapolate
from finetti.solvers.regimes.chain import has_regimes

Slope = tuple[float, float]
"""A derivative and its error."""

_STEP = 1e-5


@dataclass(frozen=True)
class Direction:
    """The models along one parameter."""

    moved: Callable[[float], Model]
    """From a change of the parameter; raises FinettiError outside its range."""
    size: float
    """A large change."""
    is_guess: bool = False
    """Whether that size says little, because the parameter is zero."""


def by_solves(direction: Direction, best: Solution, solve: Callable[[float], Solution]) -> Slope | None:
    """From a cubic through three more solves, on one side if need be. None if the parameter cannot move alone."""
    noise = max(best.error / abs(best.value), 1e-13) if best.value else 1e-13
    step, found = direction.size * min(noise ** (1 / 3), 0.03), None
    for _ in range(4):
        known: dict[int, Solution] = {0: best}
        for side in (1, -1, 2, -2, 3, -3):
            if len(known) < 4 and side - np.sign(side) in known:
                try:
                    known[side] = solve(side * step)
                except FinettiError:
                    continue
        if len(known) < 4:
            if (step := step / 100) < 1e-7 * direction.size:
                break  # So slight a change would only slip through a check's allowance for rounding.
            continue
        sides, rises = floats(list(known)), floats([each.value - best.value for each in known.values()])
        cubic, parabola = (np.linalg.inv(np.vander(sides[:n]))[-2] / step for n in (4, 3))
        slope, errors = float(cubic @ rises), floats([each.error for each in known.values()])
        bent, rough = abs(slope - parabola @ rises[:3]), np.abs(cubic) @ (errors + 1e-15 * abs(best.value))
        found = min(found or (0.0, math.inf), (slope, float(bent + rough)), key=lambda each: each[1])
        if bent > max(10 * rough, 1e-6 * abs(slope)):
            step /= min(max((bent / max(rough, 1e-300)) ** (1 / 3), 3), 1e3)
        elif direction.is_guess and rough > 1e-2 * abs(slope) and rough > 10 * bent:
            step *= 30
        else:
            break
    return found


def by_envelope(model: Model, best: Solution, directions: Mapping[str, Direction]) -> dict[str, Slope]:
    """The slopes that follow from the HJB solver's meshes with no new search; none if another solver found `best`."""
    if not best.method.startswith("hjb (") or has_regimes(model):
        return {}
    if set(model.open_controls) != set(model.adaptive_controls):
        return {}
    if isinstance(model.objective, MeanVariance):
        return _mean_variance(model, best, directions)
    if isinstance(model.objective, Utility):
        return _along(_solved(_utility(model), best.tolerance), _utility, directions)
    if not isinstance(best._curve, MeshCurve):
        return {}

    def plain(model: Model) -> Expectation:
        model = without_needless_transfers(model)
        idle = [name for name in model.interventions if model.payoffs.outflow_value is None]
        return Expectation.plain(model.with_policy({n: best.policy[n] for n in idle if n in model.open_controls}))

    base = plain(model)
    if not base.model.lower <= base.state < base.frame.top:
        return {}
    return _along(Envelope(base, best._curve, best.tolerance), plain, directions)


def _solved(base: Expectation, tolerance: float) -> Envelope:
    return Envelope(base, MeshCurve(base.model, base.frame, floats([base.state]), tolerance), tolerance)


def _utility(model: Model) -> Expectation:
    objective = model.objective
    assert isinstance(objective, Utility)
    framed, centre = framed_utility(model, objective)
    return Expectation(framed, lambda utility: objective.value(floats([utility]), centre), Frame())


def _mean_variance(model: Model, best: Solution, directions: Mapping[str, Direction]) -> dict[str, Slope]:
    """The aim is the target's multiplier. The slopes hold at that aim at which the value is stationary."""
    if not model.open_controls or not isinstance(plan := TargetSearch(model, best.tolerance).plan(model.start), tuple):
        return {}
    form, shot = plan

    def aimed(aim: float, model: Model) -> Expectation:
        assert isinstance(model.objective, MeanVariance)
        value = (form if form is LEAST_VARIANCE else form_of(model.objective)).value
        return Expectation(Aims(model).aiming(aim, model.start), partial(value, aim), Frame())

    def tilt(aim: float) -> tuple[Envelope, Slope]:
        envelope = _solved(aimed(aim, model), 3 * best.tolerance)
        return envelope, _slope(envelope, lambda change: aimed(aim + change, model), reach, False)

    reach = math.sqrt(shot.miss)
    aims = [shot.aim, shot.aim + 0.03 * reach]
    tried = [tilt(aim) for aim in aims]
    for remaining in range(3, -1, -1):
        (_, (first, doubt)), (_, (second, other_doubt)) = tried[-2:]
        share = first / (first - second)
        if -0.2 <= share <= 1.2 or not remaining:
            break
        centre = aims[-2] + float(np.clip(share * (aims[-1] - aims[-2]), -reach / 2, reach / 2))
        aims = [centre - 0.015 * reach, centre + 0.015 * reach]
        tried = [tilt(aim) for aim in aims]
    if not -0.2 <= share <= 1.2:
        return {}
    low, high = (
        _along(envelope, partial(aimed, aim), directions) for aim, (envelope, _) in zip(aims, tried, strict=True)
    )
    # The aim is only as sure as the tilt, and the line between two aims bends by about their relative distance.
    unsure = max(doubt, other_doubt) / abs(first - second) + 0.03 * (abs(share * (1 - share)) + 0.05)
    return {
        key: (a + share * (b - a), max(low[key][1], high[key][1]) + unsure * abs(b - a))
        for key in low.keys() & high.keys()
        for a, b in [(low[key][0], high[key][0])]
    }


def _along(
    envelope: Envelope, seen: Callable[[Model], Expectation], directions: Mapping[str, Direction]
) -> dict[str, Slope]:
    def near(direction: Direction, change: float) -> Expectation:
        return seen(direction.moved(change))

    slopes = {}
    for key, direction in directions.items():
        try:
            slopes[key] = _slope(envelope, partial(near, direction), direction.size, direction.is_guess)
        except NotNearbyError:
            continue
    return slopes


def _slope(envelope: Envelope, near: Callable[[float], Expectation], size: float, is_guess: bool) -> Slope:
    """One short step on every mesh, extrapolated. A second one, on the coarsest, takes out the curvature."""

    def rises(step: float) -> Callable[[int], float]:
        try:
            moved = near(step)
        except FinettiError:
            raise NotNearbyError from None
        if not moved.model.lower <= moved.state <= moved.model.upper:
            raise NotNearbyError
        return envelope.rises(moved)

    coarsest, *finer = envelope.levels
    here, step = envelope.here(coarsest), _STEP * size
    try:
        ahead = rises(step)
    except NotNearbyError:
        ahead = rises(step := -step)
    found = [ahead(coarsest)]
    if is_guess and abs(found[0]) > 100 * _STEP * abs(here) > 0:
        ahead = rises(step := step * _STEP * abs(here / found[0]))
        found = [ahead(coarsest)]
    bend = (rises(2 * step)(coarsest) - 2 * found[0]) / 2
    found.append(ahead(finer[0]))
    for level in range(finer[1], finer[-1] + 1 + envelope.can_refine):
        found.append(ahead(level))
        slope, error = map(float, extrapolate((floats(found) - bend) / step))
        enough = min(100 * envelope.tolerance, 1e-3) * (10 if level == finer[-1] else 1)
        if error <= enough * max(abs(slope), 1e-2 * abs(here) / size):
            break  # The finest mesh costs more than all the others.
    # The value beyond a cut is the more sensitive for lying many e-folds away.
    error += 10 * envelope.cut_effect * abs(slope) + (abs(bend) / 2 + 1e-13 * abs(here)) / abs(step)
    if not math.isfinite(slope + error):
        raise NotNearbyError
    return slope, error
