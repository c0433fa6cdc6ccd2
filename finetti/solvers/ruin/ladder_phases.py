"""Ultimate ruin under Poisson claims of phase type, where the deepest fall is of phase type too."""

import math

import numpy as np

from finetti.arrays import Array, floats
from finetti.solvers.ruin.book import Book

_TERMS = 24
"""Of the exponential series over one step, in which the chain expects at most one move."""
_FACTORIALS = floats([math.factorial(k) for k in range(_TERMS)])
_EPS = float(np.finfo(float).eps)


def phase_type_ruin(book: Book, phases: tuple[Array, Array], deficit: float | None, x: Array) -> tuple[Array, Array]:
    """The probability and its error at distances `x` above the floor, for a book with a profit and no cap."""
    initial, claim = phases[0], phases[1] / book.share
    count, ends = len(initial), np.maximum(-floats([math.fsum(row) for row in claim]), 0.0)
    ladder = book.claim_rate / book.drift * np.maximum(np.linalg.solve(-claim.T, initial), 0.0)
    escape = book.net_drift / book.drift
    paid = _occupation(np.eye(count), claim, ends, floats([deficit]))[0].sum(axis=1) if deficit else np.ones(count)
    if book.variance:
        # One more phase, for the new lows that the noise sets before each one that a claim sets.
        rate, start = 2 * book.drift / book.variance, np.eye(count + 1)[-1]
        generator = np.block([[claim, ends[:, None]], [rate * ladder, -rate]])
        exits, paid = rate * escape * start, np.append(paid, deficit is None)
    else:
        start, generator, exits = ladder, claim + np.outer(ends, ladder), escape * ends
    value = np.minimum(_occupation(start[None], generator, exits, x)[:, 0] @ paid, 1.0)
    # The rounding of the loading acts once for each new low on the way to ruin.
    depth = -np.log(np.maximum(value, 1e-300))
    return value, _EPS * (32 + count + (1 + depth) * (8 + count + 4 / escape)) * value + 1e-300


def _occupation(starts: Array, generator: Array, exits: Array, times: Array) -> Array:
    """starts × exp(generator × time) for each time. No term is negative, so small entries keep their accuracy."""
    moves = np.vstack([np.column_stack([generator, exits]), np.zeros(len(exits) + 1)])
    np.fill_diagonal(moves, 0.0)
    leaving = moves.sum(axis=1)
    step = 2.0 ** -math.ceil(math.log2(leaving.max()))
    chain, powers = step * moves + np.diag(1 - step * leaving), [np.eye(len(moves))]
    for _ in range(_TERMS - 1):
        powers.append(powers[-1] @ chain)
    series = np.array(powers) / _FACTORIALS[:, None, None]
    steps, fractions = np.divmod(np.minimum(times, 1e300 * min(step, 1.0)) / step, 1.0)
    weights = [np.exp(-fractions)]
    for _ in range(_TERMS - 1):
        weights.append(weights[-1] * fractions)
    rows = (starts @ series[:, :-1]).transpose(1, 2, 0) @ np.array(weights)  # Time is the last axis, which is quickest.
    transition = series[::-1].sum(axis=0)
    while steps.any():
        if not transition[:-1, :-1].any():
            rows[..., steps > 0] = 0.0
            break
        # Restoring the row sums keeps a slow phase accurate beside a fast one; squaring alone doubles its error.
        transition /= transition.sum(axis=1, keepdims=True)
        halves = np.floor(steps / 2)
        rows = np.where(steps > 2 * halves, transition.T @ rows, rows)
        steps, transition = halves, transition @ transition
    return rows[:, :-1].transpose(2, 0, 1)
