"""A process, a control, an objective and a solver from outside the package, each with the built-in rest."""

import math
from dataclasses import replace

import numpy as np
import pytest

import finetti as fi
from finetti.extend import Control, Motion, Objective, Payoffs, Process, Range, Solver, answer


class Drifting(Process):
    speed: float
    noise: float

    def motion(self, t, x, actions):
        return Motion(other_drift=self.speed, other_variance=self.noise**2)


class Push(Control):
    """Adds the action to the drift."""

    most: float = 1.0

    def ranges(self, motion, scale):
        return Range(0.0, self.most, idle=0.0)

    def apply(self, motion, x, action):
        return replace(motion, other_drift=motion.other_drift + action)


class EarlyRuin(Objective):
    """E exp(−discount × time of ruin)."""

    discount: float

    def payoffs(self):
        return Payoffs("discounted ruin", maximize=False, on_exit=1.0, floor=0.0, discount=self.discount)


class FullSpeed(Solver):
    name = "full-speed"

    def refusal(self, model):
        fits = type(model.process) is Drifting and type(model.objective) is fi.Ruin
        return None if fits and math.isinf(model.payoffs.horizon) else "it needs the ultimate ruin of Drifting"

    def solve(self, model, states, tolerance):
        most = model.ranges["push"].upper
        decay = 2 * (model.process.speed + most) / model.process.noise**2

        def value(x):
            return np.exp(-decay * x), 1e-15

        return answer(model, states, tolerance, policy={"push": most}, value=value, method=self.name)


DRIFTING = Drifting(speed=0.2, noise=1.0)
CLASSICAL = {"claim_rate": 1, "claims": fi.Exponential(mean=1)}


def check(problem, **expected):
    compared = fi.compare(problem, paths=1000)
    assert list(compared.strategies) == list(expected) and not compared.remarks
    for name, row in compared.strategies.items():
        assert row.agrees
        assert abs(row.value - expected[name]) <= row.error + 1e-12 <= 1e-4 * abs(row.value)


def test_a_new_process_takes_built_in_controls_and_objectives():
    own = fi.Problem(DRIFTING, {"pay": fi.Dividends()}, fi.DiscountedDividends(discount=0.1), start=1.0)
    up, down = np.sort(np.roots([0.5, 0.2, -0.1]))[::-1]
    barrier = 2 * math.log(-down / up) / (up - down)
    value = (math.exp(up) - math.exp(down)) / (up * math.exp(up * barrier) - down * math.exp(down * barrier))
    assert barrier > 1 and fi.solve(own).value == pytest.approx(value, rel=1e-5)
    utility = own.replace(controls={}, objective=fi.Utility(horizon=1, utility="exponential", risk_aversion=0.5))
    check(utility, none=1.2 - 0.25)


def test_a_new_control_acts_on_a_built_in_process():
    process = fi.CramerLundberg(premium_rate=1.25, **CLASSICAL)
    problem = fi.Problem(process, {"push": Push(0.75)}, fi.Ruin(), start=2.0)
    check(problem, adaptive=0.5 * math.exp(-1), constant=0.5 * math.exp(-1), none=0.8 * math.exp(-0.4))


def test_a_new_objective_is_not_taken_for_ruin():
    process = fi.DiffusionSurplus(claim_mean=1, claim_volatility=1, loading=0.2)
    pushed, left = (math.exp(-speed - math.sqrt(speed**2 + 1)) for speed in (1.2, 0.2))
    check(fi.Problem(process, {"push": Push()}, EarlyRuin(0.5), 1.0), adaptive=pushed, constant=pushed, none=left)


def test_a_new_solver_gives_a_solution_like_any_other():
    problem = fi.Problem(DRIFTING, {"push": Push(0.3)}, fi.Ruin(), start=1.0)
    best = fi.solve(problem, solver=FullSpeed(), at=[-1, 2])
    assert best.method == "full-speed" and [p["value"] for p in best.to_dict()["at"]] == [1, math.exp(-2)]
    run = fi.simulate(problem, best.policy, paths=1000)
    assert abs(run.value - best.value) <= run.error
    rows = fi.compare(problem, policies={"mine": best.policy}, paths=100).strategies
    assert rows["mine"].gap <= rows["mine"].gap_error and rows["adaptive"].value == pytest.approx(best.value, rel=1e-5)
    with pytest.raises(fi.UnsolvableError, match="full-speed solver does not apply: it needs"):
        fi.solve(problem.replace(objective=EarlyRuin(1.0)), solver=FullSpeed())
    with pytest.raises(fi.InputError, match="open controls"):
        answer(problem.lower(), np.ones(1), None, policy={}, value=lambda x: (x, 0), method="idle")


