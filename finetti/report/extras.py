"""What a report adds to the answer. None of it may fail the report, or hold it up for long."""

import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress

from finetti import progress
from finetti.errors import FinettiError
from finetti.problem import Problem
from finetti.report.digits import with_error
from finetti.report.views import View, action_text
from finetti.results import Simulation, Solution
from finetti.studies.comparing import meets_target
from finetti.studies.solving import solve
from finetti.studies.strategies import worth_comparing

PATIENCE = 15.0
"""The seconds allowed to the alternatives, and again to the plots."""


class OutOfTimeError(Exception):
    pass


@contextmanager
def time_limit(seconds: float) -> Iterator[None]:
    """Stop a solver at its first word of progress after the time is up."""
    end = time.monotonic() + seconds

    def check(task: str, fraction: float) -> None:
        if time.monotonic() > end:
            raise OutOfTimeError

    with progress.watched_by(check):
        yield


def alternatives(problem: Problem, best: Solution) -> dict[str, Solution]:
    """The other strategies that can be solved in time and meet the target, the simplest first."""
    if problem.is_vector:
        return {}
    kinds = {name: policy.kind for name, policy in best.policy.items()}
    found = {}
    with suppress(OutOfTimeError), time_limit(PATIENCE):
        for name, policy in reversed(worth_comparing(problem.lower()).items()):
            progress.report("Solving the alternatives", 0.0)
            is_alike = kinds == {control: each.kind for control, each in policy.items()}
            if is_alike and not any(each.is_parametric for each in policy.values()):
                continue
            with suppress(FinettiError):
                other = solve(problem.replace(policy=policy))
                is_same = is_alike and abs(other.value - best.value) <= other.error + best.error
                if not is_same and meets_target(problem, other):
                    found[name] = other
    return found


def beside(best: Solution, others: Mapping[str, Solution]) -> View:
    rows = [
        [
            name,
            *with_error(each.value, each.error),
            *(
                action_text(each.at(each._model.start).actions[control], each._model, control)
                for control in each.policy
            ),
        ]
        for name, each in [("this policy", best), *reversed(list(others.items()))]
    ]
    notes = ["Actions are those taken at the start. Strategies that miss the target or are slow to solve are left out."]
    return View("Beside the alternatives", ["strategy", "value", "error", *best.policy], rows, notes)


def check_of(run: Simulation, solved: Solution) -> View:
    rows = [[name, *with_error(each.value, each.error)] for name, each in (("simulated", run), ("computed", solved))]
    return View("Beside the solver", ["", "value", "error"], rows)
