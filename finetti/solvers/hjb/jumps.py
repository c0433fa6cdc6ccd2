"""The jumps' term of the equation: a lump comes in, and then a claim goes out."""

import math
from dataclasses import dataclass

import numpy as np

from finetti.arrays import Array
from finetti.model import Model
from finetti.processes import Motion
from finetti.processes.laws import Discrete
from finetti.solvers.hjb.claims import Losses, Panels, largest_claim
from finetti.solvers.hjb.profile import Profile, knots


@dataclass(frozen=True)
class Jumps:
    """The jumps from a batch of points."""

    rate: Array
    origin: Array
    lifted: Array
    """The state after the lump premium, from which the claim is paid."""
    losses: Losses
    exit_rate: Array
    """The rate of claims that carry the state out of the domain."""
    paid: Array
    """What those exits cost per unit of time."""

    def same_as(self, other: "Jumps") -> bool:
        def parts(jumps: Jumps) -> tuple[Array, ...]:
            return jumps.rate, jumps.origin, jumps.lifted, jumps.losses.share, jumps.losses.cap

        return all(map(np.array_equal, parts(self), parts(other)))


class JumpTerm:
    """The term on one mesh: quickly, to compare actions, and exactly, as weights on slopes."""

    def __init__(self, model: Model, guess: Profile, level: int) -> None:
        assert model.claims is not None
        self._model, self._law, self._nodes, self._knots = model, model.claims, guess.nodes, knots(guess.nodes)
        self._on_exit = -model.payoffs.on_exit if model.payoffs.maximize else model.payoffs.on_exit
        self._panels = Panels(self._law, 1e3 * np.ptp(guess.nodes), ratio=1 + 0.8 / 1.3**level)
        # Claims too rare to change the value, however small that is, would only widen the matrix.
        smallness = np.abs(guess.values) if model.payoffs.is_exit_probability else 1e-12 + 0 * guess.nodes
        self._largest_claim = largest_claim(self._law, 1e-14 * smallness)
        self._latest: tuple[Jumps, tuple[Array, int, Array, Array]] | None = None

        self._beyond = _growth_beyond(model, guess)

    def _past_the_cut(self, losses: Losses, x: Array) -> Array:
        """What a claim costs below the mesh. If that were nothing, an unbounded share of claims would be a bargain."""
        (slope, bend), law, room = self._beyond, self._law, x - self._nodes[0]
        ends = np.minimum(room, losses.cap) / losses.share, losses.cap / losses.share
        first = losses.share * (law.primitive(ends[1]) - law.primitive(ends[0]))
        if not bend:
            return slope * first
        second = losses.share**2 * (law.primitive(ends[1], 2) - law.primitive(ends[0], 2))
        return slope * first + bend * np.maximum(second - 2 * room * first, 0.0)

    def jumps(self, motion: Motion, x: Array, free: Array, window: Array) -> Jumps:
        """The jumps of `motion` at those states that are `free` to move. Each stands for a `window` of states."""
        model, kept = self._model, motion.share + 0 * x > 0
        has_lump = bool(np.any(motion.lump_premium))
        rate = np.where(free & (kept | has_lump), motion.claim_rate, 0.0)
        lifted = np.minimum(x + motion.lump_premium * free, self._nodes[-1]) if has_lump else x
        losses = Losses(self._law, np.where(kept, motion.share, 1.0), np.where(kept & (rate > 0), motion.cap, 0.0))
        exit_rate = paid_rate = np.zeros_like(x)
        if math.isfinite(model.lower) and not (model.payoffs.average or model.process.reflects()[0]):
            exit_rate = paid_rate = rate * losses.chance_beyond(lifted - model.lower, window)
            if model.payoffs.deficit:
                paid_rate = rate * losses.chance_beyond(lifted - model.lower + model.payoffs.deficit, window)
        lifted = np.maximum(lifted, self._nodes[0]) if has_lump else x
        paid = rate * self._past_the_cut(losses, lifted) if any(self._beyond) else paid_rate * self._on_exit
        return Jumps(rate, x, lifted, losses, exit_rate, paid)

    def terms(self, jumps: Jumps, profile: Profile) -> list[Array]:
        """The parts of the term. A negative rate gives NaN."""
        change = -self._panels.integral(jumps.losses, jumps.lifted, profile)
        if jumps.lifted is not jumps.origin:
            change += profile.rounded(jumps.lifted) - profile.rounded(jumps.origin)
        moves = np.where(jumps.rate >= 0, jumps.rate * change, math.nan)
        return [jumps.paid - jumps.exit_rate * profile.values[0], moves]

    def operator(self, jumps: Jumps) -> tuple[Array, int, Array, Array]:
        """For jumps from every node: `System`'s weights, how far above they start, its leak, and a source."""
        if self._latest is None or not self._latest[0].same_as(jumps):
            self._latest = jumps, self._operator(jumps)
        weights, *rest = self._latest[1]
        return weights.copy(), *rest  # type: ignore[return-value]

    def _operator(self, jumps: Jumps) -> tuple[Array, int, Array, Array]:
        nodes, each, lump = self._nodes, np.arange(len(self._nodes)), jumps.lifted - jumps.origin
        reach = jumps.losses.share * self._largest_claim
        exits = np.append(nodes[0], nodes[:-1]) + np.minimum(lump, 0) - self._model.lower < reach
        kinds, top = [(-jumps.rate, jumps.losses, jumps.lifted, reach)], each
        if lump.any():
            # The lump is a sure claim, paid backward.
            highest = np.maximum(jumps.lifted, jumps.origin)
            sure = Losses(Discrete(values=np.ones(1)), np.where(lump != 0, np.abs(lump), 1.0), np.abs(lump))
            kinds.append((jumps.rate * np.sign(lump), sure, highest, np.abs(lump)))
            top = np.maximum(np.searchsorted(self._knots[0][1::2], highest), each)

        above, blocks = max(int(np.max(top - each)), int(lump.any())), []
        for rate, losses, x, extent in kinds:
            for part in (slice(i, i + 48) for i in range(0, len(nodes), 48)):
                block = losses[part].slope_weights(x[part], top[part], extent[part], self._knots)
                blocks.append((part, rate[part, None] * block))
        leak = np.where(exits, jumps.exit_rate, 0.0)
        widths = [2, int(np.max(np.flatnonzero(leak), initial=0)) + 1, *(block.shape[1] for _, block in blocks)]
        weights = np.zeros((len(nodes), above + max(widths)))
        for part, block in blocks:
            columns = (above + each - top)[part, None] + np.arange(block.shape[1])
            weights[(each[part, None], columns) if above else (part, slice(block.shape[1]))] += block
        return weights, above, leak, np.where(exits | any(self._beyond), jumps.paid, 0.0)


def _growth_beyond(model: Model, mesh: Profile) -> tuple[float, float]:
    """The parabola by which the final cost rises below an open end, as its slope and half its curvature."""
    payoffs = model.payoffs
    if payoffs.terminal is None or math.isfinite(model.lower):
        return 0.0, 0.0
    step = mesh.gaps[0]
    x = model.own_state(payoffs.horizon, mesh.nodes[0] - step * np.arange(3.0))
    costs = payoffs.terminal(payoffs.horizon, x, {}) * (-1 if payoffs.maximize else 1) + 0 * x
    rise, turn = costs[1] - costs[0], costs[2] - 2 * costs[1] + costs[0]
    turn = turn if turn > 1e-9 * np.abs(costs).max() else 0.0
    return (max(rise - turn / 2, 0.0) / step, turn / (2 * step**2)) if rise > 0 else (0.0, 0.0)
