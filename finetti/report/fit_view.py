"""What a fit says to a reader."""

import math
from collections.abc import Iterator

from finetti.report.digits import rough
from finetti.report.views import View
from finetti.studies.fitting_report import Fit, FitReport

SAMPLE_LOADING = 0.2
"""Claims say nothing of premiums, but the table to paste needs one."""


def fit(report: FitReport) -> View:
    least = min(each.aic for each in report.fits.values())
    rows = [
        [name, f"{each.log_likelihood:,.2f}", f"{each.aic:,.2f}", f"{each.aic - least:,.2f}"]
        for name, each in report.fits.items()
    ]
    kept = f" of at least {report.threshold:,.10g}" if report.threshold else ""
    return View(
        f"Fit to {report.count:,} {'loss' if report.count == 1 else 'losses'}{kept}, with mean {rough(report.mean, 4)}",
        ["law", "log-likelihood", "AIC", "behind"],
        rows,
        [
            "Each ± is one standard error." + (" Parameters describe a law before the threshold." if kept else ""),
            *(f"In the {name} fit, {each.remark}." for name, each in report.fits.items() if each.remark),
            *(f"Not fitted, {name}: {reason}." for name, reason in report.failures.items()),
            _rate(report),
            *report.remarks,
        ],
        report.warnings,
        {place: ", ".join(_parameters(each)) for place, each in enumerate(report.fits.values())},
        listing=list(process_table(report)),
    )


def process_table(report: FitReport) -> Iterator[str]:
    """The lines of a problem file's `[process]`, with the best law."""
    name, best = next(iter(report.fits.items()))
    rate = report.claim_rate or report.count
    unit = "A year." if report.claim_rate else "Over the whole file; divide by the years that it covers."
    keys = [f'law = "{name}"', *(f"{key} = {_toml(value)}" for key, value in best.parameters.items())]
    if report.threshold:
        keys.append(f"threshold = {report.threshold!r}")
    yield "[process]"
    yield 'kind = "cramer-lundberg"'
    yield f"claim_rate = {_toml(rate)}  # {unit}"
    if math.isinf(best.law.moment(1)):
        premium = _toml((1 + SAMPLE_LOADING) * rate * report.mean)
        yield f"premium_rate = {premium}  # Not fitted: put in your own. An infinite mean rules out a loading."
    else:
        yield f"loading = {SAMPLE_LOADING}  # Not fitted: put in your own."
    yield f"claims = {{ {', '.join(keys)} }}"


def _toml(value: float | tuple[float, ...]) -> str:
    if isinstance(value, tuple):
        return f"[{', '.join(map(_toml, value))}]"
    return repr(float(f"{value:.7g}")).removesuffix(".0")


def _rate(report: FitReport) -> str:
    period, rate, error = report.period, report.claim_rate, report.claim_rate_standard_error
    if period is None or rate is None:
        return "Claim rate: unknown without dates that span a period."
    return (
        f"Claim rate: {_estimate(rate, error)} a year, over {period.years:.4g} years "
        f"({period.first} to {period.last}, plus one average gap between dates)."
    )


def _parameters(each: Fit) -> Iterator[str]:
    for key, value in each.parameters.items():
        error = each.standard_errors[key]
        pairs = zip(value, error, strict=True) if isinstance(value, tuple) else [(value, error)]
        yield f"{key} {' and '.join(_estimate(*pair) for pair in pairs)}"


def _estimate(value: float, standard_error: float | None) -> str:
    """Two digits of the standard error, and the value to the same place."""
    if not standard_error or not math.isfinite(standard_error):
        return rough(value)
    place = math.floor(math.log10(min(value, standard_error))) - 1
    if -7 <= place <= 12 and standard_error < 1e15:
        return " ± ".join(f"{round(number, -place):,.{max(-place, 0)}f}" for number in (value, standard_error))
    return f"{value:.{math.floor(math.log10(value)) - place}e} ± {standard_error:.1e}"
