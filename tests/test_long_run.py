"""Choosing long-run policies: closed forms, gradients, scans, HJB and simulation against each other."""

import subprocess
import sys

import numpy as np
import pytest

import finetti as fi
from finetti.solvers.gradient import LongRunGradient
from finetti.solvers.gradient.long_run_search import Search
from finetti.solvers.gradient.minimise import Box, corrected, differentiated, minimise
from finetti.solvers.long_run.optimum import LongRunOptimum
from finetti.solvers.long_run.optimum_family import family_of

ERLANG = fi.Gamma(shape=3, mean=1)
ATOMS = fi.Discrete(values=[0.5, 1, 4], weights=[0.5, 0.4, 0.1])


def managed(flow=None, lump=None, claims=None, fixed_cost=0.0, rates=(0, None), volatility=0.0, loading=0.5, **costs):
    controls = {"flow": fi.InvestmentRate(min=rates[0], max=rates[1]), "lump": fi.LumpInvestment(fixed_cost=fixed_cost)}
    policy = {name: given for name, given in (("flow", flow), ("lump", lump)) if given}
    claims = claims or fi.Exponential(mean=1)
    return fi.Problem(
        process=fi.CramerLundberg(claim_rate=1, loading=loading, claims=claims, volatility=volatility),
        controls={name: controls[name] for name in policy},
        objective=fi.LongRunCost(**{"drop_penalty": 5, "shortfall_cost": 3, "holding_cost": 0.25} | costs),
        policy=policy,
        start=0,
    )


def numbers(solution):
    return [value for policy in solution.policy.values() for value in list(policy.to_dict().values())[1:]]


@pytest.mark.parametrize(
    ("family", "penalty", "bound"),
    [
        (lambda floor: {"lump": fi.Trigger(level=floor + 4)}, 300, "barrier"),
        (lambda floor: {"lump": fi.Trigger(level=floor + 9)}, 5, None),
        (lambda floor: {"lump": fi.Trigger(level=floor + 4), "fixed_cost": 0.1}, 0.1, "down to the floor"),
        (lambda floor: {"lump": fi.Trigger(amount=3)}, 30, None),
        (lambda floor: {"lump": fi.Trigger(amount=3)}, 0.1, "down to the floor"),
        (lambda floor: {"lump": fi.Trigger()}, 30, "barrier"),
        (lambda floor: {"lump": fi.Trigger(), "fixed_cost": 2}, 30, None),
        (lambda floor: {"flow": fi.Constant()}, 30, None),
        (lambda floor: {"flow": fi.Threshold(level=floor + 1)}, 0.1, "greatest"),
        (lambda floor: {"flow": fi.Constant(), "rates": (0.9, 1.2)}, 300, "least"),
        (lambda floor: {"flow": fi.Threshold(), "rates": (0, 1.0)}, 30, "greatest"),
    ],
)
def test_the_closed_forms_and_the_gradient_agree_in_every_case(family, penalty, bound):
    rng = np.random.default_rng([int(10 * penalty), len(bound or "")])
    floor, (loading, holding, reward) = rng.uniform(-3, 3), rng.uniform(0.85, 1.15, 3) * [0.5, 0.25, 0.1]
    costs = {"drop_penalty": penalty, "shortfall_cost": penalty / 5, "holding_cost": holding}
    problem = managed(**family(floor), **costs, loading=loading, floor=floor, investment_reward=reward)
    exact, found = fi.solve(problem, solver=LongRunOptimum()), fi.solve(problem, solver=LongRunGradient())
    assert exact.tolerance_met and found.tolerance_met
    assert abs(exact.value - found.value) <= exact.error + found.error
    assert numbers(found) == pytest.approx(numbers(exact), rel=1e-5, abs=1e-6)
    assert found.remarks == exact.remarks
    assert bound in " ".join(exact.remarks) if bound else not exact.remarks


@pytest.mark.parametrize(
    ("problem", "point"),
    [
        (managed(lump=fi.Trigger(), claims=ERLANG, fixed_cost=1), [2.3, 1.7]),
        (managed(flow=fi.Threshold(), claims=fi.Lomax(shape=2.5, scale=1.5)), [2.3, 1.7]),
        (managed(fi.Threshold(), fi.Trigger(), ERLANG, fixed_cost=1), [2.3, 0.7, 1.1, 4.0]),
    ],
)
def test_the_cost_and_its_gradient_match_the_exact_value_and_its_differences(problem, point):
    search, point = Search(family_of(problem.lower())), np.array(point)
    value, gradient = search.cost(1e-8)(point)

    def exact(point):
        return fi.evaluate(problem, search.family.model_at(search.choice(point)).policy).value

    differences = [(exact(point + move) - exact(point - move)) / 2e-3 for move in 1e-3 * np.eye(len(point))]
    assert value == pytest.approx(exact(point), rel=1e-5)
    assert gradient == pytest.approx(differences, rel=1e-4, abs=2e-5)


