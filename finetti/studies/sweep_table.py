"""The result of a sweep: one row for each point."""

import csv
import io
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from finetti.errors import FinettiError
from finetti.studies.sweep_keys import Setting

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Cells = dict[str, Any]
_ANSWER, _NOTES = ("value", "error", "method"), ("tolerance_met", "remarks", "failure")
_ACTION, _POLICY = "action.", "policy."


@dataclass(frozen=True)
class Row:
    """One point. The true value lies within `error` of `value`; a point that failed has only its `failure`."""

    settings: Mapping[str, Setting]
    value: float | None = None
    error: float | None = None
    method: str | None = None
    actions: Mapping[str, float] = field(default_factory=dict)
    """At the start, by the control's name. The parts of a list are NAME.0, NAME.1 and so on."""
    policy: Mapping[str, Setting] = field(default_factory=dict)
    """Each policy's kind and parameters, by keys like NAME.level."""
    tolerance_met: bool | None = None
    remarks: str | None = None
    failure: str | None = None

    @property
    def where(self) -> str:
        return ", ".join(f"{key} = {setting_text(setting)}" for key, setting in self.settings.items())

    def cells(self) -> Cells:
        """By the table's headings. A parameter that is varied appears once, among the keys."""
        return (
            {**self.settings, **{name: getattr(self, name) for name in _ANSWER}}
            | {_ACTION + name: action for name, action in self.actions.items()}
            | {_POLICY + name: each for name, each in self.policy.items()}
            | {name: getattr(self, name) for name in _NOTES}
        )

    @classmethod
    def from_cells(cls, keys: Sequence[str], cells: Cells) -> "Row":
        actions, policy = (
            {name.removeprefix(lead): cell for name, cell in cells.items() if name.startswith(lead)}
            for lead in (_ACTION, _POLICY)
        )
        plain = {name: cells.get(name) for name in (*_ANSWER, *_NOTES)}
        policy = {name: cell for name, cell in policy.items() if _POLICY + name not in keys}
        return cls({key: cells[key] for key in keys}, actions=actions, policy=policy, **plain)

    def to_dict(self) -> Cells:
        """Infinity is null, as everywhere. A key may also be minus infinity, which is the text "-inf"."""
        return {name: {math.inf: None, -math.inf: "-inf"}.get(cell, cell) for name, cell in self.cells().items()}


@dataclass(frozen=True)
class Sweep:
    """The optimal value and policy at each combination of the keys' values. The last key changes fastest."""

    vary: Mapping[str, tuple[Setting, ...]]
    rows: tuple[Row, ...] = field(repr=False)
    label: str = field(repr=False)
    maximize: bool | None = field(repr=False)
    """Whether a higher value is better; None if the points have different objectives."""
    resumed: int = field(default=0, repr=False)
    """How many points came from a saved sweep."""

    @property
    def solved(self) -> tuple[Row, ...]:
        return tuple(row for row in self.rows if row.failure is None)

    @property
    def tolerance_met(self) -> bool:
        """At every point that has a value."""
        return all(row.tolerance_met for row in self.solved)

    @property
    def recommendation(self) -> str:
        solved = self.solved
        if not solved:
            return "No point of the sweep has a value." + "".join(f" At {r.where}: {r.failure}" for r in self.rows[:1])
        if self.maximize is None:
            return "The points have different objectives, so their values cannot be ranked."
        ranked = sorted(solved, key=lambda row: row.value or 0.0, reverse=self.maximize)
        best, worst = ranked[0], ranked[-1]
        if len(solved) == 1:
            return f"The only point with a value is {best.where}, with {_figure(best)} for the {self.label}."
        ties = sum(_overlap(best, row) for row in ranked[1:])
        if ties == len(solved) - 1:
            return f"Within the errors, every point with a value gives {_figure(best)} for the {self.label}."
        good, bad = ("highest", "lowest") if self.maximize else ("lowest", "highest")
        level = f" ({ties:,} more {'points are' if ties > 1 else 'point is'} as good, within the errors)" * bool(ties)
        return (
            f"Of {len(solved):,} points with a value, the best is {best.where}{level}, with the {good} "
            f"{self.label}, {_figure(best)}; the {bad} is {_figure(worst)}, at {worst.where}."
        )

    def choices(self) -> dict[str, list[Setting | None]]:
        """The columns of actions and parameters, less those that tell a reader nothing."""
        columns: dict[str, list[Setting | None]] = {}
        for name in dict.fromkeys(name for row in self.rows for name in row.actions):
            columns[name] = [row.actions.get(name) for row in self.rows]
        for name in dict.fromkeys(name for row in self.rows for name in row.policy):
            column = [row.policy.get(name) for row in self.rows]
            cells = {*column} - {None}
            is_idle = len(cells) == 1 and (name.endswith(".kind") or cells <= {math.inf, -math.inf})
            if not is_idle and column not in columns.values():
                columns[name] = column
        return columns

    def to_dict(self) -> dict[str, Any]:
        return {"keys": list(self.vary), "label": self.label, "points": [row.to_dict() for row in self.rows]}

    def to_csv(self) -> str:
        """The table as text, in which a spreadsheet finds no formula."""
        return csv_text(headings(self.vary, self.rows), (row.cells() for row in self.rows))

    def to_frame(self) -> Any:
        """The table as a pandas DataFrame."""
        try:
            import pandas
        except ImportError:
            raise FinettiError("to_frame() needs pandas; install it with: pip install pandas") from None
        frame = pandas.DataFrame([row.cells() for row in self.rows], columns=headings(self.vary, self.rows))
        return frame.astype({"value": float, "error": float})

    def plot(self) -> "Figure":
        """The value and the policy against the keys: as lines, or as maps if two keys have many values each."""
        from finetti.plots.sweeps import plot_sweep

        return plot_sweep(self)


def headings(keys: Iterable[str], rows: Sequence[Row]) -> list[str]:
    actions = [_ACTION + name for row in rows for name in row.actions]
    policy = [_POLICY + name for row in rows for name in row.policy]
    return list(dict.fromkeys([*keys, *_ANSWER, *actions, *policy, *_NOTES]))


def csv_text(header: Sequence[str], rows: Iterable[Cells]) -> str:
    """All text is quoted, so that it stays in one cell even where semicolons part the columns."""
    text = io.StringIO()
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(map(inert, header))
    writer.writerows([inert(cells.get(name)) for name in header] for cells in rows)
    return text.getvalue()


def inert(cell: Any) -> Any:
    """An apostrophe goes before any text that a spreadsheet might run."""
    if isinstance(cell, str) and cell[:1].isalpha():
        return cell
    return f"'{cell}" if isinstance(cell, str) or cell == -math.inf else cell


def setting_text(setting: Setting) -> str:
    return setting if isinstance(setting, str) else f"{setting:.12g}"


def _overlap(one: Row, other: Row) -> bool:
    return abs((one.value or 0.0) - (other.value or 0.0)) <= (one.error or 0.0) + (other.error or 0.0)


def _figure(row: Row) -> str:
    """Up to four digits, and none beyond the error."""
    value, error = row.value or 0.0, row.error or 0.0
    if error > 1e-3 * abs(value) or not value:
        return f"{value:.3g} ± {error:.2g}" if error else "0"
    return f"{float(f'{value:.{4 if error <= 1e-4 * abs(value) else 3}g}'):,.12g}"
