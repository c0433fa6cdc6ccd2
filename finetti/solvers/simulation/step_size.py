"""How long a step may be, from the time and the state alone: a step that looked ahead would bias the path."""

import math

import numpy as np

from finetti.arrays import Array
from finetti.model import Model
from finetti.processes.base import Coefficient
from finetti.solvers.simulation.coefficients import Coefficients
from finetti.solvers.simulation.ends import reflecting_ends
from finetti.solvers.simulation.mesh import Mesh
from finetti.solvers.simulation.stepping import Stepper

_MISPLACEMENT = 0.15
"""How far freezing the coefficients may misplace a path, as a share of the step's reach."""
_LEAST_REACH = 0.04
"""In units of the problem's scale. It ends the shrinking of steps towards a jump of the policy, or a barrier."""
_LEAST_STEPS = 64
"""Over the horizon, where payoffs or coefficients run with time."""
_MOST_STEPS, _TIMED_REACH = 192, 0.5
"""Coefficients that vary with time are dear to read, so steps shrink no further than to the lesser of these limits."""
_MOST_STEPS_A_LIFETIME, _TRANSFER_REACH = 100, 0.2
"""The same for transfers, under which paths keep coming back to the level where the policy jumps."""
_MOST_EASING = 16
_GAP_SHARE = 0.4
"""How much of the gap between two bands a noisy step may reach across."""
_DOMAIN_SHARE = 0.25
"""The same for a bounded domain, whose ends may be met all the time."""
_FINEST_SHARE = 2**-11
"""Of the horizon: steps follow a closing gap no further."""
_MOTION = ("drift", "volatility", "event_rate")


class StepSizes:
    """A table of the longest step from each state, and of a rate of events that is not exceeded during it."""

    def __init__(self, coefficients: Coefficients, stepper: Stepper, horizon: float) -> None:
        model, constants = coefficients.model, coefficients.constants
        # Shorter than the mesh of the coefficients, so that its outermost steps can still be surveyed.
        self._mesh, self._rate = Mesh(model, bits=6, span=2.0**17), constants.get("event_rate")
        self.exact = (
            all(name in constants for name in _MOTION)
            and not stepper.accrues
            and not (model.payoffs.discount and model.payoffs.on_exit)
            and not (stepper.pays_ends or stepper.bands.timed)
            and math.isinf(model.upper - model.lower)
            and not (stepper.bands and constants["volatility"])
        )
        """Whether a step of any length is free of error."""
        self._longest = math.inf
        if self.exact:
            if stepper.bands and constants["drift"] < 0:  # This only bounds the moves within a step.
                edges = stepper.bands.bottom
                sizes = np.abs(edges.position - edges.target)[~edges.pushes]
                self._longest = 16 * np.nanmin(np.append(sizes, math.inf)) / abs(constants["drift"])
            return
        if math.isinf(horizon) and (coefficients.timed or stepper.bands.timed):
            horizon = natural_horizon(model)
        t = np.linspace(0, horizon, 4097) if coefficients.timed else np.zeros(1)
        history = coefficients.evaluate(t, np.full_like(t, model.start))
        longest = longest_step(history, horizon, model.payoffs.discount)
        least = _least_step(coefficients, horizon)
        surveys = [_Survey(coefficients, stepper, t, self._mesh) for t in _survey_times(coefficients, horizon)]
        found = [survey.limits(*least, longest) for survey in surveys]
        # What happens late is discounted, and so may be followed less closely.
        eases = (
            (model.outflows or stepper.bands)
            and self._rate is not None
            and not (coefficients.timed or stepper.bands.timed)
        )
        self._bands, self._finest = stepper.bands, _FINEST_SHARE * horizon
        self._volatilities = np.max([survey.here["volatility"] for survey in surveys], axis=0)
        self._easing = model.payoffs.discount / 2 if eases else 0.0
        ceilings = np.minimum(surveys[0].within_gaps(), longest)
        self._ceilings = np.minimum(ceilings[:-1], ceilings[1:])
        steps, rates = np.array([step for step, _ in found]), np.max([rate for _, rate in found], axis=0)
        # One row for each period between two surveys.
        steps = np.minimum(steps[:-1], steps[1:]) if coefficients.timed else steps
        self._steps, self._periods = np.minimum(steps[:, :-1], steps[:, 1:]), len(steps) / (horizon or 1.0)
        self._rates = _rate_bounds(coefficients, rates, history)

    def at(self, t: Array, x: Array) -> tuple[Coefficient, Coefficient]:
        """The step and the bound on the rate of events that suit every row of `x`."""
        if self.exact:
            return self._longest, self._rate or 0.0
        cell, (periods, cells) = self._mesh.cell(x), self._steps.shape
        rate = self._rates.take(cell).max(axis=0) if self._rate is None else self._rate
        ceiling = self._within_timed_gaps(t, x, cell) if self._bands.timed else None
        if periods > 1:
            cell = cell + cells * np.minimum(t * self._periods, periods - 1).astype(int)
        step = self._steps.take(cell).min(axis=0)
        if self._easing:
            growth = np.minimum(np.exp(self._easing * t), _MOST_EASING)
            ceiling = self._ceilings.take(cell).min(axis=0)
            # From a start on an edge, noise pays out fastest at first.
            step = np.minimum(np.minimum(step * growth, ceiling), t + ceiling / 8)
        return step if ceiling is None else np.minimum(step, ceiling), rate

    def _within_timed_gaps(self, t: Array, x: Array, cell: Array) -> Array:
        bands = self._bands
        width = bands.widths.take(bands.gap(x, bands.period(t + self._finest)))
        with np.errstate(all="ignore"):
            dt = np.where(width > 0, (_DOMAIN_SHARE * width / self._volatilities.take(cell)) ** 2, math.inf)
        return np.minimum(np.maximum(dt.min(axis=0), self._finest), bands.time_to_turn(t))


