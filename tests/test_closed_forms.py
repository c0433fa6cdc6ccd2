"""Closed forms against brute force, quadrature and the equations that they solve."""

import math
import pickle

import numpy as np
import pytest
from scipy import integrate, optimize

import finetti as fi
from finetti.solvers.closed_form import CLOSED_FORMS

Quota, Layer, Asset = fi.ProportionalReinsurance, fi.ExcessOfLoss, fi.RiskyInvestment
STOCK = Asset(0.06, 0.25)


def poisson(**keys):
    price = {} if "premium_rate" in keys else {"loading": 0.3}
    return fi.CramerLundberg(**{"claim_rate": 3.7, "claims": fi.Gamma(2, 1.3), **price, **keys})


def brownian(**keys):
    return fi.DiffusionSurplus(**{"claim_mean": 1, "claim_volatility": 1, "loading": 0.2, **keys})


def problem(process, *controls, policy=(), **ruin):
    named, policies = dict(zip("abc", controls, strict=False)), dict(zip("abc", policy, strict=False))
    return fi.Problem(process, named, fi.Ruin(**ruin), 4.0, policies)


def closed_form(problem):
    """The first closed form's solution, or None if all refuse."""
    takers = [solver for solver in CLOSED_FORMS if solver.refusal(problem.lower()) is None]
    return fi.solve(problem, solver=takers[0]) if takers else None


SAFE = [
    problem(poisson(), Quota(0.2)),
    problem(poisson(), Quota(0.3)),
    problem(poisson(), Layer(0.3), STOCK),
    problem(poisson(), Quota(0.5), Layer(0.1), policy=[fi.Constant(), fi.Constant()]),
    problem(poisson(), Quota(), policy=[1.0]),
    problem(poisson(interest=-0.05), Quota(0.2)),
    problem(poisson(claims=fi.Lomax(0.8, 1), premium_rate=5), Quota()),
    problem(brownian(), Quota(0.1), floor_growth=0.05),
    problem(brownian(interest=0.1), Quota(0.3), floor=2),
]
DOOMED = [
    problem(poisson(loading=-0.1)),
    problem(poisson(loading=0)),
    problem(poisson(claim_rate=3, claims=fi.Exponential(0.7), premium_rate=2.1)),
    problem(poisson(loading=0), Quota(0.1), Layer(0.2), Asset(-0.01, 0.2)),
    problem(poisson(), Layer(0.9), policy=[0.1]),
    problem(poisson(claims=fi.Lomax(1, 1), premium_rate=1e6), Quota(max=0.9), STOCK.replace(max=10)),
    problem(poisson(interest=-0.01), Quota(0.4), STOCK.replace(max=10)),
    problem(poisson(), STOCK.replace(measure="weight"), policy=[3.0]),
    problem(brownian(), Quota(0.3), floor_growth=0.2),
    problem(brownian(loading=-0.1), STOCK.replace(max=1), policy=[fi.Constant()]),
]


class OwnProcess(fi.DiffusionSurplus):
    pass


class OwnAsset(Asset):
    pass


REFUSED = [
    problem(poisson()),
    problem(poisson(loading=1e-9)),
    problem(poisson(), Quota(0.3 + 1e-9)),
    problem(poisson(), Quota(0.2, max=0.99)),
    problem(poisson(volatility=0.1), Quota(0.2)),
    problem(poisson(), Quota(0.2), STOCK.replace(min=1)),
    problem(poisson(), Quota(0.3), floor_growth=0.1),
    problem(poisson(interest=0.1), Quota(0.3), floor=-1),
    problem(poisson(loading=-0.1), STOCK),
    problem(poisson(loading=-0.1), Asset(-0.01, 0.2, min=-math.inf)),
    problem(poisson(loading=-0.1), Layer(-0.5, min=0.1)),
    problem(poisson(loading=-0.1), horizon=10),
    problem(poisson(loading=-0.1), floor_growth=-1),
    problem(poisson(loading=-0.1, interest=0.01)),
    problem(poisson(loading=-0.1), STOCK.replace(measure="weight"), policy=[1.0]),
    problem(poisson(interest=-0.01), STOCK),
    problem(poisson(), Quota(0.2), STOCK.replace(measure="weight"), policy=[1.0, 3.0]),
    problem(poisson(claims=fi.Lomax(1, 1), premium_rate=1), STOCK),
    problem(brownian(), STOCK, policy=[lambda t, x: x]),
    problem(brownian(), STOCK.replace(measure="weight")),
    problem(brownian(), OwnAsset(0.06, 0.25)),
    problem(OwnProcess(1, 1, 0.2)),
    problem(brownian(interest=0.02), floor_growth=0.01),
    problem(brownian(interest=0.02), Quota(0.3)),
    problem(brownian(interest=0.02), STOCK.replace(max=1)),
    problem(brownian(interest=0.02), STOCK.replace(min=0.1)),
    problem(brownian(interest=0.02), STOCK, policy=[fi.Constant()]),
]


@pytest.mark.parametrize("case", SAFE)
def test_no_ruin_comes_with_the_action_that_proves_it(case):
    best, model = closed_form(case), case.lower()
    assert (best.value, best.error, best.at(model.lower).value) == (0, 0, 0)
    assert "avoided" in best.remarks[0]
    floor = np.array([model.lower])
    motion = model.motion(0.0, floor, model.with_policy(best.policy).actions(0.0, floor))
    assert np.all(motion.variance == 0) and np.all(motion.mean_loss == 0) and np.all(motion.drift >= 0)
    assert [p.kind for p in best.policy.values()] == [p.kind for p in model.policy.values()]
    assert closed_form(case.replace(policy=best.policy)).value == 0


