"""The closed forms for dividends, the ruin methods under transfers, and the search over families."""

import math
from itertools import pairwise

import numpy as np
import pytest
from scipy import integrate, optimize

import finetti as fi
from finetti.solvers.closed_form import CLOSED_FORMS
from finetti.solvers.closed_form.transfers import without_needless_transfers
from finetti.solvers.families import best_in_family
from finetti.solvers.selection import solve_model

DRIFT, NOISE, DISCOUNT = 0.6, 1.3, 0.08
BROWNIAN = fi.DiffusionSurplus(claim_mean=3, claim_volatility=NOISE, loading=0.2)
CLASSICAL = fi.CramerLundberg(claim_rate=2, premium_rate=2.1, claims=fi.Exponential(0.7))
STATES = np.array([0.0, 0.3, 1.0, 2.5, 12.0])
PAY, FEE, RATE = fi.Dividends(), fi.Dividends(fixed_cost=0.4), fi.Dividends(max_rate=0.5)
CAPITAL, QUOTA = fi.CapitalInjection(price=1.4), fi.ProportionalReinsurance()


def problem(process=BROWNIAN, pay=PAY, policy=None, start=1.0, discount=DISCOUNT, **others):
    objective = fi.DiscountedDividends(discount=discount)
    return fi.Problem(process, {"pay": pay, **others}, objective, start, {"pay": policy} if policy else {})


def exact(case):
    return fi.solve(case, solver="closed-form")


def has_closed_form(case):
    return any(form.refusal(case.lower()) is None for form in CLOSED_FORMS)


def shoot(derivative, first, span=(0.0, 15.0)):
    return integrate.solve_ivp(derivative, span, first, "DOP853", rtol=1e-12, atol=1e-14, dense_output=True).sol


def brownian(x, v):
    return v[1], 2 * (DISCOUNT * v[0] - DRIFT * v[1]) / NOISE**2


def unpaid(process):
    """A solution, and its slope, of the equation that holds where nothing is paid."""
    if process is BROWNIAN:
        return shoot(brownian, [0.0, 1.0])

    def classical(x, v):  # The second part is the expected value after a claim.
        return ((2 + DISCOUNT) * v[0] - 2 * v[1]) / 2.1, (v[0] - v[1]) / 0.7

    path = shoot(classical, [1.0, 0.0])
    return lambda x: (path(x)[0], classical(x, path(x))[0])


def least(function, low, high):
    return optimize.minimize_scalar(function, bounds=(low, high), options={"xatol": 1e-9}).x


@pytest.mark.parametrize("process", [BROWNIAN, CLASSICAL])
@pytest.mark.parametrize("given", [None, 0.0, 1.7])
def test_barrier_solves_its_equation(process, given):
    path = unpaid(process)
    level = least(lambda x: path(x)[1], 0, 15) if given is None else given
    best = exact(problem(process, policy=fi.Barrier(level=given)))
    expected = path(np.minimum(STATES, level))[0] / path(level)[1] + np.maximum(STATES - level, 0)
    assert best.at(STATES).value == pytest.approx(expected, rel=1e-9)
    assert best.policy["pay"].level == pytest.approx(level, abs=1e-4)
    assert best.error < 1e-12 * best.value


@pytest.mark.parametrize("process", [BROWNIAN, CLASSICAL])
@pytest.mark.parametrize(("fee", "level"), [(0.4, None), (4.0, None), (0.4, 2.0), (0.0, 9.0), (0.4, 9.0)])
def test_trigger_has_the_best_ratio_of_payment_to_wait(process, fee, level):
    path = unpaid(process)

    def loss(target, level):
        return -(level - target - fee) / (path(level)[0] - path(target)[0])

    def target(level):
        return min(0.0, least(lambda t: loss(t, level), 0, level - 0.01), key=lambda t: loss(t, level))

    top = level or least(lambda b: loss(target(b), b), 1, 15)
    best = exact(problem(process, fi.Dividends(fixed_cost=fee), fi.Trigger(level=level)))
    assert best.value == pytest.approx(-loss(target(top), top) * path(1.0)[0], rel=1e-9)
    assert best.policy["pay"].amount == pytest.approx(top - target(top), abs=1e-3)
    assert best.at(20.0).value == pytest.approx(best.at(target(top)).value + 20 - target(top) - fee, rel=1e-6)


