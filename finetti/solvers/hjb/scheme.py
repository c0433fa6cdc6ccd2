"""The finite-difference equation at each node, for any action.

A row uses the slopes of the two cells beside its node. With enough noise it holds at the node, by central
differences. As noise fades it moves, with all its coefficients, toward the middle of the cell ahead. That keeps it
both monotone and of second order, where plain upwinding would be of first.

Everything here is a cost: rewards change sign.
"""

import math
from dataclasses import dataclass

import numpy as np

from finetti.arrays import Array, floats
from finetti.errors import InputError
from finetti.model import Model, interior
from finetti.solvers.hjb.claims import Losses, Panels, largest_claim
from finetti.solvers.hjb.linear import System
from finetti.solvers.hjb.profile import Profile, knots

_CHUNK = 40_000
"""Array elements to work on at once: this bounds memory and stays in cache."""


@dataclass(frozen=True)
class Rows:
    """0 = ahead·slope above + behind·slope below − decay·V + source + claims' term, at each of a batch of nodes."""

    position: Array
    chosen: Array
    ahead: Array
    behind: Array
    decay: Array
    source: Array
    claim_rate: Array
    losses: Losses | None
    exit_rate: Array
    """The rate of claims that carry the state out of the domain."""
    absorbed: Array


def first_actions(model: Model, count: int) -> Array:
    """A harmless policy to start from."""
    actions = [interior(part) if part.idle is None else part.resting for part in model.open_ranges]
    return np.repeat(floats(actions)[:, None], count, axis=1)


def landmarks(model: Model, x: Array) -> list[list[Array]]:
    """For each open number, its special actions at x."""
    return [model.landmarks(name, x) for name in model.open_controls for _ in model.parts(name)]


def carried(model: Model, chosen: Array, old: Array, new: Array) -> Array:
    """Actions taken from one state to another nearby: one that sits on a landmark stays on it."""
    result = chosen.copy()
    for k, (befores, afters) in enumerate(zip(landmarks(model, old), landmarks(model, new), strict=True)):
        part = model.open_ranges[k]
        for before, after in zip(befores, afters, strict=True):
            follows = (chosen[k] == before) & (before > part.lower) & (before < part.upper)
            result[k] = np.where(follows, np.clip(after, part.lower, part.upper), result[k])
    return result


