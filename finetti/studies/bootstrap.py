"""How far an answer moves when the observed claims are drawn again: percentile intervals (Efron 1979)."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np

from finetti.arrays import Array, floats
from finetti.component import Component
from finetti.errors import FinettiError, InputError, UnsolvableError
from finetti.model import Model
from finetti.parallel import check_executor, run_in_order
from finetti.problem import Problem
from finetti.processes import CramerLundberg, SparreAndersen
from finetti.processes.laws import Empirical
from finetti.results import Bootstrap, Interval, PointIntervals, Solution
from finetti.studies.checks import checked

_ONE_IN = 20
"""One resample in so many lies beyond each end of an interval."""
_MOST_REPLICATES = 100_000
_TOLERANCE = 1e-3
"""Far below what the data leave open, unless there are millions of claims."""


@dataclass(frozen=True)
class Figures:
    """The numbers of one answer. Only they travel back from a worker."""

    numbers: dict[tuple[Any, ...], Array]
    error: float
    certain_ruin: bool


def figures_of(solution: Solution, capital: float | None = None) -> Figures:
    """Where ruin is certain, every policy is as good as another, so none is recorded."""
    model, values = solution._model, (solution.value, *(point.value for point in solution.points))
    certain = isinstance(model, Model) and model.payoffs.is_exit_probability
    certain = certain and min(values) >= 1 - 1e-12
    numbers: dict[tuple[Any, ...], Any] = {("value",): solution.value}
    numbers |= {("at", place): point.value for place, point in enumerate(solution.points)}
    if capital is not None:
        numbers["capital",] = capital
    for name, policy in () if certain else solution.policy.items():
        numbers |= {("actions", place, name): point.actions[name] for place, point in enumerate(solution.points)}
        numbers |= {("policy", name, key): value for key, value in _parameters(policy.to_dict())}
    if not certain:
        numbers |= {("regions", name): edges for name, edges in solution.regions.items()}
    return Figures({key: floats(value) for key, value in numbers.items()}, solution.error, certain)


def _parameters(given: Any, path: tuple[str, ...] = ()) -> Iterator[tuple[str, Any]]:
    """A policy's numbers. Those of a policy within it get dotted names."""
    if isinstance(given, Mapping):
        for key, part in given.items():
            yield from _parameters(part, (*path, str(key)))
    elif np.asarray(given).dtype.kind in "if":
        yield ".".join(path), given
    elif isinstance(given, (list, tuple)):
        yield from _parameters(dict(enumerate(given)), path)


@dataclass(frozen=True)
class Resampling:
    """A request for intervals, checked before anything is solved."""

    problem: Problem
    replicates: int
    seed: int
    executor: Executor | None

    @classmethod
    def of(cls, problem: Problem, replicates: Any, seed: Any, executor: Executor | None) -> "Resampling | None":
        check_executor(executor)
        checked("seed", seed, "a whole number, zero or more", -1, math.inf, whole=True)
        if replicates is None:
            return None
        wanted = f"a whole number of resamples from {_ONE_IN} to {_MOST_REPLICATES:,}, such as 200"
        checked("bootstrap", replicates, wanted, _ONE_IN - 1, _MOST_REPLICATES + 1, whole=True)
        laws = set(_empirical_laws(problem.process))
        if not laws:
            raise InputError(
                "resamples observed claims, and this process has none; give its claims the empirical law", "bootstrap"
            )
        if min(_observed(law).size for law in laws) < 2:
            raise InputError("cannot resample a single observation; give the empirical law more losses", "bootstrap")
        return cls(problem, int(replicates), int(seed), executor)

    def around(
        self, best: Solution, answer: Callable[[Problem, float], Figures], capital: float | None = None
    ) -> Bootstrap:
        """Intervals for the figures of `best`, where `answer` solves a resampled problem to a tolerance."""
        tolerance = max(best.tolerance, _TOLERANCE)
        replicate = partial(_replicate, self.problem, answer, tolerance, self.seed)
        outcomes = list(run_in_order(replicate, range(self.replicates), self.executor, "Resampling"))
        solved = [each for each in outcomes if isinstance(each, Figures)]
        failures = Counter(each for each in outcomes if isinstance(each, str))
        if len(solved) < _ONE_IN - 1:
            raise UnsolvableError(
                f"only {len(solved)} of {self.replicates} resamples could be solved, which is too few for an interval; "
                f"most often, {failures.most_common(1)[0][0]}"
            )
        estimates = figures_of(best, capital).numbers
        found = {key: each for key, estimate in estimates.items() if (each := _interval(key, estimate, solved))}

        def under(*prefix: Any) -> dict[str, Interval]:
            return {key[-1]: each for key, each in found.items() if key[:-1] == prefix}

        certain = sum(each.certain_ruin for each in solved)
        return Bootstrap(
            value=found["value",],
            capital=found.get(("capital",)),
            points=tuple(
                PointIntervals(point.state, found["at", place], under("actions", place))
                for place, point in enumerate(best.points)
            ),
            policy={name: under("policy", name) for name in best.policy},
            regions=under("regions"),
            level=1 - 2 / _ONE_IN,
            replicates=self.replicates,
            failures=dict(failures.most_common()),
            certain_ruin=certain,
            seed=self.seed,
            tolerance=tolerance,
            remarks=tuple(_remarks(self.problem, best, found, len(solved), certain)),
            warnings=tuple(_warnings(found["value",], solved, failures)),
        )


