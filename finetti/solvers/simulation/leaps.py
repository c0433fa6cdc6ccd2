"""Ruin under constant coefficients: an exact random walk from claim to claim, many claims at a time."""

import math
from collections.abc import Mapping

import numpy as np

from finetti.arrays import Array
from finetti.model import Model
from finetti.solvers.simulation.ends import ROUNDING
from finetti.solvers.simulation.stepping import pays_on_exit

_BATCH = 2**15
"""The claims drawn at once."""
_OUT_OF_REACH = 40.0
OVERLOOKED = math.exp(-_OUT_OF_REACH)
"""The most chance of ruin that is left out by passing over a run of claim-free policies."""


class Leaper:
    """Events whose claim is zero only bring in a lump, so they are counted, and placed only when the floor is near."""

    def __init__(self, model: Model, constants: Mapping[str, float]) -> None:
        self.model, self.claims = model, model.claims if constants["claim_rate"] else None
        self.drift, self.volatility, self.rate = constants["drift"], constants["volatility"], constants["claim_rate"]
        self.share, self.cap, self.lump = constants["share"], constants["cap"], constants["lump_premium"]
        self.slack = ROUNDING * (abs(model.lower) + model.start - model.lower + model.scale)
        self.waiting, self.claim_free = model.uncontrolled.waiting, 0.0
        self.creeps = bool(self.volatility or self.drift < 0 or self.lump < 0)
        """Whether anything but a claim can ruin."""
        countable = self.waiting is None and (self.lump >= 0 or model.payoffs.deficit is None)
        if countable and self.claims is not None and 0 < (hit := float(self.claims.survival(0.0))) < 0.75:
            self.claim_free = 1 - hit

    def rows(self, paths: int, time_left: float) -> int:
        """How many claims of each path to draw at once."""
        wanted = time_left * self.rate * (1 - self.claim_free) + 1 if self.claims is not None else 8
        return int(min(max(_BATCH // paths, 8), 1024, wanted))

    def leap(self, rng: np.random.Generator, x: Array, left: Array, rows: int) -> tuple[Array, Array, Array, Array]:
        """From distances `x` above the floor, with the time `left`: those two anew, who is ruined, and who is paid."""
        waits, lumps, losses = self._draw(rng, (rows, x.size), x)
        if math.isfinite(self.model.payoffs.horizon):
            left = self._end_at_horizon(rng, left, waits, lumps, losses)
        # Arrays that are no longer needed are written over, which keeps the work in the cache.
        moves = np.multiply(waits, self.drift, out=None if self.creeps else waits)
        if self.volatility:
            moves += self.volatility * np.sqrt(waits) * rng.standard_normal(waits.shape)
        gains = moves if lumps is None else moves + self.lump * lumps
        after = _running_total(x, np.subtract(gains, losses, out=losses))
        fell = after < -self.slack
        crept = np.zeros(fell.shape, bool)
        if self.creeps:
            before = np.vstack([x, after[:-1]])
            if lumps is None:
                crept = self._touches(rng, before, moves, waits)
            else:
                near = np.flatnonzero(self._in_reach(before, moves, waits, lumps))
                near = near[before.ravel()[near] >= -self.slack]
                crept.ravel()[near] = self._search(rng, *(a.ravel()[near] for a in (before, moves, waits, lumps)))
        ruined = np.asarray((fell | crept).any(axis=0))
        if self.model.payoffs.deficit is None:
            return after[-1], left, ruined, ruined
        first = (fell | crept).argmax(axis=0), np.arange(x.size)
        return after[-1], left, ruined, ruined & ~crept[first] & pays_on_exit(self.model, -after[first], self.slack)

    def _draw(self, rng: np.random.Generator, shape: tuple[int, int], x: Array) -> tuple[Array, Array | None, Array]:
        """The waits for claims, the number of claim-free events in each, and the losses net of the claim's own lump."""
        if self.claims is None:  # Any times will do; these are long enough to get somewhere.
            distance = x + self.model.scale
            with np.errstate(divide="ignore"):
                waits = np.minimum(distance**2 / (abs(self.drift) * distance + self.volatility**2), 1e300)
            horizon = self.model.payoffs.horizon
            return np.full(shape, 2.0 * horizon + 1 if math.isfinite(horizon) else waits), None, np.zeros(shape)
        count, lumps = math.prod(shape), None
        if self.waiting is not None:
            waits = self.waiting.sample(rng, count).reshape(shape)
        elif self.claim_free and self.lump:
            lumps = np.floor(rng.standard_exponential(shape) / -math.log(self.claim_free))
            waits = rng.standard_gamma(lumps + 1) / self.rate
        else:
            waits = rng.standard_exponential(shape)
            waits *= 1 / (self.rate * (1 - self.claim_free))
        sizes = self.claims._sample(rng, count, 0.0) if self.claim_free else self.claims.sample(rng, count)
        losses = self.share * sizes.reshape(shape)
        if math.isfinite(self.cap):
            np.minimum(losses, self.cap, out=losses)
        return waits, lumps, losses - self.lump if self.lump else losses

    def _end_at_horizon(
        self, rng: np.random.Generator, left: Array, waits: Array, lumps: Array | None, losses: Array
    ) -> Array:
        """Strike out, in place, what comes after the horizon. Returns the time then left, negative if it is over."""
        remaining = left - waits.sum(axis=0) + ROUNDING * self.model.payoffs.horizon * (self.waiting is not None)
        if remaining.min() >= 0:
            return remaining
        if not self.creeps:  # Without their claims, the late stretches can do no harm.
            np.putmask(losses, _running_total(-left, waits.copy()) > ROUNDING * self.model.payoffs.horizon, 0.0)
        else:
            i = np.flatnonzero(remaining < 0)
            whole = waits.take(i, axis=1)
            overrun = _running_total(-left[i], whole.copy())
            late = overrun > ROUNDING * self.model.payoffs.horizon
            waits[:, i] = kept = np.clip(whole - overrun, 0, whole)
            losses[:, i] = np.where(late, 0.0, losses[:, i])
            if lumps is not None:
                lumps[:, i] = rng.binomial(lumps[:, i].astype(np.int64), kept / whole)
        return remaining

    def _touches(self, rng: np.random.Generator, before: Array, moves: Array, waits: Array) -> Array:
        """Whether the Brownian bridge of a stretch without events goes below the floor."""
        arrival = before + moves
        below = arrival < -self.slack
        if self.volatility:
            below |= before * arrival < self.volatility**2 / 2 * waits * rng.standard_exponential(waits.shape)
        return below

    def _in_reach(self, before: Array, moves: Array, waits: Array, lumps: Array) -> Array:
        """Whether the floor could be reached if the lumps came at the worst time."""
        low = before + self.lump * lumps if self.lump < 0 else before
        high = low + moves
        return (np.minimum(low, high) < 0) | (low * high < _OUT_OF_REACH / 2 * self.volatility**2 * waits)

    def _search(self, rng: np.random.Generator, before: Array, moves: Array, waits: Array, lumps: Array) -> Array:
        """Which stretches go below the floor: each is split at its middle lump until it is empty or out of reach."""
        crept, owner = np.zeros(before.size, bool), np.arange(before.size)
        while owner.size:
            empty = lumps == 0
            crept[owner[empty][self._touches(rng, before[empty], moves[empty], waits[empty])]] = True
            crept[owner[before < -self.slack]] = True
            open_ = ~empty & ~crept[owner] & self._in_reach(before, moves, waits, lumps)
            owner, before, moves, waits, lumps = (a[open_] for a in (owner, before, moves, waits, lumps))
            earlier = lumps // 2
            part = rng.beta(earlier + 1, lumps - earlier)
            move = part * moves + self.volatility * np.sqrt(part * (1 - part) * waits) * rng.standard_normal(part.size)
            owner, before = np.tile(owner, 2), np.append(before, before + move + self.lump * (earlier + 1))
            moves, waits = np.append(move, moves - move), np.append(part * waits, (1 - part) * waits)
            lumps = np.append(earlier, lumps - earlier - 1)
        return crept


def _running_total(start: Array, terms: Array) -> Array:
    """Sums down the columns, in place. Adding whole rows is several times as fast as cumsum when they are long."""
    terms[0] += start
    if terms.shape[1] < 512:
        return np.cumsum(terms, axis=0, out=terms)
    for row in range(1, len(terms)):
        terms[row] += terms[row - 1]
    return terms
