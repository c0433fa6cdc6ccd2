"""The finite-difference equation at each node, for any action.

A row uses the slopes of the two cells beside its node. With enough noise it holds at the node, by central
differences. As noise fades it moves, with all its coefficients, toward the middle of the cell ahead. That keeps it
both monotone and of second order, where plain upwinding would be of first.

Everything here is a cost: rewards change sign.
"""

import copy
import math
from dataclasses import dataclass, replace

import numpy as np

from finetti.arrays import Actions, Array, floats
from finetti.errors import InputError
from finetti.model import Model, interior
from finetti.processes import Motion
from finetti.solvers.hjb.jumps import Jumps, JumpTerm
from finetti.solvers.hjb.linear import Equations, added
from finetti.solvers.hjb.profile import Profile
from finetti.solvers.hjb.shocks import Shocks, ShockTerm

_CHUNK = 40_000
"""Array elements to work on at once: this bounds memory and stays in cache."""


@dataclass(frozen=True)
class Rows:
    """0 = ahead·slope above + behind·slope below − decay·V + source + jumps' term, at each of a batch of nodes."""

    position: Array
    chosen: Array
    ahead: Array
    behind: Array
    decay: Array
    source: Array
    jumps: Jumps | None
    absorbed: Array
    shocks: Shocks | None = None


@dataclass(frozen=True)
class Step:
    """An implicit step back to time `t`, at which the value falls with time at rate·V − history."""

    t: float
    rate: float
    history: Array
    lag: Array
    """The slope of that fall, as the step before saw it. A row that has left its node needs it for second order."""
    stretch: float
    """The relative rate at which the nodes close in on the floor as time passes."""
    forecast: Profile | None = None
    """If given, a user's jumps are valued on it, which keeps them out of the matrix."""


def first_actions(model: Model, count: int) -> Array:
    """A harmless policy to start from."""
    actions = [interior(part) if part.idle is None else part.resting for part in model.open_ranges]
    return np.repeat(floats(actions)[:, None], count, axis=1)


def landmarks(model: Model, x: Array) -> list[list[Array]]:
    """For each open number, its special actions at x."""
    return [model.landmarks(name, x) for name in model.steered_controls for _ in model.parts(name)]


def limits(model: Model, t: float, x: Array) -> tuple[Array, Array]:
    """The bounds of each open number (first axis) at the nodes `x`, wide enough for a row that leaves its node."""
    lower, upper = (
        np.outer([getattr(part, end) for part in model.open_ranges], np.ones_like(x)) for end in ("lower", "upper")
    )
    names = [name for name in model.steered_controls for _ in model.parts(name)]
    for k, name in enumerate(names):
        if found := model.controls[name].limits(t, model.own_state(t, x)):
            for bounds, own, widest in zip((lower, upper), found, (np.minimum, np.maximum), strict=True):
                padded = np.pad(own, 1, mode="edge")
                bounds[k] = widest(own, widest(padded[2:], padded[:-2]))
    return lower, upper


def carried(model: Model, chosen: Array, old: Array, new: Array) -> Array:
    """Actions taken from one state to another nearby: one that sits on a landmark stays on it."""
    result = chosen.copy()
    for k, (befores, afters) in enumerate(zip(landmarks(model, old), landmarks(model, new), strict=True)):
        part = model.open_ranges[k]
        for before, after in zip(befores, afters, strict=True):
            follows = (chosen[k] == before) & (before > part.lower) & (before < part.upper)
            result[k] = np.where(follows, np.clip(after, part.lower, part.upper), result[k])
    return result


def _wildest_variance(model: Model, x: Array) -> Array:
    """Where a cost is concave, more noise is always better. Over a horizon this much is as good as any."""
    horizon = model.payoffs.horizon
    if math.isinf(horizon) or all(math.isfinite(part.upper - part.lower) for part in model.open_ranges):
        return np.full_like(x, math.inf)
    usual = np.max(model.uncontrolled.variance + (model.uncontrolled.drift**2) * horizon)
    return 1e6 * (usual + (model.scale**2 + model.start**2 + x**2) / horizon)