@pytest.mark.parametrize(
    ("problem", "scan"),
    [
        (
            managed(lump=fi.Barrier(), claims=ATOMS, holding_cost=0.5),
            [{"lump": fi.Barrier(level=x)} for x in (0, 0.7, 1.3, 1.7, 2.2, 4.2)],
        ),
        (
            managed(flow=fi.Constant(), claims=ERLANG, volatility=0.5, drop_penalty=0),
            [{"flow": rate} for rate in np.linspace(0.6, 1.5, 19)],
        ),
        (
            managed(fi.Constant(), fi.Trigger(level=9, amount=6), ERLANG, fixed_cost=2),
            [{"flow": rate} for rate in np.linspace(0, 1.2, 25)],
        ),
    ],
)
def test_no_policy_in_a_scan_beats_the_gradient(problem, scan):
    found = fi.solve(problem, solver="gradient", tolerance=1e-5)
    scanned = min(fi.evaluate(problem, policy, tolerance=1e-5).value for policy in scan)
    assert found.value * (1 - 2e-5) <= scanned <= found.value * 1.01 and found.error < 1e-4


def test_units_do_not_matter():
    def solved(money, time):
        costs = {"drop_penalty": 20 * money, "holding_cost": 0.05 * time, "shortfall_cost": money * time}
        problem = managed(lump=fi.Trigger(), fixed_cost=2 * money, **costs)
        process = fi.CramerLundberg(claim_rate=time, loading=0.25, claims=fi.Gamma(shape=3, mean=money))
        found = fi.solve(problem.replace(process=process), solver="gradient")
        return [found.value / (money * time), *np.divide(numbers(found), money)]

    assert solved(1e9, 1e-4) == pytest.approx(solved(1e-6, 365), rel=1e-6)


def test_held_reinsurance_is_a_smaller_book():
    problem = managed(lump=fi.Trigger(), fixed_cost=1)
    covered = problem.replace(
        process=fi.CramerLundberg(claim_rate=1, loading=0.5, claims=fi.Exponential(mean=4)),
        controls={**problem.controls, "cover": fi.ProportionalReinsurance(loading=0.5)},
        policy={**problem.policy, "cover": 0.75},
    )
    assert fi.solve(covered, solver="gradient").value == pytest.approx(fi.solve(problem).value, rel=1e-9)


def test_hjb_and_simulation_confirm_the_best_trigger():
    problem = managed(lump=fi.Trigger(), claims=ERLANG, fixed_cost=2, investment_reward=0.1)
    found = fi.solve(problem, solver="gradient")
    free = fi.solve(problem, strategy="adaptive", solver="hjb", tolerance=1e-4)
    simulated = fi.simulate(problem, found.policy, paths=2000, seed=1)
    assert abs(free.value - found.value) <= free.error + found.error
    assert abs(simulated.value - found.value) <= simulated.error


@pytest.mark.parametrize("family", [{"lump": fi.Barrier()}, {"flow": fi.Constant()}, {"flow": fi.Threshold(value=1)}])
def test_an_optimum_at_infinity_is_refused(family):
    with pytest.raises(fi.FinettiError, match="without a holding cost"):
        fi.solve(managed(**family, holding_cost=0))


def test_a_given_policy_is_just_valued():
    problem = managed(lump=fi.Trigger(level=5, amount=2))
    found = fi.solve(problem, solver="gradient")
    assert found.method.startswith("gradient") and found.value == fi.solve(problem).value


def test_the_closed_form_keeps_to_its_conditions_and_loads_no_jax():
    for problem in (managed(lump=fi.Barrier(), claims=ERLANG), managed(fi.Constant(), fi.Barrier())):
        assert LongRunOptimum().refusal(problem.lower())
    script = """import sys, finetti as fi
process = fi.CramerLundberg(claim_rate=1, loading=0.5, claims=fi.Exponential(mean=1))
fi.solve(fi.Problem(process=process, controls={"u": fi.LumpInvestment()}, policy={"u": fi.Barrier()}, start=0,
                    objective=fi.LongRunCost(drop_penalty=9, holding_cost=1)))
sys.exit("jax" in sys.modules)"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_minimise_finds_the_deeper_well_and_the_bound_that_binds():
    cost = differentiated(
        lambda x: 1e-9 * (((x[0] / 1e6) ** 2 - 1) ** 2 * (2 + x[0] / 1e6) + (x[0] - 1e6) ** 2 / 1e13 + x[1])
    )
    box = Box(np.array([-1.5e6, 2.0]), np.array([np.inf, 5.0]), np.array([1e6, 1.0]))
    found = minimise(cost, box, np.array([[-1e6, 2.0], [3e6, 4.0]]), 1e-8)
    assert found.point == pytest.approx([1e6, 2.0]) and found.gain_left < 1e-20
    assert found.point[1] == box.lower[1]
    moved = corrected(found, cost, lambda x: cost(x - [1e3, 0])[0], box)
    assert moved.point == pytest.approx([1.001e6, 2.0])
