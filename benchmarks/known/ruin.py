"""Probabilities of ruin."""

import math
from collections.abc import Callable
from decimal import Decimal, localcontext
from functools import partial

import numpy as np
from scipy import integrate, linalg, optimize, special, stats

import finetti as fi
from known.trial import Draw, Known, by_closed_form, simulating, solving

root = partial(optimize.brentq, xtol=1e-300, rtol=1e-15)
quad = partial(integrate.quad, epsabs=0, epsrel=1e-12, limit=400, full_output=True)


def ruin(process, at, truth, doubt=0.0, controls=None, horizon=math.inf) -> Known:
    return Known(fi.Problem(process, controls or {}, fi.Ruin(horizon=horizon), start=at[0]), at, truth, doubt)


def opaque_gamma(shape: float, mean: float):
    """A gamma law under a name that no solver knows, so that the numerical methods run."""
    return stats.chi2(2 * shape, scale=mean / (2 * shape))


def phases(draw: Draw, opaque: bool = False, noisy: bool = True, depth: float = 12) -> Known:
    """Mixed Erlang claims. The ladder heights are phase-type too, and noise adds one phase to each."""
    count = draw.choice(1, 1, 2, 3)
    shapes, means = [draw.choice(1, 1, 2, 3, 5) for _ in range(count)], [draw.size(0.2, 5) for _ in range(count)]
    weights, loading = draw.rng.dirichlet([2] * count), draw.size(0.03, 2)
    blocks = [k / mean * (np.eye(k, k=1) - np.eye(k)) for k, mean in zip(shapes, means, strict=True)]
    generator = linalg.block_diag(*blocks)
    initial = np.concatenate([weight * np.eye(k)[0] for weight, k in zip(weights, shapes, strict=True)])
    premium, exits = (1 + loading) * weights @ means, -generator.sum(1)
    ladder = linalg.solve(-generator.T, initial) / premium
    volatility = draw.choice(0, draw.size(0.2, 3)) if noisy else 0
    if volatility:
        creep = 2 * premium / volatility**2
        first, passage = np.eye(len(exits) + 1)[0], np.block([[-creep, creep * ladder], [exits[:, None], generator]])
    else:
        first, passage = ladder, generator + np.outer(exits, ladder)
    x = draw.states(0, depth / -linalg.eigvals(passage).real.max())
    truth = np.array([first @ linalg.expm(passage * each).sum(1) for each in x])
    law = opaque_gamma if opaque else lambda shape, mean: fi.Gamma(shape=shape, mean=mean)
    laws = [law(k, mean * draw.money) for k, mean in zip(shapes, means, strict=True)]
    process = fi.CramerLundberg(
        claim_rate=draw.pace,
        claims=fi.Mixture(weights=list(weights), of=laws) if count > 1 else laws[0],
        loading=loading,
        volatility=volatility * draw.money * draw.pace**0.5,
    )
    return ruin(process, x * draw.money, truth, 4e-16 * linalg.norm(passage, 1) * x * truth)


def along_cut(ladder: Callable[[float], complex], loading: float, x: np.ndarray, edge: float) -> np.ndarray:
    """Laplace's inversion along a branch cut, with its error. `ladder(y)` is the heights' transform just below −y."""

    def density(log_y: float, x: float) -> float:
        y = edge + math.exp(log_y)
        return (loading / (1 + loading - ladder(y))).imag * math.exp(log_y - x * y) / (math.pi * y)

    return np.array([quad(density, -34, math.log(60 / each), (each,), points=(-9, -6, -3))[:2] for each in x]).T


