"""How the optimal value changes with each number that a problem states."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

from finetti import progress
from finetti.errors import UnsolvableError
from finetti.problem import Problem
from finetti.results import Solution, plain
from finetti.studies.solving import solve
from finetti.studies.stated_numbers import stated_numbers

if TYPE_CHECKING:
    from finetti.solvers.adjoint.slopes import Direction


@dataclass(frozen=True)
class Effect:
    """The true derivative of the optimal value lies within `error` of `derivative`."""

    parameter: float
    """The number as the problem states it."""
    derivative: float
    error: float
    elasticity: float | None
    """The value's change in percent for one percent of the parameter; None if the value is zero."""


@dataclass(frozen=True)
class Sensitivity:
    """The optimal value, and the effect of each parameter on it, by its key in a problem file."""

    value: float
    error: float
    effects: Mapping[str, Effect]
    label: str = field(repr=False)
    remarks: tuple[str, ...] = ()

    def __getitem__(self, key: str) -> Effect:
        return self.effects[key]

    def to_dict(self) -> dict[str, Any]:
        effects = {key: vars(effect) for key, effect in self.effects.items()}
        return plain({"value": self.value, "error": self.error, "effects": effects, "remarks": self.remarks})

    def __str__(self) -> str:
        width = max(map(len, ["parameter", *self.effects]))
        lines = [
            f"{self.label}: {self.value:.6g} ± {self.error:.1g}",
            f"{'parameter':<{width}} {'at':>10} {'derivative':>12} {'error':>8} {'elasticity':>10}",
        ]
        for key, each in self.effects.items():
            elasticity = "" if each.elasticity is None else f"{each.elasticity:.4g}"
            numbers = f"{each.parameter:>10.6g} {each.derivative:>12.6g} {each.error:>8.1g} {elasticity:>10}"
            lines.append(f"{key:<{width}} {numbers}")
        return "\n".join([*lines, *self.remarks])


def sensitivity(problem: Problem, *, tolerance: float | None = None) -> Sensitivity:
    """The derivative of the optimal value with respect to every number that the problem states.

    `tolerance` is that of the solve. Each derivative has its own error, which shrinks with it.
    """
    from finetti.solvers.adjoint.slopes import by_envelope, by_solves

    best = solve(problem, tolerance=tolerance)
    stated = {key: (number, put) for key, number, put in stated_numbers(problem)}
    directions = {key: _direction(problem, *each) for key, each in stated.items()}

    def solved(number: float, put: Callable[[float], Any], change: float) -> Solution:
        if _is_over(near := put(number + change)) != _is_over(problem):
            raise UnsolvableError("the value jumps where the start crosses the floor")
        with progress.watched_by(None):
            return solve(near, tolerance=tolerance)

    slopes = {} if problem.is_vector else by_envelope(problem.lower(), best, directions)
    effects, resolved, stuck = {}, list[str](), list[str]()
    for done, (key, (number, put)) in enumerate(stated.items()):
        progress.report("Changing each parameter", done / len(stated))
        if (slope := slopes.get(key) or by_solves(directions[key], best, partial(solved, number, put))) is None:
            stuck.append(key)
            continue
        resolved += [key] * (key not in slopes)
        effects[key] = Effect(
            number, slope[0] + 0.0, slope[1], slope[0] * number / best.value + 0.0 if best.value else None
        )
    remarks = list(best.remarks)
    if resolved and not best.method.startswith("closed"):
        which = f"The derivatives for {', '.join(resolved)}" if slopes else "The derivatives"
        remarks.append(f"{which} are differences of whole solves.")
    if stuck:
        remarks.append(f"Left out, as the problem has no value if one alone changes: {', '.join(stuck)}.")
    return Sensitivity(best.value, best.error, MappingProxyType(effects), best.label, tuple(remarks))


def _is_over(problem: Problem) -> bool:
    return not problem.is_vector and (model := problem.lower()).start < model.lower and not model.can_rescue


def _direction(problem: Problem, number: float, put: Callable[[float], Problem]) -> "Direction":
    from finetti.solvers.adjoint.slopes import Direction

    size = abs(number) or (1.0 if problem.is_vector else problem.lower().scale)
    return Direction(lambda change: put(number + change).lower(), size, is_guess=not number)
