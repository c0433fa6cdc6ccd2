"""finetti's side of peers.py. Each call states its problem anew, and the first one imports finetti too."""

import tracemalloc
from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np
from measure import KEPT

CLASSICAL = {"start": 70.0, "horizon": 300.0, "premium": 1.02}
"""Ruin is rare and never out of reach, so nearly every path runs to the horizon."""


def _barrier_problem():
    import finetti as fi

    return fi.Problem(
        process=fi.DiffusionSurplus(claim_mean=5, claim_volatility=1, loading=0.2),
        controls={"dividends": fi.Dividends(), "reinsurance": fi.ProportionalReinsurance()},
        objective=fi.DiscountedDividends(discount=0.1),
        start=1,
    )


def barrier(x: np.ndarray, tolerance: float) -> np.ndarray:
    import finetti as fi

    best = fi.solve(_barrier_problem(), solver="hjb", at=x, tolerance=tolerance)
    return np.array([point.value for point in best.points])


def _ruin(claims, loading: float, x: np.ndarray, tolerance: float) -> np.ndarray:
    import finetti as fi

    process = fi.CramerLundberg(claim_rate=1, loading=loading, claims=claims)
    best = fi.solve(fi.Problem(process=process, objective=fi.Ruin(), start=x[0]), at=x, tolerance=tolerance)
    return np.array([point.value for point in best.points])


def lomax(x: np.ndarray, tolerance: float) -> np.ndarray:
    import finetti as fi

    return _ruin(fi.Lomax(shape=2, scale=1), 0.1, x, tolerance)


def erlang(x: np.ndarray, tolerance: float) -> np.ndarray:
    import finetti as fi

    process = fi.CramerLundberg(claim_rate=1, loading=0.25, claims=fi.Gamma(shape=3, mean=1))
    return fi.solve(fi.Problem(process=process, objective=fi.Ruin(), start=0), tolerance=tolerance).at(x).value


def retention(path: Path, tolerance: float) -> float:
    import finetti as fi

    return fi.solve(fi.load(path), tolerance=tolerance).value


@cache
def _executor(workers: int):
    from finetti.parallel import executor_for

    return KEPT.enter_context(executor_for(workers))


def simulation(paths: int, workers: int = 1, horizon: float = CLASSICAL["horizon"]) -> float:
    import finetti as fi

    process = fi.CramerLundberg(claim_rate=1, premium_rate=CLASSICAL["premium"], claims=fi.Exponential(mean=1))
    start = CLASSICAL["start"] * (horizon / CLASSICAL["horizon"]) ** 0.5
    problem = fi.Problem(process=process, objective=fi.Ruin(horizon=horizon), start=start)
    return fi.simulate(problem, paths=paths, seed=1, executor=_executor(workers)).value


def on_nodes(count: int) -> None:
    """Users state a tolerance and never a mesh, so this calls the HJB solver's policy iteration itself."""
    from finetti.solvers.hjb.iteration import Goal, iterate

    model = _barrier_problem().lower()
    goal, solved = Goal(np.ones(1), 1e-6, True, model.scale), None
    for nodes in (count // 64, count // 8, count):
        solved = iterate(model, np.linspace(0, 8, nodes), goal, solved, 0)


def on_claims(count: int) -> None:
    import finetti as fi

    _ruin(fi.Empirical(_losses(count)), 0.1, np.array([10.0, 100, 1000]), 1e-6)


@cache
def _losses(count: int) -> np.ndarray:
    return np.random.default_rng(1).lognormal(0, 1.5, count)


def allocated(work: Callable[[], object]) -> float:
    """The most megabytes that a later call holds at once, beyond what the interpreter and the imports take."""
    work()
    tracemalloc.start()
    work()
    return tracemalloc.get_traced_memory()[1] / 1e6
