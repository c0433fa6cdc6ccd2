"""Policies with parameters for any number of states, tuned by differentiating through simulation."""

import math
from functools import cache

import numpy as np

from finetti.arrays import Array, floats
from finetti.control import Constant, Deterministic, Parametric
from finetti.results import Point, Solution
from finetti.solvers.gradient.paths_family import Family
from finetti.solvers.gradient.paths_tuning import Tuned, tune
from finetti.solvers.gradient.paths_value import Estimate, measured, refusal_to_simulate
from finetti.solvers.gradient.paths_walk import Walker
from finetti.vector_model import VectorModel
from finetti.vector_results import vector_solution

_TOLERANCE = 1e-2


class PathGradient:
    """Tunes the open policies together, for the start, and measures their value on fresh paths.

    The seeds are fixed, so the answer is the same every time.
    """

    name = "gradient"

    def refusal(self, model: VectorModel) -> str | None:
        for name in model.open_controls:
            policy = model.policy[name]
            if isinstance(policy, Parametric):
                continue
            if name not in model.ranges or not isinstance(policy, (Constant, Deterministic)):
                return f"it needs a policy with parameters for {name!r}; give Parametric(rule, guess)"
            if isinstance(policy, Deterministic) and math.isinf(model.horizon):
                return "a schedule needs a horizon"
            if isinstance(policy, Deterministic) and (policy.max_change is not None or policy.limits):
                return "it takes no max_change or limits for a schedule"
        return refusal_to_simulate(model)

    def solve(self, model: VectorModel, states: Array, tolerance: float | None) -> Solution:
        import jax

        tolerance, family = tolerance or _TOLERANCE, Family(model)
        with jax.enable_x64(True):
            walker = Walker(model, family.rules)
            tuned = tune(walker, family, tolerance) if model.open_controls else Tuned(family.guess, 0.0, True, ())
        solved = family.completed(tuned.point).on_vectors()

        @cache
        def estimate(state: tuple[float, ...], tolerance: float, share: float) -> Estimate:
            # A quarter of the tolerance is left for the gain.
            with jax.enable_x64(True):
                return measured(walker, tuned.point, floats(state), tolerance * (0.75 if tuned.gain_left else 1), share)

        def curve(x: Array, tolerance: float) -> Point:
            is_start = (x == model.start).all(1)
            shares = np.where(is_start, 1.0, 1 / max(np.sum(~is_start), 1))
            found = [estimate(tuple(state), tolerance, share) for state, share in zip(x, shares, strict=True)]
            errors = floats([each.error for each in found]) + tuned.gain_left * is_start
            return Point(x, floats([each.value for each in found]), errors, solved.actions_at(0.0, x))

        here = estimate(tuple(model.start), tolerance, 1.0)
        method = f"simulation ({here.paths} paths)"
        if model.open_controls:
            method = f"{'gradient' if tuned.by_gradients else 'search'} through {method}"
        return vector_solution(solved, curve, states, tolerance, method, tuned.remarks + here.remarks)
