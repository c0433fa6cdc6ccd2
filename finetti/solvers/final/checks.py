"""What is surely wrong with a problem about the final surplus, whatever the solver."""

import math
from contextlib import suppress

import numpy as np

from finetti.control import Constant, Deterministic, TimeConsistent
from finetti.errors import InfiniteValueError, InputError, UnsolvableError
from finetti.model import Model
from finetti.objectives import MeanVariance, Utility
from finetti.processes import Motion
from finetti.solvers.closed_form.base import NotApplicableError
from finetti.solvers.final.choices import FAR, Choices, annuity, loss_square
from finetti.solvers.final.reach import farthest_mean
from finetti.solvers.final.risks import Risks

MORE_COVER = "allow excess-of-loss cover or a quota share of 1"


def growth_rate(model: Model) -> float | None:
    """The r for which d more at the start is exactly d·e^(rT) more at the end, under the same actions; else None."""
    try:
        choices = Choices(model)
    except NotApplicableError:
        return None
    held = [policy for name, policy in model.policy.items() if name not in model.open_controls]
    blind = all(policy.is_steady or isinstance(policy, Deterministic) for policy in held)
    return choices.interest if blind and not choices.weighted else None


def check_final(model: Model) -> None:
    """Refuse a problem that has no answer. A policy that is given in full need not meet the target."""
    _check_kinds(model)
    try:
        choices = Choices(model)
    except NotApplicableError:
        return
    if abs(choices.interest * choices.horizon) > 300:
        raise InputError("compounds interest beyond any number; give both in one unit of time", "objective.horizon")
    objective = model.objective
    _check_arbitrage(choices)
    if isinstance(objective, MeanVariance):
        _check_finite_variance(choices)
        if model.open_controls and objective.target_mean is not None:
            _check_mean(choices, objective.target_mean)
        if model.open_controls and objective.target_variance is not None:
            _check_variance(choices, objective.target_variance)
    elif isinstance(objective, Utility) and objective.utility == "exponential":
        _check_tail(choices, objective.risk_aversion)
    elif isinstance(objective, Utility):
        _check_positive(choices)


def _check_kinds(model: Model) -> None:
    for name in model.interventions.keys() & set(model.open_controls):
        raise InputError(
            "moves money at once, which earns nothing when only the final surplus counts; "
            "remove the control, or give its policy in full",
            f"controls.{name}",
        )
    if model.uncontrolled.waiting is not None and model.open_controls != model.parametric_controls:
        raise UnsolvableError(
            "under renewal arrivals no solver chooses a policy that varies, since the time since the last claim "
            "matters too; choose the constant strategy, or Poisson arrivals"
        )


def _check_arbitrage(choices: Choices) -> None:
    for corner, farther in zip(choices.corners(), choices.corners(2 * FAR), strict=True):
        if not (unbounded := [name for name in choices.quotas if corner[name] != farther[name]]):
            continue
        near, far = choices.motion(corner), choices.motion(farther)
        risk, more = (float(m.share * m.claim_noise) ** 2 + loss_square(m) for m in (near, far))
        if more <= 1.5 * risk < math.inf and far.net_drift > near.net_drift + 1e-13 * choices.turnover(farther):
            raise InfiniteValueError(
                f"there is a riskless arbitrage: business taken on without limit through {unbounded[0]!r} can be "
                f"passed on for less than it brings in; give controls.{unbounded[0]} a finite min, "
                "or raise the loading of the other cover",
                favourable=True,
            )


def _least_share(choices: Choices) -> float:
    """The least share that must be kept of a very large claim."""
    if choices.model.claims is None or any(choices.lower[name] < math.inf for name in choices.covers):
        return 0.0
    return math.prod(1 - float(choices.upper[name][0]) for name in choices.quotas)


