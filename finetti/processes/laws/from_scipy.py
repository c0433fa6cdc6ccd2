"""Claim laws from scipy.stats, recognised without importing it."""

import math
import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Annotated, Any

import numpy as np
import scipy
from pydantic import PlainValidator

from finetti.arrays import Array, floats
from finetti.errors import InputError
from finetti.processes.laws.base import Law
from finetti.processes.laws.discrete import Discrete
from finetti.processes.laws.parametric import Exponential, Gamma, Lognormal, Lomax, Weibull
from finetti.processes.laws.table import OCTAVES, Function, Table
from finetti.processes.laws.tabulated import Tabulated

_BUILT_IN: dict[str, Callable[..., Law]] = {
    "expon": lambda scale: Exponential(mean=scale),
    "gamma": lambda a, scale: Gamma(shape=a, mean=a * scale),
    "erlang": lambda a, scale: Gamma(shape=a, mean=a * scale),
    "lomax": lambda c, scale: Lomax(shape=c, scale=scale),
    "lognorm": lambda s, scale: Lognormal(log_sd=s, mean=scale * np.exp(s * s / 2)),
    "weibull_min": lambda c, scale: Weibull(shape=c, mean=scale * scipy.special.gamma(1 + 1 / c)),
}
_MOST_ATOMS = 2**21


def as_law(given: Any) -> Law:
    """A claim law from itself, from a frozen scipy.stats law, or from a scipy.stats random variable."""
    if isinstance(given, Law):
        return given
    if _is_a(given, "rv_generic"):
        if given.numargs:
            raise InputError(f"needs its parameters; freeze it, as in scipy.stats.{given.name}({given.shapes})")
        given = given()
    if not _is_a(given, "rv_frozen", "_ProbabilityDistribution"):
        raise InputError(f"must be a claim law such as Exponential(mean=1), or one from scipy.stats, not {given!r:.60}")
    lower, upper = given.support()
    if np.ndim(lower) or not lower <= upper:
        raise InputError("has parameters that scipy.stats rejects, or arrays of them; give one valid number for each")
    if lower < 0:
        raise InputError(f"reaches down to {lower:g}, but no claim is negative; shift or truncate the law")
    if _is_a(given, "DiscreteDistribution"):
        return _on_lattice(given.pmf, lower, upper, float(given.median()))
    return _from_frozen(given) if _is_a(given, "rv_frozen") else ScipyLaw(source=given)


AnyLaw = Annotated[Law, PlainValidator(as_law)]


def _is_a(value: Any, *names: str) -> bool:
    return any(base.__name__ in names and base.__module__.startswith("scipy.stats") for base in type(value).__mro__)


def _from_frozen(frozen: Any) -> Law:
    from scipy import stats

    family = frozen.dist
    names = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
    keys = dict(zip(names, frozen.args, strict=False)) | frozen.kwds
    shift = keys.pop("loc", 0)
    if _is_a(family, "rv_sample"):
        return Discrete(values=family.xk + shift, weights=family.pk)
    if _is_a(family, "rv_discrete"):
        unshifted = family(**keys)
        lower, upper = unshifted.support()
        return _on_lattice(unshifted.pmf, lower, upper, float(unshifted.median()), shift)
    if not shift and family.name in _BUILT_IN and type(family) is type(getattr(stats, family.name)):
        return _BUILT_IN[family.name](**{"scale": 1.0} | keys)
    return ScipyLaw(source=frozen)


def _quietly(method: Callable[..., Any]) -> Function:
    """Far out, SciPy's formulas overflow and warn where the true value is negligible."""

    def values(y: Array) -> Array:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            return np.maximum(np.nan_to_num(floats(method(y)), posinf=0.0), 0.0)

    return values


