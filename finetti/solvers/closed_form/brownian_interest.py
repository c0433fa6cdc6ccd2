"""Ruin of a Brownian surplus that earns interest, under held actions: a ratio of normal tails."""

import math

import numpy as np
import scipy

from finetti.arrays import Array
from finetti.model import Model
from finetti.solvers.closed_form.base import Answer, ClosedForm, probability, require
from finetti.solvers.closed_form.insurer import Choice, Insurer, brownian_insurer


class BrownianRuinWithInterest(ClosedForm):
    def answer(self, model: Model) -> Answer:
        insurer = brownian_insurer(model)
        require(insurer.interest > 0, "it needs positive interest")
        require(all(map(insurer.is_held, model.controls)), "it needs every action to be held constant")
        return normal_tails(insurer, insurer.resting)


def normal_tails(insurer: Insurer, choice: Choice) -> Answer:
    """ψ = Φ(−z) / Φ(−z at the floor), where z = drift × √(2 / (interest × variance))."""
    motion, interest = insurer.motion(choice), insurer.interest
    require(motion.variance > 0, "it needs some risk to be retained")
    unit = math.sqrt(2 / interest / motion.variance)
    drift, rounding = float(motion.drift), insurer.rounding(choice)

    def exponent(distance: Array, drift: float) -> Array:
        first, rise = unit * drift, np.minimum(unit * interest * distance, 1e100)
        if first < 0:
            return scipy.special.log_ndtr(-first) - scipy.special.log_ndtr(-first - rise)
        # Taking the Gaussian factor out keeps the accuracy when both tails are tiny, as under slight interest.
        ratio = scipy.special.erfcx((first + rise) / math.sqrt(2)) / scipy.special.erfcx(first / math.sqrt(2))
        return rise * (first + rise / 2) - np.log(ratio)

    def formula(distance: Array) -> tuple[Array, Array]:
        with np.errstate(over="ignore"):
            return probability(exponent(distance, drift), exponent(distance, drift + rounding))

    return Answer("Brownian ruin with interest", insurer.policy(choice), formula)
