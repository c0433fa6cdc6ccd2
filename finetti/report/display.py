"""Each result's view, and through it the way that the result prints and shows in a notebook."""

from dataclasses import replace
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any

from finetti.results import Simulation, Solution
from finetti.studies.comparison import Comparison
from finetti.studies.fitting_report import FitReport
from finetti.studies.frontiers import Frontier
from finetti.studies.ruin_report import RuinReport
from finetti.studies.sensitivity import Sensitivity
from finetti.studies.stationary_report import StationaryReport
from finetti.studies.sweep_table import Sweep

if TYPE_CHECKING:
    from finetti.report.views import View

VIEWS: dict[type, str] = {
    Solution: "views:solution",
    Simulation: "views:simulation",
    Comparison: "comparison_view:comparison",
    RuinReport: "ruin_view:ruin",
    StationaryReport: "stationary_view:stationary",
    FitReport: "fit_view:fit",
    Sweep: "sweep_view:sweep",
    Frontier: "study_views:frontier",
    Sensitivity: "study_views:sensitivity",
}
"""By name, so that each loads on first use."""

_MOST_ROWS = 30


def view_of(result: Any) -> "View":
    name = next(name for kind, name in VIEWS.items() if isinstance(result, kind))
    return resolve_name(f"finetti.report.{name}")(result)


def teach_results_to_show() -> None:
    """Views lie above results in the layers, so the methods that use them are added from here."""
    for kind in VIEWS:
        for name, method in (("_repr_html_", _as_html), ("__str__", _as_text)):
            if name not in vars(kind):
                setattr(kind, name, method)


def _as_html(result: Any) -> str:
    from finetti.report import markup

    view = _compact(view_of(result))
    return f"<div>{markup.as_html(view)}{markup.warnings(view)}</div>"


def _as_text(result: Any) -> str:
    from finetti.report import markup

    return markup.as_text(_compact(view_of(result)))


def _compact(view: "View") -> "View":
    if len(view.rows) <= _MOST_ROWS:
        return view
    return replace(
        view,
        rows=view.rows[:_MOST_ROWS],
        notes=[f"These are the first {_MOST_ROWS} of {len(view.rows):,} rows; to_dict() has them all.", *view.notes],
        comments={place: comment for place, comment in view.comments.items() if place < _MOST_ROWS},
    )
