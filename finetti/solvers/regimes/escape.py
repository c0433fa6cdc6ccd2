"""Whether the state can get away from the floor for good. That rests on the long-run mix of regimes, not on each."""

import math

import numpy as np

from finetti.arrays import floats
from finetti.errors import UnsolvableError
from finetti.model import Model
from finetti.solvers.hjb.escape import can_rest, sample_motions
from finetti.solvers.regimes.chain import Chain


def ruin_is_certain(chain: Chain) -> bool:
    """Otherwise a large surplus is safe in every regime. What is neither is refused."""
    leads, doomed = floats([_lead(model) for model in chain.models]), set()
    for mix in chain.long_run_mixes():
        with np.errstate(invalid="ignore"):
            escapes = bool(mix[mix > 0] @ leads[mix > 0] > 0)
        members = [model for model, share in zip(chain.models, mix, strict=True) if share]
        capped = any(model.moves_at_once for model in members)
        if not escapes and all(can_rest(model, faintly=capped) for model in members):
            raise UnsolvableError(
                "the state can neither escape upward nor surely reach the floor; give the objective a horizon"
            )
        doomed.add(not escapes)
    if len(doomed) > 1:
        raise UnsolvableError(
            "the regimes may settle for good where ruin is certain, or where it is not; give the objective a horizon"
        )
    if True in doomed and chain.model.payoffs.deficit is not None:
        raise UnsolvableError("the deficit is not given where ruin is certain; give the objective a horizon")
    return True in doomed


@np.errstate(all="ignore")
def _lead(model: Model) -> float:
    """Lamperti's measure far out: by how much the best expected drift outweighs the variance over the distance."""
    if any(math.isinf(band.high) for name in model.interventions for band in model.bands(name)):
        return -math.inf
    x, _, motion = sample_motions(model, 0.0, floats([max(model.start, model.lower) + 1e12 * model.scale]))
    gain = motion.net_drift - 1e-14 * np.abs(motion.drift)
    return float(np.fmax.reduce(2 * (x - model.lower) * gain - motion.variance, axis=None))