def _on_lattice(mass: Callable[..., Any], lower: float, upper: float, median: float, shift: float = 0.0) -> Discrete:
    """The whole numbers around the median, as far as they have any probability."""
    reach = 256
    while True:
        sizes = np.arange(max(lower, median - reach), min(upper, median + reach) + 1, dtype=float)
        masses = _quietly(mass)(sizes)
        left_out = masses[-1] * sizes[-1] ** 3 if sizes[-1] < upper else 0.0
        complete = abs(masses.sum() - 1) < 1e-7 and (sizes[0] == lower or masses[0] < 1e-20)
        if complete and left_out <= (1e-12 if reach >= _MOST_ATOMS else 1e-290) * (masses @ sizes**2):
            return Discrete(values=sizes[masses > 0] + shift, weights=masses[masses > 0])
        if reach >= _MOST_ATOMS:
            raise InputError("is spread over too many sizes to list; use a continuous law, or a Mixture with one")
        reach = min(8 * reach, _MOST_ATOMS)


class ScipyLaw(Tabulated):
    """Any continuous law from scipy.stats."""

    source: Any

    def _check(self) -> None:
        table = self._table
        if not table.doubt <= 1e-9 * table.below(floats([table.end]), 1)[0]:
            raise InputError(
                "is computed too roughly by SciPy to give its moments; define an accurate _pdf or _sf for it"
            )
        super()._check()

    @cached_property
    def _decay(self) -> float:
        """Read from the slope of the log density, as far out as SciPy can give it."""
        if math.isfinite(self.source.support()[1]):
            return math.inf
        if self._table.ends_in_a_power:
            return 0.0
        sizes = self.scale_of_sizes * 2.0 ** np.arange(0, 200, 0.5)
        depths = _quietly(lambda y: -self.source.logpdf(y) - math.log(self.scale_of_sizes))(sizes)
        known = np.flatnonzero(depths > 0)[-4:]
        if len(known) < 4:
            return math.inf
        slopes = np.diff(depths[known]) / np.diff(sizes[known])
        # A power beside the exponential moves the slope by one over the size, which matters only nearby.
        if abs(slopes[-1] / slopes[0] - 1) > 1e-9 + 10 / depths[known[-1]]:
            return math.inf if slopes[-1] > slopes[0] else 0.0
        return float(slopes[-1] + (slopes[-1] - slopes[0]))

    def _tabulate(self) -> Table:
        source, frozen = self.source, _is_a(self.source, "rv_frozen")
        survival, quantile = (source.sf, source.ppf) if frozen else (source.ccdf, source.icdf)
        lower, upper = map(float, source.support())
        marks = _quietly(quantile)(floats([0.01, 0.5, 0.99]))
        edges = np.unique(np.clip(np.append(marks, lower + (marks[1] - lower) * OCTAVES), lower, upper))
        exact = _quietly(survival)
        if frozen and _is_a(source.dist, "rv_histogram"):
            bins = np.interp(source.dist._hbins, source.dist.support(), (lower, upper))
            return Table(exact, np.union1d(0.0, bins), noise=math.ulp(1.0))
        # The density comes first, because many laws take 1 − cdf for their survival function and lose the tail.
        density = Table(_quietly(source.pdf), edges, budget=5000)
        mass = density.above(floats([lower, marks[1]]), 1)
        if abs(mass[0] - 1) + density.doubt < 2e-12 and abs(mass[1] - exact(marks[1:2])[0]) < 1e-6:
            return Table(lambda y: density.above(y, 1) / mass[0], np.union1d([0.0, lower], edges))
        if frozen and _integrates_numerically(source.dist):
            raise InputError("has a density that does not integrate accurately to 1; check _pdf, or define _sf as well")
        levels = exact(edges)
        subtracted = not np.modf(levels[levels < 0.25] * 2.0**53)[0].any()
        return Table(exact, np.union1d([0.0, lower], edges), noise=math.ulp(1.0) * subtracted)


def _integrates_numerically(family: Any) -> bool:
    """Whether SciPy would find each survival probability by its own slow and rough quadrature."""
    from scipy.stats import rv_continuous

    return all(getattr(type(family), name) is getattr(rv_continuous, name) for name in ("_cdf", "_sf"))
