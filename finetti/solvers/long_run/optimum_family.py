"""A long-run problem whose policy has at most four numbers: a threshold, a rate, a level and an amount."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from finetti.arrays import floats
from finetti.control import Barrier, Constant, Policy, Threshold, Trigger
from finetti.errors import UnsolvableError
from finetti.model import Model
from finetti.objectives import LongRunCost
from finetti.results import Solution
from finetti.solvers.closed_form.base import ROUNDING, require
from finetti.solvers.ruin.book import Book

Choice = Mapping[str, float]
"""Some of `threshold`, `rate`, `level` and `amount`. The threshold and the level are distances above the floor."""


@dataclass(frozen=True)
class Family:
    """Surplus leaves at `rate` above `threshold`, and by `amount` on reaching `level`."""

    model: Model
    costs: LongRunCost
    book: Book
    """Before any money is moved out."""
    flow: str | None
    """The control that moves money at a rate, if it is in use."""
    lump: str | None
    held: Choice
    free: tuple[str, ...]
    rates: tuple[float, float]
    """The least and the greatest rate, which are equal if it is held."""
    fixed_cost: float

    @property
    def has_penalty(self) -> bool:
        """Whether anything is gained by keeping away from the floor."""
        can_fall = self.book.has_losses or self.book.variance > 0
        return can_fall and self.costs.drop_penalty + self.costs.shortfall_cost > 0

    def mean_overshoot(self, rate: float) -> float:
        """With no lump, the surplus is the threshold plus an exponential of this mean, less the deepest fall."""
        from scipy.optimize import brentq

        if rate <= self.book.net_drift:
            return math.inf
        low, high = (math.log(self.model.scale) + side for side in (-35.0, 35.0))
        if rate >= self.rate_for(math.exp(low)):
            return 0.0
        if rate <= self.rate_for(math.exp(high)):
            return math.inf
        return math.exp(brentq(lambda z: self.rate_for(math.exp(z)) - rate, low, high, xtol=1e-14))

    def rate_for(self, overshoot: float) -> float:
        """The inverse of `mean_overshoot`, from the Laplace exponent of the surplus."""
        book = self.book
        if not overshoot:
            return math.inf if book.variance else book.drift
        claims = book.claim_rate * overshoot * book.loss_mgf_less_one(-1 / overshoot)
        return book.drift + book.variance / (2 * overshoot) + claims

    def check_attained(self) -> None:
        """Without a holding cost, more surplus may always be better."""
        if self.costs.holding_cost:
            return
        rising = {"level"} if self.lump else {"threshold"}
        if not self.lump and self.rates[0] <= self.book.net_drift:
            rising.add("rate")
        endless = self.has_penalty and rising & set(self.free)
        if endless or (self.fixed_cost and {"level", "amount"} <= set(self.free)):
            raise UnsolvableError(
                "there is no best policy: without a holding cost, keeping more surplus is always cheaper; "
                "give a positive holding_cost, or give the policy's parameters"
            )

    def model_at(self, choice: Choice) -> Model:
        """The model with its policy completed. What the user gave stays exactly as given."""
        model, policy = self.model, dict[str, Policy]()
        numbers = {**choice, **self.held}

        def filled(name: str, **values: float) -> Policy:
            given = model.policy[name]
            return given.replace(**{key: float(values[key]) for key in given.open_parameters})

        if self.flow:
            policy[self.flow] = filled(self.flow, level=model.floor + numbers["threshold"], value=numbers["rate"])
        if self.lump:
            level = model.floor + numbers["level"]
            policy[self.lump] = filled(self.lump, level=level, amount=min(numbers["amount"], level - model.floor))
        return model.with_policy(policy)

    def bound_remarks(self, choice: Choice) -> tuple[str, ...]:
        """A sentence for each free parameter that ends on a bound."""
        numbers, remarks = {**choice, **self.held}, []
        if "amount" in self.free and numbers["amount"] == 0:
            remarks.append("The best amount is on its bound of zero: the policy is a barrier.")
        if {"level", "amount"} & set(self.free) and numbers["amount"] >= numbers["level"]:
            remarks.append("The optimum is on a bound: each investment takes the surplus down to the floor.")
        if "threshold" in self.free and numbers["threshold"] == 0:
            remarks.append("The best threshold is on its bound, the floor.")
        if "rate" in self.free and numbers["rate"] in self.rates:
            side = "greatest" if numbers["rate"] == self.rates[1] else "least"
            remarks.append(f"The best rate is on a bound: it is the {side} that is allowed.")
        return tuple(remarks)


def family_of(model: Model) -> Family:
    """Raises NotApplicableError unless only a rate and a lump depend on the surplus, and nothing else is open."""
    require(isinstance(model.objective, LongRunCost), "it needs the long-run-cost objective")
    assert isinstance(model.objective, LongRunCost)
    unused = {name for name, policy in model.policy.items() if isinstance(policy, Constant) and policy.value == 0}
    flows = [name for name in model.outflows if name not in unused]
    lumps = [name for name in model.interventions if name not in unused]
    shaped = all(isinstance(model.policy[name], (Threshold, Constant)) for name in flows)
    shaped &= all(isinstance(model.policy[name], (Trigger, Barrier)) for name in lumps)
    require(shaped, "it needs a trigger, barrier, threshold or constant policy for each transfer")
    require(len(flows) <= 1 and len(lumps) <= 1 and flows + lumps, "it needs one rate, one lump, or one of each")
    require(set(model.open_controls) <= {*flows, *lumps}, "it needs the actions of the other controls to be given")

    numbers: dict[str, float | None] = {}
    rates, fixed_cost = (0.0, 0.0), 0.0

    def distance(level: float | None) -> float | None:
        return None if level is None else max(level - model.floor, 0.0)

    for name in flows:
        policy, (allowed,) = model.policy[name], model.parts(name)
        assert isinstance(policy, (Threshold, Constant)) and not isinstance(policy.value, tuple)
        numbers |= {"threshold": distance(policy.level) if isinstance(policy, Threshold) else 0.0, "rate": policy.value}
        rates = (allowed.lower, allowed.upper) if policy.value is None else (policy.value, policy.value)
    for name in lumps:
        policy, fixed_cost = model.policy[name], model.interventions[name].fixed_cost
        assert isinstance(policy, (Trigger, Barrier))
        numbers |= {"level": distance(policy.level), "amount": policy.amount if isinstance(policy, Trigger) else 0.0}

    book = _book_before_transfers(model, flows + lumps)
    require(book.net_drift > ROUNDING * abs(book.drift), "it needs an expected profit, or there is no stationary law")
    require(lumps or rates[1] > book.net_drift, "it needs a rate above the profit, or there is no stationary law")
    costs = model.objective
    require(not (costs.drop_penalty and book.variance), "under Brownian noise the drops are countless")
    require(not costs.holding_cost or math.isfinite(book.loss_moment(2)), "the claims need a finite second moment")
    require(not fixed_cost or numbers["level"] != 0, "a level on the floor leaves no room for a lump with a fixed cost")
    held = {key: number for key, number in numbers.items() if number is not None}
    free = tuple(key for key in numbers if key not in held)
    return Family(model, costs, book, next(iter(flows), None), next(iter(lumps), None), held, free, rates, fixed_cost)


def _book_before_transfers(model: Model, transfers: list[str]) -> Book:
    idle = model.with_policy({name: Constant(value=0.0) for name in transfers})
    steady = all(policy.is_steady for policy in idle.policy.values()) and model.is_plain
    require(steady and math.isinf(model.lower) and math.isinf(model.upper), "it needs constant coefficients")
    x = model.floor + model.scale * floats([0.0, 1.0, 100.0])
    motion = idle.motion(0.0, x, idle.actions(0.0, x))
    values = {}
    for name in ("drift", "variance", "claim_rate", "share", "cap", "lump_premium"):
        values[name] = float((each := np.ravel(getattr(motion, name)))[0])
        require((each == each[0]).all(), "it needs coefficients that do not change with the surplus, as with interest")
    require(motion.waiting is None and not values["lump_premium"], "it needs Poisson claims and steady premiums")
    return Book(claims=motion.claims, waiting=None, claim_flow=values["share"] * motion.claim_flow, **values)


def chosen(valued: Solution, method: str, gain_left: float, tolerance: float, remarks: tuple[str, ...]) -> Solution:
    """The value of the chosen policy as the answer to the whole problem. It is the same from every start."""
    curve = valued._curve
    return replace(
        valued,
        method=method,
        error=valued.error + gain_left,
        tolerance=tolerance,
        points=tuple(replace(point, error=point.error + gain_left) for point in valued.points),
        remarks=(*valued.remarks, *remarks),
        _curve=lambda x, aim: replace(point := curve(x, aim), error=point.error + gain_left),
    )
