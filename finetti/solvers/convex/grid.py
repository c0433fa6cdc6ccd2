"""The final moments of schedules that are linear between evenly spaced times."""

import math
from functools import cached_property

import numpy as np

from finetti.arrays import Array
from finetti.control import Constant, Policy
from finetti.model import Model
from finetti.solvers.convex.response import Response
from finetti.solvers.final.quadrature import Panels
from finetti.solvers.final.schedule import ScheduleRule


class Grid:
    """The final moments of a plan: the moves of the open actions (last axis) from the origin, at each of `times`.

    A plan adds gain·plan to the final mean, and slope·plan + |root plan|² to the final variance.
    """

    def __init__(self, response: Response, intervals: int) -> None:
        from scipy import sparse

        self.response, self.model = response, response.model
        self.times = np.linspace(0.0, self.model.payoffs.horizon, intervals + 1)
        panels, count = Panels(self.times), len(response.origin)
        terms, growth = response.terms(panels.times.ravel()), response.growth(panels.times)
        worth = np.exp(panels.remaining(growth))
        self.growth = math.exp(panels.total(growth))
        """What a unit at the start adds to the final mean."""
        later = (panels.times - self.times[:-1, None]) / panels.widths[:, None]
        ends, shape = np.stack([1 - later, later]), (*later.shape, count)

        def at_times(rate: Array, weight: Array) -> Array:
            before, after = panels.each(np.einsum("apn,pni->aipn", ends * weight, rate.reshape(shape)))
            return (np.pad(before, ((0, 0), (0, 1))) + np.pad(after, ((0, 0), (1, 0)))).T

        self.gain, self.slope = at_times(terms.gain, worth), at_times(terms.slope, worth**2)
        products = np.einsum("apn,bpn,pnij->aibjpn", ends * worth, ends * worth, terms.bend.reshape(*shape, count))
        blocks = panels.each(products).reshape(2 * count, 2 * count, intervals).transpose(2, 0, 1)
        own = np.sqrt(np.maximum(np.einsum("pii->pi", blocks), 0.0))
        units = np.where(own > 0, own, 1.0)
        sizes, axes = np.linalg.eigh(blocks / units[:, :, None] / units[:, None, :])
        roots = np.sqrt(np.maximum(sizes, 0.0))[:, :, None] * axes.transpose(0, 2, 1) * own[:, None, :]
        interval, row, column = np.indices(roots.shape).reshape(3, -1)
        self.root = sparse.csr_array((roots.ravel(), (2 * count * interval + row, count * interval + column)))
        self.is_definite = bool(sizes[:, 2 * np.count_nonzero(response.steps == 0) :].min(initial=1.0) > 1e-10)
        self.risks = np.sqrt(np.einsum("paibi->i", blocks.reshape(-1, 2, count, 2, count)).clip(0))
        """The standard deviation that a steady unit of each action brings."""

    def variance(self, plan: Array) -> float:
        return float(np.vdot(self.slope, plan) + np.sum((self.root @ plan.ravel()) ** 2))

    def variance_gradient(self, plan: Array) -> Array:
        return self.slope + 2 * (self.root.T @ (self.root @ plan.ravel())).reshape(plan.shape)

    @cached_property
    def sharpe_ratio(self) -> float:
        """Roughly, the final mean that a unit of standard deviation buys."""
        risky = self.risks > 0
        return float(np.linalg.norm(np.abs(self.gain).sum(axis=0)[risky] / self.risks[risky])) or 1.0

    def completed(self, actions: Array) -> Model:
        """The model that follows these actions at `times`."""
        policy: dict[str, Policy] = {}
        for name, values in self.model.named(actions.T).items():
            if isinstance(family := self.model.policy[name], Constant):
                policy[name] = family.replace(value=tuple(values[0].tolist()) if values.ndim > 1 else float(values[0]))
            else:
                policy[name] = family.replace(rule=ScheduleRule(self.times, values))
        return self.model.with_policy(policy)