class RateBounds:
    """A rate of events that is not exceeded within a given time of leaving each state."""

    def __init__(self, coefficients: Coefficients, stepper: Stepper, horizon: float, dt: float) -> None:
        self._mesh, t = Mesh(coefficients.model, bits=6, span=2.0**17), np.linspace(0, horizon, 4097)
        surveys = [_Survey(coefficients, stepper, t, self._mesh) for t in _survey_times(coefficients, horizon)]
        rates = np.max([survey.highest_rate(dt + 0 * survey.x) for survey in surveys], axis=0)
        bounds = _rate_bounds(coefficients, rates, coefficients.evaluate(t, np.full_like(t, coefficients.model.start)))
        # Paths that are close then mostly share a bound, and so their events.
        with np.errstate(divide="ignore"):
            self._bounds = np.exp2(np.ceil(np.log2(bounds * horizon))) / horizon

    def at(self, x: Array) -> Array:
        return self._bounds.take(self._mesh.cell(x))


def _survey_times(coefficients: Coefficients, horizon: float) -> Array:
    return np.linspace(0, horizon, 13) if coefficients.timed else np.zeros(1)


def _rate_bounds(coefficients: Coefficients, rates: Array, history: dict[str, Array]) -> Array:
    """For each cell, from the `rates` at its nodes."""
    bounds = 1.1 * np.maximum(rates[:-1], rates[1:])
    # A peak may lie between the times surveyed.
    return 2 * np.maximum(bounds, np.nanmax(history["event_rate"])) if "event_rate" in coefficients.timed else bounds


def _has_transfers(model: Model) -> bool:
    return bool(model.outflows) or any(terms.direction for terms in model.interventions.values())


def natural_horizon(model: Model) -> float:
    """The problem's own, or else time enough to see the state move well away. The policy has no say in it."""
    if math.isfinite(model.payoffs.horizon):
        return model.payoffs.horizon
    if model.payoffs.discount:
        return 1 / model.payoffs.discount
    motion, distance = model.uncontrolled, model.scale
    if math.isfinite(model.floor):
        distance = max(distance, model.start - model.floor)
    variance = float(np.max(motion.variance + (motion.claim_rate + motion.jump_rate) * model.scale**2))
    pace = abs(float(np.max(motion.net_drift))) / distance + variance / distance**2
    return 10 / pace if 0 < pace < math.inf else 1.0


