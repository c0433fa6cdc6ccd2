"""Steps between bands, whose edges reflect the state send it to a target or stop it."""

import math

import numpy as np

from finetti.arrays import Array
from finetti.errors import UnsolvableError
from finetti.processes.base import Coefficient
from finetti.solvers.simulation.bands import Bands, Edges
from finetti.solvers.simulation.coefficients import Coefficients
from finetti.solvers.simulation.ends import passage_time
from finetti.solvers.simulation.stepping import Noise, Stepper

_MOST_MOVES = 200
"""To a target, within one step."""


class TransferStepper(Stepper):
    """The extreme of the Brownian bridge tells whether an edge was touched, and how much it had to push back.

    Under constant coefficients that is exact, as long as a step does not span a whole gap.
    """

    def __init__(self, coefficients: Coefficients, bands: Bands) -> None:
        super().__init__(coefficients, bands)
        gaps = np.flatnonzero(np.isfinite(bands.top.position))
        returns = bool((bands.gap(bands.top.target[gaps]) == gaps).all())
        steady = not (self._noisy or self.accrues) and self._constants.get("drift", 0.0) > 0
        self._climbs = steady and returns and math.isinf(self.model.upper) and not (bands.timed or bands.has_stops)

    def _climb(self, t: Array, x: Array, dt: Array) -> tuple[Array, Array, Coefficient]:
        """A steady rise towards edges that send the state back into the same gap: all moves are counted at once."""
        top, drift, gap = self.bands.top, self._constants["drift"], self.bands.gap(x)
        y, paid = x + drift * dt, np.zeros(x.size)
        over = y - top.position.take(gap)
        i = np.flatnonzero(over > 0)
        gap, over = gap[i], over[i]
        moved, payment = _push(top, gap, over)
        y[i] = np.minimum(y[i] - moved, top.position[gap])
        if self.model.payoffs.discount:
            payment *= self._even_discount(t[i] + dt[i] - over / drift, top, gap, moved, 1 / drift)
        paid[i] = payment
        return y, np.zeros(x.size, bool), paid

    def _even_discount(self, first: Array, edges: Edges, gap: Array, moved: Array, pace: Coefficient) -> Coefficient:
        """The mean discount of moves at even intervals from the `first`, where each unit takes `pace` to come in."""
        size = np.abs(edges.position - edges.target)[gap]
        return self._mean_discount(first, moved * pace) / self._mean_discount(0.0, size * pace)

    def step(self, t: Array, x: Array, dt: Array, noise: Noise) -> tuple[Array, Array, Coefficient]:
        if self._climbs:
            return self._climb(t, x, dt)
        if not self.bands.timed:
            return self._between_bands(t, x, dt, noise, 0)
        # The bands of its middle stand for the whole step.
        period = self.bands.period(t + dt / 2)
        start, opening = self.bands.settle(x, t, period)
        ended = np.isnan(start)
        y, left, paid = self._between_bands(t, np.where(ended, x, start), dt * ~ended, noise, period)
        paid = paid * ~ended + opening * np.exp(-self.model.payoffs.discount * t)
        return np.where(ended, x, y), left | ended, paid

    def _between_bands(
        self, t: Array, x: Array, dt: Array, noise: Noise, period: Array | int
    ) -> tuple[Array, Array, Array]:
        y, left, paid, i, rest, onward = self._to_first_move(t, x, dt, noise, period)
        for _ in range(_MOST_MOVES):
            if not i.size:
                return y, left, paid
            y[i], left[i], more, j, rest, onward = self._to_first_move(
                t[i] + dt[i] - rest, y[i], rest, onward, _part(period, i)
            )
            paid[i] += more
            i = i[j]
        raise UnsolvableError("the policy moves money too often to be simulated; move more at a time, or use a barrier")

    def _to_first_move(
        self, t: Array, x: Array, dt: Array, noise: Noise, period: Array | int
    ) -> tuple[Array, Array, Array, Array, Array, Noise]:
        """States, exits and payments as of `step`; then who stopped at a target, with the time and the noise left."""
        bands, gap = self.bands, self.bands.gap(x, period)
        drift, volatility = self.read(t, x, "drift", "volatility")
        within = np.maximum(bands.bottom.position, self.model.lower), np.minimum(bands.top.position, self.model.upper)
        free = self._move(t, x, dt, noise, drift, volatility, within[0].take(gap), within[1].take(gap))
        y, left, span = self._meet_ends(t, x, free, dt, noise, volatility)
        y, span, paid, volatility = y.copy(), span.copy(), np.zeros(x.size), np.broadcast_to(volatility, x.shape)
        stopped, beyond = np.zeros(x.size, bool), np.zeros(x.size)
        reached = y.copy()  # The state at the end of `span`, before any move.
        for edges, excursions in ((bands.bottom, noise.excursions), (bands.top, noise.peaks)):
            if np.isinf(edges.position).all():
                continue
            bridge = (
                self._towards(edges.position.take(gap), t, x, free, dt, volatility) if bands.has_stops else volatility
            )
            over = _farthest(edges.outward, x, free, dt, noise, excursions, bridge)
            over -= edges.outward * edges.position.take(gap)
            if not (i := np.flatnonzero((over > 0) & ~stopped)).size:
                continue
            g = gap[i]
            edge, pushes = edges.position[g], edges.pushes[g]
            before, after = np.abs(edge - x[i]), np.abs(free[i] - edge)
            when = dt[i] * before / np.maximum(before + after, 1e-300)
            if pushes.any():
                # An edge above cannot save a path from the floor.
                chosen = pushes & ~left[i] if edges.outward > 0 else pushes
                k = i[chosen]
                moved, payment = _push(edges, gap[k], over[k])
                y[k], left[k] = np.where(left[k], free[k], y[k]) - edges.outward * moved, False
                # Noise spreads the pushing over the whole step. Without it, the state arrives and then rests.
                arrival = np.where(volatility[k] > 0, 0.0, when[chosen])
                weight = self._mean_discount(t[k] + arrival, dt[k] - arrival)
                if not noise.increments:
                    weight = self._even_discount(t[k] + arrival, edges, gap[k], moved, (dt[k] - arrival) / over[k])
                paid[k] += payment * weight
                reached[k], span[k] = y[k], dt[k]
                if self.accrues:
                    span[k] = arrival
                    resting = np.where(volatility[k] > 0, x[k], edge[chosen])
                    paid[k] += self._accrued(t[k] + arrival, resting, y[k], dt[k] - arrival)
            if not pushes.all():
                k, g, before, after, when = (a[~pushes] for a in (i, g, before, after, when))
                if noise.increments:
                    when = passage_time(noise.rng, before, after, dt[k], volatility[k], when)
                y[k], reached[k], span[k] = edges.target[g], edges.position[g], when
                left[k], stopped[k], beyond[k] = False, True, free[k] - edges.position[g]
                payment = edges.payment[g]
                if bands.has_stops:  # What they pay depends on the time.
                    _, payment = bands.settle(edges.position[g], t[k] + when, _part(period, k))
                paid[k] += payment * np.exp(-self.model.payoffs.discount * (t[k] + when))
        paid += self._paid_at_ends(t, x, free, span, left)
        if bands.has_stops:
            ended = stopped & np.isnan(y)
            y, left, stopped = np.where(ended, x, y), left | ended, stopped & ~ended
        if self.accrues:
            paid += self._accrued(t, x, reached if noise.increments else self._guess(x, reached, drift, span), span)
        i = np.flatnonzero(stopped)
        rest = dt[i] - span[i]
        onward = self.noise(noise.rng, rest, 1)
        if onward.increments:  # The same Brownian path goes on, which keeps twins together.
            own = beyond[i] - np.broadcast_to(drift, x.shape)[i] * rest
            np.divide(own, volatility[i], out=onward.increments[0], where=volatility[i] > 0)
        y = np.clip(y, within[0].take(gap), within[1].take(gap), out=y, where=~stopped)
        return y, left, paid, i, rest, onward

    def _towards(self, edge: Array, t: Array, x: Array, y: Array, dt: Array, own: Array) -> Array:
        """The volatility halfway between a bridge and an edge within its reach, which decides whether it touches."""
        with np.errstate(invalid="ignore"):
            near = np.flatnonzero(np.abs(x - edge) + np.abs(y - edge) < 8 * own * np.sqrt(dt))
        if "volatility" in self._constants or not near.size:
            return own
        t, x, y, dt, edge, volatility = t[near], x[near], y[near], dt[near], edge[near], own.copy()
        between = self._inside(edge + np.sign(x - edge) * (np.abs(x - edge) + np.abs(y - edge)) / 4)
        volatility[near] = np.minimum(self.read(t + dt / 2, between, "volatility")[0], 1.25 * own[near])
        return volatility

    def _mean_discount(self, t: Coefficient, dt: Array) -> Coefficient:
        if not (discount := self.model.payoffs.discount):
            return 1.0
        z = np.maximum(discount * dt, 1e-300)
        return np.exp(-discount * t) * np.expm1(-z) / -z


