"""From claims to a process: how often they come, and which law gives their sizes."""

import math
import os
from collections.abc import Callable, Iterator, Mapping
from numbers import Real
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from finetti.arrays import Array
from finetti.component import Component
from finetti.errors import InputError
from finetti.files import read_table
from finetti.processes import laws
from finetti.processes.laws.amounts import Amounts
from finetti.studies import fitting_laws
from finetti.studies.fitting_laws import BEYOND_RANGE, Estimate, NoFitError, Sample
from finetti.studies.fitting_mixture import exponential_mixture
from finetti.studies.fitting_report import Fit, FitReport, Period, lacking_moment

_ESTIMATORS: dict[type[laws.Law], Callable[[Sample], Estimate]] = {
    laws.Exponential: fitting_laws.exponential,
    laws.Gamma: lambda sample: fitting_laws.Gamma(sample).estimate(),
    laws.Weibull: lambda sample: fitting_laws.Weibull(sample).estimate(),
    laws.Lognormal: lambda sample: fitting_laws.Lognormal(sample).estimate(),
    laws.Lomax: lambda sample: fitting_laws.Lomax(sample).estimate(),
    laws.ExponentialMixture: exponential_mixture,
}
_FREE_PARAMETERS = {"exponential": 1, "exponential-mixture": 3}
"""The other laws have two."""

FEW_LOSSES = 30


def fit(
    claims: str | os.PathLike[str] | ArrayLike,
    *,
    column: str | None = None,
    threshold: float | None = None,
    date_column: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
) -> FitReport:
    """Fit claim laws by maximum likelihood to a table of claims, or to the losses themselves.

    With `threshold`, losses of at least that size are kept, and each law is conditioned on exceeding it.
    The other arguments say how to read a table, where that is not obvious.
    """
    if threshold is not None and not (isinstance(threshold, Real) and 0 <= threshold < math.inf):
        raise InputError(f"must be zero or a positive number, not {threshold!r:.60}", "threshold")
    threshold = float(threshold) if threshold else None
    options: dict[str, Any] = {"column": column, "date_column": date_column, "sheet": sheet}
    options |= {"encoding": encoding, "decimal": decimal, "day_first": day_first}
    if isinstance(claims, (str, os.PathLike)):
        table = read_table(claims, dates=True, **options)
        amounts, dates, remarks = table.amounts, table.dates, list(table.remarks)
    else:
        amounts, dates, remarks = _checked(claims, options), None, []

    losses = _kept(amounts, threshold)
    if left_out := len(amounts) - len(losses):
        reason = f"below {threshold:,.10g}" if threshold else "zero"
        remarks.append(f"Left out as {reason}: {left_out:,} of {len(amounts):,} losses.")
    # The dates of losses that were left out still show how long the claims were watched.
    days = np.empty(0, "datetime64[D]") if dates is None else np.unique(dates[~np.isnat(dates)].astype("datetime64[D]"))
    if len(days) == 1:
        remarks.append("All the claims have one date, which gives no claim rate.")

    fits, failures = _ranked(losses, threshold)
    warnings = (*_doubts_on_law(fits, failures, losses), *_doubts_on_losses(losses, threshold), *_doubts_on_dates(days))
    return FitReport(
        count=len(losses),
        mean=float(losses.mean()),
        threshold=threshold,
        period=_period(days),
        fits=MappingProxyType(fits),
        failures=MappingProxyType({name: str(failure) for name, failure in failures.items()}),
        remarks=tuple(remarks),
        warnings=warnings,
        _losses=losses,
    )


class _Given(Component):
    claims: Amounts


def _checked(claims: Any, options: Mapping[str, Any]) -> Array:
    for key, option in options.items():
        if option is not None:
            raise InputError("says how to read a file, but the losses were given directly; remove it", key)
    return _Given(claims=claims).claims


def _kept(amounts: Array, threshold: float | None) -> Array:
    """Rising, so that the order of the rows cannot change a digit."""
    largest = float(amounts.max())
    if not largest:
        raise InputError("every loss is zero; at least one must be positive")
    if threshold and threshold >= largest:
        raise InputError(f"no loss exceeds {threshold:,.10g}: the largest is {largest:,.10g}; lower it", "threshold")
    losses = np.sort(amounts[amounts >= threshold if threshold else amounts > 0])
    losses.flags.writeable = False
    return losses


def _period(days: NDArray[np.datetime64]) -> Period | None:
    """The gap that is added makes daily, monthly and yearly dates alike cover their whole last day, month or year."""
    if len(days) < 2:
        return None
    first, last = days[0].item(), days[-1].item()
    return Period(first, last, (last - first).days * len(days) / (len(days) - 1) / 365.25)


