"""A model with regimes, taken apart into one plain model for each regime and the rates between them."""

from dataclasses import dataclass, replace

import numpy as np

from finetti.arrays import Array, floats
from finetti.control.by_regime import ByRegime
from finetti.errors import InputError
from finetti.model import Model
from finetti.problem import Problem
from finetti.processes.regimes import Regimes


def has_regimes(model: Model) -> bool:
    if isinstance(model.process, Regimes):
        return True
    for name, policy in model.policy.items():
        if isinstance(policy, ByRegime):
            raise InputError("follows the regime, but the process has none; give its in_regime(k)", f"policy.{name}")
    return False


def regimes_of(model: Model) -> Regimes:
    assert isinstance(model.process, Regimes)
    return model.process


def regime_models(model: Model) -> list[Model]:
    """What the model would be if each regime lasted for ever."""
    processes, models = regimes_of(model).processes, []
    for name, policy in model.policy.items():
        if isinstance(policy, ByRegime) and len(policy.policies) != len(processes):
            raise InputError(f"must have {len(processes)} policies, one for each regime", f"policy.{name}")
    for k, process in enumerate(processes):
        own = {name: policy.in_regime(k) for name, policy in model.policy.items()}
        try:
            alone = Problem(
                process=process, controls=model.controls, objective=model.objective, start=model.start, policy=own
            ).lower()
        except InputError as error:
            raise InputError(f"{error.message} (in regime {k})", error.key) from None
        models.append(replace(alone, payoffs=model.payoffs, lower=model.lower, scale=model.scale))
    return models


def starting_in(model: Model, regime: int) -> Model:
    """The same model with another regime at time zero."""
    alone = regime_models(model)[regime]
    policy = {name: each.replace(initial=regime) for name, each in model.policy.items() if isinstance(each, ByRegime)}
    process = regimes_of(model).replace(initial=regime)
    return replace(model, process=process, uncontrolled=alone.uncontrolled, ranges=alone.ranges).with_policy(policy)


@dataclass(frozen=True)
class Chain:
    """The regimes that can be reached, the initial one first."""

    numbers: list[int]
    """What the user calls them."""
    models: list[Model]
    rates: Array

    @classmethod
    def of(cls, model: Model) -> "Chain":
        regimes, models = regimes_of(model), regime_models(model)
        reached = np.flatnonzero(_reach(regimes.switching)[regimes.initial]).tolist()
        numbers = sorted(reached, key=lambda k: k != regimes.initial)
        return cls(numbers, [models[k] for k in numbers], regimes.switching[np.ix_(numbers, numbers)])

    @property
    def model(self) -> Model:
        """One that speaks for all about the domain, the payoffs and whether there are claims."""
        return max(self.models, key=lambda each: each.claims is not None)

    def long_run_mixes(self) -> list[Array]:
        """For each set of regimes that is never left, the share of time in each regime once it has been entered."""
        reach, mixes = _reach(self.rates), []
        for closed in {tuple(np.flatnonzero(row)) for i, row in enumerate(reach) if reach[row, i].all()}:
            mixes.append(np.zeros(len(reach)))
            mixes[-1][list(closed)] = _stationary(self.rates[np.ix_(closed, closed)])
        return mixes


def _reach(rates: Array) -> Array:
    reach = (rates > 0) | np.eye(len(rates), dtype=bool)
    for _ in range(len(rates).bit_length()):
        reach = reach @ reach
    return reach


def _stationary(rates: Array) -> Array:
    """By removing one regime after another (Grassmann, Taksar and Heyman, 1985), in which nothing cancels."""
    if len(rates) == 1:
        return floats([1.0])
    entering = rates[:-1, -1] / rates[-1, :-1].sum()
    others = _stationary(rates[:-1, :-1] + np.outer(entering, rates[-1, :-1]))
    return np.append(others, others @ entering) / (1 + others @ entering)
