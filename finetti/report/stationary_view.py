"""What a stationary law says to a reader."""

from finetti.report.digits import ACTION_DIGITS, rough, with_error
from finetti.report.views import View, figures, missed_tolerance, policies
from finetti.studies.stationary_report import StationaryReport


def stationary(report: StationaryReport) -> View:
    rows = [
        [rough(p.state, digits=10), *with_error(p.density, p.density_error), *with_error(p.cdf, p.cdf_error)]
        for p in report.points
    ]
    moments = {key: value for key, value in report.statistics.items() if not key.startswith("quantile")}
    digits = 6 if report.tolerance_met and report.tolerance <= 1e-7 else ACTION_DIGITS
    return View(
        "Stationary law of the surplus",
        ["surplus", "density", "error", "cdf", "error"],
        rows,
        [
            *(f"The surplus waits at {rough(x)} for {rough(mass)} of the time." for x, mass in report.atoms.items()),
            *figures("Statistics", moments, digits),
            *figures("Quantiles", {f"{each.probability:.0%} at": each.value for each in report.quantiles}, digits),
            *figures("Cycle", report.cycle, digits),
            *policies(report._model),
            f"Method: {report.method}.",
            *report.remarks,
        ],
        list(missed_tolerance(report)),
    )