def skewed_gamma(draw: Draw) -> Known:
    """Thorin (1973), for a shape below one: Cramér's term and an integral."""
    shape, loading = draw.between(0.1, 0.95), draw.size(0.05, 1)
    rate = root(lambda r: math.expm1(-shape * math.log1p(-r)) / r - (1 + loading) * shape, 1e-9, 1 - 1e-15)
    x = draw.states(0.02 / rate, 10 / rate)
    turn = np.exp(1j * math.pi * shape)
    rest, doubt = along_cut(lambda y: ((y - 1) ** -shape * turn - 1) / (y * shape), loading, x, 1)
    truth = loading / ((1 - rate) ** (-shape - 1) - 1 - loading) * np.exp(-rate * x) + rest
    claims = fi.Gamma(shape=shape, mean=shape * draw.money)
    return ruin(fi.CramerLundberg(claim_rate=draw.pace, claims=claims, loading=loading), x * draw.money, truth, doubt)


def lomax(draw: Draw) -> Known:
    """Ramsay (2003), for a whole shape."""
    shape, loading = draw.choice(2, 3, 4), draw.size(0.05, 1)

    def ladder(y: float) -> complex:
        scaled = math.exp(-y) * complex(-special.expi(y), math.pi)
        for n in range(1, shape):
            scaled = (1 + y * scaled) / n
        return (shape - 1) * scaled

    x = np.exp(draw.states(math.log(0.2), math.log(500)))
    truth, doubt = along_cut(ladder, loading, x, 0)
    process = fi.CramerLundberg(claim_rate=draw.pace, claims=fi.Lomax(shape=shape, scale=draw.money), loading=loading)
    return ruin(process, x * draw.money, truth, doubt + 2e-15 / loading)


def one_size(draw: Draw) -> Known:
    """Erlang's alternating sum, in many digits. The size is a lone atom, or a retention below every claim."""
    loading, x = draw.size(0.05, 1), draw.states(0, 12)
    with localcontext(prec=60):
        load = 1 / (1 + Decimal(loading))
        terms = [[load * (k - Decimal(u)) for k in range(int(u) + 1)] for u in x]
        sums = [sum(z**k / math.factorial(k) * (-z).exp() for k, z in enumerate(each)) for each in terms]
        truth = [float(1 - (1 - load) * each) for each in sums]
    claims = draw.choice(fi.Discrete(values=[draw.money]), fi.Discrete(values=[2 * draw.money, 5 * draw.money]))
    process = fi.CramerLundberg(claim_rate=draw.pace, claims=claims, loading=loading)
    controls, policy = {"cover": fi.ExcessOfLoss(loading=loading)}, {"cover": fi.Constant(value=draw.money)}
    return Known(
        fi.Problem(process, controls, fi.Ruin(), start=x[0] * draw.money, policy=policy), x * draw.money, truth
    )


def exponential_law(draw: Draw):
    return draw.choice(fi.Exponential(mean=draw.money), opaque_gamma(1, draw.money))


def renewal(draw: Draw) -> Known:
    """Exponential claims leave an exponential deficit, whatever the waits."""
    loading, shape, waits = draw.size(0.05, 1), draw.choice(2, 3, draw.size(0.4, 6)), draw.rng.dirichlet([3] * 3) * 3
    waiting, log_transform = draw.choice(
        *2 * [(fi.Gamma(shape=shape, mean=1 / draw.pace), lambda s: -shape * math.log1p(s / shape))],
        (fi.Discrete(values=list(waits / draw.pace)), lambda s: math.log1p(np.expm1(-s * waits).mean())),
    )
    rate = root(lambda r: log_transform((1 + loading) * r) - math.log1p(-r), 1e-6, 1 - 1e-12)
    x = draw.states(0, 8 / rate)
    truth = (1 - rate) * np.exp(-rate * x)
    process = fi.SparreAndersen(waiting=waiting, claims=exponential_law(draw), loading=loading)
    return ruin(process, x * draw.money, truth, 1e-15 / loading * rate * x * truth)


