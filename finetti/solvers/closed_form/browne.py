"""The safest investment of a Brownian surplus that earns interest (Browne, 1995).

With k = −ψ″/ψ′, the HJB equation is the quadratic variance × k² − 2 × drift × k − sharpe² = 0, where drift and
variance are those without the assets. The amounts are a fixed mix over k, so they fall to zero as the surplus grows.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from finetti.arrays import Array, floats
from finetti.control import Adaptive
from finetti.control.policies import Rule
from finetti.model import Model
from finetti.solvers.closed_form.base import Answer, ClosedForm, probability, require
from finetti.solvers.closed_form.brownian_interest import normal_tails
from finetti.solvers.closed_form.insurer import brownian_insurer
from finetti.solvers.closed_form.portfolio import best_mix

_CUTOFF = 50.0
"""The integrand is dropped once it has fallen by exp(−_CUTOFF)."""


@dataclass(frozen=True)
class _Equation:
    drift: float
    """At the floor."""
    variance: float
    interest: float
    sharpe: float

    def roots(self, distance: Array) -> tuple[Array, Array]:
        """k, and the square root in its formula."""
        noise = math.sqrt(self.variance)
        # ψ is zero long before this limit, which keeps the squares finite.
        drift = np.minimum(self.drift + self.interest * distance, 1e50 * (abs(self.drift) + noise * self.sharpe))
        root = np.hypot(drift, noise * self.sharpe)
        return np.where(drift > 0, (root + drift) / self.variance, self.sharpe**2 / (root + np.abs(drift))), root

    def _tail(self, k: Array, panels: int) -> Array:
        """ψ / −ψ′ up to a constant factor, by Gauss–Legendre quadrature over v = log(k further up / k)."""
        height, power = self.variance * k**2 / (4 * self.interest), self.sharpe**2 / (2 * self.interest)
        length = np.minimum(np.log1p(_CUTOFF / height) / 2, _CUTOFF / (power - 1) if power > 1 else math.inf)
        nodes, weights = np.polynomial.legendre.leggauss(20)
        total = np.zeros_like(k)
        for panel in range(panels):
            v = np.outer(panel + (nodes + 1) / 2, length / panels)
            stretch = self.variance * k * np.exp(v) + self.sharpe**2 / k * np.exp(-v)
            total += weights @ (stretch * np.exp(-height * np.expm1(2 * v) - power * v))
        return total * length

    def exponent(self, distance: Array, panels: int) -> Array:
        """−log ψ, arranged so that nothing cancels under slight interest."""
        (k0, root0), (k, root) = self.roots(np.zeros(1)), self.roots(distance)
        rise = distance * ((k + k0) / (root + root0))
        slope = self.variance * rise * (k + k0) / 4
        slope += self.sharpe**2 / (2 * self.interest) * np.log1p(self.interest * rise / k0)
        return slope - np.log(self._tail(k, panels) / self._tail(k0, panels))


@dataclass(frozen=True)
class BrowneRule(Rule):
    mix: float | tuple[float, ...]
    floor: float
    equation: _Equation

    def __call__(self, t: Array, x: Array) -> Array:
        k, _ = self.equation.roots(np.maximum(x - self.floor, 0.0))
        return np.multiply.outer(1 / k, floats(self.mix))


class BrowneInvestment(ClosedForm):
    def answer(self, model: Model) -> Answer:
        # A rule from an earlier solution is evaluated here if it is still the best one.
        given = {name: p for name, p in model.policy.items() if type(p) is Adaptive and type(p.rule) is BrowneRule}
        answer = _safest(model.with_policy(dict.fromkeys(given, Adaptive())))
        require(all(answer.policy[name] == given[name] for name in given), "it needs a given rule to be the best one")
        return answer


def _safest(model: Model) -> Answer:
    insurer = brownian_insurer(model)
    require(insurer.interest > 0, "it needs positive interest, or an expected profit without interest")
    free = [name for name in model.controls if not insurer.is_held(name)]
    require(
        all(name in insurer.assets and name not in model.parametric_controls for name in free),
        "with interest, it can choose only adaptive amounts to invest",
    )
    resting, mixes = insurer.resting, {}
    unbounded = "with interest, it needs bounds on investment that never bind"
    for name in free:
        require(not resting[name].any(), unbounded)
        # A bound at zero binds at every surplus or at none, so it only changes the mix.
        lower, upper = np.where(insurer.lower[name], -np.inf, 0.0), np.where(insurer.upper[name], np.inf, 0.0)
        mixes[name] = best_mix(insurer.excess_return(name), insurer.assets[name].covariance, lower, upper)
    sharpe = math.sqrt(sum(mix @ insurer.assets[name].covariance @ mix for name, mix in mixes.items()))
    if not sharpe:
        return normal_tails(insurer, resting)
    motion = insurer.motion(resting)
    require(motion.variance > 0, "it needs some of the claims to be retained")
    equation = _Equation(float(motion.drift), float(motion.variance), insurer.interest, sharpe)
    rules = {name: BrowneRule(insurer.action(name, mix), model.lower, equation) for name, mix in mixes.items()}
    for name, rule in rules.items():
        largest = rule(floats(0.0), floats(model.lower)) * (1 + 1e-14)
        require(np.all((insurer.lower[name] <= largest) & (largest <= insurer.upper[name])), unbounded)
    # Solving for the mix magnifies rounding by the condition number of the correlations.
    condition = max(np.linalg.cond(insurer.assets[name].correlation or [[1.0]]) for name in free)
    moved = replace(equation, drift=equation.drift + insurer.rounding(resting), sharpe=sharpe * (1 + 1e-15 * condition))

    def formula(distance: Array) -> tuple[Array, Array]:
        with np.errstate(over="ignore"):
            exponent = equation.exponent(distance, 24)
            quadrature = np.abs(np.minimum(equation.exponent(distance, 12), 800) - np.minimum(exponent, 800))
            return probability(exponent, moved.exponent(distance, 24), quadrature + 1e-13)

    policy = insurer.policy(resting) | {name: Adaptive(rule=rule) for name, rule in rules.items()}
    return Answer("Browne's investment rule", policy, formula)
