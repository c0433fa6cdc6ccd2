"""How an answer was found and how far it can be trusted, for a reader who has not seen the manual."""

import re
from collections.abc import Iterable, Iterator
from typing import Any

from finetti.report.views import View
from finetti.results import Simulation
from finetti.studies.comparison import Comparison

_SOLVERS = {
    "closed-form": "A closed form is a formula, or a numerical method made for this very model.",
    "gradient": "The gradient solver searches over the policy's few parameters.",
    "convex": "The convex solver finds the best schedule by convex optimisation.",
    "hjb": "The hjb solver solves the Hamilton–Jacobi–Bellman equation of the problem on ever finer grids.",
}
_COMMANDS = {
    "compare": "Each strategy is the best policy of its kind. It is then run on random paths, as an independent check.",
    "simulate": "The policy is run on random paths. The same seed gives the same result.",
    "fit": "Each law is fitted by maximum likelihood, with its location at zero and allowing for any reporting "
    "threshold. The laws are ranked by Akaike's criterion (AIC), for which lower is better.",
    "sweep": "The problem is solved anew at each combination of the varied keys.",
}


def method(command: str, result: Any, view: View) -> Iterator[str]:
    if command in _COMMANDS:
        yield _COMMANDS[command]
    if isinstance(result, Comparison):
        used = [row.solution.method for row in result.strategies.values()]
        yield from (f"{name}: {each}." for name, each in zip(result.strategies, used, strict=True))
    else:
        used = [note.removeprefix("Method: ").removesuffix(".") for note in view.notes if note.startswith("Method: ")]
        yield from (f"Computed by: {each}." for each in used)
    yield from _explained(used)


def _explained(methods: Iterable[str]) -> Iterator[str]:
    names = dict.fromkeys(re.split(r"[ ,;:]", each)[0] for each in methods)
    return (_SOLVERS[name] for name in names if name in _SOLVERS)


def errors(command: str, result: Any) -> Iterator[str]:
    if command == "fit":
        yield (
            "A standard error says how far a parameter would move with another sample of the same size, if the law is "
            "right. No sample says much about losses beyond its largest."
        )
        return
    yield (
        "An error (±) is an amount that the true value lies within, and covers the rounding of the digits shown. "
        "Actions and statistics have no stated error, and are less precise than the values."
    )
    if isinstance(result, (Simulation, Comparison)):
        yield "The error of a simulation is three standard errors plus an allowance for bias."
    if hasattr(result, "tolerance_met") and hasattr(result, "tolerance") and result.tolerance:
        yield f"The relative tolerance of {result.tolerance:g} was {'met' if result.tolerance_met else 'not met'}."
    if getattr(result, "bootstrap", None):
        yield "The intervals from resampled claims show, apart from that, how much the scarcity of data leaves open."
    else:
        yield "These are errors of the computation. They do not say how well the model and data foretell the future."