def _part(period: Array | int, i: Array) -> Array | int:
    return period[i] if isinstance(period, np.ndarray) else period


def _farthest(
    outward: float, x: Array, y: Array, dt: Array, noise: Noise, excursions: list[Array], volatility: Array
) -> Array:
    """The maximum of `outward` times the Brownian bridge from `x` to `y`."""
    if not noise.increments:
        return outward * y
    points, spread = [x, y], 2 * volatility**2 * dt / len(excursions)
    if len(excursions) == 2:
        points.insert(1, (x + y + volatility * (noise.increments[0] - noise.increments[1])) / 2)
    parts = zip(points[:-1], points[1:], excursions, strict=True)
    peaks = [(outward * (a + b) + np.sqrt((b - a) ** 2 + spread * excursion)) / 2 for a, b, excursion in parts]
    return peaks[0] if len(peaks) == 1 else np.maximum(*peaks)


def _push(edges: Edges, gap: Array, over: Array) -> tuple[Array, Array]:
    """The amount that keeps a path from going `over` an edge, in whole moves if they have a size, and its payment."""
    size, price = np.abs(edges.position - edges.target)[gap], edges.price[gap]
    if np.isnan(price).any():
        raise UnsolvableError("the policy makes countless payments, each with a fixed cost; move a positive amount")
    if size.any():
        over = np.where(size > 0, np.ceil(over / np.where(size > 0, size, 1.0)) * size, over)
    return over, price * over
