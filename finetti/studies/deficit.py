"""How ruin happens: by a claim or by noise, and how far below the floor the surplus lands."""

from dataclasses import replace

import numpy as np

from finetti.arrays import floats
from finetti.errors import UnsolvableError
from finetti.model import Model
from finetti.results import Solution
from finetti.solvers.regimes.chain import Chain, has_regimes
from finetti.solvers.selection import solve_model
from finetti.studies.ruin_report import Chance


def has_two_causes(model: Model) -> bool:
    x, models = model.probe_states(), Chain.of(model).models if has_regimes(model) else [model]
    motions = [each.motion(0.0, x, each.actions(0.0, x)) for each in models]
    return any(np.any(each.variance) for each in motions) and any(np.any(each.mean_loss) for each in motions)


def causes(exact: Solution, tolerance: float | None) -> dict[str, tuple[Chance, ...]]:
    """Noise creeps across the floor and leaves no deficit, so its part is what the claims' part leaves over."""
    by_claim, by_noise = [], []
    for whole, part in zip(exact.points, _beyond(exact, 0.0, tolerance).points, strict=True):
        value = min(part.value, whole.value)
        by_claim.append(Chance(float(whole.state), float(value), float(part.error + (part.value - value))))
        by_noise.append(Chance(float(whole.state), float(whole.value - value), float(whole.error + part.error)))
    return {"claim": tuple(by_claim), "noise": tuple(by_noise)}


def deficit_given_ruin(exact: Solution, size: float, tolerance: float | None) -> tuple[tuple[Chance, ...], bool]:
    """P(deficit > size | ruin) at each state, and whether the solver met its tolerance."""
    try:
        beyond = _beyond(exact, size, tolerance)
    except UnsolvableError as refusal:
        raise UnsolvableError(f"the deficit at ruin cannot be given: {refusal}") from None
    chances = []
    for whole, part in zip(exact.points, beyond.points, strict=True):
        if whole.value <= whole.error:
            raise UnsolvableError(
                f"ruin from a surplus of {whole.state:g} is impossible, or too rare to have a known deficit; "
                "ask at a smaller surplus"
            )
        ratio = min(part.value / whole.value, 1.0)
        error = (part.error + ratio * whole.error) / (whole.value - whole.error)
        chances.append(Chance(float(whole.state), float(ratio), float(min(error, 1.0))))
    return tuple(chances), beyond.tolerance_met


def _beyond(exact: Solution, size: float, tolerance: float | None) -> Solution:
    """Ruin by a claim that leaves a deficit of more than `size`, under the policy of `exact`."""
    model = replace(exact._model, payoffs=replace(exact._model.payoffs, deficit=size))
    return solve_model(model, floats([point.state for point in exact.points]), tolerance)
