"""Ultimate ruin with a foregone answer: it can be avoided altogether, or it is certain."""

import math
from itertools import product

import numpy as np

from finetti.arrays import Array, floats
from finetti.control import ExcessOfLoss, ProportionalReinsurance
from finetti.model import Model
from finetti.processes.laws import Law
from finetti.solvers.closed_form.base import Answer, ClosedForm, require
from finetti.solvers.closed_form.insurer import Choice, Insurer


class NoRuin(ClosedForm):
    """Without noise or retained losses, a surplus that does not fall at the floor never crosses it."""

    def answer(self, model: Model) -> Answer:
        insurer = Insurer(model)
        safe = _safe_choices(insurer)
        require(safe, "it needs an action that removes all risk without running a loss")
        remark = "Ruin can be avoided altogether: all claims can be ceded at a price that the insurer's income covers."
        if insurer.motion(safe[0]).gross_cap:
            remark = "Ruin cannot happen: no retained claim exceeds the premium that is sure to come in before it."
        return _foregone("no ruin", insurer, safe[0], 0.0, remark)


class CertainRuin(ClosedForm):
    """A surplus that cannot escape upwards, and can nowhere rest in safety, is ruined sooner or later."""

    def answer(self, model: Model) -> Answer:
        insurer = Insurer(model)
        require(not _safe_choices(insurer), "it needs every action to carry a risk or a loss")
        quotas = insurer.controls(ProportionalReinsurance)
        require(all(np.isfinite(insurer.lower[name]).all() for name in quotas), "it needs a bounded quota share")
        gain = sum(_best_gain(insurer, name) for name in insurer.assets if name not in insurer.weighted)
        require(math.isfinite(gain), "it needs a bound on the gain from investment")
        cause = _shrinking(insurer) if insurer.interest or insurer.weighted else _unprofitable(insurer, gain)
        return _foregone("certain ruin", insurer, insurer.resting, 1.0, f"Ruin is certain: {cause}.")


def _foregone(detail: str, insurer: Insurer, choice: Choice, value: float, remark: str) -> Answer:
    def formula(distance: Array) -> tuple[Array, Array]:
        return np.full_like(distance, value), np.zeros_like(distance)

    return Answer(detail, insurer.policy(choice), formula, (remark,))


def _corners(insurer: Insurer) -> list[Choice]:
    """Each treaty at either end of its range, with investment at rest."""
    resting = insurer.resting
    options = {name: [action] for name, action in resting.items()}
    for name in resting.keys() - insurer.assets.keys():
        options[name] += [end for end in (insurer.lower[name], insurer.upper[name]) if end[0] > -math.inf]
    return [dict(zip(options, actions, strict=True)) for actions in product(*options.values())]


def _is_riskless(insurer: Insurer, choice: Choice) -> bool:
    motion = insurer.motion(choice)
    if motion.variance or any(choice[name].any() for name in insurer.assets):
        return False
    if motion.claims is None:
        return True
    # What is sure to come in before each claim; negative interest could undo it.
    income = float(motion.lump_premium)
    if motion.waiting is not None and insurer.interest >= 0:
        income += max(float(motion.drift), 0.0) * least_size(motion.waiting)
    if income:
        income += min(insurer.rounding(choice) / float(motion.claim_rate), 1e-12 * float(motion.claims.scale_of_sizes))
    if income < 0:
        return False
    return bool(not motion.gross_cap or motion.cap <= income or not _may_exceed(motion.claims, income / motion.share))


def least_size(law: Law) -> float:
    """A size that the law surely reaches."""
    sizes, masses = law.atoms
    return float(sizes[0]) if masses.sum() > 1 - 1e-15 else law.threshold or 0.0


def _may_exceed(law: Law, size: Array | float) -> bool:
    """A survival function of zero could be underflow, so only a list of atoms counts as a bound."""
    sizes, masses = law.atoms
    return bool(masses.sum() <= 1 - 1e-15 or sizes[-1] > size or law.survival(size))


def is_always_exposed(insurer: Insurer) -> bool:
    """Whether every action carries a risk or a loss, however near the floor."""
    # The noise of a weight vanishes with the surplus, so the risk that ruins must come from elsewhere.
    uninvested = {name: np.zeros_like(insurer.lower[name]) for name in insurer.weighted}
    riskless = [choice for each in _corners(insurer) if _is_riskless(insurer, choice := {**each, **uninvested})]
    plain = insurer.interest <= 0 and not insurer.weighted
    return all(plain and insurer.motion(choice).drift < -insurer.rounding(choice) for choice in riskless)


def _safe_choices(insurer: Insurer) -> list[Choice]:
    """Riskless actions cede everything, and their drift is linear in the share, so the best lie at corners."""
    riskless = [choice for choice in _corners(insurer) if _is_riskless(insurer, choice)]
    return [choice for choice in riskless if insurer.motion(choice).drift >= -insurer.rounding(choice)]


def _best_gain(insurer: Insurer, name: str) -> float:
    excess = insurer.excess_return(name)
    return float(excess @ np.select([excess > 0, excess < 0], [insurer.upper[name], insurer.lower[name]]))


def _unprofitable(insurer: Insurer, gain: float) -> str:
    """With no positive expected drift the surplus is a supermartingale, and it has nowhere to settle."""
    choices = _corners(insurer)
    if not all(insurer.is_held(name) for name in insurer.controls(ProportionalReinsurance)):
        # Under a dear excess-of-loss treaty the best share need not be a corner; doing without the treaty bounds it.
        dear = [name for name, treaty in insurer.controls(ExcessOfLoss).items() if treaty.loading > 0]
        choices = [{**choice, **dict.fromkeys(dear, floats([math.inf]))} for choice in choices]
    uninvested = {name: np.zeros_like(insurer.lower[name]) for name in insurer.assets}
    for choice in choices:
        drift = insurer.motion({**choice, **uninvested}).net_drift + gain
        require(drift <= insurer.rounding(choice), "it needs every action to leave no expected profit")
    claims = insurer.model.claims
    if claims is not None and math.isinf(claims.moment(1)):
        return "the claims have an infinite mean, which no premium covers"
    scope = "under any allowed action, " if insurer.model.open_controls else ""
    growth = " and the floor's growth" if insurer.model.payoffs.floor_growth else ""
    return f"{scope}net income does not exceed the expected claims{growth}"


def _shrinking(insurer: Insurer) -> str:
    """If the logarithm of a large surplus drifts down, the surplus returns to the floor's neighbourhood for ever."""
    gross = insurer.model.uncontrolled
    sheltered = (gross.per_policy or gross.waiting is not None) and not gross.other_variance
    require(not sheltered, "it needs claims that can come before the premiums that would pay for them")
    rates = [insurer.interest]
    for name in insurer.weighted:
        rates.append(_best_gain(insurer, name))
        if insurer.is_held(name):
            rates.append(-insurer.lower[name] @ insurer.assets[name].covariance @ insurer.lower[name] / 2)
    require(sum(rates) < -1e-12 * sum(map(abs, rates)), "it needs a large surplus to shrink")
    if not insurer.weighted:
        return "negative interest wears down any large surplus, however it was earned"
    # The noise of a weight vanishes with the surplus, so the risk that ruins must come from elsewhere.
    uninvested = {name: np.zeros_like(insurer.lower[name]) for name in insurer.weighted}
    exposed = not any(_is_riskless(insurer, {**choice, **uninvested}) for choice in _corners(insurer))
    require(exposed, "it needs a risk that cannot be ceded")
    return "invested by these weights, any large surplus shrinks in the long run"
