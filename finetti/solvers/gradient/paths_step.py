"""One Euler step of a problem with several states, for one path, in jax.numpy.

A path is not killed by chance at an absorbing end: it loses weight, by the chance that the Brownian bridge of its step
touched the end. That keeps its payoff continuous in the policy, so that gradients see absorption.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from finetti.errors import FinettiError, InputError
from finetti.vector_model import Traced, VectorModel, place

Rules = Callable[[Any], Mapping[str, Traced]]
"""From the flat parameters to each control's rule(t, x)."""


class Path(NamedTuple):
    x: Any
    beyond: Any
    """How far the steps have overshot an end that cannot be reached, which the drift must first make up.

    This is the full truncation of Lord, Koekkoek and van Dijk (2010).
    """
    weight: Any
    """The chance of not having left or stopped."""
    paid: Any
    gross: Any
    """The payments without their signs."""


class Noise(NamedTuple):
    increments: Any
    """Of the Brownian motions."""
    thresholds: Any
    """A kind of jump comes in this step if its rate is above its threshold."""
    marks: Any


class Overflow(FinettiError):
    """The paths or their payoffs left the range of numbers, which shorter steps may cure."""


@dataclass(frozen=True)
class Stepper:
    model: VectorModel
    rules: Mapping[str, Traced]

    def actions(self, t: Any, x: Any) -> dict[str, Any]:
        return self.model.actions(t, x, {name: self.rules[name](t, x) for name in self.model.ranges})

    def step(self, path: Path, t: Any, h: Any, noise: Noise) -> Path:
        import jax.numpy as jnp

        model = self.model
        path = self._intervene(path, t)
        x, u = path.x, self.actions(t, path.x)
        volatility = model.volatility(t, x, u)
        y = x + path.beyond + model.drift(t, x, u) * h + (volatility * noise.increments).sum(1)
        running = model.running(t, x, u) * (-jnp.expm1(-model.discount * h) / model.discount if model.discount else h)

        # The weight that spends the whole step inside, and the part-steps of that which leaves.
        spent, beyond = 0.0, jnp.zeros_like(x)
        for i, side in zip(*np.nonzero(np.isfinite([model.lower, model.upper]).T), strict=True):
            end, inward = (model.upper[i], -1) if side else (model.lower[i], 1)
            overshoot = jnp.where(inward * (y[i] - end) < 0, y[i] - end, 0.0)
            if model.reflecting[i, side]:
                y = y.at[i].add(-2 * overshoot)
                continue
            repels, chance, share, point = self._meet(t, h, x, y, volatility, i, end, inward)
            beyond, spent = beyond.at[i].add(repels * overshoot), spent + path.weight * chance * share
            path = self._leave(path, chance, t + share * h, point, model.exit)
        path = self._pay(path, t, (spent + path.weight) * running)

        path = path._replace(x=self._inside(path, y), beyond=beyond)
        for k, jumps in enumerate(model.jumps):
            rate, size = jumps.rate(t, x, u), jumps.size(t, x, u, noise.marks[k])
            y = path.x + jnp.where(rate > noise.thresholds[k], size, 0.0) + jnp.where(rate >= 0, 0.0, jnp.nan)
            out = ((y < model.lower) & ~model.reflecting[:, 0] | (y > model.upper) & ~model.reflecting[:, 1]).any()
            path = self._leave(path, 1.0 * out, t + h / 2, y, model.exit)
            path = path._replace(x=self._inside(path, y))
        return path

    def finish(self, path: Path) -> Path:
        """What is paid at the horizon."""
        path = self._intervene(path, self.model.horizon)
        return self._leave(
            path, 1.0 * (path.weight > 0), self.model.horizon, path.x, lambda t, x: self.model.terminal(x)
        )

    def _meet(self, t: Any, h: Any, x: Any, y: Any, volatility: Any, i: int, end: float, inward: int) -> Any:
        """Whether the end is out of reach, the chance that the step met it, after what share of it, and where."""
        import jax
        import jax.numpy as jnp

        model, edge = self.model, jax.lax.stop_gradient(x.at[i].set(end))
        u = jax.lax.stop_gradient(self.actions(t, edge))
        row, variance = model.volatility(t, edge, u)[i], (volatility[i] ** 2).sum()
        quiet = (row**2).sum() <= 1e-24 * variance
        repels = quiet & (inward * model.drift(t, edge, u)[i] > 0)
        bridged = ~quiet & (variance > 0)
        before, after, variance = inward * (x[i] - end), inward * (y[i] - end), jnp.where(bridged, variance, 1.0)
        exponent = 2 * before * jnp.maximum(after, 0.0) / (variance * h)
        chance = jnp.where(bridged, jnp.where(exponent < 40, jnp.exp(-exponent), 0.0), (after < 0) & ~repels)
        share = before / jnp.where(before > 0, before + jnp.abs(after), 1.0)
        point = x + share * (y - x)
        # The other states move with this one, as far as their noises are correlated.
        point += jnp.where(bridged, (volatility * volatility[i]).sum(1) / variance, 0.0) * (end - point[i])
        return repels, chance, share, jnp.clip(point, model.lower, model.upper).at[i].set(end)

    def _intervene(self, path: Path, t: Any) -> Path:
        import jax.numpy as jnp

        model = self.model
        for name, payoff in model.stops.items():
            action = jnp.asarray(self.rules[name](t, path.x), float)
            path = self._leave(path, jnp.where(jnp.isnan(action), jnp.nan, action > 0.5), t, path.x, payoff)
        for name, terms in model.moves.items():
            room = model.upper[0] - path.x[0] if terms.direction > 0 else path.x[0] - terms.least
            amount = jnp.clip(jnp.asarray(self.rules[name](t, path.x), float), 0.0, jnp.maximum(room, 0.0))
            cost = terms.fixed_cost * (amount > 0) + terms.unit_cost * amount
            path = self._pay(path, t, path.weight * (-cost if model.maximize else cost))
            path = path._replace(x=self._inside(path, path.x.at[0].add(terms.direction * amount)))
        return path

    def _leave(self, path: Path, chance: Any, t: Any, point: Any, payoff: Traced) -> Path:
        import jax.numpy as jnp

        # A payoff that is not paid may be infinite, and must then spoil neither the sum nor its gradient.
        leaves = path.weight * chance > 0
        paid = jnp.where(leaves, payoff(t, jnp.where(leaves, point, path.x)), 0.0)
        return self._pay(path, t, path.weight * chance * paid)._replace(weight=path.weight * (1 - chance))

    def _pay(self, path: Path, t: Any, amount: Any) -> Path:
        import jax.numpy as jnp

        amount = amount * jnp.exp(-self.model.discount * t)
        return path._replace(paid=path.paid + amount, gross=path.gross + jnp.abs(amount))

    def _inside(self, path: Path, y: Any) -> Any:
        """A path that has ended stays where the user's functions are defined."""
        import jax.numpy as jnp

        if np.isfinite([self.model.lower, self.model.upper]).any():
            y = jnp.where(y < self.model.lower, self.model.lower, jnp.where(y > self.model.upper, self.model.upper, y))
        return jnp.where(path.weight == 0, path.x, y)

    def fault(self, path: Path, t: float, noise: Noise | None) -> FinettiError:
        """Why the step from here, or without `noise` the finish, gave no number."""
        model, x = self.model, path.x
        if not np.abs(x).max() < 1e30:
            return Overflow()
        found = {f"policy.{name}": rule(t, x) for name, rule in self.rules.items()}
        u = self.actions(t, x)
        if noise is None:
            found["terminal"] = model.terminal(x)
        else:
            found |= {name: getattr(model, name)(t, x, u) for name in ("drift", "volatility", "running")}
            for jumps, mark in zip(model.jumps, noise.marks, strict=True):
                if (rate := jumps.rate(t, x, u)) < 0:
                    return InputError(f"is {rate:g} at {place(t, x, u)}; a rate cannot be negative", jumps.name)
                found |= {jumps.name: rate, "jump_size": jumps.size(t, x, u, mark)}
        found |= {f"controls.{name}.payoff": payoff(t, x) for name, payoff in model.stops.items()}
        for name, values in found.items():
            if np.isnan(values).any():
                return InputError(f"gives NaN at {place(t, x, u)}; define it there, or narrow the domain", name)
        if noise is not None:
            for i, ends in enumerate(zip(model.lower, model.upper, strict=True)):
                for end in np.array(ends)[np.isfinite(ends) & ~model.reflecting[i]]:
                    if np.isnan(model.exit(t, edge := x.at[i].set(end))):
                        return InputError(f"gives NaN at {place(t, edge)}; define it there", "exit")
        return Overflow()
