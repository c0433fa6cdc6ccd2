"""From what the user states to a model with several states."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from finetti.arrays import Array, floats
from finetti.control import Action, Adaptive, Constant, Control, Policy, Stop
from finetti.errors import InputError, UnsolvableError
from finetti.functions import explained
from finetti.model import interior
from finetti.objectives import Maximize, Minimize, Objective, Ruin, Utility
from finetti.processes import JumpDiffusion, Process
from finetti.processes.marks import Marks
from finetti.vector_model import Jumps, Traced, VectorModel, place


def lower_vector(
    process: Process, controls: Mapping[str, Control], objective: Objective, start: Array, policy: Mapping[str, Policy]
) -> VectorModel:
    import jax.numpy as jnp

    if not isinstance(process, JumpDiffusion):
        raise InputError(
            f"must be one number, as {type(process).__name__} has one state; or use JumpDiffusion", "start"
        )
    size, payoffs = len(start), objective.payoffs()
    lower, upper, reflecting = _domain(process, start)
    own = {name: control for name, control in controls.items() if isinstance(control, Action)}
    checked = FunctionChecker(start, {name: interior(control.widest) for name, control in own.items()})

    def bounds(name: str) -> Traced:
        least, most = (checked(f"controls.{name}.{key}", getattr(own[name], key), "tx") for key in ("min", "max"))
        return lambda t, x: (least(t, x), most(t, x))

    limits = {name: bounds(name) for name in own}
    given = checked("volatility", process.volatility, "txu", None)
    shape = checked.shape("volatility", given, "txu")
    if not (shape[:1] == (size,) and len(shape) <= 2) and (callable(process.volatility) or process.volatility != 0):
        wanted = f"a matrix with {size} rows (states × noises), or {size} numbers for independent noises"
        raise InputError(f"must give {wanted}, not {_described(shape)}", "volatility")

    def volatility(t: Any, x: Any, u: Any) -> Any:
        return given(t, x, u) if len(shape) == 2 else jnp.diag(given(t, x, u) * jnp.ones(size))

    jumps = []
    if process.claims is not None:
        rate = checked("claim_rate", process.claim_rate, "txu")
        jumps.append(Jumps(rate, lambda t, x, u, z: -z * np.eye(size)[0], Marks(process.claims), "claim_rate"))
    if process.marks is not None:
        rate = checked("jump_rate", process.jump_rate, "txu")
        jumps.append(Jumps(rate, checked("jump_size", process.jump_size, "txuz", (size,)), process.marks, "jump_rate"))

    paid, equivalent = _payments(objective, start)
    if isinstance(objective, Ruin):
        if not lower[0] <= objective.floor <= start[0] or reflecting[0, 0]:
            raise InputError(
                "must lie between the first state's lower end and its start, and absorb", "objective.floor"
            )
        lower[0] = objective.floor
    stops = {n: checked("payoff", c.payoff, "tx") for n, c in controls.items() if isinstance(c, Stop)}
    moves = {}
    for name, control in controls.items():
        if name in own:
            continue
        if (terms := control.intervention(payoffs.outflow_value or 0.0, lower[0])) is None:
            remedy = "write its effect into the drift and volatility, with an Action"
            raise InputError(f"acts on a process with one state; {remedy}", f"controls.{name}")
        if payoffs.outflow_value is None or (payoffs.average and name in stops):
            raise InputError("pays into Maximize or Minimize, with a discount or a horizon", f"controls.{name}")
        if name not in stops:
            moves[name] = terms
    if isinstance(objective, (Maximize, Minimize)) and not (stops or moves or any(paid.values())):
        raise InputError("is missing; give running(t, x, u), terminal(x) or both", "objective.running")

    model = VectorModel(
        start=start,
        lower=lower,
        upper=upper,
        reflecting=reflecting,
        controls=controls,
        ranges={name: control.widest for name, control in own.items()},
        bounds=limits,
        policy={name: policy.get(name, Adaptive()) for name in controls},
        drift=checked("drift", (0.0,) * size if process.drift == 0 else process.drift, "txu", (size,)),
        volatility=volatility,
        noises=shape[1] if len(shape) == 2 else size,
        jumps=tuple(jumps),
        running=checked("running", paid.get("running") or 0.0, "txu"),
        terminal=checked("terminal", paid.get("terminal") or 0.0, "x"),
        exit=checked("exit", paid.get("exit") or 0.0, "tx"),
        stops=stops,
        moves=moves,
        discount=payoffs.discount,
        horizon=payoffs.horizon,
        average=payoffs.average,
        maximize=payoffs.maximize,
        label=payoffs.label,
        equivalent=equivalent,
    )
    for name, held in model.policy.items():
        if name not in model.open_controls:
            checked(f"policy.{name}", model.rule(name), "tx")
            part = model.ranges.get(name)
            if part and isinstance(held, Constant) and not part.lower <= np.asarray(held.value) <= part.upper:
                allowed = f"[{part.lower:g}, {part.upper:g}]"
                raise InputError(f"must lie in the control's range {allowed}", f"policy.{name}.value")
    return model


def _domain(process: JumpDiffusion, start: Array) -> tuple[Array, Array, Any]:
    size, pairs = len(start), floats(process.domain)
    if pairs.ndim == 1 and np.isinf(pairs).all():
        pairs = np.tile(pairs, (size, 1))
    if pairs.shape != (size, 2):
        raise InputError(f"must be a list of {size} pairs (lower, upper), one for each state", "process.domain")
    ends = (process.reflecting,) * size if isinstance(process.reflecting, str) else process.reflecting
    if len(ends) != size:
        raise InputError(f"must be a list of {size}, one for each state", "process.reflecting")
    reflecting = np.array([(end in ("lower", "both"), end in ("upper", "both")) for end in ends])
    if (reflecting & np.isinf(pairs)).any():
        raise InputError("names an end at infinity; give the domain a finite end there", "process.reflecting")
    if ((start < pairs[:, 0]) | (start > pairs[:, 1])).any():
        raise InputError(f"must lie in the domain {pairs.tolist()}, not at {start.tolist()}", "start")
    return pairs[:, 0].copy(), pairs[:, 1].copy(), reflecting


def _payments(objective: Objective, start: Array) -> tuple[dict[str, Any], Any]:
    """Running, terminal and exit payoffs, and what turns their expectation into the value."""
    import jax.numpy as jnp

    if isinstance(objective, (Maximize, Minimize)):
        return {key: getattr(objective, key) for key in ("running", "terminal", "exit")}, None
    if isinstance(objective, Ruin) and not objective.floor_growth:
        return {"exit": lambda t, x: x[0] <= objective.floor}, None
    if not isinstance(objective, Utility):
        raise UnsolvableError(
            "with several states the objective is Maximize, Minimize, Utility, or Ruin with a level floor; choose one"
        )
    centre, aversion = float(start[0]), objective.risk_aversion
    if objective.utility == "power" and centre <= 0:
        raise InputError("must have a positive first state under power utility", "start")

    def utility(x: Any) -> Any:
        if objective.utility == "exponential":
            return -jnp.exp(-aversion * (x[0] - centre))
        ratio, power = x[0] / centre, 1 - aversion
        return math.copysign(1, power) * ratio**power if power else 1 + jnp.log(ratio)

    equivalent = np.vectorize(lambda expected: objective.value(floats([expected]), centre), otypes=[float])
    return {"terminal": utility, "exit": lambda t, x: utility(x)}, equivalent


class FunctionChecker:
    """Turns numbers and the user's functions into functions that return arrays, and tries each once."""

    def __init__(self, start: Array, actions: dict[str, float]) -> None:
        self._point: dict[str, Any] = {"t": 0.0, "x": start, "u": actions, "z": 1.0}

    def __call__(self, name: str, given: Any, arguments: str, shape: tuple[int, ...] | None = ()) -> Traced:
        import jax.numpy as jnp

        def function(*point: Any) -> Any:
            return jnp.asarray(given(*point) if callable(given) else given, dtype=float)

        if shape is not None and (found := self.shape(name, function, arguments)) != shape:
            raise InputError(f"must give {_described(shape)} at one point, not {_described(found)}", name)
        return function

    def shape(self, name: str, function: Traced, arguments: str) -> tuple[int, ...]:
        import jax

        with explained(name, arguments, self._point["u"], place(0.0, floats(self._point["x"]))), jax.enable_x64(True):
            traced = jax.make_jaxpr(function)(*(self._point[letter] for letter in arguments))
        return tuple(traced.out_avals[0].shape)


def _described(shape: tuple[int, ...]) -> str:
    return f"an array of shape {shape}" if len(shape) > 1 else f"{shape[0]} numbers" if shape else "one number"