def thinned(draw: Draw) -> Known:
    chance = draw.size(0.02, 0.6)
    premium = chance * (1 + draw.size(0.05, 1))
    rate = root(lambda r: math.log1p(chance * r / (1 - r)) - r * premium, 1e-6, 1 - 1e-12)
    x = draw.states(0, 8 / rate)
    process = fi.ThinnedPolicies(
        policy_rate=draw.pace, premium=premium * draw.money, claim_probability=chance, claims=exponential_law(draw)
    )
    return ruin(process, x * draw.money, (1 - rate) * np.exp(-rate * x))


def horizon(draw: Draw) -> Known:
    """Exponential claims (Asmussen and Albrecher 2010, V.1.3), with time in units of a mean claim's premium."""
    load, end = 1 / (1 + draw.size(0.05, 1)), draw.size(0.5, 100)
    x, r = draw.states(0, 2 + 2 * min(end**0.5, 3 / (1 - load))), load**0.5

    def later(angle: float, u: float) -> float:
        gap, phase = 1 + load - 2 * r * math.cos(angle), u * r * math.sin(angle)
        wave = math.cos(phase) - math.cos(phase + 2 * angle)
        return load * math.exp(u * (r * math.cos(angle) - 1) - end * gap) * wave / (gap * math.pi)

    rest, doubt = np.array([quad(later, 0, math.pi, (u,))[:2] for u in x]).T
    process = fi.CramerLundberg(claim_rate=load * draw.pace, claims=exponential_law(draw), loading=1 / load - 1)
    return ruin(process, x * draw.money, load * np.exp((load - 1) * x) - rest, doubt, horizon=end / draw.pace)


def brownian_surplus(draw: Draw, loading: float, volatility: float, interest: float = 0):
    return fi.DiffusionSurplus(
        claim_mean=draw.money * draw.pace,
        claim_volatility=volatility * draw.money * draw.pace**0.5,
        loading=loading,
        interest=interest * draw.pace,
    )


def brownian_horizon(draw: Draw) -> Known:
    drift, noise, end = draw.size(0.03, 1), draw.size(0.5, 3), draw.size(0.2, 20)
    spread = noise * end**0.5
    x = draw.states(0, min(2.5 * spread, 3 * noise**2 / drift))
    mirrored = np.exp(-2 * drift * x / noise**2) * special.ndtr((drift * end - x) / spread)
    truth = special.ndtr(-(x + drift * end) / spread) + mirrored
    return ruin(brownian_surplus(draw, drift, noise), x * draw.money, truth, horizon=end / draw.pace)


def brownian_interest(draw: Draw) -> Known:
    drift, noise, interest = draw.size(0.03, 1), draw.size(0.5, 3), draw.size(0.01, 0.3)
    x, unit = draw.states(0, min(3 * noise**2 / drift, 2 * noise / interest**0.5)), noise / (2 * interest) ** 0.5
    truth = np.exp(special.log_ndtr(-(x + drift / interest) / unit) - special.log_ndtr(-drift / interest / unit))
    return ruin(brownian_surplus(draw, drift, noise, interest), x * draw.money, truth)


def brownian_quota(draw: Draw) -> Known:
    """Schmidli (2001): a constant share is best."""
    loading, noise = draw.size(0.05, 0.5), draw.size(0.5, 3)
    price = loading * draw.between(1.1, 2.5)
    kept = min(1, 2 * (1 - loading / price))
    rate = 2 * (loading - price * (1 - kept)) / (kept * noise) ** 2
    x, controls = draw.states(0, 10 / rate), {"cover": fi.ProportionalReinsurance(loading=price)}
    return ruin(brownian_surplus(draw, loading, noise), x * draw.money, np.exp(-rate * x), controls=controls)


def brownian_investment(draw: Draw) -> Known:
    """Browne (1995), with interest."""
    interest, noise = draw.size(0.01, 0.1), draw.size(0.5, 3)
    stock = fi.RiskyInvestment(
        expected_return=(interest + draw.size(0.02, 0.1)) * draw.pace, volatility=draw.size(0.15, 0.4) * draw.pace**0.5
    )
    x, process = draw.states(0, 5 * noise) * draw.money, brownian_surplus(draw, draw.size(0.05, 0.5), noise, interest)
    return by_closed_form(fi.Problem(process, {"stock": stock}, fi.Ruin(), start=x[0]), x)


