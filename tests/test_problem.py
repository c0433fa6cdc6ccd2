"""Components and problems refuse bad input by name, and behave as immutable values."""

import copy
import math
import pickle

import numpy as np
import pytest

import finetti as fi

CLAIMS = fi.Exponential(1)
BOOK = fi.CramerLundberg(1, CLAIMS, loading=0.2)
HEAVY = fi.CramerLundberg(1, fi.Lomax(0.9, 1), premium_rate=2)


def problem(**keys):
    controls = {"cover": fi.ProportionalReinsurance(0.3)}
    return fi.Problem(**{"process": BOOK, "controls": controls, "objective": fi.Ruin(), "start": 1, **keys})


def assets(**keys):
    return fi.RiskyInvestment(**{"expected_return": [0.1, 0.2], "volatility": [0.2, 0.3], **keys})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: BOOK.replace(laoding=0.1), "laoding: .*'loading'"),
        (lambda: fi.CramerLundberg(claims=CLAIMS, loading=0.1), "claim_rate: is missing"),
        (lambda: fi.CramerLundberg(1, CLAIMS), "loading: is missing"),
        (lambda: BOOK.replace(premium_rate=2), "keep one"),
        (lambda: BOOK.replace(loading=-2), "loading: must be at least -1"),
        (lambda: BOOK.replace(claims=HEAVY.claims), "infinite mean"),
        (lambda: BOOK.replace(claims=[1, 2]), "claims: must be a claim law"),
        (lambda: fi.Exponential(1, mean=1), "at most once"),
        (lambda: fi.Exponential(1, 2), "at most once"),
        (lambda: fi.JumpDiffusion(domain=(1, 0)), "domain: "),
        (lambda: fi.JumpDiffusion(domain=(0,)), "domain"),
        (lambda: fi.JumpDiffusion(claim_rate=1), "claims: is missing"),
        (lambda: fi.JumpDiffusion(claims=CLAIMS), "claim_rate: is missing"),
        (lambda: fi.ProportionalReinsurance(max=1.5), "max: "),
        (lambda: fi.ExcessOfLoss(0.1, min=2, max=1), "min: "),
        (lambda: fi.Action(math.inf, math.inf), "no finite action"),
        (lambda: assets(volatility=0.2), "volatility: must be a list of 2"),
        (lambda: assets(volatility=[0.2, [0.3]]), "volatility: "),
        (lambda: assets(min=[0, 0, 0]), "min: "),
        (lambda: assets(measure="share"), "measure: .*'weight'"),
        (lambda: assets(correlation=0.5), "correlation: must be a list"),
        (lambda: assets(correlation=[[1, 0.5], [0.4, 1]]), "symmetric"),
        (lambda: assets(correlation=[[1, 1], [1, 1]]), "positive definite"),
        (lambda: fi.Ruin(horizon=-1), "horizon: "),
        (lambda: fi.Problem(fi.JumpDiffusion(), {}, fi.Maximize(discount=1), 0), "running: is missing"),
        (lambda: fi.Maximize(running=lambda t, x, u: x), "discount: "),
        (lambda: fi.Maximize(terminal=lambda x: x), "terminal: "),
        (lambda: problem(objective=fi.Ruin), "objective: "),
        (lambda: problem(controls=[fi.Action()]), "controls: "),
        (lambda: problem(controls={"cover": 1}), "controls.cover: "),
        (lambda: problem(policy={"covre": 0.5}), "policy.covre: .*'cover'"),
        (lambda: problem(policy={"cover": 1.5}), "policy.cover.value: "),
        (lambda: problem(policy={"cover": [0.5]}), "must be one number"),
        (lambda: problem(policy={"cover": "constant"}), "policy.cover: "),
        (lambda: problem(process=HEAVY), "controls.cover.loading: .*infinite mean"),
        (lambda: problem(process=fi.DiffusionSurplus(1, 1, 0.2), controls={"a": fi.ExcessOfLoss(1)}), "controls.a: "),
        (lambda: problem(process=fi.JumpDiffusion(1, 1)), "needs a process with claims"),
        (lambda: problem(process=fi.JumpDiffusion(1, 1, (2, 3))), "start: "),
        (lambda: problem(process=fi.JumpDiffusion(1, 1, (0, 3))), "process.domain: "),
    ],
)
def test_bad_input_names_its_key(make, message):
    with pytest.raises(fi.InputError, match=message):
        make()


@pytest.mark.parametrize("bad", [math.nan, math.inf, -1, 0, True, "1", None, [1], 1j, np.ones(2), 10**400])
def test_a_positive_number_is_nothing_else(bad):
    with pytest.raises(fi.InputError, match="claim_rate: must be a positive number"):
        BOOK.replace(claim_rate=bad)


@pytest.mark.parametrize("two", [2, np.int8(2), np.float32(2), np.array(2.0)])
def test_any_real_scalar_is_a_number(two):
    assert fi.Exponential(two) == fi.Exponential(2.0)


def test_components_are_immutable():
    losses, controls = np.array([1.0, 2.0]), {"cover": fi.ExcessOfLoss(0.3)}
    law, stated = fi.Empirical(losses), problem(controls=controls)
    losses[0] = 9
    controls.clear()
    assert law.moment(1) == 1.5 and not law.losses.flags.writeable and list(stated.controls) == ["cover"]
    with pytest.raises(fi.InputError, match="replace"):
        law.threshold = 1


def test_components_are_values():
    def make(losses):
        return problem(process=BOOK.replace(claims=fi.Mixture([1], [fi.Empirical(losses)])), policy={"cover": 0.5})

    first = make([1, 2, 3])
    for same in (make(np.arange(1.0, 4)), copy.deepcopy(first), pickle.loads(pickle.dumps(first))):
        assert same == first and hash(same) == hash(first)
    assert first != make([1, 2]) and first != make([1, 2, 4]) and first != "problem"
    assert fi.Gamma(1, 1) != fi.Weibull(1, 1)


def drift(t, x, u):
    return 1 - x


def test_a_process_pickles_after_its_functions_are_compiled():
    process = fi.JumpDiffusion(drift)
    process.motion(0.0, np.ones(1), {})
    assert pickle.loads(pickle.dumps(process)) == process


def test_repr_is_what_was_typed():
    assert repr(fi.Discrete([1, 2])) == str(fi.Discrete([1, 2])) == "Discrete(values=[1.0, 2.0])"
    assert repr(fi.Empirical(np.ones(500))) == "Empirical(losses=<500 numbers>)"


def test_treaties_apply_in_their_own_order():
    controls = {"layer": fi.ExcessOfLoss(0.5), "quota": fi.ProportionalReinsurance(0.3)}
    actions = {"layer": np.array([1.0]), "quota": np.array([0.5])}
    motion = problem(controls=controls).lower().motion(0.0, np.ones(1), actions)
    ceded = 0.5 * math.exp(-2)
    assert motion.net_drift == pytest.approx(0.2 - 0.3 * 0.5 - 0.5 * ceded)