class Scheme:
    """The equations on one mesh. An end of the mesh that is no end of the domain holds a fixed value."""

    def __init__(self, model: Model, guess: Profile, level: int) -> None:
        self.model, self.level = model, level
        self.nodes = guess.nodes
        self.sign = -1.0 if model.payoffs.maximize else 1.0
        self._below, self._above = np.append(0.0, guess.gaps), np.append(guess.gaps, 0.0)
        self._inward = np.zeros_like(self.nodes)
        self._inward[[0, -1]] = 1, -1
        self._probes = self.nodes + self._inward * np.maximum(
            5e-10 * (self._below + self._above), 1e-13 * np.abs(self.nodes)
        )
        # Nothing absorbs under a long-run average. Below the floor there are nodes only so that moves can rescue.
        ruined, true_end = self.nodes < model.payoffs.floor, (self.nodes == model.lower) | (self.nodes == model.upper)
        cut = (self._inward != 0) & ~true_end & ~ruined
        self._cuts, self._fixed = np.flatnonzero(cut), (cut | ruined) & (not model.payoffs.average)
        self._may_lean = (self._inward == 0) & (self.nodes != model.payoffs.floor)
        self._absorbing = true_end & (not model.payoffs.average)
        self._absorbing[[0, -1]] &= np.logical_not(model.process.reflects())
        self._wildest = _wildest_variance(model, self.nodes) * 2 / (self._below + self._above)
        self._step: Step | None = None
        self._held = self._frozen_values()
        self._jump_term = None if model.claims is None else JumpTerm(model, guess, level)
        self._shock_term = None if model.uncontrolled.marks is None else ShockTerm(model, self.nodes, level)

    def at(self, step: Step) -> "Scheme":
        """The equations of one step in time."""
        scheme = copy.copy(self)
        scheme._step = step
        scheme._held = scheme._frozen_values()
        return scheme

    @property
    def t(self) -> float:
        return self._step.t if self._step else 0.0

    def _frozen_values(self) -> Array:
        """The values of nodes that hold one.

        At a cut it is the value if the state stood still: wrong, but of the right growth, and hard to exploit.
        """
        model, step, cuts = self.model, self._step, self._cuts
        held = np.full_like(self.nodes, self.sign * model.payoffs.on_exit * (model.payoffs.deficit is None))
        if model.payoffs.exit:
            held[self._absorbing] = self.sign * model.exit_payoff(self.t, self.nodes[self._absorbing])
        held[cuts] = step.history[cuts] if step else 0.0
        if rate := model.payoffs.discount + (step.rate if step else 0.0):
            if model.has_running:
                x = self.nodes[cuts]
                actions = model.actions(self.t, x, first_actions(model, len(x)))
                held[cuts] += self.sign * model.running(self.t, x, actions)
            held[cuts] /= rate
        return held

    def _motion(self, x: Array, actions: Actions) -> Motion:
        """The motion as the nodes see it."""
        motion = self.model.motion(self.t, x, actions)
        if self._step and self._step.stretch:
            return replace(motion, other_drift=motion.other_drift + self._step.stretch * (x - self.model.lower))
        return motion

    @np.errstate(all="ignore")  # A trial action may overflow; it then loses, and the chosen ones are checked.
    def rows(self, index: Array, chosen: Array) -> Rows:
        model, discount, t, step = self.model, self.model.payoffs.discount, self.t, self._step
        x, below, above, inward = self.nodes[index], self._below[index], self._above[index], self._inward[index]
        span = (below + above) / 2
        probe = self._probes[index]
        near = self._motion(probe, model.actions(t, probe, chosen))

        near_drift, near_variance = near.drift, near.variance
        half_step = np.where(near_drift > 0, above, -below) / 2
        # This lean is enough for monotonicity, and it gives the same leading error whatever the noise.
        blur = np.fmin(np.abs(near_variance / (2 * near_drift * half_step)), math.inf)
        lean = half_step / (blur + np.sqrt(1 + blur**2)) * self._may_lean[index]
        # Discounting, a horizon and claims pull the row back; it may move only as far as the drift outweighs them.
        speed, fading = np.abs(near_drift), discount + 4 / model.payoffs.horizon + near.jump_rate
        room = speed / (fading + near.claim_rate)
        shift = np.fmax(np.fmin(lean, room), -room)
        if model.claims is not None and (shift != lean).any():
            pull = fading * lean + near.claim_rate * np.minimum(lean, near.mean_loss)
            shift = np.where((lean > 0) & (speed > pull), lean, shift)

        shift *= (shift > 0) | (below > 0.1 * above)  # The node on a break stays on its own side of it.
        position = x + shift
        chosen = carried(model, chosen, x, position)
        actions = model.actions(t, position, chosen)
        motion = self._motion(position, actions)
        variance = motion.variance
        drift, spread = motion.drift + 0 * x, variance / (2 * span)
        forward = np.where(inward == 0, (below / 2 + lean) / span, inward > 0)
        ahead, behind = drift * forward + spread, drift * (1 - forward) - spread
        # The coefficients at the new position differ a little; add what noise it takes to stay monotone.
        extra = np.maximum(np.maximum(-ahead, behind), 0.0)
        ahead = (ahead + extra - discount * np.maximum(shift, 0)) * (inward >= 0)
        behind = (behind - extra - discount * np.minimum(shift, 0)) * (inward <= 0)

        free = ~self._fixed[index]
        if len(ends := np.flatnonzero(self._absorbing[index])):
            # An end absorbs if there is noise at it, if the drift leads out, or by Feller's test on the noise nearby.
            beside, noise_beside, noise = (
                np.asarray(value)[ends] if np.ndim(value) else value for value in (near_drift, near_variance, variance)
            )
            margin, pushed = (
                1e-3 * discount * span[ends] + 1e4 * np.abs(beside - drift[ends]),
                drift[ends] * inward[ends],
            )
            feller = noise_beside / (2 * np.abs(probe[ends] - x[ends])) > pushed + margin
            free[ends] &= ~((noise > 0) | (pushed < 0) | feller)
        jumps = None
        if self._jump_term is not None:
            window = span + (above - below) * shift / np.maximum(np.abs(2 * half_step), 1e-300)
            jumps = self._jump_term.jumps(motion, position, free, window)

        source, decay = self.sign * model.running(t, position, actions) + np.zeros_like(x), np.full_like(x, discount)
        if penalty := model.payoffs.drop_penalty:
            level = model.payoffs.soft_floor
            drops = np.where((x >= level) & (x - below < level - below / 2), -behind / below, 0.0)
            if jumps:
                drops += (x >= level) * jumps.rate * jumps.losses.chance_beyond(jumps.lifted - level, window)
            source = source + penalty * drops
        if step:
            source, decay = source + step.history[index] - shift * step.lag[index], decay + step.rate
        # Any positive rate states V = target; this one keeps the row comparable with its rivals.
        stops = np.flatnonzero(~free)
        rate = ((np.abs(drift) + spread) / span + decay + motion.claim_rate)[stops]
        decay[stops] = rate = np.where(self._fixed[index[stops]] | ~(rate > 0), 1.0, rate)
        ahead[stops], behind[stops], source[stops] = 0.0, 0.0, rate * self._held[index[stops]]
        shocks = Shocks(t, motion.jump_rate * free, position, motion.jump_size) if motion.jump_size else None
        return Rows(position, chosen, ahead, behind, decay, source, jumps, ~free, shocks)

    def hamiltonian(self, profile: Profile, index: Array, chosen: Array) -> tuple[Array, Array]:
        """Each row's residual under the chosen actions, and the sum of the sizes of its terms."""
        step = _CHUNK // (8 if self._jump_term or self._shock_term else 1)
        if len(index) > step:
            batches = range(0, len(index), step)
            parts = [self.hamiltonian(profile, index[i : i + step], chosen[:, i : i + step]) for i in batches]
            return np.concatenate([part[0] for part in parts]), np.concatenate([part[1] for part in parts])
        return self.residuals(profile, index, self.rows(index, chosen))

    def residuals(self, profile: Profile, index: Array, rows: Rows) -> tuple[Array, Array]:
        slopes = profile.padded_slopes
        with np.errstate(all="ignore"):
            terms = [rows.ahead * slopes[index + 1] + rows.behind * slopes[index]]
            own = [rows.source, -rows.decay * profile.values[index]]
            # Over one step the value and its history all but cancel, and no action changes either.
            terms += [own[0] + own[1]] if self._step else own
            if self._jump_term and rows.jumps:
                terms += self._jump_term.terms(rows.jumps, profile)
            if self._shock_term and rows.shocks:
                terms.append(self._shock_term.term(rows.shocks, profile, roughly=True))
            residual, size = sum(terms[1:], terms[0]), sum(map(np.abs, terms[1:]), np.abs(terms[0]))
            sound = ~np.isnan(residual) & (rows.ahead - rows.behind <= self._wildest[index])
        return np.where(sound, residual, math.inf), size

    def equations(self, rows: Rows) -> Equations:
        """The linear equations of the policy that gave `rows`, one for every node."""
        self._check_finite(rows)
        weights, above, leak, source = np.zeros((len(self.nodes), 2)), 0, np.zeros_like(self.nodes), rows.source
        if self._jump_term and rows.jumps:
            weights, above, leak, paid = self._jump_term.operator(rows.jumps)
            source = source + paid
        decay = rows.decay
        if self._shock_term and rows.shocks:
            self._shock_term.check(rows.shocks)
            if forecast := self._step and self._step.forecast:
                decay = decay + rows.shocks.rate
                source = source + self._shock_term.term(rows.shocks, forecast) + rows.shocks.rate * forecast.values
            else:
                more, further, leaks, paid = self._shock_term.operator(rows.shocks)
                (weights, above), leak, source = added((weights, above), (more, further)), leak + leaks, source + paid
        ahead, behind = weights[:, above] + rows.ahead, weights[:, above + 1] + rows.behind
        # Where jumps outweigh the drift within one cell, look only their way, as upwinding would.
        moved = np.minimum(ahead, 0.0) - (np.maximum(behind, 0.0) if above else 0.0)
        weights[:, above], weights[:, above + 1] = ahead - moved, behind + moved
        clock = np.ones_like(source) if self.model.payoffs.average else None
        return Equations(self._above[:-1], weights, above, decay, leak, source, clock)

    def _check_finite(self, rows: Rows) -> None:
        claims, shocks = (floats(0.0) if each is None else each.rate for each in (rows.jumps, rows.shocks))
        moves, paid = np.isfinite(rows.ahead + rows.behind + rows.decay), np.isfinite(rows.source)
        sound = {"claim_rate": np.isfinite(claims) & (claims >= 0), "jump_rate": np.isfinite(shocks) & (shocks >= 0)}
        if not moves.all():
            x = np.where(np.isfinite(rows.position), rows.position, self.nodes)
            motion = self._motion(x, self.model.actions(self.t, x, rows.chosen))
            sound["volatility"] = np.isfinite(motion.variance + 0 * x)
        sound |= {"drift": moves, "running": paid | rows.absorbed, "exit": paid}
        for name, fine in sound.items():
            if not fine.all():
                i = np.flatnonzero(~fine)[np.argmin(np.abs(self.nodes[~fine] - self.model.start))]
                actions = {key: action.tolist() for key, action in self.model.named(rows.chosen[:, i]).items()}
                raise InputError(
                    f"is not a finite{' non-negative' * name.endswith('rate')} number at x = {self.nodes[i]:.6g}"
                    f"{f', t = {self.t:.6g}' * bool(self._step)}{f', u = {actions}' * bool(actions)}; "
                    "define it there, or narrow the domain or the actions",
                    name,
                )