@pytest.mark.parametrize("case", DOOMED)
def test_certain_ruin(case):
    best = closed_form(case)
    assert best.value == best.at(1e9).value == 1
    assert best.remarks[0].startswith("Ruin is certain")


@pytest.mark.parametrize("case", REFUSED)
def test_near_misses_are_refused(case):
    assert closed_form(case) is None


@pytest.mark.parametrize("seed", range(20))
def test_brownian_ruin_matches_a_numerical_search(seed):
    rng = np.random.default_rng(seed)
    rho = rng.uniform(-0.9, 0.9)
    quota = Quota(rng.uniform(0.21, 0.6), min=rng.choice([-math.inf, 0, 0.1]), max=rng.choice([0.3, 1]))
    bounds = {"min": rng.choice([-math.inf, -0.2, 0], 2), "max": rng.choice([0, 0.7, math.inf], 2)}
    assets = Asset(rng.uniform(-0.03, 0.1, 2), [0.2, 0.3], correlation=[[1, rho], [rho, 1]], **bounds)
    case = problem(brownian(), quota, assets, floor=1, floor_growth=0.03)
    model, best = case.lower(), closed_form(case)

    def decay(z):
        motion = model.motion(0.0, np.array(4.0), {"a": np.array(z[0]), "b": np.array(z[1:])})
        return float(2 * motion.drift / motion.variance)

    limits = [(part.lower, min(part.upper, 0.999 if i == 0 else math.inf)) for i, part in enumerate(model.open_ranges)]
    found = optimize.minimize(lambda z: -decay(z), [0.1, 0, 0], bounds=limits, tol=1e-14)
    assert best.value == pytest.approx(math.exp(3 * found.fun), rel=1e-7)
    assert abs(best.value - math.exp(-3 * decay(np.hstack(list(best.at(4.0).actions.values()))))) <= best.error
    assert best.error < 1e-11 * best.value
    assert fi.solve(case, strategy="constant", solver=CLOSED_FORMS[2]).value == best.value


@pytest.mark.parametrize("interest", [0, 0.02])
@pytest.mark.parametrize("money", [1e-9, 1e9])
def test_units_do_not_matter(money, interest):
    def value(money, time):
        process = fi.DiffusionSurplus(money * time, money * time**0.5, 0.2, interest * time)
        returns, volatilities = np.array([0.06, 0.03]) * time, np.array([0.25, 0.3]) * time**0.5
        assets = Asset(returns, volatilities, correlation=[[1, 0.8], [0.8, 1]])
        return closed_form(problem(process, assets).replace(start=4 * money)).value

    assert value(money, 1 / 365) == pytest.approx(value(1, 1), rel=1e-12)


@pytest.mark.parametrize("held", [True, False])
@pytest.mark.parametrize(("loading", "interest"), [(0.2, 0.02), (-0.5, 0.05), (0.2, 1e-9), (-3e-1, 0.001), (0, 0.5)])
def test_interest_matches_the_scale_function_of_the_policy(loading, interest, held):
    case = problem(brownian(loading=loading, interest=interest), Quota(0.3), Asset(interest + 0.04, 0.25), floor=1)
    case = case.replace(policy={"a": 0.2, "b": 1.5} if held else {"a": 0.2})
    best = closed_form(case)

    def decay(x, amount):
        return 2 * (loading - 0.06 + interest * x + 0.04 * amount) / (0.64 + (0.25 * amount) ** 2)

    def steepness(x):
        return decay(x, float(best.policy["b"](0, x)))

    # Downwards from far above, the ratio ψ / −ψ′ forgets its starting value.
    top = max(1, (0.06 - loading) / interest) + 400
    states = np.array([30, 4, 1.5, 1])

    def slopes(x, y):
        return [steepness(x) * y[0] - 1, -1 / y[0]]

    if held and loading < 0:
        density = np.vectorize(lambda x: math.exp(-(x - top + 400) * steepness((x + top - 400) / 2)))
        tails = np.array([integrate.quad(density, x, top, epsabs=0, epsrel=1e-12)[0] for x in states])
    else:
        path = integrate.solve_ivp(slopes, (top, 1), [1 / steepness(top), 0], "LSODA", states, rtol=1e-12, atol=1e-12)
        tails = np.exp(path.y[1] - path.y[1, -1])
    found = best.at(states)
    assert found.value == pytest.approx(tails / tails[-1], rel=1e-8, abs=0)
    assert np.all(found.error <= 1e-10 * found.value + 1e-300)
    assert best.at(1e300).value == 0
    for x in () if held else states:
        rival = optimize.minimize_scalar(lambda amount, x=x: -decay(x, amount), bounds=(0, 1e3))
        assert steepness(x) >= -rival.fun * (1 - 1e-12)


def test_an_asset_that_earns_less_than_interest_is_left_alone():
    process = brownian(interest=0.08)
    best = closed_form(problem(process, STOCK))
    assert best.value == closed_form(problem(process)).value
    assert best.at(1.0).actions["a"] == 0
    assert closed_form(problem(process, STOCK.replace(min=-math.inf))).value < best.value


def test_a_returned_rule_is_recognised_only_in_its_own_problem():
    case = problem(brownian(interest=0.02), STOCK)
    best = closed_form(case)
    held = case.replace(policy=pickle.loads(pickle.dumps(dict(best.policy))))
    assert best.policy["a"].kind == "adaptive"
    assert closed_form(held).value == best.value
    assert closed_form(held.replace(process=brownian(interest=0.03))) is None
