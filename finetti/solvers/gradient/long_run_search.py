"""The free parameters of a long-run policy as a point in a box, with the cost there."""

import itertools
import math
from typing import Any

import numpy as np

from finetti.arrays import Array, floats
from finetti.solvers.gradient.minimise import Box, Differentiated, differentiated
from finetti.solvers.gradient.risk_table import kinks, risk_table
from finetti.solvers.long_run.optimum_family import Choice, Family
from finetti.solvers.ruin.book import Book

_PAST = 1 + 1e-11
"""Just past a claim size, so that rounding cannot make a drop of it."""
_SCAN = {1: 96, 2: 14, 3: 6, 4: 4}
"""Trial values of each number, for each count of numbers."""


class Search:
    """A free level is sought as the `bottom` that the lump leaves, and a rate with no lump as its mean `overshoot`.

    The limits on the amount and on the rate are then plain bounds.
    """

    def __init__(self, family: Family) -> None:
        self.family, self.held = family, dict(family.held)
        book, costs, free = family.book, family.costs, family.free
        if {"level", "amount"} <= set(free) and not family.fixed_cost:
            self.held["amount"] = 0.0  # No average over barriers beats the best of them.
        self.fall = (book.claim_rate * book.loss_moment(2) + book.variance) / (2 * book.net_drift)
        """The mean of the deepest fall."""
        typical = book.loss_moment(1) + book.variance / book.drift
        self.length = min(typical, self.fall) or family.model.scale
        if family.flow and not family.lump:
            self._overshoots = [family.mean_overshoot(rate) for rate in reversed(family.rates)]
            if "rate" in self.held:
                self.held["overshoot"] = self._overshoots[0]
        self.reach = self._reach()
        # Without noise, nothing rises past a threshold whose rate takes all the premium.
        self._fastest = math.inf if book.variance else book.drift * (1 - 1e-9)
        bounds = self._bounds()
        self.names = tuple(bounds)
        lower, upper = floats(list(bounds.values())).T
        scale = floats([book.net_drift if name == "rate" else self.length for name in bounds])
        self.box = Box(lower, upper, scale)
        self.constant = -costs.investment_reward * book.net_drift
        """What `cost` leaves out."""
        if costs.holding_cost:
            self.constant += costs.holding_cost * (family.model.floor - self.fall)

    def _reach(self) -> float:
        """A distance beyond which the holding cost outweighs any saving, as ruin from x is rarer than fall / x."""
        family, costs = self.family, self.family.costs
        reach = self.length + sum(number for key, number in self.held.items() if key != "rate")
        if family.flow and not family.lump:
            reach += self._overshoots[0]
        if not costs.holding_cost:
            return 1e3 * reach
        penalties = costs.shortfall_cost * self.fall + costs.drop_penalty * family.book.drift
        return (
            reach + self.fall + math.sqrt((penalties + family.fixed_cost * family.book.net_drift) / costs.holding_cost)
        )

    def _bounds(self) -> dict[str, tuple[float, float]]:
        family, far = self.family, 50 * self.reach
        bounds = {}
        if "threshold" in family.free:
            bounds["threshold"] = (0.0, self.held.get("level", far))
        if "rate" in family.free and family.lump:
            bounds["rate"] = (min(family.rates[0], self._fastest), min(family.rates[1], self._fastest))
        elif "rate" in family.free:
            bounds["overshoot"] = (self._overshoots[0], min(self._overshoots[1], far))
        if "level" in family.free:
            bounds["bottom"] = (0.0, far)
        if family.lump and "amount" not in self.held:
            most = self.held.get("level", far)
            bounds["amount"] = (1e-9 * min(self.length, most) if family.fixed_cost else 0.0, most)
        return bounds

    def candidates(self) -> Array:
        """A grid over every order of size. With atoms, a barrier's cost falls by a step at each, so those are added."""
        count, lines = _SCAN[len(self.names)], []
        for name, low, high in zip(self.names, self.box.lower, self.box.upper, strict=True):
            top = min(high, low + 2 * self.reach)
            heights = np.append(
                low, low + np.geomspace(min(self.length, top - low or 1) / 4, top - low or 1, count - 1)
            )
            lines.append(np.linspace(low, high, count) if name == "rate" else heights)
        grid = floats(list(itertools.product(*lines)))
        steps = kinks(self.family.book) * _PAST if self.family.costs.drop_penalty else np.empty(0)
        if self.family.flow or self.family.fixed_cost or self.held.get("amount"):
            steps = steps[:: 1 + len(steps) // 100]
        sharp = floats(
            [self.box.upper[k] if name == "rate" else self.box.lower[k] for k, name in enumerate(self.names)]
        )
        extra = [
            np.where(
                np.array(self.names) == name,
                (self.held["level"] - steps if name == "amount" else steps)[:, None],
                sharp,
            )
            for name in self.names
            if name in ("threshold", "bottom") or (name == "amount" and "level" in self.held)
        ]
        return np.vstack([grid, *extra])

    def corner_near(self, point: Array) -> Array | None:
        """A barrier on the kink next to this one, if any. The table of risks rounds such corners off."""
        numbers, steps = self.held | dict(zip(self.names, point.tolist(), strict=True)), kinks(self.family.book)
        name, spread = ("bottom", "amount") if self.family.lump else ("threshold", "overshoot")
        if name not in self.names or numbers[spread] or not steps.size or not self.family.costs.drop_penalty:
            return None
        nearest = steps[np.abs(steps - numbers[name]).argmin()]
        if abs(nearest - numbers[name]) > 2e-3 * nearest:
            return None
        return np.where(np.array(self.names) == name, nearest * _PAST, point)

    def cost(self, tolerance: float) -> Differentiated:
        """The long-run cost, with a ruin probability of this relative accuracy."""
        import jax
        import jax.numpy as jnp

        from finetti.solvers.gradient.long_run_cost import Claims, Terms, joint_cost, rate_cost, trigger_cost

        family, book = self.family, self.family.book
        most = self.held.get("level", 300 * self.reach)
        table = risk_table(family, self.length / 200, most, tolerance)
        terms = Terms(table, family.costs.holding_cost, family.fixed_cost * book.net_drift, self.length)
        claims, rates, decays = None, np.empty(0), np.empty(0)
        if family.flow and family.lump:
            claims = Claims(book.drift, book.variance, book.claim_rate, *_gathered(book))
            decays = np.geomspace(1e-3 / self.reach, 1e11 / self.length, 600)
            lost = -np.expm1(-np.outer(decays, claims.losses)) @ claims.masses + 1 - claims.masses.sum()
            rates = np.maximum.accumulate(book.drift + book.variance * decays / 2 - book.claim_rate * lost / decays)

        def cost(point: Any, terms: Terms, claims: Claims | None) -> Any:
            given: dict[str, Any] = self.held | {name: point[k] for k, name in enumerate(self.names)}
            if not family.lump:
                return self.constant + rate_cost(terms, given["threshold"], given["overshoot"])
            amount = given["amount"]
            bottom = given["bottom"] if "bottom" in given else given["level"] - amount
            bottom = jnp.where(bottom < 0, 0.0, bottom)
            if claims is None:
                return self.constant + trigger_cost(terms, bottom, amount)
            rate = given["rate"] if "rate" in self.names else min(given["rate"], self._fastest)
            decay = jnp.exp(jnp.interp(jax.lax.stop_gradient(rate), rates, np.log(decays)))
            return self.constant + joint_cost(terms, claims, given["threshold"], rate, bottom, amount, decay)

        return differentiated(cost, terms, claims)

    def choice(self, point: Array) -> Choice:
        numbers = self.held | dict(zip(self.names, point.tolist(), strict=True))
        least, most = self.family.rates
        if "bottom" in numbers:
            numbers["level"] = numbers["bottom"] + numbers["amount"]
        if "overshoot" in self.names:
            ends = dict(zip(self._overshoots[::-1], (least, most), strict=True))
            numbers["rate"] = ends.get(numbers["overshoot"]) or self.family.rate_for(numbers["overshoot"])
        if "rate" in self.family.free:
            numbers["rate"] = most if numbers["rate"] >= self._fastest else min(max(numbers["rate"], least), most)
        return numbers


def _gathered(book: Book) -> tuple[Array, Array]:
    """The retained losses in narrow bins, each with its mass at its mean."""
    if book.claims is None or not book.has_losses:
        return np.zeros(1), np.ones(1)
    law = book.claims
    edges = np.unique(np.minimum(np.append(0.0, law.scale_of_sizes * np.geomspace(1e-4, 1e7, 4000)), book.gross_cap))
    above, widths = law.survival(edges), np.diff(edges)
    masses = -np.diff(above)
    excess = np.diff(law.primitive(edges)) - widths * above[1:]
    sizes = edges[:-1] + np.clip(excess / np.maximum(masses, 1e-300), 0, widths)
    sizes, masses = np.append(sizes, [0.0, edges[-1]]), np.append(masses, [1 - above[0], above[-1]])
    return book.share * sizes[masses > 1e-18], masses[masses > 1e-18]