def steps_within_domain(model: Model, horizon: float) -> int:
    """So many even steps are each unlikely to touch both ends. The policy has no say in it."""
    variance = float(np.max(model.uncontrolled.variance))
    return math.ceil(horizon * variance / (_DOMAIN_SHARE * (model.upper - model.lower)) ** 2)


def _least_step(coefficients: Coefficients, horizon: float) -> tuple[float, float]:
    """A step that is always allowed, and the reach, in units of the scale, that it may not exceed."""
    model = coefficients.model
    if coefficients.timed:
        return horizon / _MOST_STEPS, _TIMED_REACH
    if _has_transfers(model) and coefficients.constants.get("volatility") != 0:
        lifetime = min(horizon / 4, 1 / model.payoffs.discount if model.payoffs.discount else math.inf)
        motion = model.uncontrolled
        # Over this distance the drift catches up with the noise.
        breadth = float(np.max(motion.variance)) / (abs(float(np.max(motion.net_drift))) or math.inf)
        return lifetime / _MOST_STEPS_A_LIFETIME, _TRANSFER_REACH * min(max(breadth / model.scale, 1), 10)
    return 0.0, _LEAST_REACH


def longest_step(history: dict[str, Array], horizon: float, discount: float) -> float:
    """The limit that time itself sets, through the discount and the history of the coefficients at one state."""
    longest = horizon / _LEAST_STEPS
    if discount:
        longest = min(longest, _MISPLACEMENT / discount)
    for name in (*_MOTION, "running"):
        values = history[name][np.isfinite(history[name])]
        if variation := np.abs(np.diff(values)).sum():
            longest = min(longest, _MISPLACEMENT * horizon * np.abs(values).max() / variation)
    return longest


