"""Ruin of a Brownian surplus without interest: ψ = exp(−κ × distance), with the greatest κ = 2 × drift / variance."""

from dataclasses import dataclass

import numpy as np

from finetti.arrays import Array, floats
from finetti.control import ProportionalReinsurance
from finetti.model import Model
from finetti.processes import DiffusionSurplus
from finetti.solvers.closed_form.base import ROUNDING, Answer, ClosedForm, NotApplicableError, probability, require
from finetti.solvers.closed_form.insurer import brownian_insurer
from finetti.solvers.closed_form.portfolio import best_mix, shortfall


class BrownianRuin(ClosedForm):
    """The exponential solves the HJB equation, so the best constant action is also the best adaptive one."""

    def answer(self, model: Model) -> Answer:
        from scipy.linalg import block_diag

        insurer, process = brownian_insurer(model), model.process
        assert isinstance(process, DiffusionSurplus)
        require(not insurer.interest, "it needs no interest")
        quotas, assets = insurer.controls(ProportionalReinsurance), insurer.assets
        price, least, most = process.loading, 0.0, 0.0
        for name, quota in quotas.items():
            price = process.loading if quota.loading is None else quota.loading
            least, most = insurer.lower[name][0], insurer.upper[name][0]
        exposures = _Exposures(
            income=floats([(process.loading - price) * process.claim_mean, -model.payoffs.floor_growth]),
            gain=np.hstack([price * process.claim_mean, *map(insurer.excess_return, assets)]),
            covariance=block_diag(process.claim_volatility**2, *(asset.covariance for asset in assets.values())),
            lower=np.hstack([1 - most, *(insurer.lower[name] for name in assets)]),
            upper=np.hstack([1 - least, *(insurer.upper[name] for name in assets)]),
        )
        mix = exposures.safest()
        decay, doubt = exposures.decay(mix), exposures.doubt(mix)
        retained, *amounts = np.split(mix, np.cumsum([1, *(len(insurer.lower[name]) for name in assets)])[:-1])
        choice = dict.fromkeys(quotas, np.clip(1 - retained, least, most)) | dict(zip(assets, amounts, strict=True))

        def formula(distance: Array) -> tuple[Array, Array]:
            with np.errstate(over="ignore"):
                return probability(decay * distance, (decay + doubt) * distance)

        return Answer("Brownian ruin", insurer.policy(choice), formula)


@dataclass(frozen=True)
class _Exposures:
    """For z = (retained share, amounts…), the drift is sum(income) + gain·z and the variance is z·covariance·z."""

    income: Array
    gain: Array
    covariance: Array
    lower: Array
    upper: Array

    def decay(self, mix: Array) -> float:
        variance = mix @ self.covariance @ mix
        return float(2 * (self.income.sum() + self.gain @ mix) / variance) if variance else 0.0

    def _best_at(self, decay: float) -> Array:
        return best_mix(self.gain / decay, self.covariance, self.lower, self.upper)

    def safest(self) -> Array:
        """Dinkelbach's iteration: the mix with the most drift − κ × variance / 2 raises κ, until κ is the greatest."""
        riskless = np.all((self.lower <= 0) & (self.upper >= 0))
        require(not riskless or self.income.sum() < 0, "it needs every action to carry a risk or a loss")
        typical = (np.abs(self.income).sum() + np.abs(self.gain).max()) / self.covariance[0, 0]
        require(typical, "it needs an action with an expected profit")
        mixes = (self._best_at(typical * 256.0**-k) for k in range(16))
        mix = next((mix for mix in mixes if self.decay(mix) > 0), self.lower[:0])
        require(mix.size, "it needs an action with an expected profit")
        for _ in range(500):
            previous, mix = self.decay(mix), self._best_at(self.decay(mix))
            require(self.decay(mix) > 0, "it needs an expected profit beyond rounding")
            if self.decay(mix) <= previous * (1 + ROUNDING):
                return mix
        raise NotApplicableError("its search for the safest action did not settle")

    def doubt(self, mix: Array) -> float:
        """The error in κ: rounding where terms cancel, and twice what the search may have left."""
        decay, size = self.decay(mix), np.abs(mix)
        terms = np.abs(self.income).sum() + np.abs(self.gain) @ size + decay * size @ np.abs(self.covariance) @ size
        left = decay * shortfall(mix, self.gain / decay, self.covariance, self.lower, self.upper)
        return float(2 * (ROUNDING * terms + 2 * left) / (mix @ self.covariance @ mix))
