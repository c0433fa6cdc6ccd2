"""What `fit` returns."""

import datetime
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from finetti.arrays import Array
from finetti.processes.laws import Law
from finetti.results import plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Fit:
    """One law at its most likely parameters, which describe it before conditioning on the threshold."""

    law: Law
    parameters: Mapping[str, Any]
    standard_errors: Mapping[str, Any]
    log_likelihood: float
    aic: float
    remark: str = ""

    def to_dict(self) -> dict[str, Any]:
        keys = ("parameters", "standard_errors", "log_likelihood", "aic")
        return plain({key: getattr(self, key) for key in keys} | ({"remark": self.remark} if self.remark else {}))


@dataclass(frozen=True)
class Period:
    """The time that the claims are taken to cover: from the first date to the last, and one average gap more."""

    first: datetime.date
    last: datetime.date
    years: float

    def to_dict(self) -> dict[str, Any]:
        return {"first": self.first.isoformat(), "last": self.last.isoformat(), "years": self.years}


@dataclass(frozen=True, eq=False)
class FitReport:
    """The kept losses, how often they come, and the laws that describe them."""

    count: int
    mean: float
    threshold: float | None
    period: Period | None
    fits: Mapping[str, Fit]
    """By the law's name, best first by AIC."""
    failures: Mapping[str, str]
    """For each law that has no fit, the reason."""
    remarks: tuple[str, ...]
    warnings: tuple[str, ...]
    """Reasons to distrust the best fit or the claim rate."""
    _losses: Array = field(repr=False)

    @property
    def claim_rate(self) -> float | None:
        """Kept losses a year, or None without dates."""
        return self.count / self.period.years if self.period else None

    @property
    def claim_rate_standard_error(self) -> float | None:
        """For Poisson claims."""
        return math.sqrt(self.count) / self.period.years if self.period else None

    @property
    def law(self) -> Law:
        """The best fit, with the threshold, to give as a process's `claims`."""
        return next(iter(self.fits.values())).law

    @property
    def recommendation(self) -> str:
        (name, best), *others = self.fits.items()
        claims = f"claims of at least {self.threshold:,.10g}" if self.threshold else "claims"
        rate = "" if self.claim_rate is None else f", at {float(f'{self.claim_rate:.3g}'):,g} a year"
        if not others:
            verdict = "no other law could be fitted"
        elif (lead := others[0][1].aic - best.aic) <= 2:
            verdict = f"the {others[0][0]} law fits about as well"
        else:
            verdict = f"it leads the {others[0][0]} law by {lead:,.1f} in AIC"
        lacking = lacking_moment(best.law)
        return f"Model {claims} with the {name} law{rate}; {verdict}{lacking and f', and it has no finite {lacking}'}."

    def plot(self) -> "Figure":
        """Quantiles and mean excesses of the losses, beside those of the three best fits."""
        from finetti.plots.fits import plot_fits

        return plot_fits(self._losses, {name: fit.law for name, fit in list(self.fits.items())[:3]})

    def to_dict(self) -> dict[str, Any]:
        keys = ("count", "mean", "claim_rate", "claim_rate_standard_error", "threshold")
        return plain(
            {key: getattr(self, key) for key in keys}
            | {
                "period": self.period.to_dict() if self.period else None,
                "fits": {name: fit.to_dict() for name, fit in self.fits.items()},
                "failures": self.failures,
                "remarks": self.remarks,
                "warnings": self.warnings,
            }
        )


def lacking_moment(law: Law) -> str:
    return "mean" if math.isinf(law.moment(1)) else "variance" if math.isinf(law.moment(2)) else ""