class _Survey:
    """How much the coefficients vary around each node, at one time."""

    def __init__(self, coefficients: Coefficients, stepper: Stepper, t: float, mesh: Mesh) -> None:
        self.model, self.x, self.anchor = coefficients.model, mesh.nodes, mesh.anchor
        self.fine, self.bands, self.accrues = (
            coefficients.mesh.nodes[:: 8 if coefficients.timed else 1],
            stepper.bands,
            stepper.accrues,
        )
        payoffs = self.model.payoffs
        self.level_between_bands = bool(self.bands) and coefficients.constants.keys() >= set(_MOTION)
        self.plain_at_walls = self.level_between_bands and not self.accrues
        self.exit_time_matters = self.accrues or stepper.pays_ends or bool(payoffs.discount and payoffs.on_exit)
        table = coefficients.evaluate(t, self.fine) if coefficients.timed else coefficients.on_mesh
        origin = min(int(np.searchsorted(self.fine, self.model.start)), len(self.fine) - 1)
        self.values, self.variations = {}, {}
        for name in (*_MOTION, "running"):
            # What is not finite is refused when a path meets it, and not before.
            known = np.isfinite(table[name])
            values = np.interp(self.fine, self.fine[known], table[name][known]) if known.any() else 0 * self.fine
            rises = np.abs(np.diff(values))
            self.values[name] = values
            # Summed outward from the start, so that huge values far away do not round off those nearby.
            below, above = -np.cumsum(rises[:origin][::-1])[::-1], np.cumsum(rises[origin:])
            self.variations[name] = np.concatenate([below, [0.0], above])
        self.here = {name: self.value(name, self.x) for name in self.values}
        nearby = self.model.start + self.model.scale * np.linspace(-0.5, 0.5, 9)
        self.typical_payoff = np.abs(self.value("running", nearby)).mean()

    def value(self, name: str, x: Array) -> Array:
        return np.interp(x, self.fine, self.values[name])

    def variation(self, name: str, low: Array, high: Array) -> Array:
        return np.interp(high, self.fine, self.variations[name]) - np.interp(low, self.fine, self.variations[name])

    def window(self, dt: Array, deviations: float) -> tuple[Array, Array]:
        shift, spread = self.here["drift"] * dt, deviations * self.here["volatility"] * np.sqrt(dt)
        return self.x + np.minimum(shift, 0) - spread, self.x + np.maximum(shift, 0) + spread

    def travel_time(self, reach: Coefficient) -> Array:
        """The time to travel so far, at the highest speed nearby."""
        x = self.x + self.model.scale * np.array([[-0.5], [0.0], [0.5]])
        drift, volatility = np.abs(self.value("drift", x)), self.value("volatility", x)
        with np.errstate(divide="ignore", over="ignore"):
            return np.minimum(reach / drift, (reach / volatility) ** 2).min(axis=0)

    def allows(self, dt: Array) -> Array:
        low, high = self.window(dt, 2.0)
        reach = np.abs(self.here["drift"]) * dt + self.here["volatility"] * np.sqrt(dt)

        walls = reflecting_ends(self.model)
        exits = np.where(np.isfinite(walls), [-math.inf, math.inf], [self.model.lower, self.model.upper])

        def change(name: str) -> Array:
            # The step follows a steady slope to second order, but not a kink or a jump, so those weigh more.
            bend = self.value(name, low) + self.value(name, high) - 2 * self.value(name, (low + high) / 2)
            return self.variation(name, low, high) * reach / np.maximum(high - low, 1e-300) + 2 * np.abs(bend)

        return (
            # An error in the drift has the same sign at every step, so it is held tighter than one in the noise.
            (3 * change("drift") * dt + change("volatility") * np.sqrt(dt) <= _MISPLACEMENT * reach)
            & (change("event_rate") * dt <= _MISPLACEMENT)
            & (
                (change("running") <= 8 * _MISPLACEMENT * (np.abs(self.here["running"]) + self.typical_payoff))
                | (not self.accrues)
            )
            & ((reach <= self.model.scale + np.abs(self.x - self.anchor)) | self.level_between_bands)
            # The bridge tells whether a path left, but not when. Where that matters, only short steps may leave.
            & (((low >= exits[0]) & (high <= exits[1])) | (not self.exit_time_matters))
            # A reflection is exact, but not what happens to coefficients and payoffs on the way.
            & (
                ((low >= walls[0]) & (high <= walls[1]))
                | (reach <= _TRANSFER_REACH * self.model.scale)
                | self.plain_at_walls
            )
        )

    def within_gaps(self) -> Array:
        """The longest step in which noise is unlikely to touch both sides of a gap between bands."""
        width = np.full_like(self.x, math.inf) if self.bands.timed else self.bands.widths[self.bands.gap(self.x)]
        if self.model.payoffs.average:  # Nothing else bounds its steps.
            edges = self.bands.bottom, self.bands.top
            moves = np.concatenate([np.abs(each.position - each.target)[~each.pushes] for each in edges])
            width = np.where(np.isinf(width), np.nanmin(np.append(moves, 10 * self.model.scale)), width)
        drift, volatility = np.abs(self.here["drift"]), self.here["volatility"]
        with np.errstate(all="ignore"):
            reach = np.minimum(_GAP_SHARE * width, _DOMAIN_SHARE * (self.model.upper - self.model.lower))
            root = 2 * reach / (volatility + np.sqrt(volatility**2 + 4 * drift * reach))
        return np.where((volatility > 0) & (width > 0) & np.isfinite(reach), root**2, math.inf)

    def limits(self, least: float, reach: float, most: float) -> tuple[Array, Array]:
        bounded = self.bands or math.isfinite(self.model.upper - self.model.lower)
        longest = np.minimum(most, self.within_gaps()) if bounded else most
        dt = self.travel_time(_LEAST_REACH * self.model.scale)
        dt = np.minimum(np.maximum(dt, np.minimum(least, self.travel_time(reach * self.model.scale))), longest)
        dt[np.isinf(dt)] = np.min(dt, initial=1.0 if np.isinf(dt).all() else math.inf)  # Nothing moves there.
        with np.errstate(over="ignore", invalid="ignore"):
            for _ in range(100):
                longer = np.minimum(dt * math.sqrt(2), longest)
                if not (grows := self.allows(longer) & (longer > dt)).any():
                    break
                dt = np.where(grows, longer, dt)
        return dt, self.highest_rate(dt)

    def highest_rate(self, dt: Array) -> Array:
        return np.maximum(self.here["event_rate"], 0) + self.variation("event_rate", *self.window(dt, 6.0))