@pytest.mark.parametrize(("rate", "given"), [(0.5, None), (3.0, None), (0.05, None), (0.5, 4.0)])
def test_threshold_joins_smoothly_to_a_bounded_value(rate, given):
    path, fading = unpaid(BROWNIAN), np.roots([NOISE**2 / 2, DRIFT - rate, -DISCOUNT]).min()

    def parts(level):
        value, slope = path(level)
        return np.linalg.solve([[value, 1], [slope, fading]], [rate / DISCOUNT, 0])

    level = given or least(lambda b: -parts(b)[0], 0, 15)
    multiple, gap = parts(level)
    above = rate / DISCOUNT - gap * np.exp(fading * (STATES - level))
    best = exact(problem(pay=fi.Dividends(max_rate=rate), policy=fi.Threshold(level=given, value=given and rate)))
    assert best.at(STATES).value == pytest.approx(np.where(level > STATES, multiple * path(STATES)[0], above), abs=1e-7)


@pytest.mark.parametrize("given", [None, 2.0])
def test_injection_reflects_at_its_price(given):
    flat, steep = shoot(brownian, [1.0, 0.0]), unpaid(BROWNIAN)

    def at_floor(level):
        return (1 - 1.4 * steep(level)[1]) / flat(level)[1]

    level = given or least(lambda b: -at_floor(b), 0.1, 15)
    best, worth = exact(problem(policy=fi.Barrier(level=given), capital=CAPITAL)), at_floor(level)
    expected = [0, worth - 1.4, worth, worth * flat(1.0)[0] + 1.4 * steep(1.0)[0]]
    assert best.at([-50, -1, 0, 1]).value == pytest.approx(expected, rel=1e-9)
    assert best.regions["capital"] == [(pytest.approx(-worth / 1.4), 0)]


def test_injection_at_the_ends_of_its_price():
    dear = exact(problem(capital=fi.CapitalInjection(price=50)))
    assert dear.value == exact(problem()).value and dear.regions["capital"] == [] and dear.at(-0.1).value == 0
    assert exact(problem(capital=fi.CapitalInjection(price=1))).value == pytest.approx(1 + DRIFT / DISCOUNT, rel=1e-13)


@pytest.mark.parametrize("least_ceded", [0.0, 0.4])
def test_quota_share_solves_the_hjb_equation(least_ceded):
    best = exact(problem(quota=QUOTA.replace(min=least_ceded)))
    level = best.regions["pay"][0][0]
    x, step = np.linspace(0.05, 1.3, 23) * level, 1e-4
    below, value, above = (best.at(x + shift).value for shift in (-step, 0, step))
    slope, bend = (above - below) / (2 * step), (above + below - 2 * value) / step**2

    def gain(kept):
        return kept * DRIFT * slope + (kept * NOISE) ** 2 / 2 * bend - DISCOUNT * value

    most = gain(np.linspace(0, 1 - least_ceded, 2001)[:, None]).max(axis=0)
    assert np.maximum(most, 1 - slope) == pytest.approx(0, abs=1e-5)
    assert gain(1 - best.at(x).actions["quota"])[x < level] == pytest.approx(0, abs=1e-5)
    assert best.at(0.0).value == 0


@pytest.mark.parametrize("others", [{}, {"quota": QUOTA}, {"capital": CAPITAL}])
@pytest.mark.parametrize("loading", [0.0, -0.1])
def test_without_profit_everything_is_paid_out(others, loading):
    best = exact(problem(BROWNIAN.replace(loading=loading), **others))
    assert best.at(STATES).value == pytest.approx(STATES) and best.regions["pay"] == [(0, math.inf)]


def test_impatient_owners_take_the_premiums_until_the_first_claim():
    best = exact(problem(CLASSICAL, discount=1.0))
    assert best.value == pytest.approx(1 + 2.1 / 3, rel=1e-14) and best.regions["pay"] == [(0, math.inf)]


