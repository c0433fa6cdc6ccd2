"""The least variance for each target mean, strategy by strategy."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from finetti.arrays import Array, floats
from finetti.control import Policy
from finetti.errors import FinettiError, InputError
from finetti.model import Model
from finetti.objectives import MeanVariance
from finetti.problem import Problem
from finetti.results import checked_states, plain
from finetti.solvers.final.checks import growth_rate
from finetti.studies.checks import check_problem, is_the_strategys
from finetti.studies.solving import solve
from finetti.studies.strategies import policy_of, worth_comparing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_POINTS = 20


@dataclass(frozen=True)
class FrontierPoint:
    """The least final variance with a final mean of at least `mean`. The true one lies within `error` of `variance`."""

    mean: float
    variance: float
    error: float


@dataclass(frozen=True)
class Frontier:
    """For each strategy, the points that it can reach, by rising mean."""

    strategies: Mapping[str, tuple[FrontierPoint, ...]]
    remarks: tuple[str, ...] = ()

    def plot(self) -> "Figure":
        """The target mean against the least standard deviation."""
        from finetti.plots import plot_frontiers

        return plot_frontiers(
            {
                name: (floats([point.mean for point in points]), floats([point.variance for point in points]))
                for name, points in self.strategies.items()
            }
        )

    def to_dict(self) -> dict[str, Any]:
        strategies = {name: [asdict(point) for point in points] for name, points in self.strategies.items()}
        return plain({"strategies": strategies, "remarks": self.remarks})


def frontier(problem: Problem, *, means: ArrayLike | None = None, strategies: Iterable[str] | None = None) -> Frontier:
    """The efficient frontier of each strategy, at the horizon of a mean-variance or utility problem.

    By default `means` are 20, evenly spaced from the least risky outcome up to the mean that the problem itself aims
    for, and `strategies` are the rows of `compare` that have something to choose.
    """
    check_problem(problem)
    if problem.lower().payoffs.final is None:
        raise InputError("must be mean-variance or utility, so that there is a final surplus to judge", "objective")
    policies = _policies(_aiming_at(problem, problem.start).lower(), strategies)
    targets = None if means is None else np.unique(checked_states(means, "means"))
    curves, remarks, failures = {}, [], []
    for name, policy in policies.items():
        held = _aiming_at(problem, problem.start).replace(policy=policy)
        try:
            targets = _default_means(problem, held) if targets is None else targets
            curves[name], beyond = _curve(held, targets)
        except FinettiError as failure:
            if not is_the_strategys(failure):
                raise
            failures.append(failure)
            remarks.append(f"The {name} strategy is left out: {failure}")
        else:
            if beyond is not None:
                remarks.append(f"The {name} frontier stops at a mean of {curves[name][-1].mean:g}: {beyond}")
    if not curves:
        raise failures[0]
    return Frontier(MappingProxyType(curves), tuple(remarks))


def _policies(model: Model, strategies: Iterable[str] | None) -> dict[str, dict[str, Policy]]:
    if strategies is None:
        policies = {
            name: each for name, each in worth_comparing(model).items() if model.with_policy(each).open_controls
        }
        if not policies:
            raise InputError("is empty, so there is one outcome and no frontier; add a control", "controls")
        return policies
    names = list(strategies) if isinstance(strategies, Iterable) and not isinstance(strategies, str) else [strategies]
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError(f"must be one or more names, such as ['adaptive'], not {strategies!r:.60}", "strategies")
    try:
        policies = {name: policy_of(model, name) for name in names}
    except InputError as error:
        raise InputError(error.message, "strategies") from None
    for name, policy in policies.items():
        if not model.with_policy(policy).open_controls:
            raise InputError(f"{name} has nothing to choose here, and so no frontier; leave it out", "strategies")
    return policies


def _aiming_at(problem: Problem, mean: float) -> Problem:
    horizon = problem.objective.payoffs().horizon
    return problem.replace(objective=MeanVariance(horizon=horizon, target_mean=float(mean)))


def _default_means(problem: Problem, held: Problem) -> Array:
    own = getattr(problem.objective, "target_mean", None)
    highest = solve(problem).statistics["mean"] if own is None else own
    # A target that every sensible policy exceeds leaves only the variance to mind.
    size = max(abs(highest), abs(problem.start), problem.lower().scale)
    lowest = solve(_aiming_at(held, -1e6 * size)).statistics["mean"]
    if highest - lowest <= 1e-9 * size:
        raise InputError(
            f"must be given, since the problem aims no higher than the least risky mean, {lowest:g}", "means"
        )
    return np.linspace(lowest, highest, _POINTS + 1)[1:]


def _curve(problem: Problem, means: Array) -> tuple[tuple[FrontierPoint, ...], FinettiError | None]:
    """The points at rising `means`, as far as they can be reached, and why the next one cannot."""
    model, failure = problem.lower(), None
    if (rate := growth_rate(model)) is None:
        points: list[FrontierPoint] = []
        for mean in means.tolist():
            try:
                best = solve(_aiming_at(problem, mean))
            except FinettiError as refusal:
                if not points or not is_the_strategys(refusal):
                    raise
                return tuple(points), refusal
            points.append(FrontierPoint(mean, best.value, best.error))
        return tuple(points), None
    # A lower target is the same target from a higher start, so one solve serves them all.
    while True:
        starts = problem.start + (means[-1] - means) * math.exp(-rate * model.payoffs.horizon)
        try:
            found = solve(_aiming_at(problem, means[-1]), at=starts).points
        except FinettiError as refusal:
            means, failure = means[:-1], refusal
            if not len(means) or not is_the_strategys(refusal):
                raise
        else:
            pairs = zip(means.tolist(), found, strict=True)
            return tuple(FrontierPoint(mean, float(each.value), float(each.error)) for mean, each in pairs), failure
