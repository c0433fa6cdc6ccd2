"""Every claim law against SciPy's own survival functions, quadrature and sampling."""

import math
import pickle
import subprocess
import sys
from functools import cache
from itertools import pairwise

import numpy as np
import pytest
from scipy import integrate, linalg, special, stats

import finetti as fi
from finetti.processes.laws import as_law

CYCLE = np.array([[-3, 2, 0.5], [0, -1, 1], [0.7, 0, -2]])
HISTOGRAM = stats.rv_histogram((np.arange(20) % 3, np.arange(21.0) / 4), density=False)


class DensityOnly(stats.rv_continuous):
    def _pdf(self, y):
        return 2.5 * (1 + y) ** -3.5


def steps(sizes, masses):
    return lambda y: np.sum(np.array(masses) * (np.array(sizes) > y))


def wrapped(frozen):
    return lambda: as_law(frozen), frozen.sf


# A maker of each law, and its survival function from elsewhere.
LAWS = {
    "exponential": (lambda: fi.Exponential(2), stats.expon(scale=2).sf),
    "gamma": (lambda: fi.Gamma(0.3, 1.5), stats.gamma(0.3, scale=5).sf),
    "weibull": (lambda: fi.Weibull(0.5, 2), stats.weibull_min(0.5).sf),
    "lognormal": (lambda: fi.Lognormal(1, math.exp(0.5)), stats.lognorm(1).sf),
    "lomax": (lambda: fi.Lomax(3.5, 2), stats.lomax(3.5, scale=2).sf),
    "lomax without variance": (lambda: fi.Lomax(2, 2), stats.lomax(2, scale=2).sf),
    "lomax without mean": (lambda: fi.Lomax(0.7, 2), stats.lomax(0.7, scale=2).sf),
    "discrete": (lambda: fi.Discrete([5, 0, 1, 2], [1, 3, 0, 4]), steps([0, 2, 5], [3 / 8, 1 / 2, 1 / 8])),
    "empirical": (lambda: fi.Empirical([2, 0, 2, 4]), steps([0, 2, 4], [1 / 4, 1 / 2, 1 / 4])),
    "exponential mixture": (
        lambda: fi.ExponentialMixture([0.1, 0.9], [0.2, 2]),
        lambda y: 0.1 * np.exp(-0.2 * y) + 0.9 * np.exp(-2 * y),
    ),
    "mixture": (
        lambda: fi.Mixture([0.5, 0.5, 0], [fi.Discrete([0, 2]), fi.Exponential(1, threshold=1), fi.Lomax(0.5, 1)]),
        lambda y: 0.25 * (y < 2) + 0.5 * stats.expon.sf(y, 1),
    ),
    "phase-type": (lambda: fi.PhaseType([0.6, 0, 0.4], CYCLE), lambda y: [0.6, 0, 0.4] @ linalg.expm(CYCLE * y).sum(1)),
    "pareto": wrapped(stats.pareto(2.5)),
    "shifted gamma": wrapped(stats.gamma(0.5, 1, 2)),
    "beta": wrapped(stats.beta(0.5, 0.5, scale=4)),
    "uniform": wrapped(stats.uniform(1, 3)),
    "histogram": wrapped(HISTOGRAM),
    "binomial": wrapped(stats.binom(4, 0.4)),
    "listed": (lambda: as_law(stats.rv_discrete(values=([1, 4], [0.3, 0.7]))(loc=1)), steps([2, 5], [0.3, 0.7])),
    "density only": (lambda: as_law(DensityOnly(a=0)()), stats.lomax(2.5).sf),
    "random variable": (lambda: as_law(stats.exp(stats.Normal())), stats.lognorm(1).sf),
}


# Quadrature asks for the same sizes again and again, and SciPy is slow to answer for one at a time.
LAWS = {name: (cache(make), cache(survival)) for name, (make, survival) in LAWS.items()}


@pytest.fixture(scope="module", params=[(name, threshold) for name in LAWS for threshold in (None, 0, 2)], ids=str)
def case(request):
    name, threshold = request.param
    make, survival = LAWS[name]
    if threshold is None:
        return make(), survival
    return make().replace(threshold=threshold), lambda y: survival(max(y, threshold)) / survival(threshold)


