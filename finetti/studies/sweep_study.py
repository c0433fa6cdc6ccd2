"""One solve for each combination of some keys' values."""

import math
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import closing, suppress
from dataclasses import dataclass
from itertools import product
from types import MappingProxyType
from typing import Any

import numpy as np

from finetti.errors import FinettiError, InputError, suggestion
from finetti.output import PathLike
from finetti.parallel import check_executor, run_each
from finetti.problem import Problem
from finetti.results import Solution
from finetti.solvers import Solver
from finetti.studies.checks import check_problem, checked
from finetti.studies.solving import solve
from finetti.studies.strategies import STRATEGIES
from finetti.studies.sweep_fingerprint import fingerprint
from finetti.studies.sweep_keys import Route, Setting, axes_of, changed
from finetti.studies.sweep_store import Settings, Store
from finetti.studies.sweep_table import Row, Sweep


class SweepInterrupted(KeyboardInterrupt):
    """Ctrl-C, with the points that were finished."""

    def __init__(self, result: Sweep, advice: str) -> None:
        total = math.prod(map(len, result.vary.values()))
        super().__init__(f"interrupted after {len(result.rows):,} of {total:,} points; {advice}")
        self.result = result


def sweep(
    problem: Problem,
    *,
    vary: Mapping[str, Any] | Sequence[str],
    out: PathLike | None = None,
    strategy: str | None = None,
    solver: str | Solver | None = None,
    tolerance: float | None = None,
    executor: Executor | None = None,
) -> Sweep:
    """Solve at every combination of the values in `vary`, whose keys are those of a problem file.

    Values are a list, or text as on the command line: "0.1,0.2,inf", "0:1:11" or "1:1000:4:log". Points are saved to
    `out`, a .csv or .json file, as they finish, and those already there are not solved again.
    """
    check_problem(problem)
    check_executor(executor)
    axes = axes_of(problem, vary)
    keys = [axis.key for axis in axes]
    if tolerance is not None:
        tolerance = checked("tolerance", tolerance, "a relative error between 0 and 1", 0, 1)
    if strategy is not None and strategy not in STRATEGIES:
        raise InputError(f"there is no strategy {strategy!r}; {suggestion(strategy, STRATEGIES)}", "strategy")
    if strategy is not None and (held := [axis.key for axis in axes if axis.route[0] == "policy"]):
        raise InputError(f"replaces the policies, so {held[0]} would change nothing; leave it out", "strategy")
    task = _Task(problem, {axis.key: axis.route for axis in axes}, strategy, solver, tolerance)
    store = Store(keys, out, "" if out is None else fingerprint((problem, sorted(keys), strategy, solver, tolerance)))
    grid = list(product(*(axis.values for axis in axes)))
    # A failure may have come from the machine, or be mended in this release, so it is tried again.
    due = [point for point in grid if point not in store.rows or store.rows[point].failure]

    def so_far() -> Sweep:
        store.save(grid)
        rows = tuple(store.rows[point] for point in grid if point in store.rows)
        values = MappingProxyType({axis.key: axis.values for axis in axes})
        return Sweep(values, rows, *task.aim(rows), resumed=len(grid) - len(due))

    try:
        with closing(run_each(task, due, executor, "Sweeping")) as results:
            for _, row in results:
                store.add(row)
    except KeyboardInterrupt:
        advice = "name a file in --out to keep them next time" if out is None else "run it again to resume"
        raise SweepInterrupted(so_far(), advice) from None
    except Exception:
        with suppress(FinettiError):
            store.save(grid)
        raise
    return so_far()


@dataclass(frozen=True)
class _Task:
    problem: Problem
    routes: Mapping[str, Route]
    strategy: str | None
    solver: str | Solver | None
    tolerance: float | None

    def __call__(self, point: Settings) -> Row:
        settings = dict(zip(self.routes, point, strict=True))
        try:
            best = solve(self._at(settings), strategy=self.strategy, solver=self.solver, tolerance=self.tolerance)
        except Exception as failure:
            if isinstance(failure, InputError) and failure.key == "solver":
                raise  # A misspelt name is no fault of this point.
            cause = "" if isinstance(failure, FinettiError) else f"{type(failure).__name__}: "
            return Row(settings, failure=f"{cause}{failure}")
        policy = _flat({name: _parameters(best, name) for name in best.policy})
        return Row(
            settings,
            float(best.value),
            float(best.error),
            best.method,
            {name: float(action) for name, action in _flat(best.points[0].actions)},
            {name: each for name, each in policy if f"policy.{name}" not in settings},
            bool(best.tolerance_met),
            " ".join(best.remarks) or None,
        )

    def aim(self, rows: Sequence[Row]) -> tuple[str, bool | None]:
        """What the value is, and whether more of it is better. A varied key may have changed both."""
        kinds = {row.settings.get("objective.kind"): row.settings for row in rows if not row.failure}
        problems = [self._at(settings) for settings in kinds.values()] or [self.problem]
        if len(problems) > 1:
            return "value", None
        aim = problems[0].lower_vector() if problems[0].is_vector else problems[0].lower().payoffs
        return aim.label, aim.maximize

    def _at(self, settings: Mapping[str, Setting]) -> Problem:
        return changed(self.problem, {self.routes[key]: setting for key, setting in settings.items()})


def _parameters(best: Solution, name: str) -> dict[str, Any]:
    """An adaptive policy has none of its own, but if it moves money, where it does so describes it."""
    policy = best.policy[name]
    regions = [{"from": low, "to": high} for low, high in best.regions.get(name, ())]
    if regions and name in best._model.interventions:
        regions = [{"from": band.low, "to": band.high, "target": band.target} for band in best._model.bands(name)]
    return policy.to_dict() | ({} if policy.is_parametric else {"region": regions})


def _flat(item: Any, key: str = "") -> Iterator[tuple[str, Setting]]:
    """Each number and word, by its dotted key."""
    if isinstance(item, str):
        yield key, item
    elif isinstance(item, Mapping) or np.iterable(item):
        for name, part in item.items() if isinstance(item, Mapping) else enumerate(item):
            yield from _flat(part, f"{key}.{name}" if key else str(name))
    elif np.asarray(item).dtype.kind in "biuf" and not np.isnan(item):
        yield key, float(item)
