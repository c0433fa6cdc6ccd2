"""Ultimate ruin under Poisson claims, and the adjustment coefficient, against formulas and other methods."""

import math
from dataclasses import replace
from decimal import Decimal, localcontext
from itertools import product

import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

import finetti as fi
from finetti.processes.laws import as_law
from finetti.solvers.closed_form.base import NotApplicableError
from finetti.solvers.ruin.adjustment import adjustment_coefficient
from finetti.solvers.ruin.book import Book, book_of
from finetti.solvers.ruin.ultimate import UltimateRuin


def problem(claims, loading=0.2, claim_rate=1.0, volatility=0.0, **keys):
    process = fi.CramerLundberg(claim_rate=claim_rate, claims=claims, loading=loading, volatility=volatility)
    return fi.Problem(**{"process": process, "objective": fi.Ruin(), "start": 0.0} | keys)


def ruin(problem, states, deficit=None, tolerance=None):
    model = problem.lower()
    model = replace(model, payoffs=replace(model.payoffs, deficit=deficit))
    points = UltimateRuin().solve(model, np.array(states, float), tolerance).points
    return np.array([point.value for point in points]), np.array([point.error for point in points])


def assert_right(found, exact, tolerance=1e-8, doubt=0.0):
    value, error = found
    assert (np.abs(value - exact) <= error + doubt).all()
    assert (error <= tolerance * value + 1e-250).all()


def disguised(law):
    """The same law for every practical purpose, but not of phase type."""
    return law.replace(threshold=1e-30)


def treaties(share, retention):
    controls = {"quota": fi.ProportionalReinsurance(loading=0.25), "excess": fi.ExcessOfLoss(loading=0.3)}
    return {"controls": controls, "policy": {"quota": fi.Constant(1 - share), "excess": fi.Constant(retention)}}


@pytest.mark.parametrize(("dress", "tolerance"), [(as_law, 1e-11), (disguised, 1e-8)])
@pytest.mark.parametrize("deficit", [None, 0.0, 5.0])
def test_exponential_claims_from_the_floor_to_underflow(dress, tolerance, deficit):
    x = np.array([0, 1e-12, 0.5, 30, 5000, 1e9])
    exact = 0.8 * np.exp(-0.1 * x - (deficit or 0) / 2)
    assert_right(ruin(problem(dress(fi.Exponential(2)), 0.25), x, deficit), exact, tolerance)


@pytest.mark.parametrize("dress", [as_law, disguised])
@pytest.mark.parametrize("volatility", [1e-6, 0.7, 50])
def test_ruin_by_cause_with_noise(dress, volatility):
    # Each solution is a sum of two exponentials, fixed by its value and its slope on the floor.
    half, x = volatility**2 / 2, np.array([0, volatility**2, 0.3, 40])
    fast = (1.5 + half + math.sqrt((1.5 + half) ** 2 - 2 * half)) / (2 * half)
    slow = 0.5 / half / fast
    for deficit, level, slope in [(None, 1, -0.5 / half), (0.0, 0, 1 / half)]:
        exact = (level * fast + slope) * np.exp(-slow * x) - (level * slow + slope) * np.exp(-fast * x)
        exact /= fast - slow
        found = ruin(problem(dress(fi.Exponential(1)), 0.5, volatility=volatility), x, deficit)
        assert_right(found, exact, doubt=1e-12 * exact + 1e-15 * (x == 0))


@pytest.mark.parametrize("seed", range(8))
def test_phases_and_the_renewal_equation_agree(seed):
    rng = np.random.default_rng(seed)
    parts = [fi.Gamma(int(rng.integers(1, 7)), 10 ** rng.uniform(-1, 1)) for _ in range(2)]
    law, x = fi.Mixture(rng.dirichlet([1, 1]), parts), 10 ** rng.uniform(-3, 2.5, 6)
    keys = {"loading": 10 ** rng.uniform(-2, 1), "volatility": seed % 2 * 10 ** rng.uniform(-2, 1)}
    deficit = [None, 0.0, 1.5][seed % 3]
    exact, doubt = ruin(problem(law, **keys), x, deficit)
    assert_right(ruin(problem(disguised(law), **keys), x, deficit), exact, doubt=doubt)