def layer(survival, start, end, order):
    cuts = np.unique(np.clip([start, *np.arange(21) / 4, end], start, end))

    def integrand(y):
        return order * y ** (order - 1) * survival(y)

    return sum(integrate.quad(integrand, a, b, epsabs=0, epsrel=1e-11)[0] for a, b in pairwise(cuts))


def test_moments_match_quadrature(case):
    law, survival = case
    sizes = np.array([0, 1e-9, 0.3, 2, 3.3, 25])
    assert law.survival(sizes) == pytest.approx([survival(y) for y in sizes], rel=1e-11, abs=0)
    for order in (1, 2):
        layers = [layer(survival, a, b, order) for a, b in pairwise(sizes)]
        assert law.limited_moment(sizes[1:], order) == pytest.approx(np.cumsum(layers), rel=1e-10, abs=0)
        assert np.diff(law.primitive(sizes[2:], order)) == pytest.approx(layers[2:], rel=1e-10, abs=0)
        whole = law.limited_moment(sizes, order) + law.excess_moment(sizes, order)
        assert whole == pytest.approx(law.moment(order), rel=1e-12)


def test_samples_follow_the_law(case):
    law, survival = case
    draws = law.sample(np.random.default_rng(1), 40_000)
    for size in (0, 0.3, 1, 2, 2.2, 3.3, 9):
        assert np.mean(draws > size) == pytest.approx(survival(size), abs=0.01)
    for size, mass in zip(*law.atoms, strict=True):
        assert np.mean(draws == size) == pytest.approx(mass, abs=0.01)
    assert law.sample(np.random.default_rng(1), 0).shape == (0,)


EXTREMES = np.array([-math.inf, -1, 0, 5e-324, 1e-300, 1e-9, 1, 1e15, 1e200, 1.7e308, math.inf])


def check_extremes(law):
    survival = law.survival(EXTREMES)
    assert survival[0] == survival[1] == 1 and survival[-1] == 0 and np.all(np.diff(survival) <= 1e-15)
    for order in (1, 2):
        assert np.all(law.limited_moment(EXTREMES[2:], order) >= 0)
        assert np.all(law.excess_moment(EXTREMES[2:], order) >= 0)
    assert 0 < law.scale_of_sizes < math.inf


def test_extreme_sizes_and_any_shape(case):
    law, _ = case
    check_extremes(law)
    for method in (law.survival, law.limited_moment, law.excess_moment, law.primitive):
        assert [method(np.ones(shape)).shape for shape in [(), (0,), (2, 3)]] == [(), (0,), (2, 3)]


@pytest.mark.parametrize("size", [1e-60, 1, 1e60])
@pytest.mark.parametrize("shape", [0.1, 1, 8, 1e4])
@pytest.mark.parametrize("family", [fi.Gamma, fi.Weibull, fi.Lomax, lambda shape, mean: fi.Lognormal(1 / shape, mean)])
def test_extreme_parameters(family, shape, size):
    check_extremes(family(shape, size))


ERLANG = 30 * (np.eye(30, k=1) - np.eye(30))
STIFF = [[-1e6, 1e6], [0, -1e-3]]


@pytest.mark.parametrize(
    ("tabulated", "exact", "farthest"),
    [
        (stats.genpareto(1 / 2.5), fi.Lomax(2.5, 2.5), 1e15),
        (stats.genpareto(1 / 2), fi.Lomax(2, 2), 1e15),
        (stats.genpareto(1 / 1.01), fi.Lomax(1.01, 1.01), 1e95),
        (stats.fisk(1, scale=1e6), fi.Lomax(1, 1e6), 1e120),
        (stats.gibrat(), fi.Lognormal(1, math.exp(0.5)), 1e12),
        (stats.chi2(3, scale=1e-6), fi.Gamma(1.5, 3e-6), 2e-4),
        (stats.rayleigh(), fi.Weibull(2, math.sqrt(math.pi / 2)), 12),
        (fi.PhaseType(np.eye(30)[0], ERLANG), fi.Gamma(30, 1), 6),
        (fi.PhaseType([0.9, 0.1], np.diag([-1e5, -1e-3])), fi.ExponentialMixture([0.9, 0.1], [1e5, 1e-3]), 3e5),
    ],
)
def test_tables_keep_their_relative_accuracy(tabulated, exact, farthest):
    law, sizes = as_law(tabulated), np.geomspace(1e-9 * exact.scale_of_sizes, farthest, 3000)
    np.testing.assert_allclose(law.survival(sizes), exact.survival(sizes), rtol=1e-12)
    for order in (1, 2):
        np.testing.assert_allclose(law.limited_moment(sizes, order), exact.limited_moment(sizes, order), rtol=2e-12)
        np.testing.assert_allclose(law.excess_moment(sizes, order), exact.excess_moment(sizes, order), rtol=1e-11)


