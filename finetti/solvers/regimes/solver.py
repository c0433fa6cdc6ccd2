"""The best policy in every regime, and the value from the initial one."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from finetti.arrays import Array, floats
from finetti.control import Adaptive, Constant, Policy
from finetti.control.by_regime import ByRegime
from finetti.control.policies import BandRule
from finetti.errors import UnsolvableError
from finetti.model import Model
from finetti.regions import Regions, regions
from finetti.results import NEGLIGIBLE, Curve, Point, Solution, plain
from finetti.solvers.base import Solver, formula_curve, solution
from finetti.solvers.closed_form.transfers import without_needless_transfers
from finetti.solvers.families import best_in_family
from finetti.solvers.hjb import default_tolerance
from finetti.solvers.hjb.bands import band_policy
from finetti.solvers.hjb.frontier import frame_of
from finetti.solvers.hjb.horizon import final_values
from finetti.solvers.hjb.iteration import Discrete, Goal
from finetti.solvers.hjb.refinement import Refined, refine
from finetti.solvers.hjb.scheme import first_actions
from finetti.solvers.hjb.table import tabulated_policy
from finetti.solvers.regimes.chain import Chain, regime_models, regimes_of, starting_in
from finetti.solvers.regimes.escape import ruin_is_certain
from finetti.solvers.regimes.horizon import EvolvingRegimes
from finetti.solvers.regimes.steady import SteadyRegimes

_KINKED = (
    "Enough surplus survives to the horizon by ceding all risk. The mesh converges slowly at that kink, so the value "
    "is rough and tends to be too high. A bound on what may be ceded removes the kink."
)


@dataclass(frozen=True)
class RegimeSolution(Solution):
    """The value, the actions and `regions` are those of the initial regime."""

    @property
    def regions_by_regime(self) -> list[Regions]:
        return [regions(model) for model in regime_models(self._model)]

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"regions_by_regime": plain(self.regions_by_regime)}


def solve_regimes(model: Model, states: Array, tolerance: float | None, solver: str | Solver | None = None) -> Solution:
    if (name := getattr(solver, "name", solver)) not in (None, "hjb"):
        raise UnsolvableError(f"the {name} solver does not apply: only hjb takes regimes. Leave the solver out.")
    model = starting_in(model, regimes_of(model).initial)
    models = regime_models(model)
    for each in models:
        if reason := _refusal(each):
            raise UnsolvableError(f"with regimes, {reason}")
    rested = [without_needless_transfers(each).policy for each in models]
    if all(policy == rested[0] for policy in rested):
        model = model.with_policy({name: rested[0][name] for name in model.open_controls})
    if model.parametric_controls:
        return best_in_family(model, states, tolerance, solve_regimes)
    if model.payoffs.outflow_value is None:  # Money moved out then earns nothing.
        unused = set(model.open_controls) - set(model.steered_controls)
        model = model.with_policy({name: Adaptive(rule=BandRule(())) for name in unused})

    tolerance = tolerance or default_tolerance(regime_models(model)[0])
    answer = _answer(model, np.append(states, model.start), tolerance)
    policies = dict(answer.policies)
    for k in range(len(models)):
        if model.open_controls and k not in policies:  # It cannot be reached, so it is a problem of its own.
            policies = {**_answer(starting_in(model, k), floats([model.start]), tolerance).policies, **policies}
    initial = regimes_of(model).initial
    chosen = {name: tuple(policies[k][name] for k in range(len(models))) for name in model.open_controls}
    solved = model.with_policy({name: ByRegime(policies=each, initial=initial) for name, each in chosen.items()})
    return RegimeSolution(**vars(solution(solved, answer.curve, states, tolerance, answer.method, answer.remarks)))


def _refusal(model: Model) -> str | None:
    payoffs, motion = model.payoffs, model.uncontrolled
    if payoffs.final is not None:
        return "mean-variance and utility objectives are not solved; state an expected payoff with Maximize"
    if payoffs.average:
        return "long-run averages are not solved; discount the payoff, or give it a horizon"
    if motion.waiting is not None:
        return "claims must arrive as a Poisson process in each regime; use CramerLundberg"
    moves_plainly = all(terms.direction for terms in model.interventions.values())
    if motion.marks is not None or any(model.process.reflects()) or payoffs.exit or not moves_plainly:
        return "general jumps, reflecting ends, exit functions and stops are not solved; remove them"
    if others := set(model.open_controls) - {*model.adaptive_controls, *model.parametric_controls}:
        return f"a {model.policy[min(others)].kind} policy is not chosen; use an adaptive or a constant one"
    if math.isinf(payoffs.horizon):
        timed = not model.parametric_controls and model.varies_with_time
        return "a problem that changes with time needs a horizon; give it one" if timed else None
    lumps = payoffs.outflow_value is not None and set(model.adaptive_controls) & set(model.interventions)
    if lumps or model.has_timed_bands:
        return "amounts that move at once are chosen only without a horizon; give a barrier or a trigger"
    return None


@dataclass(frozen=True)
class _Answer:
    curve: Curve
    policies: Mapping[int, Mapping[str, Policy]]
    """For each regime that can be reached."""
    method: str = "hjb"
    remarks: tuple[str, ...] = ()


def _answer(model: Model, states: Array, tolerance: float) -> _Answer:
    chain, payoffs = Chain.of(model), model.payoffs
    if payoffs.horizon == 0:
        return _foregone(chain, partial(final_values, model))
    if math.isinf(payoffs.horizon) and payoffs.is_exit_probability and ruin_is_certain(chain):
        remark = "Ruin is certain: whatever is done, a large surplus does not grow for good under this mix of regimes."
        return replace(_foregone(chain, np.ones_like), remarks=(remark,))

    posed = chain.models[0]
    if any(each.can_rescue for each in chain.models):
        chain = replace(chain, models=[replace(each, lower=-math.inf) for each in chain.models])
    states = np.unique(np.clip(states, chain.model.lower, model.upper))
    goal = Goal(states, tolerance, not payoffs.is_exit_probability, model.scale)
    equation: Any = (SteadyRegimes if math.isinf(payoffs.horizon) else EvolvingRegimes)(chain, goal)
    refined = refine(equation)
    finest, policies = refined.levels[-1], {}
    for k, each, own in zip(chain.numbers, chain.models, finest.regimes, strict=True):
        alone = Refined((own,), refined.truncation, refined.mesh)
        policies[k] = tabulated_policy(each, alone, states) if each.steered_controls else {}
        policies[k] |= band_policy(each, own) if isinstance(own, Discrete) else {}
    solved = posed.with_policy(policies[chain.numbers[0]])

    def curve(x: Array, aim: float) -> Point:
        cost, error = refined.estimate(x)
        if np.any((error > aim * np.abs(cost) + NEGLIGIBLE) & ~(np.isin(x, states) & (aim >= tolerance))):
            return _answer(model, x, aim).curve(x, aim)
        value = 0.0 - cost if payoffs.maximize else cost
        if payoffs.is_exit_probability:
            value, error = np.clip(value, 0.0, 1.0), np.minimum(error, 1.0)
        return Point(x, value, error, solved.actions(0.0, x))

    remarks = (_KINKED,) if all(posed.lower < frame_of(each).top < math.inf for each in chain.models) else ()
    steps = "" if math.isinf(payoffs.horizon) else f", {len(finest.regimes[0].rows):,} steps"
    regimes = f"{len(chain.models)} regime{'s' * (len(chain.models) > 1)}"
    return _Answer(curve, policies, f"hjb ({regimes}, {len(finest.profile.nodes):,} nodes{steps})", remarks)


def _foregone(chain: Chain, value: Any) -> _Answer:
    """An answer that needs no equation, under any actions."""
    policies: dict[int, dict[str, Policy]] = {}
    for k, model in zip(chain.numbers, chain.models, strict=True):
        actions = model.named(first_actions(model, 1)[:, 0])
        policies[k] = {
            name: Constant(value=np.asarray(actions.get(name, 0.0)).tolist()) for name in model.open_controls
        }
    solved = chain.models[0].with_policy(policies[chain.numbers[0]])
    return _Answer(formula_curve(solved, lambda x: (value(x), np.zeros_like(x))), policies)