def kinds(money=1.0, time=1.0):
    noisy = BROWNIAN.replace(claim_mean=3 * money / time, claim_volatility=NOISE * money / math.sqrt(time))
    claims = fi.CramerLundberg(claim_rate=2 / time, premium_rate=2.1 * money / time, claims=fi.Exponential(0.7 * money))
    keys, fee = {"start": money, "discount": DISCOUNT / time}, fi.Dividends(fixed_cost=0.4 * money)
    return {
        "barrier": problem(noisy, **keys),
        "fee": problem(noisy, fee, **keys),
        "rate": problem(noisy, fi.Dividends(max_rate=0.5 * money / time), **keys),
        "capital": problem(noisy, capital=CAPITAL, **keys),
        "quota": problem(noisy, quota=QUOTA, **keys),
        "claims": problem(claims, **keys),
        "claims and fee": problem(claims, fee, **keys),
    }


@pytest.mark.parametrize("kind", kinds())
@pytest.mark.parametrize(("money", "time"), [(1e9, 365.0), (1e-7, 1e-4)])
def test_any_unit_gives_the_same_answer(kind, money, time):
    plain, scaled = exact(kinds()[kind]), exact(kinds(money, time)[kind])
    assert abs(scaled.value / money - plain.value) <= plain.error + scaled.error / money < 1e-12 * plain.value


@pytest.mark.parametrize("kind", [kind for kind in kinds() if kind != "quota"])
def test_a_solved_policy_is_valued_again(kind):
    best = exact(case := kinds()[kind])
    assert exact(case.replace(policy=best.policy)).value == pytest.approx(best.value, rel=1e-13)


def test_held_actions_change_the_coefficients():
    case = problem(CLASSICAL, quota=QUOTA, capital=CAPITAL).replace(policy={"quota": 0.5, "capital": 0.0}, start=0.5)
    assert exact(case).value == pytest.approx(exact(problem(CLASSICAL)).value / 2, rel=1e-13)
    assert exact(case.replace(policy={"quota": 0.5, "capital": 0.0, "pay": 0.0})).value == 0


@pytest.mark.parametrize(
    "case",
    [
        problem(BROWNIAN.replace(interest=0.01)),
        problem(CLASSICAL.replace(claims=fi.Gamma(shape=2, mean=0.7))),
        problem(CLASSICAL.replace(volatility=0.2)),
        problem(CLASSICAL, capital=CAPITAL),
        problem(CLASSICAL, quota=QUOTA),
        problem(CLASSICAL, RATE),
        problem(quota=QUOTA.replace(loading=0.3)),
        problem(quota=QUOTA.replace(max=0.9)),
        problem(pay=FEE, quota=QUOTA),
        problem(pay=FEE, capital=CAPITAL),
        problem(capital=CAPITAL.replace(fixed_cost=0.1)),
        problem(capital=CAPITAL, quota=QUOTA),
        problem(more=RATE),
    ],
)
def test_no_closed_form_takes_what_it_has_not_proved(case):
    assert not has_closed_form(case)


def ruin(process, pay, policy, **others):
    return problem(process, pay, **others).replace(objective=fi.Ruin(), policy={"pay": policy})


@pytest.mark.parametrize("process", [BROWNIAN, CLASSICAL])
def test_ruin_under_transfers(process):
    alone = exact(fi.Problem(process, {}, fi.Ruin(), 1.0)).value
    assert exact(ruin(process, PAY, 0.0)).value == exact(ruin(process, RATE, 0.0)).value == alone
    for policy in (fi.Barrier(level=9), fi.Trigger(level=9, amount=2)):
        certain = exact(ruin(process, PAY, policy))
        assert certain.value == 1 and "certain" in certain.remarks[0]
    for pay, family in [(PAY, fi.Adaptive()), (PAY, fi.Trigger(amount=1)), (RATE, fi.Threshold(value=0.2))]:
        rested = without_needless_transfers(ruin(process, pay, family).lower())
        assert solve_model(rested, STATES, None, "closed-form").value == pytest.approx(alone, rel=1e-13)
    for case in (ruin(process, RATE, fi.Threshold(level=2, value=0.2)), ruin(process, PAY, fi.Barrier(9), quota=QUOTA)):
        with pytest.raises(fi.UnsolvableError):
            exact(case)


def test_a_steady_outflow_lowers_the_drift():
    assert exact(ruin(BROWNIAN, RATE, 0.2)).value == pytest.approx(math.exp(-2 * (DRIFT - 0.2) / NOISE**2), rel=1e-12)