def test_tables_invert_accurately():
    draws = as_law(stats.genpareto(2)).sample(np.random.default_rng(0), 10_000)
    np.testing.assert_allclose(draws, stats.genpareto(2).isf(1 - np.random.default_rng(0).random(10_000)), rtol=1e-6)


def test_a_slow_phase_stays_accurate_beside_a_fast_one():
    assert fi.PhaseType([1, 0], STIFF).moment(1) == pytest.approx(1e3 + 1e-6, rel=1e-12)


@pytest.mark.parametrize("law", [fi.Exponential(1), fi.Gamma(1, 1), fi.Weibull(1, 1), fi.PhaseType([1], [[-1]])])
def test_a_threshold_far_in_the_tail(law):
    far = law.replace(threshold=300)
    assert far.limited_moment([10, 301]) == pytest.approx([10, 301 - math.exp(-1)], rel=1e-12)
    assert far.excess_moment([0, 302]) == pytest.approx([301, math.exp(-2)], rel=1e-10)
    assert far.sample(np.random.default_rng(0), 10_000).mean() == pytest.approx(301, abs=0.04)


@pytest.mark.parametrize(
    ("frozen", "kind"),
    [
        (stats.expon(scale=2), fi.Exponential),
        (stats.gamma(2, 0, 3), fi.Gamma),
        (stats.lomax(c=3, scale=2), fi.Lomax),
        (stats.lognorm(0.5, scale=2), fi.Lognormal),
        (stats.weibull_min(2), fi.Weibull),
        (stats.poisson(1e4, loc=0.1), fi.Discrete),
        (stats.geom(0.01), fi.Discrete),
    ],
)
def test_familiar_scipy_laws_become_built_in(frozen, kind):
    law = fi.CramerLundberg(1, frozen, loading=0.1).claims
    assert type(law) is kind
    assert [law.moment(1), law.moment(2)] == pytest.approx([frozen.mean(), frozen.moment(2)], rel=1e-10)


def test_a_narrow_law_far_from_zero():
    law = as_law(stats.truncnorm(-1e4, math.inf, loc=1e4))
    assert law.excess_moment(1e4) == pytest.approx(1 / math.sqrt(2 * math.pi), rel=1e-10)
    assert law.survival(1e4 + 9) == pytest.approx(special.ndtr(-9), rel=1e-9, abs=0)


class LostTail(stats.rv_continuous):
    def _cdf(self, y):
        return 1 - (1 + y) ** -1.1


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fi.Mixture([0.5, 0.4], [fi.Exponential(1)] * 2), "weights: must sum to 1, not 0.9"),
        (lambda: fi.Mixture([0.5, 0.5], [fi.Exponential(1)]), "weights: has 2 entries for 1"),
        (lambda: fi.Mixture([1], [3]), "of.0: must be a claim law"),
        (lambda: fi.ExponentialMixture([0.5, 0.5], [1, 0]), "rates: entry 2"),
        (lambda: fi.PhaseType([1, 0], [[-1, 1]]), "generator: must be 2 rows"),
        (lambda: fi.PhaseType([1, 0], [[-1, -1], [0, -1]]), "generator: must be negative"),
        (lambda: fi.PhaseType([1, 0], [[-1, 2], [0, -1]]), "generator: row 1 sums to 1"),
        (lambda: fi.PhaseType([1, 0], [[-1, 1], [1, -1]]), "generator: never ends"),
        (lambda: fi.Discrete([1, 2], threshold=2), "threshold: no claim exceeds 2"),
        (lambda: fi.Exponential(1, threshold=1e3), "threshold"),
        (lambda: fi.Empirical([1, math.nan]), "losses: entry 2"),
        (lambda: fi.Exponential(1e200), "floating point"),
        (lambda: fi.Lognormal(1e200, 1), "floating point"),
        (lambda: fi.Weibull(1e-3, 1), "floating point"),
        (lambda: as_law(stats.norm(5)), "no claim is negative"),
        (lambda: as_law(stats.gamma), "freeze"),
        (lambda: as_law(stats.gamma(-1)), "rejects"),
        (lambda: as_law(stats.gamma([1, 2])), "arrays"),
        (lambda: as_law(stats.zipf(2.5)), "too many sizes"),
        (lambda: as_law(LostTail(a=0)()), "too roughly"),
    ],
)
def test_bad_laws_are_refused_plainly(make, message):
    with pytest.raises(fi.InputError, match=message):
        make()