def _replicate(
    problem: Problem, answer: Callable[[Problem, float], Figures], tolerance: float, seed: int, index: int
) -> Figures | str:
    """One resample's figures, or why it has none. Its draws depend on the seed and its index alone."""
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(index,)))

    @cache  # The same data in two places, such as two regimes, is resampled once.
    def redraw(law: Empirical) -> Empirical:
        return law.replace(losses=rng.choice(observed := _observed(law), observed.size))

    try:
        return answer(problem.replace(process=_resampled(problem.process, redraw)), tolerance)
    except (FinettiError, ArithmeticError, np.linalg.LinAlgError) as failure:
        return str(failure)


def _observed(law: Empirical) -> Array:
    """Sorted, so that the order of a file's rows does not matter."""
    return np.sort(law.losses if law.threshold is None else law.losses[law.losses > law.threshold])


def _empirical_laws(part: Any) -> Iterator[Empirical]:
    if isinstance(part, Empirical):
        yield part
    elif isinstance(part, (Component, tuple, list)):
        for each in part._given().values() if isinstance(part, Component) else part:
            yield from _empirical_laws(each)


def _resampled(part: Any, redraw: Callable[[Empirical], Empirical]) -> Any:
    if not any(_empirical_laws(part)):
        return part
    if isinstance(part, Empirical):
        return redraw(part)
    if not isinstance(part, Component):
        return tuple(_resampled(each, redraw) for each in part)
    # In the order of the fields: that of the keys given differs from one interpreter to the next.
    changes = {
        key: _resampled(getattr(part, key), redraw) for key in type(part).model_fields if key in part.model_fields_set
    }
    if isinstance(part, (CramerLundberg, SparreAndersen)) and part.loading is not None:
        # The insurer knows its premium. One that followed each resample would hide the risk of having mispriced.
        rate = part.claim_rate if isinstance(part, CramerLundberg) else 1 / part.waiting.moment(1)
        changes |= {"loading": None, "premium_rate": (1 + part.loading) * (rate * part.claims.moment(1))}
    return part.replace(**changes)


def _interval(key: tuple[Any, ...], estimate: Array, solved: list[Figures]) -> Interval | None:
    """From order statistics, which stay meaningful where some figures are infinite."""
    alike = [each.numbers[key] for each in solved if key in each.numbers and each.numbers[key].shape == estimate.shape]
    if not estimate.size or not (rank := (len(alike) + 1) // _ONE_IN):
        return None
    ranked = np.sort(alike, axis=0)
    return Interval(estimate.tolist(), ranked[rank - 1].tolist(), ranked[-rank].tolist(), len(alike))


def _remarks(
    problem: Problem, best: Solution, found: Mapping[tuple[Any, ...], Interval], solved: int, certain: int
) -> Iterator[str]:
    if any(_empirical_laws(getattr(problem.process, "waiting", None))):
        yield "The premium is held at its level from the full data. The claim rate follows the resampled waits."
    else:
        yield "The premium and the claim rate are held at their levels from the full data."
    if any(getattr(control, "loading", None) is not None for control in problem.controls.values()):
        yield "The reinsurer's loading is held, so its price follows each resample."
    if certain:
        rest = " They count, except in intervals for the policy." if best.policy else " They count."
        yield f"Ruin is certain in {certain} of the resamples.{rest}"
    if best.policy and ("actions", 0, next(iter(best.policy))) not in found:
        yield "The policy has no intervals, because ruin is certain in the full data or in too many resamples."
    for name, edges in best.regions.items():
        interval = found.get(("regions", name))
        if edges and not interval:
            yield f"Too few resamples give {name} as many regions to act in, so their edges have no interval."
        elif interval and (others := solved - certain - interval.replicates):
            yield f"In {others} of the resamples {name} acts in another number of regions; its edges leave those out."
    yield "No resample holds a claim larger than those observed, so the intervals say nothing of an unseen tail."


def _warnings(value: Interval, solved: list[Figures], failures: Counter[str]) -> Iterator[str]:
    if failed := failures.total():
        yield (
            f"{failed} of {failed + len(solved)} resamples failed and are left out, so the intervals may be too "
            f"narrow. Most often: {failures.most_common(1)[0][0]}"
        )
    if 0 < value.high - value.low < 10 * np.median([each.error for each in solved]):
        yield "the resamples' numerical error is not small beside the interval for the value, and may have widened it."
