"""Frontiers and sensitivities, which only Python asks for."""

from finetti.report.digits import rough, with_error
from finetti.report.views import View
from finetti.studies.frontiers import Frontier
from finetti.studies.sensitivity import Sensitivity


def frontier(found: Frontier) -> View:
    rows = [
        [name, rough(point.mean, 6), *with_error(point.variance, point.error)]
        for name, points in found.strategies.items()
        for point in points
    ]
    return View("Least final variance for each target", ["strategy", "mean", "variance", "error"], rows, found.remarks)


def sensitivity(found: Sensitivity) -> View:
    rows = [
        [
            key,
            rough(each.parameter, 6),
            *with_error(each.derivative, each.error),
            "" if each.elasticity is None else rough(each.elasticity),
        ]
        for key, each in found.effects.items()
    ]
    title = f"Sensitivity of the {found.label}: {' ± '.join(with_error(found.value, found.error))}"
    return View(title, ["parameter", "at", "derivative", "error", "elasticity"], rows, found.remarks)