def test_typed_weights_are_normalised():
    assert fi.ExponentialMixture([0.3333] * 3, [1, 1, 1]).moment(1) == pytest.approx(1, rel=1e-15)


def test_laws_pickle():
    for law in (LAWS[name][0]() for name in ("empirical", "mixture", "phase-type", "pareto")):
        assert pickle.loads(pickle.dumps(law)).moment(1) == law.moment(1)


def test_scipy_stats_is_not_imported_unasked():
    code = "import sys, finetti as fi; fi.Mixture([1], [fi.PhaseType([1], [[-1]])]).moment(1); "
    subprocess.run([sys.executable, "-c", code + "assert 'scipy.stats' not in sys.modules"], check=True)


def test_generating_function_of_a_capped_size(case):
    law, survival = case
    for r in (-0.7, 1e-12, 0.4):
        gain = r * layer(lambda y, r=r: math.exp(r * y) * survival(y), 0, 4.5, 1)
        assert law.mgf_less_one(r, 4.5) == pytest.approx(gain, rel=1e-8, abs=0)
        assert law.log_mgf(r, 4.5) == pytest.approx(math.log1p(gain), rel=1e-8, abs=0)
    slope = layer(lambda y: (1 + 0.4 * y) * math.exp(0.4 * y) * survival(y), 0, 4.5, 1)
    assert law.mgf(0.4, 1, 4.5) == pytest.approx(slope, rel=1e-8)


@pytest.mark.parametrize(
    ("law", "abscissa"),
    [
        (fi.Gamma(0.3, 1.5, threshold=2), 0.2),
        (fi.Weibull(0.99, 1), 0),
        (fi.Weibull(1.01, 1), math.inf),
        (fi.Lognormal(0.1, 1), 0),
        (fi.Empirical([1, 2]), math.inf),
        (fi.Mixture([0.5, 0.5, 0], [fi.Exponential(2), fi.Exponential(4), fi.Lomax(3, 1)]), 0.25),
        (fi.PhaseType([1, 0], [[-2, 0], [1, -1]]), 2),
        (stats.chi2(3, scale=1e6), 0.5e-6),
        (stats.invgauss(2), 0.125),
        (stats.halfnorm(), math.inf),
        (stats.uniform(1, 3), math.inf),
        (stats.pareto(30), 0),
        (stats.lognorm(0.2, loc=1), 0),
        (stats.weibull_min(0.95, loc=1), 0),
    ],
)
def test_abscissa(law, abscissa):
    assert as_law(law).abscissa == pytest.approx(abscissa, rel=1e-9, abs=0)


@pytest.mark.parametrize("law", [fi.Gamma(2, 1), fi.PhaseType([1, 0], [[-2, 2], [0, -2]]), stats.chi2(4, scale=0.25)])
def test_generating_function_up_to_its_pole(law):
    law = as_law(law)
    assert law.mgf(1.998) == pytest.approx(1e6, rel=1e-3)  # Mostly from where the survival function underflows.
    assert law.mgf(1.9, 1) == pytest.approx(8000, rel=1e-11)
    assert law.mgf(2.001) == math.inf


def test_phases_give_the_survival_function(case):
    law, survival = case
    if phases := law.phase_type():
        assert phases[0] @ linalg.expm(3 * phases[1]).sum(axis=1) == pytest.approx(survival(3), rel=1e-12)