@pytest.mark.parametrize(
    "case",
    [
        problem(policy=fi.Barrier()),
        problem(policy=fi.Trigger(level=9)),
        problem(pay=FEE, policy=fi.Trigger()),
        problem(CLASSICAL, FEE, fi.Trigger(level=6)),
        problem(pay=RATE, policy=fi.Threshold()),
        problem(policy=fi.Barrier(), capital=CAPITAL),
    ],
)
def test_the_search_finds_the_known_optimum(case):
    found, best = best_in_family(case.lower(), STATES, None, solve_model), exact(case)
    assert abs(found.value - best.value) <= found.error + best.error < 1e-8 * best.value


def test_the_search_mixes_families():
    case = problem(quota=QUOTA, start=0.2).replace(policy={"quota": fi.Constant(), "pay": fi.Barrier()})
    held = [exact(case.replace(policy={"quota": ceded})).value for ceded in np.linspace(0, 0.99, 34)]
    assert max(held) <= exact(case).value <= max(held) * 1.001


def test_the_search_finds_the_deeper_of_two_valleys():
    # A broad valley looks best on the coarse scan, and a narrow one between its points is deeper.
    def solve(model, states, tolerance):
        ceded = model.policy["quota"].value
        bumps = math.exp(-(((ceded - 0.25) / 0.2) ** 2)) + 1.2 * math.exp(-(((ceded - 0.78) / 0.04) ** 2))
        return solve_model(model.with_policy({"quota": fi.Constant(0), "pay": fi.Barrier(bumps)}), states, tolerance)

    case = problem(quota=QUOTA).replace(policy={"quota": fi.Constant()})
    assert best_in_family(case.lower(), STATES, None, solve).policy["pay"].level > 1.2


def test_the_best_barrier_is_the_better_of_two_valleys():
    # Under Erlang claims a barrier at zero and one near ten are both locally best (Azcue and Muler, 2005).
    process = fi.CramerLundberg(claim_rate=10, premium_rate=21.4, claims=fi.Gamma(shape=2, mean=2))
    best = fi.solve(problem(process, PAY, fi.Barrier(), 5.0, 0.1), tolerance=2e-3)
    assert best.policy["pay"].level == pytest.approx(10.3, abs=0.5) and best.value > 5 + 21.4 / 10.1


def random_problem(kind, seed):
    case, factors = kinds()[kind], np.exp(np.random.default_rng([seed, len(kind)]).uniform(-1, 1, 3))
    key = "claim_volatility" if "claims" not in kind else "premium_rate"
    process = case.process.replace(**{key: getattr(case.process, key) * factors[0] ** 0.3})
    return case.replace(process=process, objective=fi.DiscountedDividends(DISCOUNT * factors[1]), start=factors[2])


@pytest.mark.parametrize("kind", kinds())
@pytest.mark.parametrize("seed", range(2))
def test_hjb_lies_within_its_error_of_the_closed_form(kind, seed):
    case = random_problem(kind, seed)
    found = fi.solve(case, at=[-0.5, 0.3, 2.5, 12.0], solver="hjb", tolerance=1e-4)
    best = exact(case)
    for point in found.points:
        assert abs(point.value - best.at(point.state).value) <= point.error + best.error


@pytest.mark.parametrize("kind", ["fee", "rate", "capital", "claims"])
def test_simulation_agrees_with_the_closed_form(kind):
    case = kinds()[kind].replace(objective=fi.DiscountedDividends(0.15))
    best = exact(case)
    simulated = fi.simulate(case.replace(policy=best.policy), paths=1500, seed=1)
    assert abs(simulated.value - best.value) <= simulated.error < 0.2 * best.value


def test_more_freedom_never_does_worse():
    process = CLASSICAL.replace(claims=fi.Gamma(shape=2, mean=0.7))
    chain = [
        problem(process, FEE, fi.Trigger(level=4, amount=2)),
        problem(process, FEE),
        problem(process),
        problem(process, capital=CAPITAL.replace(fixed_cost=0.2)),
        problem(process, capital=CAPITAL),
    ]
    for poorer, richer in pairwise(fi.solve(case, tolerance=1e-3) for case in chain):
        assert poorer.value <= richer.value + poorer.error + richer.error