class Subsidised(fi.DiffusionSurplus):
    def motion(self, t, x, actions):
        motion = super().motion(t, x, actions)
        return replace(motion, other_drift=motion.other_drift + 0.1)


class Commissioned(fi.ProportionalReinsurance):
    """The reinsurer hands back a tenth of the expected claims that it takes."""

    def apply(self, motion, x, action):
        covered = super().apply(motion, x, action)
        return replace(covered, premium=covered.premium + 0.1 * action * motion.claim_flow)


BOOK = {"claim_mean": 1, "claim_volatility": 1}
TWINS = {
    "process": (
        Subsidised(loading=0.2, **BOOK),
        fi.ProportionalReinsurance(0.5),
        fi.DiffusionSurplus(loading=0.3, **BOOK),
        fi.ProportionalReinsurance(0.5),
    ),
    "control": (
        fi.DiffusionSurplus(loading=0.3, **BOOK),
        Commissioned(0.6),
        fi.DiffusionSurplus(loading=0.3, **BOOK),
        fi.ProportionalReinsurance(0.5),
    ),
}


@pytest.mark.parametrize("twins", TWINS)
@pytest.mark.parametrize(
    ("objective", "strategy"),
    [
        (fi.Ruin(), "adaptive"),
        (fi.Ruin(), "constant"),
        (fi.DiscountedDividends(0.1), "adaptive"),
        (fi.Utility(1, "exponential", 1), "adaptive"),
        (fi.MeanVariance(1, risk_aversion=1), "constant"),
        (fi.MeanVariance(1, risk_aversion=1), "deterministic"),
    ],
)
def test_a_subclass_is_not_taken_for_the_class_that_it_changes(twins, objective, strategy):
    process, cover, like_process, like_cover = TWINS[twins]
    payout = {"pay": fi.Dividends()} if isinstance(objective, fi.DiscountedDividends) else {}
    found, expected = (
        fi.solve(fi.Problem(each, {"cover": control} | payout, objective, start=1.0), strategy=strategy)
        for each, control in ((process, cover), (like_process, like_cover))
    )
    assert abs(found.value - expected.value) <= found.error + expected.error + 1e-12


def leak(motion, x, size):
    """A loss over a stretch so short that probes of the coefficients miss it."""
    return replace(motion, other_drift=motion.other_drift - size * ((x > 2.3) & (x < 2.5)))


class LeakyBook(fi.DiffusionSurplus):
    def motion(self, t, x, actions):
        return leak(super().motion(t, x, actions), x, 3.0)


class Leak(Push):
    def apply(self, motion, x, action):
        return leak(motion, x, action)


@pytest.mark.parametrize(("book", "controls"), [(LeakyBook, {}), (fi.DiffusionSurplus, {"leak": Leak(3.0)})])
def test_outside_code_that_reads_the_state_is_never_taken_for_level(book, controls):
    best = fi.solve(fi.Problem(book(loading=0.2, **BOOK), controls, fi.Ruin(), 1.0, dict.fromkeys(controls, 3.0)))
    # The scale function's increase over [0, 1], and over the three stretches of constant drift.
    start, before = (-math.expm1(-0.4 * x) / 0.4 for x in (1.0, 2.3))
    rest = math.exp(-0.92) * (math.expm1(1.12) / 5.6 + math.exp(1.12) / 0.4)
    assert abs(best.value - (1 - start / (before + rest))) <= best.error < 1e-3


@pytest.mark.parametrize("objective", [fi.MeanVariance, fi.Utility, fi.LongRunCost])
def test_objectives_with_solvers_of_their_own_take_no_subclass(objective):
    with pytest.raises(TypeError, match="would overlook"):
        type("Changed", (objective,), {"__module__": __name__})