def ruin_with_atoms(sizes, masses, loading, surplus):
    """The finite series of Shiu (1988), whose terms cancel."""
    with localcontext(prec=60):
        sizes, masses, loading = [*map(Decimal, sizes)], [*map(Decimal, masses)], Decimal(loading)
        rate, total = 1 / (1 + loading) / sum(a * p for a, p in zip(sizes, masses, strict=True)), 0
        for counts in product(*(range(int(Decimal(surplus) / size) + 1) for size in sizes)):
            if (left := Decimal(surplus) - sum(k * a for k, a in zip(counts, sizes, strict=True))) >= 0:
                terms = [(-rate * left * p) ** k / math.factorial(k) for k, p in zip(counts, masses, strict=True) if k]
                total += (rate * left * sum(masses)).exp() * math.prod(terms)
        return float(1 - loading / (1 + loading) * total)


@pytest.mark.parametrize("seed", range(6))
def test_discrete_claims_at_and_beside_their_kinks(seed):
    rng = np.random.default_rng(seed)
    sizes, masses, loading = rng.uniform(1, 5, 2), rng.dirichlet([2, 2]), rng.uniform(0.02, 1)
    x = [0, *sizes, sizes.sum(), sizes[0] * 1.001, 25]
    exact = [ruin_with_atoms(sizes, masses, loading, u) for u in x]
    for tolerance in (1e-3, 1e-8):
        assert_right(ruin(problem(fi.Discrete(sizes, masses), loading), x, None, tolerance), exact, tolerance)


@pytest.mark.parametrize("deficit", [None, 0.0, 0.5])
@pytest.mark.parametrize("volatility", [1e-4, 0.1])
def test_slight_noise_at_a_kink(volatility, deficit):
    # A far state moves the end of the lattice, and with it the way in which the kink is treated.
    each = problem(fi.Discrete([1, 2, 5]), volatility=volatility)
    value, error = ruin(each, [1, 1.0002, 2.9], deficit)
    assert_right(ruin(each, [1, 1.0002], deficit), value[:2], doubt=error[:2])


def test_lomax_claims_against_the_integral_along_the_cut():
    def density(log, u, rho=1 / 1.1):  # Ramsay (2003).
        t = math.exp(log)
        fading = t * math.exp(-t)
        divisor = (1 - rho + rho * fading * special.expi(t)) ** 2 + (rho * math.pi * fading) ** 2
        return rho * (1 - rho) * fading * math.exp(-u * t) / divisor

    x = [1e-3, 10, 1000, 1e10]
    exact = [integrate.quad(density, -70, 5, (u,), epsabs=0, epsrel=1e-13, points=range(-60, 5, 2))[0] for u in x]
    assert_right(ruin(problem(fi.Lomax(2, 1), 0.1), x), exact, doubt=1e-13 * np.array(exact))


def test_a_far_subexponential_tail_is_one_large_claim():
    law = fi.Lomax(9, 8)
    value, error = ruin(problem(law), [1, 1e12])
    assert value[1] == pytest.approx(law.excess_moment(1e12) / 0.2, rel=1e-9, abs=0)
    assert (error <= 1e-8 * value).all()


@pytest.mark.parametrize(
    ("law", "keys"),
    [
        (fi.Gamma(0.05, 1), {}),
        (fi.Lognormal(1, 1), treaties(0.7, 3)),
        (fi.Empirical(np.random.default_rng(0).lognormal(size=300)), {"volatility": 0.5}),
        (stats.uniform(1, 2), {"objective": fi.Ruin(floor_growth=0.1)}),
    ],
)
def test_a_far_light_tail_follows_cramer(law, keys):
    book = book_of(problem(law, **keys).lower())
    r = adjustment_coefficient(book)
    exact = book.net_drift / (book.loss_mgf(r, 1) - book.drift + book.variance * r) * math.exp(-200)
    assert_right(ruin(problem(law, **keys), [200 / r]), exact, doubt=1e-11 * exact)


@pytest.mark.parametrize(
    ("law", "keys"),
    [
        (fi.Gamma(3, 1), treaties(0.6, math.inf) | {"volatility": 0.4}),
        (fi.Weibull(0.7, 1), treaties(0.8, 2.5)),
        (fi.Lognormal(0.6, 1, threshold=0.5), {"volatility": 1.0, "objective": fi.Ruin(floor=-1, floor_growth=0.05)}),
    ],
)
def test_agrees_with_the_hjb_solver(law, keys):
    x = [0.5, 4.0]
    other = fi.solve(problem(law, **keys), solver="hjb", at=x).at(x)
    assert_right(ruin(problem(law, **keys), x), other.value, doubt=other.error)


