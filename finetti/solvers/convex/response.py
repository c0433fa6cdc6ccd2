"""How the mean and the variance of the change respond to the open actions, read from the motion by probing."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from finetti.arrays import Array, floats
from finetti.model import Model
from finetti.solvers.final.moments import far_state, probe_points, rates


@dataclass(frozen=True)
class Terms:
    """At each time (first axis), a move d of the actions adds gain·d to the mean, and slope·d + d·bend·d to the
    variance, per unit of time."""

    gain: Array
    slope: Array
    bend: Array


class Response:
    """Arrays over the actions follow the model's `open_ranges`."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.lower = floats([part.lower for part in model.open_ranges])
        self.upper = floats([part.upper for part in model.open_ranges])
        self._resting = np.nan_to_num(floats([part.resting for part in model.open_ranges]), posinf=0.0)
        self._times = np.linspace(0.0, model.payoffs.horizon, 33)

    def _rates(self, t: Array, x: Array | float, actions: Array) -> Array:
        return rates(self.model, t, x, np.broadcast_to(actions, (len(t), len(self.lower))).T)

    def _centre(self, steps: Array) -> Array:
        return np.clip(self._resting, self.lower + steps, self.upper - steps)

    @cached_property
    def steps(self) -> Array:
        """Moves that stay within the bounds, and are large enough to show above the rounding of the other risks."""
        room = (self.upper - self.lower) / 2
        steps = np.minimum([part.scale for part in self.model.open_ranges], room)
        for _ in range(3):
            centre = self._centre(steps)
            risk = self._rates(self._times, 0.0, centre)[1].mean()
            own = np.diag(self._terms(self._times, steps, centre).bend.mean(axis=0)) * steps**2
            faint = (own < 1e-3 * risk) & (own != 0)
            steps = np.minimum(np.where(faint, 1e3 * steps, steps), room)
        return steps

    def _terms(self, t: Array, steps: Array, origin: Array) -> Terms:
        centre, moves = self._centre(steps), np.diag(steps)
        here = self._rates(t, 0.0, centre)
        up, down = (np.stack([self._rates(t, 0.0, centre + s * move) - here for move in moves], -1) for s in (1, -1))
        bend = (up + down)[1, :, :, None] / 2 * np.eye(len(steps))
        for i, j in combinations(range(len(steps)), 2):
            both = self._rates(t, 0.0, centre + moves[i] + moves[j])[1] - here[1]
            bend[:, i, j] = bend[:, j, i] = (both - up[1, :, i] - up[1, :, j]) / 2
        per_step = np.divide(1.0, steps, out=np.zeros_like(steps), where=steps > 0)
        # Rounding would pass for a gain, which an unbounded action would then chase.
        gain, slope = np.where(np.abs(up - down) > 1e-14 * np.abs(here)[..., None], up - down, 0.0) / 2 * per_step
        bend = bend * np.outer(per_step, per_step)
        return Terms(gain, slope + 2 * bend @ (origin - centre), bend)

    def terms(self, t: Array) -> Terms:
        """For moves from `origin`."""
        return self._terms(t, self.steps, self.origin)

    def growth(self, t: Array) -> Array:
        """The rate at which the state grows by itself."""
        far = far_state(self.model)
        high, low = (self._rates(t.ravel(), x, self._centre(self.steps))[0] for x in (far, -far))
        return np.reshape((high - low) / (2 * far), t.shape)

    @cached_property
    def origin(self) -> Array:
        """The constant actions of least risk, or nearly so."""
        from scipy.optimize import lsq_linear

        centre, free = self._centre(self.steps), self.steps > 0
        if not free.any():
            return centre
        terms, steps = self._terms(self._times, self.steps, centre), self.steps[free]
        bend = terms.bend.mean(axis=0)[np.ix_(free, free)]
        units = np.where(np.diag(bend) > 0, np.diag(bend), steps**-2.0) ** -0.5
        sizes, axes = np.linalg.eigh(bend * np.outer(units, units))
        root = (axes * np.sqrt(np.maximum(sizes, 0.0))).T
        aim = np.linalg.lstsq(root.T, -terms.slope.mean(axis=0)[free] * units / 2, rcond=1e-7)[0]
        size = np.abs(aim).max() or 1.0
        bounds = tuple((side - centre)[free] / (units * size) for side in (self.lower, self.upper))
        centre[free] += units * size * lsq_linear(root, aim / size, bounds, method="bvls").x
        for plain in (0 * centre, self.lower, self.upper):
            centre = np.where(np.abs(centre - plain) <= 1e-10 * self.steps, plain, centre)
        return np.clip(centre, self.lower, self.upper)

    def refusal(self) -> str | None:
        """Why the terms do not describe the motion, judged at a spread of times, states and actions."""
        t, x = probe_points(self.model)
        with np.errstate(all="ignore"):
            centre = self._centre(self.steps)
            terms, (drift, risk) = self._terms(t, self.steps, centre), self._rates(t, 0.0, centre)
            if not np.isfinite([drift, risk]).all() or not np.isfinite(terms.bend).all():
                return "it needs retained claims of finite variance"
            rng = np.random.default_rng(0)
            reach = rng.uniform(-1, 1, terms.gain.shape) * 10 ** rng.uniform(-3, 3, (len(t), 1))
            moves = np.clip(centre + reach * self.steps, self.lower, self.upper) - centre
            mean, variance = self._rates(t, x, centre + moves)
            grown, bent = self.growth(t) * x, np.einsum("ti,tij,tj->t", moves, terms.bend, moves)
            linear = np.column_stack([drift, grown, terms.gain * moves, -mean])
            quadratic = np.column_stack([risk, terms.slope * moves, bent, -variance])
            for parts in (linear, quadratic):
                size = np.abs(parts).sum(axis=1)
                if not (np.abs(parts.sum(axis=1)) <= 1e-8 * (size + np.quantile(size, 0.1))).all():
                    return (
                        "it needs a drift that is linear, and a variance that is quadratic, in the actions, as with "
                        "quota share and investment by amount, and a state that only earns interest"
                    )
        sizes = np.linalg.eigvalsh(terms.bend * np.outer(self.steps, self.steps))
        if (sizes[:, 0] < -1e-10 * (risk + sizes[:, -1])).any():
            return "it needs a variance that is convex in the actions"
        return None