def _check_finite_variance(choices: Choices) -> None:
    if _least_share(choices) and choices.model.claims and math.isinf(choices.model.claims.moment(2)):
        raise InfiniteValueError(
            f"the retained claims have infinite variance, and so has the final surplus; {MORE_COVER}, "
            "or choose a law with a lighter tail"
        )


def _check_tail(choices: Choices, aversion: float) -> None:
    share, claims = _least_share(choices), choices.model.claims
    if not share or claims is None:
        return
    if not claims.abscissa:
        raise InfiniteValueError(
            f"the retained claims have a heavy tail, so their exponential utility is minus infinity; {MORE_COVER}, "
            "or choose a law with a lighter tail"
        )
    limit = claims.abscissa / share / math.exp(max(choices.interest, 0.0) * choices.horizon)
    if not choices.weighted and (aversion > limit or (aversion == limit and not choices.interest)):
        raise InfiniteValueError(
            "the tail of the retained claims is too heavy for this exponential utility, which is minus infinity; "
            f"lower risk_aversion below {limit:.6g}, or {MORE_COVER}"
        )


def _never_falls(motion: Motion) -> bool:
    """Whether neither noise nor any claim takes the surplus down."""
    if motion.variance or motion.claims is None:
        return not motion.variance
    lump = float(motion.lump_premium) + 1e-12 * motion.claims.scale_of_sizes * motion.per_policy
    if lump < 0 or not motion.share or motion.cap <= lump:
        return lump >= 0
    # A survival function that has only underflowed still belongs to unbounded claims.
    return math.isinf(motion.claims.abscissa) and not motion.claims.survival(lump / motion.share)


def _check_positive(choices: Choices) -> None:
    if choices.model.uncontrolled.per_policy and choices.covers:
        return  # A retention between the bounds may be paid for by each policy's own premium.
    safe = [motion for motion in map(choices.motion, choices.corners()) if _never_falls(motion)]
    if not safe or any(choices.must_invest(name) for name in choices.assets if name not in choices.weighted):
        raise InfiniteValueError(
            "power utility needs a final surplus that cannot be negative, but some risk here (claims, outside noise or "
            "an amount invested) cannot be shed; allow full cover and no investment, or choose exponential utility"
        )
    drift = max(float(motion.drift) for motion in safe)
    needed = -drift * annuity(-choices.interest, choices.horizon) + 0.0
    if choices.model.start <= needed and not any(map(choices.must_invest, choices.weighted)):
        raise InfiniteValueError(
            "power utility needs a final surplus that cannot be negative, but the start is too low to stay positive "
            f"even with full cover; raise start above {needed:.6g}, or choose exponential utility"
        )


def _check_mean(choices: Choices, target: float) -> None:
    highest = farthest_mean(choices, 1)
    if target > highest + 1e-13 * (abs(highest) + abs(choices.outcome(0.0))):
        raise InputError(
            f"{target:g} is out of reach: from a start of {choices.model.start:g}, the bounds allow final means from "
            f"{farthest_mean(choices, -1):.6g} to {highest:.6g}; lower it, or widen the controls' bounds",
            "objective.target_mean",
        )


def _check_variance(choices: Choices, target: float) -> None:
    least, policies = 0.0, choices.model.policy
    with suppress(NotApplicableError):
        risks = Risks(choices)
        scheduled = (Constant, Deterministic)
        kinds = [p for n, p in policies.items() if not choices.is_held(n)]
        if all(isinstance(p, scheduled) or (isinstance(p, TimeConsistent) and p.rule is None) for p in kinds):
            least = risks.variance(risks.mix(0.0)) * annuity(2 * choices.interest, choices.horizon)
        else:
            # No bounded policy does better than one that is free to lean against the noise.
            least = risks.steered_noise(float(np.dot(risks.gain, risks.direction(bans=False))))
    if target < least * (1 - 1e-12):
        raise InputError(
            f"{target:g} is out of reach: no allowed policy has a final variance below {least:.6g}; "
            "raise it, or allow more cover",
            "objective.target_variance",
        )
