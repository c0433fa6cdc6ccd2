"""The user's functions at many points, and the actions that are best there. All JAX work of the grid is here."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from finetti.arrays import Array
from finetti.errors import InputError
from finetti.vector_model import VectorModel, place

_BATCH = 512
_SWEEPS = 3
_SEARCHES = 9
"""One search lets an action grow about a hundredfold, so these reach any size that a unit of money may give it."""


class Coefficients(NamedTuple):
    """At each point. Payoffs are signed so that more is better."""

    actions: Array
    """Of the steered controls, within their bounds."""
    drift: Array
    covariance: Array
    running: Array
    terminal: Array
    exit: Array
    stops: Array
    """The payoff of each stop."""
    stopped: Array
    """Whether each stop's given policy stops."""
    room: Array
    """Each control's max less its min."""


class Hamiltonian:
    def __init__(self, model: VectorModel) -> None:
        import jax

        self.model, self.sense = model, 1.0 if model.maximize else -1.0
        self._coefficients = jax.jit(jax.vmap(self._coefficients_at, (None, 0, 0)))
        self._best = jax.jit(jax.vmap(self._best_at, (None, 0, 0, 0, 0)))

    def coefficients(self, t: float, x: Array, actions: Array | None = None) -> Coefficients:
        """Under `actions`; where these are left out, under ordinary ones, at which every effect shows."""
        if actions is None:
            actions = np.full((len(x), len(self.model.steered_controls)), np.nan)
        return Coefficients(*_in_batches(self._coefficients, t, x, actions))

    def best(self, t: float, x: Array, actions: Array, gradient: Array, hessian: Array) -> tuple[Array, Any]:
        """Actions that are at least as good as those given, and where none is best, as more is always better.

        There the given actions stay.
        """
        best, growing = actions.copy(), np.full(len(x), actions.size > 0)
        for _ in range(_SEARCHES):
            if growing.any():
                before = best[growing]
                (found,) = _in_batches(self._best, t, x[growing], before, gradient[growing], hessian[growing])
                best[growing] = found
                growing[growing] = (np.abs(found) > 15 * np.abs(before)).any(1)
        return np.where(growing[:, None], actions, best), growing

    def check(self, t: float, x: Array, found: Coefficients, used: dict[str, Any]) -> None:
        """Report the point nearest to the start at which a function fails, among those where it is `used`."""
        names = {"covariance": "volatility", "stops": "payoff"}
        faults = {f"controls.{n}.min": ~(room >= 0) for n, room in zip(self.model.ranges, found.room.T, strict=True)}
        for key, where in used.items():
            faults[names.get(key, key)] = ~np.isfinite(getattr(found, key)).reshape(len(x), -1).all(1) & where
        for name, faulty in faults.items():
            if faulty.any():
                i = np.flatnonzero(faulty)[np.argmin(np.abs(x[faulty] - self.model.start).sum(1))]
                point = place(t, x[i], dict(zip(self.model.steered_controls, found.actions[i], strict=True)))
                fault = "is NaN or above the max" if name.endswith(".min") else "is NaN or infinite"
                raise InputError(f"{fault} at {point}; define it there, or narrow the domain or the actions", name)

    def _bounds(self, t: Any, x: Any) -> tuple[Any, Any]:
        import jax.numpy as jnp

        pairs = jnp.array([self.model.bounds[name](t, x) for name in self.model.steered_controls]).reshape(-1, 2)
        return pairs[:, 0], pairs[:, 1]

    def _coefficients_at(self, t: Any, x: Any, chosen: Any) -> tuple[Any, ...]:
        import jax.numpy as jnp

        model, (lower, upper) = self.model, self._bounds(t, x)
        ordinary = jnp.where(jnp.isfinite(upper), upper - 0.5, jnp.where(jnp.isfinite(lower), lower + 0.5, 0.5))
        ordinary = jnp.where(jnp.isfinite(upper - lower), (lower + upper) / 2, ordinary)
        chosen = jnp.clip(jnp.where(jnp.isnan(chosen), ordinary, chosen), lower, upper)
        u = model.actions(t, x, dict(zip(model.steered_controls, chosen, strict=True)))
        noise = model.volatility(t, x, u)
        return (
            chosen,
            model.drift(t, x, u),
            (noise[:, None] * noise).sum(-1),
            self.sense * model.running(t, x, u),
            self.sense * model.terminal(x),
            self.sense * model.exit(t, x),
            self.sense * jnp.array([payoff(t, x) for payoff in model.stops.values()]),
            jnp.array([n not in model.open_controls and model.rule(n)(t, x) > 0.5 for n in model.stops], bool),
            jnp.array([bounds(t, x)[1] - bounds(t, x)[0] for bounds in model.bounds.values()]),
        )

    def _best_at(self, t: Any, x: Any, start: Any, gradient: Any, hessian: Any) -> tuple[Any]:
        """A scan along each action finds the right hill, and a projected Newton step climbs it."""
        import jax
        import jax.numpy as jnp

        model, (lower, upper), count = self.model, self._bounds(t, x), len(start)

        def gain(chosen: Any) -> Any:
            u = {**held, **dict(zip(model.steered_controls, chosen, strict=True))}
            noise = model.volatility(t, x, u)
            spreading = ((noise[:, None] * noise).sum(-1) * hessian).sum() / 2
            return self.sense * model.running(t, x, u) + (model.drift(t, x, u) * gradient).sum() + spreading

        def best_of(chosen: Any, others: Any) -> Any:
            candidates = jnp.clip(jnp.vstack([chosen, others]), lower, upper)
            gains = jax.vmap(gain)(candidates)
            return candidates[jnp.argmax(jnp.where(jnp.isfinite(gains), gains, -jnp.inf))]

        def scan(i: Any, chosen: Any) -> Any:
            u, least, most = chosen[i], lower[i], upper[i]
            base = jnp.where(jnp.isfinite(least), least, jnp.where(jnp.isfinite(most), most, 0.0))
            size = jnp.where(u == base, jnp.where(base == 0, 1.0, jnp.abs(base)), jnp.abs(u - base))
            near = base + size * np.array([-4, -1, -1 / 4, -1 / 64, 0, 1 / 64, 1 / 4, 1, 4])
            even = jnp.where(jnp.isfinite(most - least), least + (most - least) * np.linspace(0, 1, 9), u)
            return best_of(chosen, jnp.where(jnp.arange(count) == i, jnp.append(near, even)[:, None], chosen))

        def sweep(_: Any, chosen: Any) -> Any:
            chosen = jax.lax.fori_loop(0, count, scan, chosen)
            slope, curvature = jax.jacfwd(gain)(chosen), jax.jacfwd(jax.jacfwd(gain))(chosen)
            pinned = ((chosen <= lower) & (slope < 0)) | ((chosen >= upper) & (slope > 0))
            free = ~pinned & (jnp.diag(curvature) < 0) & jnp.isfinite(slope)
            step = _solved(jnp.where(free & free[:, None], -curvature, jnp.eye(count)), jnp.where(free, slope, 0.0))
            return best_of(chosen, chosen + np.array([1, 1 / 2, 1 / 8])[:, None] * jnp.nan_to_num(step))

        held = model.actions(t, x, dict(zip(model.steered_controls, start, strict=True)))
        return (jax.lax.fori_loop(0, _SWEEPS, sweep, jnp.clip(start, lower, upper)),)


def _solved(matrix: Any, right: Any) -> Any:
    """Gauss–Jordan, unrolled: on tiny matrices a call to LAPACK for each point costs far more."""
    import jax.numpy as jnp

    rows = jnp.column_stack([matrix, right])
    for i in range(len(right)):
        pivot = rows[i] / rows[i, i]
        rows = (rows - rows[:, i : i + 1] * pivot).at[i].set(pivot)
    return rows[:, -1]


def _in_batches(function: Callable[..., Any], t: float, *arrays: Array) -> list[Array]:
    """JAX compiles once for each shape, so the points go in batches of one size."""
    import jax

    count = len(arrays[0])
    batches = np.resize(np.arange(count), (-(-count // _BATCH), _BATCH))
    with jax.enable_x64(True):
        results = [function(np.float64(t), *(array[batch] for array in arrays)) for batch in batches]
    return [np.concatenate([np.asarray(part) for part in parts])[:count] for parts in zip(*results, strict=True)]