def interest(draw: Draw) -> Known:
    """Segerdahl (1942)."""
    loading, rate = draw.size(0.03, 1), draw.size(0.01, 0.3)
    a, z, x = 1 / rate, (1 + loading) / rate, draw.states(0, 15)
    at_floor = math.exp(a * math.log(z) - z - special.gammaln(a + 1))
    truth = special.gammaincc(a, z + x) / (special.gammaincc(a, z) + at_floor)
    claims = exponential_law(draw)
    process = fi.CramerLundberg(claim_rate=draw.pace, claims=claims, loading=loading, interest=rate * draw.pace)
    return ruin(process, x * draw.money, truth)


def regimes(draw: Draw) -> Known:
    """Two Brownian regimes: the two decaying modes of a linear system."""
    drifts, noises, (there, back) = (np.array([draw.size(low, 10 * low) for _ in "ab"]) for low in (0.05, 0.3, 0.1))
    chain, half = np.array([[-there, there], [back, -back]]), noises**2 / 2
    rates, modes = linalg.eig(np.block([[0 * chain, np.eye(2)], [-chain / half[:, None], -np.diag(drifts / half)]]))
    kept = np.argsort(rates.real)[:2]
    rates, modes = rates[kept].real, modes[:2, kept].real
    x = draw.states(0, -6 / rates[1])
    truth = np.exp(np.outer(x, rates)) @ (modes[0] * linalg.solve(modes, [1, 1]))
    processes = [brownian_surplus(draw, *each) for each in zip(drifts, noises, strict=True)]
    process = fi.Regimes(processes, rates=[[0, there * draw.pace], [back * draw.pace, 0]], initial=0)
    return ruin(process, x * draw.money, truth, 1e-12 * truth)


solving("closed-form/phase-type", 50, phases, "closed-form", 1e-12)
solving("closed-form/brownian-quota", 25, brownian_quota, "closed-form", 1e-12)
solving("closed-form/interest", 25, brownian_interest, "closed-form", 1e-12)
solving("closed-form/horizon", 25, brownian_horizon, "closed-form", 1e-12)
solving("ruin/scipy-laws", 60, partial(phases, opaque=True), "closed-form", 1e-10)
solving("ruin/gamma", 40, skewed_gamma, "closed-form", 1e-10)
solving("ruin/lomax", 40, lomax, "closed-form", 1e-10)
solving("ruin/one-size", 40, one_size, "closed-form", 1e-10)
solving("ruin/renewal", 35, renewal, "closed-form", 1e-9)
solving("ruin/thinned", 25, thinned, "closed-form", 1e-7)
solving("ruin/horizon", 35, horizon, "closed-form", 1e-7)
solving("hjb/ruin", 12, phases, "hjb", 1e-7)
solving("hjb/ruin-lomax", 8, lomax, "hjb", 1e-6)
solving("hjb/ruin-one-size", 12, one_size, "hjb", 1e-6)
solving("hjb/ruin-interest", 25, interest, "hjb", 1e-7)
solving("hjb/ruin-quota", 20, brownian_quota, "hjb", 1e-7)
solving("hjb/ruin-investment", 12, brownian_investment, "hjb", 1e-7)
solving("hjb/horizon-brownian", 10, brownian_horizon, "hjb", 1e-5)
solving("hjb/horizon-claims", 5, horizon, "hjb", 1e-4)
solving("hjb/regimes", 15, regimes, "hjb", 1e-7)
simulating("simulation/ruin", 20, partial(phases, depth=4), 5000)
simulating("simulation/horizon", 20, horizon, 10_000)
simulating("simulation/brownian", 10, brownian_horizon, 10_000)
simulating("simulation/interest", 5, interest, 5000)