def _ranked(losses: Array, threshold: float | None) -> tuple[dict[str, Fit], dict[str, NoFitError]]:
    fits, failures = {}, {}
    with np.errstate(all="ignore"):  # Searches pass through absurd parameters; what they return is checked.
        sample = Sample(losses, threshold or 0.0)
        for law, estimator in _ESTIMATORS.items():
            try:
                fits[law.kind] = _fitted(law, estimator, sample, threshold)
            except NoFitError as failure:
                failures[law.kind] = failure
    if not fits:
        raise InputError(
            f"no law can be fitted; for the exponential, {failures['exponential']}. Use the empirical law, or restate "
            "the losses in another unit or as excesses over the threshold"
        )
    return dict(sorted(fits.items(), key=lambda item: item[1].aic)), failures


def _fitted(
    law: type[laws.Law], estimator: Callable[[Sample], Estimate], sample: Sample, threshold: float | None
) -> Fit:
    if sample.count < _FREE_PARAMETERS.get(law.kind, 2):
        raise NoFitError("it has more parameters than there are losses")
    try:
        parameters, errors, likelihood, remark = estimator(sample)
    except (ArithmeticError, ValueError):
        raise NoFitError(BEYOND_RANGE) from None
    try:
        fitted = law(**parameters, threshold=threshold)
    except InputError:
        raise NoFitError(BEYOND_RANGE, likelihood) from None
    aic = _aic(law.kind, likelihood)
    return Fit(fitted, MappingProxyType(parameters), MappingProxyType(errors), likelihood, aic, remark)


def _aic(name: str, log_likelihood: float) -> float:
    return 2 * _FREE_PARAMETERS.get(name, 2) - 2 * log_likelihood


def _doubts_on_law(fits: Mapping[str, Fit], failures: Mapping[str, NoFitError], losses: Array) -> Iterator[str]:
    name, best = next(iter(fits.items()))
    if (lacking := lacking_moment(best.law)) == "mean":
        yield f"the best fit, {name}, has no finite mean, so a loading has no meaning; give premium_rate instead"
    elif lacking:
        yield f"the best fit, {name}, has no finite variance, so results will hang on losses larger than any seen"
    else:
        ratio, noise = best.law.moment(1) / losses.mean(), (losses / losses.mean()).std() / math.sqrt(len(losses))
        if abs(ratio - 1) > max(0.05, 3 * noise):
            yield (
                f"the mean claim under the best fit, {name}, is {ratio:.3g} times that of the losses, and a loading "
                "is charged on it; look at the plots, and consider the empirical law"
            )
    for other, failure in failures.items():
        if (lead := best.aic - _aic(other, failure.log_likelihood)) > 2:
            yield (
                f"the {other} law has no usable fit, yet it comes to beat the {name} law by {lead:,.1f} in AIC; "
                "look at the plots, and try another threshold or the empirical law"
            )


def _doubts_on_losses(losses: Array, threshold: float | None) -> Iterator[str]:
    if len(losses) < FEW_LOSSES:
        yield f"with fewer than {FEW_LOSSES} losses, the ranking and the standard errors are rough"
    if len(losses) > 1 and losses[0] == losses[-1]:
        yield 'all the losses are equal, which none of these laws describes; use law = "discrete"'
    elif len(losses) >= FEW_LOSSES:
        # A cut leaves a cliff: the lowest losses are as dense as the next, and there is empty room below them.
        step = max(10, len(losses) // 10)
        lowest, next_lowest = np.diff(losses[[0, step, 2 * step]])
        if lowest <= 1.3 * next_lowest and losses[0] - (threshold or 0.0) > max(0.5, 20 / step) * lowest:
            yield (
                f"the losses begin abruptly at {losses[0]:,.10g}, as if smaller ones went unreported; if so, these "
                "fits are biased: give the reporting limit as the threshold (--threshold)"
            )


def _doubts_on_dates(days: NDArray[np.datetime64]) -> Iterator[str]:
    gaps = np.diff(days).astype(float)
    if len(gaps) > 1:
        place = int(gaps.argmax())
        usual = np.delete(gaps, place).mean()
        if gaps[place] > max(0.05 * gaps.sum(), (10 + math.log(len(gaps))) * usual):
            yield (
                f"no claim is dated between {days[place]} and {days[place + 1]}; "
                "if a date is wrong or claims are missing, the claim rate is too low"
            )
