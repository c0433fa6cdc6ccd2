"""The probability of ruin at every capital, read from one sample of worst losses."""

import math

import numpy as np

from finetti import progress
from finetti.arrays import Array
from finetti.model import Model
from finetti.solvers.simulation.ends import ROUNDING
from finetti.solvers.simulation.sampling import Stream, blocks
from finetti.solvers.simulation.worst_loss import Losses, LossWalk, floor_motion

_BLOCK, _MOST_PATHS, _MOST_STEPS = 2**12, 2**19, 2**13


class RuinSample:
    """Paths are drawn until `tolerance` is met, or `effort` steps have been taken by all of them together."""

    def __init__(self, model: Model, states: Array, tolerance: float, effort: float, seed: int) -> None:
        self._model, self._motion, self._effort, self._seed = model, floor_motion(model), effort, seed
        motion, self._certain = self._motion, None
        if model.payoffs.horizon == 0:
            self._certain = 0.0
        elif not motion.variance and min(motion.share, motion.cap) == 0 and not model.payoffs.floor_growth:
            self._certain = 0.0 if motion.drift >= 0 else None
        elif math.isinf(model.payoffs.horizon) and not motion.interest:
            self._certain = 1.0 if motion.net_drift < 0 or motion.net_drift == 0 < motion.variance else None
        if self._certain is None:
            self._distances = model.scale * np.geomspace(1e-3, 1e30, 2000)
            self._guide = self._rough_chances(self._distances)
            self._draw(np.maximum([model.start, states.min(), states.max()], model.lower), tolerance)

    def _draw(self, watched: Array, tolerance: float) -> None:
        """The first block settles how far the paths go; more follow until the aim or the effort is reached."""
        sources = blocks(self._seed, Stream.SOLVER, _MOST_PATHS, _BLOCK)
        first = LossWalk(self._model, *next(sources))
        longest = self._effort / _BLOCK if math.isinf(self._model.payoffs.horizon) else _MOST_STEPS
        while not first.finished and first.steps < longest:
            first.walk_to(first.steps * 5 // 4 + 8)
            self._keep([first.losses])
            chance, doubt = np.transpose([self._bracket(x) for x in watched])
            # Going further costs paths, so stop once the doubt is small beside the sampling error.
            if (doubt <= 0.5 * np.sqrt((chance * (1 - chance) + 1 / _BLOCK) * first.steps / self._effort)).all():
                break
        parts, most = [first.losses], min(self._effort / max(first.steps, 1), _MOST_PATHS)
        for rng, count in sources:
            progress.report("Simulating", min(len(parts) * _BLOCK / most, 1.0))
            if len(parts) * _BLOCK >= most:
                break
            if len(parts) in (4, 8, 16, 32, 64):
                self._keep(parts)
                value, error = self.at(watched)
                if (error <= 0.9 * tolerance * value).all():
                    break
            walk = LossWalk(self._model, rng, count)
            walk.walk_to(first.steps)
            parts.append(walk.losses)
        self._keep(parts)

    def _keep(self, parts: list[Losses]) -> None:
        self._losses = losses = Losses.joined(parts)
        self._least, self._most = np.sort(losses.least), np.sort(losses.most)
        seen = 1 - np.searchsorted(self._most, self._distances) / self._most.size
        self._later = np.minimum(2 * np.maximum(seen, self._guide), 1)

    def _rough_chances(self, y: Array) -> Array:
        """The chance of ruin from far up, which a sample shows badly: by Brownian motion, or by one large claim."""
        m = self._motion
        assert m.claims is not None and m.waiting is not None
        gross = np.minimum(y, m.cap) / m.share if m.share else 0 * y
        mean, square = (m.share**k * m.claims.limited_moment(gross, k) for k in (1, 2))
        speed = m.drift + m.interest * y / 2 - m.claim_rate * mean
        unevenness = m.waiting.limited_moment(1e3 / m.claim_rate, 2) * m.claim_rate**2
        variance = m.variance + m.claim_rate * np.maximum(square + mean**2 * (unevenness - 2), 0)
        large = m.claim_rate * m.claims.survival(gross) * (y < m.cap) * (m.share > 0)
        with np.errstate(all="ignore"):
            rough = np.exp(-2 * speed * y / variance) + np.cumsum((large / speed * np.gradient(y))[::-1])[::-1]
        return np.maximum.accumulate(np.where(speed > 0, np.minimum(rough, 1), 1.0)[::-1])[::-1]

    def _bracket(self, x: float) -> tuple[float, float]:
        """The middle and half the width of the range in which this sample puts the probability."""
        model, losses, paths = self._model, self._losses, self._least.size
        capital = x - model.lower
        edge = capital + ROUNDING * (abs(x) + model.scale)
        low, high = (1 - np.searchsorted(worst, edge, side="right") / paths for worst in (self._least, self._most))
        going = (losses.most <= edge) & (losses.time < model.payoffs.horizon)
        growth = np.exp(np.minimum(self._motion.interest * losses.time[going], 100))
        high += np.interp((capital - losses.now[going]) * growth, self._distances, self._later).sum() / paths
        return float(low + high) / 2, float(high - low) / 2

    def at(self, x: Array) -> tuple[Array, Array]:
        if self._certain is not None:
            return np.full(x.shape, self._certain), np.zeros(x.shape)
        value, doubt = np.transpose([self._bracket(each) for each in x])
        paths = self._least.size
        # The far end of Wilson's interval, which stays honest when few paths are ruined, or none.
        sampling = np.hypot(3 * np.sqrt(value * np.maximum(1 - value, 0) / paths), 4.5 / paths) + 4.5 / paths
        at_once = (x == self._model.lower) & (self._motion.variance > 0)
        return np.where(at_once, 1.0, value), np.where(at_once, 0.0, doubt + sampling)