class Scheme:
    """The equations on one mesh. An end of the mesh that is no end of the domain holds a fixed value."""

    def __init__(self, model: Model, guess: Profile, level: int) -> None:
        self.model, self.level = model, level
        self.nodes = guess.nodes
        self.sign = -1.0 if model.payoffs.maximize else 1.0
        self._below, self._above = np.append(0.0, guess.gaps), np.append(guess.gaps, 0.0)
        self._inward = np.zeros_like(self.nodes)
        self._inward[[0, -1]] = 1, -1
        self.cut = (self._inward != 0) & (self.nodes != model.lower) & (self.nodes != model.upper)
        self._held = np.zeros_like(self.nodes)
        self._held[self.cut] = self._frozen_value(self.nodes[self.cut])
        if model.claims is not None:
            self._knots = knots(self.nodes)
            self._panels = Panels(model.claims, 1e3 * np.ptp(self.nodes), ratio=1 + 0.8 / 1.3**level)
            # Claims too rare to change the value, however small that is, would only widen the matrix.
            smallness = np.abs(guess.values) if model.payoffs.is_exit_probability else 1e-12 + 0 * self.nodes
            self._largest_claim = largest_claim(model.claims, 1e-14 * smallness)

    def _frozen_value(self, x: Array) -> Array:
        """The value if the state stood still: wrong, but of the right growth, and no policy can exploit it."""
        model = self.model
        if not model.payoffs.discount:
            return np.zeros_like(x)
        actions = model.actions(0.0, x, first_actions(model, len(x)))
        return self.sign * model.running(0.0, x, actions) / model.payoffs.discount + 0 * x

    @np.errstate(all="ignore")  # A trial action may overflow; it then loses, and the chosen ones are checked.
    def rows(self, index: Array, chosen: Array) -> Rows:
        model, discount = self.model, self.model.payoffs.discount
        x, below, above, inward = self.nodes[index], self._below[index], self._above[index], self._inward[index]
        span = (below + above) / 2
        inset = np.maximum(1e-9 * span, 1e-13 * np.abs(x))
        probe = x + inward * inset
        near = model.motion(0.0, probe, model.actions(0.0, probe, chosen))

        half_step = np.where(near.drift > 0, above, -below) / 2
        # This lean is enough for monotonicity, and it gives the same leading error whatever the noise.
        blur = np.nan_to_num(near.variance / (2 * near.drift * half_step), nan=math.inf, posinf=math.inf)
        lean = half_step / (np.abs(blur) + np.sqrt(1 + blur**2)) * (inward == 0)
        # Discounting and claims pull the row back; it may move only as far as the drift outweighs them.
        speed = np.abs(near.drift)
        room = np.nan_to_num(speed / (discount + near.claim_rate), nan=math.inf)
        shift = np.clip(lean, -room, room)
        if model.claims is not None and (shift != lean).any():
            pull = discount * lean + near.claim_rate * np.minimum(lean, near.mean_loss)
            shift = np.where((lean > 0) & (speed > pull), lean, shift)

        position = x + shift
        chosen = carried(model, chosen, x, position)
        actions = model.actions(0.0, position, chosen)
        motion = model.motion(0.0, position, actions)
        drift, spread = motion.drift + 0 * x, motion.variance / (2 * span)
        forward = np.where(inward == 0, (below / 2 + lean) / span, inward > 0)
        ahead, behind = drift * forward + spread, drift * (1 - forward) - spread
        # The coefficients at the new position differ a little; add what noise it takes to stay monotone.
        extra = np.maximum(np.maximum(-ahead, behind), 0.0)
        ahead = (ahead + extra - discount * np.maximum(shift, 0)) * (inward >= 0)
        behind = (behind - extra - discount * np.minimum(shift, 0)) * (inward <= 0)

        # An end absorbs if there is noise at it, if the drift leads out, or by Feller's test on the noise beside it.
        margin = 1e-3 * discount * span + 1e4 * np.abs(near.drift - drift)
        leaves = (motion.variance > 0) | (drift * inward < 0) | (near.variance / (2 * inset) > drift * inward + margin)
        absorbed = (inward != 0) & leaves
        free = ~(absorbed | self.cut[index])
        claim_rate, losses, exit_rate = np.zeros_like(x), None, np.zeros_like(x)
        if model.claims is not None:
            share = motion.share + 0 * x
            claim_rate = np.where(free & (share > 0), motion.claim_rate, 0.0)
            losses = Losses(model.claims, np.where(share > 0, share, 1.0), np.where(claim_rate > 0, motion.cap, 0.0))
            if math.isfinite(model.lower):
                window = span + (above - below) * np.nan_to_num(shift / np.abs(2 * half_step))
                exit_rate = claim_rate * losses.chance_beyond(position - model.lower, window)

        # Any positive rate states V = target; this one keeps the row comparable with its rivals.
        rate = np.abs(drift) / span + spread / span + discount + motion.claim_rate
        rate = np.where(self.cut[index] | ~(rate > 0), 1.0, rate)
        target = np.where(self.cut[index], self._held[index], self.sign * model.payoffs.on_exit)
        return Rows(
            position,
            chosen,
            ahead=np.where(free, ahead, 0.0),
            behind=np.where(free, behind, 0.0),
            decay=np.where(free, discount, rate),
            source=np.where(free, self.sign * model.running(0.0, position, actions), rate * target),
            claim_rate=claim_rate,
            losses=losses,
            exit_rate=exit_rate,
            absorbed=~free,
        )

    def hamiltonian(self, profile: Profile, index: Array, chosen: Array) -> tuple[Array, Array]:
        """Each row's residual under the chosen actions, and the sum of the sizes of its terms."""
        step = _CHUNK // (1 if self.model.claims is None else 8)
        if len(index) > step:
            batches = range(0, len(index), step)
            parts = [self.hamiltonian(profile, index[i : i + step], chosen[:, i : i + step]) for i in batches]
            return np.concatenate([part[0] for part in parts]), np.concatenate([part[1] for part in parts])
        rows, slopes = self.rows(index, chosen), np.concatenate([[0.0], profile.slopes, [0.0]])
        with np.errstate(all="ignore"):
            flow = rows.ahead * slopes[index + 1] + rows.behind * slopes[index]
            terms = [flow, -rows.decay * profile.values[index], rows.source]
            if rows.losses is not None:
                terms.append(rows.exit_rate * (self.sign * self.model.payoffs.on_exit - profile.values[0]))
                terms.append(-rows.claim_rate * self._panels.integral(rows.losses, rows.position, profile))
            stacked = np.stack(terms)
            residual = np.where(rows.claim_rate >= 0, stacked.sum(axis=0), math.nan)
        return np.where(np.isnan(residual), math.inf, residual), np.abs(stacked).sum(axis=0)

    def system(self, rows: Rows) -> System:
        """The linear equations of the policy that gave `rows`, one for every node."""
        self._check_finite(rows)
        count, blocks, exit_rate = len(self.nodes), [], rows.exit_rate
        if rows.losses is not None:
            reach = rows.losses.share * self._largest_claim
            exit_rate = np.where(self.nodes - self._below - self.model.lower < reach, exit_rate, 0.0)
            for part in (slice(i, i + 48) for i in range(0, count, 48)):
                index = np.arange(count)[part]
                weights = rows.losses[part].slope_weights(rows.position[part], index, reach[part], self._knots)
                blocks.append((part, -rows.claim_rate[part, None] * weights))
        widths = [2, int(np.max(np.flatnonzero(exit_rate), initial=0)) + 1, *(block.shape[1] for _, block in blocks)]
        weights = np.zeros((count, max(widths)))
        for part, block in blocks:
            weights[part, : block.shape[1]] = block
        weights[:, 0] += rows.ahead
        # Where claims outweigh the drift within one cell, look down instead of up, as upwinding would.
        weights[:, 1] += rows.behind + np.minimum(weights[:, 0], 0.0)
        weights[:, 0] = np.maximum(weights[:, 0], 0.0)
        source = rows.source + exit_rate * self.sign * self.model.payoffs.on_exit
        return System(self.nodes, weights, rows.decay, exit_rate, source)

    def _check_finite(self, rows: Rows) -> None:
        sound = {
            "claim_rate": np.isfinite(rows.claim_rate) & (rows.claim_rate >= 0),
            "drift or volatility": np.isfinite(rows.ahead + rows.behind + rows.decay),
            "running": np.isfinite(rows.source),
        }
        for name, fine in sound.items():
            if not fine.all():
                i = np.flatnonzero(~fine)[np.argmin(np.abs(rows.position[~fine] - self.model.start))]
                actions = {key: action.tolist() for key, action in self.model.named(rows.chosen[:, i]).items()}
                raise InputError(
                    f"is not a finite{' non-negative' * (name == 'claim_rate')} number at x = {rows.position[i]:.6g}"
                    f"{f', u = {actions}' * bool(actions)}; define it there, or narrow the domain or the actions",
                    name,
                )
