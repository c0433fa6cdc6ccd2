"""What a comparison says to a reader."""

import math

from finetti.report.digits import rough, with_error
from finetti.report.views import View, action_text, is_final, missed_tolerance, regions, title
from finetti.results import Simulation
from finetti.studies.comparison import Comparison, Strategy


def comparison(compared: Comparison) -> View:
    first = next(iter(compared.strategies.values()))
    rows, warnings = [], []
    remarks: dict[str, list[str]] = {}
    for name, strategy in compared.strategies.items():
        best, run = strategy.solution, strategy.simulated
        solved, simulated = with_error(best.value, best.error), with_error(run.value, run.error) if run else ("-", "-")
        (start,) = best.points
        actions = [action_text(start.actions[control], best._model, control) for control in best.policy]
        rows.append([name, *solved, _gap(strategy), *simulated, *actions])
        for remark in dict.fromkeys((*best.remarks, *(run.remarks if run else ()))):
            remarks.setdefault(remark, []).append(name)
        warnings += [f"{name}: {warning}" for warning in missed_tolerance(best)]
        if strategy.agrees is False:
            warnings.append(
                f"{name}: the solver ({' ± '.join(solved)}) and the simulation ({' ± '.join(simulated)}) disagree. "
                "Chance does that about once in 370 runs; if it persists with another --seed, trust neither."
            )
    rules = [
        f"{name}: {line}"
        for name, strategy in compared.strategies.items()
        if name != "none"
        for line in regions(strategy.solution)
    ]
    run = next(iter(compared._runs.values()), None)
    notes = [f"Simulated on {run.paths:,} paths with seed {run.seed}." if run else "Nothing could be simulated."]
    if first.solution.policy:
        notes.append("Actions are those taken at the start.")
    return View(
        title(first.solution),
        ["strategy", "value", "error", "gap", "simulated", "error", *first.solution.policy],
        rows,
        [
            " ".join(notes),
            *rules,
            *(f"{', '.join(names)}: {remark}" for remark, names in remarks.items()),
            *compared.remarks,
        ],
        warnings,
        {place: "misses the target" for place, row in enumerate(compared.strategies.values()) if row.misses_target},
        _final_surplus(compared) if run and is_final(first.solution._model) else None,
    )


def _gap(strategy: Strategy) -> str:
    if strategy.gap is None or strategy.gap_error is None:
        return "-"
    # The two errors beside it say how well it is known, and a few digits tell how large it is.
    return (
        "0"
        if strategy.gap <= strategy.gap_error
        else with_error(strategy.gap, max(strategy.gap_error, 5e-4 * strategy.gap))[0]
    )


def _final_surplus(compared: Comparison) -> View:
    runs = compared._runs
    quantiles = [key for key in next(iter(runs.values())).statistics if key.startswith("quantile_")]
    amounts = ["mean", *quantiles, "expected_shortfall"]
    return View(
        "Simulated final surplus",
        [
            "strategy",
            "mean",
            *(f"{100 * float(key.removeprefix('quantile_')):g}%" for key in quantiles),
            "shortfall",
            "below zero",
        ],
        [[name, *(_amount(run, key) for key in amounts), _chance(run)] for name, run in runs.items()],
        [
            "Percentages are quantiles. The shortfall is the mean of the worst 5% of outcomes.",
            "Below zero is the chance of falling there at any time up to the horizon.",
        ],
    )


def _amount(run: Simulation, key: str) -> str:
    """Down to the first digit of ten standard errors of the mean, since the tails are less well known than it."""
    value, noise = run.statistics[key], math.sqrt(run.statistics["variance"] / run.paths)
    if not 1e-9 * abs(value) < noise < math.inf:
        return rough(value)
    place = math.floor(math.log10(10 * noise))
    return f"{round(value, -place) + 0.0:,.{max(-place, 0)}f}" if -5 <= place < 12 else rough(value)


def _chance(run: Simulation) -> str:
    chance = run.statistics["probability_below_zero"]
    return f"< {3 / run.paths:.2g}" if chance < 1 / run.paths and run.paths > 3 else f"{chance:#.2g}"