@pytest.mark.parametrize("law", [lambda unit: fi.Gamma(3, unit), lambda unit: fi.Weibull(1.5, unit)])
@pytest.mark.parametrize(("money", "time"), [(1e9, 1e-3), (1e-7, 1e4)])
def test_units(law, money, time):
    plain = problem(law(1.0), volatility=0.5)
    scaled = problem(law(money), claim_rate=time, volatility=0.5 * money * math.sqrt(time))
    assert ruin(scaled, [money, 50 * money])[0] == pytest.approx(ruin(plain, [1, 50])[0], rel=1e-10)
    rates = [adjustment_coefficient(book_of(each.lower())) for each in (plain, scaled)]
    assert rates[1] * money == pytest.approx(rates[0], rel=1e-12)


def test_without_a_profit_ruin_is_certain():
    wild = fi.CramerLundberg(claim_rate=1, claims=fi.Lomax(0.9, 1), premium_rate=100)
    for each in problem(fi.Gamma(2, 1), 0.0), problem(fi.Gamma(2, 1), -0.5), problem(fi.Exponential(1), process=wild):
        found = fi.solve(each, solver=UltimateRuin(), at=100)
        assert (found.points[0].value, found.error) == (1, 0)
        assert "certain" in found.remarks[0]


def book(claims, drift, **keys):
    plain = {"variance": 0.0, "claim_rate": 1.0, "share": 1.0, "cap": math.inf, "lump_premium": 0.0, "waiting": None}
    return Book(**plain | keys, claims=claims and as_law(claims), drift=drift)


@pytest.mark.parametrize(
    ("book", "exact"),
    [
        (book(fi.Exponential(1), 1 + 2**-10), 1 / 1025),
        (book(fi.Exponential(1), 1000), 0.999),
        (book(fi.Exponential(2), 4, share=0.5), 0.75),
        (book(None, 0.3, variance=2.0, claim_rate=0.0), 0.3),
        (book(fi.Exponential(0.5), 2, waiting=fi.Gamma(2, 1)), math.sqrt(3)),
        (book(fi.Exponential(1), 0, lump_premium=2 * math.log(2)), 0.5),
        (book(fi.Discrete([0, 1.0625], [0.99, 0.01]), 1, waiting=fi.Discrete([1])), 16 * math.log(100)),
    ],
)
def test_adjustment_coefficient(book, exact):
    assert adjustment_coefficient(book) == pytest.approx(exact, rel=1e-12, abs=0)


def test_a_cap_gives_a_heavy_tail_a_coefficient():
    def excess(r):
        return integrate.quad(lambda y: math.exp(r * y) / (1 + y) ** 2, 0, 50, epsabs=0, epsrel=1e-13)[0] - 1.2

    exact = optimize.brentq(excess, 0, 1, xtol=1e-16)
    assert adjustment_coefficient(book(fi.Lomax(2, 1), 1.2, cap=50.0)) == pytest.approx(exact, rel=1e-11)


@pytest.mark.parametrize(
    ("book", "reason"),
    [
        (book(fi.Lognormal(1, 1), 2), "no moment generating function"),
        (book(fi.Exponential(1), 1), "does not exceed"),
        (book(stats.invgauss(1), 50), "no root"),
        (book(fi.Exponential(1), 1, share=0.0), "never fall"),
        (book(fi.Discrete([1, 2]), 2, waiting=fi.Discrete([1])), "never fall"),
    ],
)
def test_says_why_there_is_no_adjustment_coefficient(book, reason):
    with pytest.raises(NotApplicableError, match=f"{reason}.* no adjustment coefficient"):
        adjustment_coefficient(book)


def test_loading_is_net_of_cover_and_growth():
    keys = treaties(0.5, math.inf) | {"objective": fi.Ruin(floor_growth=0.025)}
    assert book_of(problem(fi.Exponential(1), **keys).lower()).loading == pytest.approx(0.1)
    brownian = fi.DiffusionSurplus(claim_mean=2, claim_volatility=1, loading=0.3)
    assert book_of(problem(fi.Exponential(1), process=brownian).lower()).loading == pytest.approx(0.3)
    assert book(fi.Exponential(1), 1, share=0.0).loading == math.inf
