"""Quota shares and amounts invested as one portfolio of risks, with a linear gain and a quadratic variance."""

import math

import numpy as np

from finetti.arrays import Array, floats
from finetti.solvers.closed_form.base import ROUNDING, require
from finetti.solvers.closed_form.portfolio import best_mix
from finetti.solvers.final.choices import Choices, annuity
from finetti.solvers.final.moments import variance_rate

LAW_ERROR = 1e-12
"""The relative error of a claim law's moments, some of which are integrals."""


class Risks:
    """The actions `neutral + z` have the drift `drift + gain·z` and the variance `noise + z·covariance·z`.

    `neutral` has the least variance, bounds aside, and z lies between `lower` and `upper`. Held parts are not in z.
    With `cede_all`, the quota share is held at one.
    """

    def __init__(self, choices: Choices, cede_all: bool = False) -> None:
        require(not choices.weighted, "it needs investment measured by amount")
        require(len(choices.quotas) <= 1, "it takes at most one quota share")
        require(all(map(choices.is_held, choices.covers)), "it does not choose an excess-of-loss retention")
        self.choices, claims = choices, choices.model.claims
        names = [*choices.quotas, *choices.assets]
        edges = np.cumsum([0, *(len(choices.lower[name]) for name in names)])
        self.places = {name: slice(*edges[i : i + 2]) for i, name in enumerate(names)}
        self.least = np.concatenate([[], *(choices.lower[name] for name in names)])
        self.most = np.concatenate([[], *(choices.upper[name] for name in names)])
        gain, pull, origin = np.zeros((3, edges[-1]))
        covariance = np.zeros((edges[-1], edges[-1]))
        for name, asset in choices.assets.items():
            place = self.places[name]
            gain[place], covariance[place, place] = choices.excess_return(name), asset.covariance
        for name in (name for name in choices.quotas if not choices.is_held(name)):
            kept, ceded = (choices.motion({name: floats([share])}) for share in (0.0, 1.0))
            require(kept.cap == math.inf, "it does not choose a quota share under excess-of-loss cover")
            if cede_all or (claims and math.isinf(claims.moment(2))):
                require(self.most[0] == 1, "it needs the claims to be ceded in full")
                self.least[0] = 1.0
                continue
            # Each arrival brings ceded.lump_premium + (1 − action) × (price − claim).
            price, mean = kept.lump_premium - ceded.lump_premium, kept.mean_loss
            square = price * (price - 2 * mean) + claims.moment(2) if claims else 0.0
            origin[0], gain[0] = 1.0, ceded.net_drift - kept.net_drift
            covariance[0, 0] = kept.claim_noise**2 + kept.claim_rate * square
            pull[0] = kept.claim_rate * ceded.lump_premium * (mean - price)
            require(covariance[0, 0] > 1e-9 * kept.claim_rate * price**2, "it needs the retained business to be risky")
            if abs(gain[0]) <= ROUNDING * choices.turnover({name: floats([0.0])}):
                gain[0] = 0.0

        self.free = free = self.least < self.most
        self.gain, self.covariance = gain[free], covariance[np.ix_(free, free)]
        self.neutral = np.where(free, origin, self.least)
        self.neutral[free] -= self._solved((pull + covariance @ (self.neutral - origin))[free])
        self.lower, self.upper = (self.least - self.neutral)[free], (self.most - self.neutral)[free]
        # No motion is defined for a ceded share above one, so start from there.
        step = np.zeros(len(free))
        step[: len(choices.quotas)] = np.minimum(1 - self.neutral[: len(choices.quotas)], 0.0)
        calmest = {name: (self.neutral + step)[place] for name, place in self.places.items()}
        motion = choices.motion(calmest)
        self.drift = float(motion.net_drift - gain @ step)
        self.noise = max(float(variance_rate(motion) - step @ covariance @ step), 0.0)
        require(math.isfinite(self.noise), "it needs retained claims of finite variance")
        deviation = np.sqrt(np.diag(self.covariance))
        condition = float(np.linalg.cond(self.covariance / np.outer(deviation, deviation))) if free.any() else 1.0
        self.precision = 16 * ROUNDING * condition + (LAW_ERROR if claims else 0.0)
        """The relative error of the coefficients and of a mix."""
        self.outcome = choices.outcome(self.drift)
        """The final mean under the neutral actions."""
        self.outcome_error = (ROUNDING + (LAW_ERROR / 100 if claims else 0.0)) * choices.outcome_size(calmest)

    def _solved(self, pull: Array) -> Array:
        deviation = np.sqrt(np.diag(self.covariance))
        return np.linalg.solve(self.covariance / np.outer(deviation, deviation), pull / deviation) / deviation

    def mix(self, appetite: float) -> Array:
        """The z within the bounds with the most appetite × gain − variance / 2."""
        return best_mix(appetite * self.gain, self.covariance, self.lower, self.upper)

    def direction(self, bans: bool = True) -> Array:
        """The best mix for a unit of appetite with no bounds, except, if `bans`, those on the signs of z."""
        if not bans:
            return self._solved(self.gain)
        lower, upper = np.where(self.lower >= 0, 0.0, -math.inf), np.where(self.upper <= 0, 0.0, math.inf)
        return best_mix(self.gain, self.covariance, lower, upper)

    def allows(self, direction: Array, *sizes: float) -> bool:
        """Whether each multiple of `direction`, which may be infinite, lies within the bounds."""
        z = np.where(direction == 0, 0.0, floats(sizes)[:, None]) * direction
        return bool(np.all((self.lower <= z) & (z <= self.upper)))

    def variance(self, z: Array) -> float:
        return self.noise + float(z @ self.covariance @ z)

    def steered_noise(self, squared_sharpe: float) -> float:
        """What is left of the noise at the horizon if the surplus is steered back to its course from either side."""
        return self.noise * annuity(2 * self.choices.interest - squared_sharpe, self.choices.horizon)

    def action(self, name: str, z: Array) -> Array:
        """The parts of a control's action (last axis), clipped to its range."""
        if name not in self.places:
            return self.choices.lower[name] + np.zeros((*z.shape[:-1], 1))
        place, spread = self.places[name], np.eye(len(self.free))[self.free]
        return np.clip(self.neutral[place] + z @ spread[:, place], self.least[place], self.most[place])
