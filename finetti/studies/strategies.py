"""A strategy gives one kind of policy to every control that it suits. The others stay adaptive."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from finetti.control import (
    Adaptive,
    Barrier,
    Constant,
    Deterministic,
    Impulse,
    Policy,
    Threshold,
    TimeConsistent,
    Trigger,
)
from finetti.errors import InputError, suggestion
from finetti.model import Model
from finetti.objectives import MeanVariance
from finetti.vector_model import VectorModel


def _pays_lumps(model: Model, name: str) -> bool:
    return name in model.interventions and model.interventions[name].direction < 0


def _trigger(model: Model, name: str) -> Policy | None:
    return Trigger() if _pays_lumps(model, name) else None


def _barrier(model: Model, name: str) -> Policy | None:
    return Barrier() if _pays_lumps(model, name) and not model.interventions[name].fixed_cost else None


def _constant(model: Model, name: str) -> Policy | None:
    """A lump cannot be paid all the time; what stays constant is the level at which it is.

    A user's impulse need not act above a level, so it stays adaptive, as a stop does.
    """
    if isinstance(model.controls[name], Impulse):
        return None
    return _barrier(model, name) or _trigger(model, name) if name in model.interventions else Constant()


def _threshold(model: Model, name: str) -> Policy | None:
    ranges = model.ranges[name]
    suits = name not in model.interventions and not isinstance(ranges, tuple) and ranges.idle in (0, None)
    return Threshold() if suits else None


def _deterministic(model: Model, name: str) -> Policy | None:
    return Deterministic() if name not in model.interventions and math.isfinite(model.payoffs.horizon) else None


def _time_consistent(model: Model, name: str) -> Policy | None:
    return TimeConsistent() if name not in model.interventions and isinstance(model.objective, MeanVariance) else None


def _suits_any(family: Callable[[Model, str], Policy | None]) -> Callable[[Model], bool]:
    return lambda model: any(family(model, name) for name in model.controls)


def _idle(model: Model, name: str) -> Policy:
    ranges = model.ranges[name]
    idle: Any = tuple(part.idle for part in ranges) if isinstance(ranges, tuple) else ranges.idle
    if None in np.atleast_1d(idle):
        raise InputError(f"no action of {name!r} means doing nothing; evaluate a constant instead", "strategy")
    return Constant(value=idle)


def _has_simple_rule(model: Model) -> bool:
    """If a payout is worth nothing, the best level to pay at lies infinitely far away."""
    paying = any(_pays_lumps(model, name) for name in model.controls)
    in_vain = paying and model.payoffs.outflow_value is None
    return not in_vain and any(_constant(model, name) for name in model.controls)


def _can_idle(model: Model) -> bool:
    """A surplus that only payouts hold down has no stationary law without them."""
    held_down = model.payoffs.average and (model.interventions or model.outflows)
    return not held_down and all(part.idle is not None for name in model.controls for part in model.parts(name))


def _only_rates(model: Model) -> bool:
    return len(model.outflows) == len(model.controls) and model.payoffs.outflow_value is not None


# For each strategy, the freest first: its policy for a control, if it suits; what it suits; whether `compare` shows it.
# Triggers and barriers are compared under the name "constant".
_KINDS: dict[str, tuple[Callable[[Model, str], Policy | None], str, Callable[[Model], bool]]] = {
    "adaptive": (lambda model, name: Adaptive(), "", lambda model: True),
    "time-consistent": (_time_consistent, "the mean-variance objective", _suits_any(_time_consistent)),
    "deterministic": (_deterministic, "a share, a rate or an investment up to a horizon", _suits_any(_deterministic)),
    "threshold": (_threshold, "a rate, a share or an investment in one asset", _only_rates),
    "trigger": (_trigger, "a lump that leaves the surplus", lambda model: False),
    "barrier": (_barrier, "a lump that leaves the surplus at no fixed cost", lambda model: False),
    "constant": (_constant, "any control but an injection, an impulse or a stop", _has_simple_rule),
    "none": (_idle, "", _can_idle),
}
STRATEGIES = tuple(_KINDS)


def policy_of(model: Model, strategy: str) -> dict[str, Policy]:
    if strategy not in STRATEGIES:
        raise InputError(f"there is no strategy {strategy!r}; {suggestion(strategy, STRATEGIES)}", "strategy")
    family, suits, _ = _KINDS[strategy]
    policy = {name: family(model, name) for name in model.controls}
    if suits and not any(policy.values()):
        raise InputError(
            f"{strategy} suits no control of this problem: it is for {suits}; choose another, such as adaptive",
            "strategy",
        )
    return {name: each or Adaptive() for name, each in policy.items()}


def worth_comparing(model: Model | VectorModel) -> dict[str, dict[str, Policy]]:
    """The policies of each strategy that makes sense, and the model's own if they are none of those."""
    if not model.controls:
        return {"none": {}}
    if isinstance(model, VectorModel):
        rows, own = _for_several_states(model), dict(model.policy)
    else:
        rows = {name: policy_of(model, name) for name, (*_, is_shown) in _KINDS.items() if is_shown(model)}
        own = {name: _plainest(model, name) for name in model.controls}
    if own not in rows.values():
        kinds = dict.fromkeys(policy.kind for policy in model.policy.values() if not isinstance(policy, Adaptive))
        name = " and ".join(kinds) or "adaptive"
        idle = {"none": rows.pop("none")} if "none" in rows else {}
        rows |= {f"given {name}" if name in rows else name: own} | idle
    return rows


def _for_several_states(model: VectorModel) -> dict[str, dict[str, Policy]]:
    """Stops and amounts that move at once stay adaptive, unless they go unused."""
    adaptive: dict[str, Policy] = dict.fromkeys(model.controls, Adaptive())
    rows = {"adaptive": adaptive}
    if model.ranges and math.isfinite(model.horizon):
        rows["deterministic"] = adaptive | dict.fromkeys(model.ranges, Deterministic())
    if model.ranges:
        rows["constant"] = adaptive | dict.fromkeys(model.ranges, Constant())
    idle = {name: model.ranges[name].idle if name in model.ranges else 0.0 for name in model.controls}
    if None not in idle.values() and not (model.average and model.moves):
        rows["none"] = {name: Constant(value=action) for name, action in idle.items()}
    return rows


def _plainest(model: Model, name: str) -> Policy:
    """A rate acts only from the floor up, so a threshold that is no higher changes nothing."""
    policy = model.policy[name]
    if name in model.outflows and isinstance(policy, Threshold) and policy.level is not None:
        return Constant(value=policy.value) if policy.level <= model.floor else policy
    return policy
