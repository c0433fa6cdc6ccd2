"""The default solver, the HJB solver and the simulator, on seeded random problems whose claims are not exponential."""

import numpy as np
import pytest

import finetti as fi

PATHS = 6000


def random_claims(rng, mean):
    laws = [
        fi.Gamma(shape=rng.uniform(1.5, 4), mean=mean),
        fi.Weibull(shape=rng.uniform(0.7, 0.9), mean=mean),
        fi.Lognormal(log_sd=rng.uniform(0.4, 0.9), mean=mean),
        fi.Lomax(shape=(shape := rng.uniform(4, 6)), scale=mean * (shape - 1)),
        fi.Discrete(values=(sizes := rng.uniform(0.2, 2, 3)) * mean / sizes.mean()),
    ]
    return laws[rng.integers(len(laws))]


def random_problem(features, seed):
    rng = np.random.default_rng([seed, *" ".join(features).encode()])
    mean, rate, loading = 10 ** rng.uniform(-2, 4), 10 ** rng.uniform(-1, 2), rng.uniform(0.4, 0.8)
    keys, objective, controls, policy = {"claims": random_claims(rng, mean)}, {}, {}, {}
    if "noise" in features:
        keys["volatility"] = rng.uniform(0.3, 1) * mean * rate**0.5
    if "interest" in features:
        keys["interest"] = rng.uniform(0.02, 0.2) * rate
    if "floor" in features:
        objective |= {"floor": rng.uniform(-2, 2) * mean, "floor_growth": rng.uniform(0.02, 0.15) * mean * rate}
    if "horizon" in features:
        objective["horizon"] = rng.uniform(2, 15) / rate
    if "quota" in features:
        controls["quota"], policy["quota"] = fi.ProportionalReinsurance(loading=loading + 0.1), rng.uniform(0.1, 0.5)
    if "excess" in features:
        controls["excess"], policy["excess"] = fi.ExcessOfLoss(loading=loading + 0.1), rng.uniform(0.8, 2) * mean
    if "renewal" in features:
        waiting = fi.Gamma(shape=rng.choice([0.6, 2.0, 3.5]), mean=1 / rate)
        process = fi.SparreAndersen(waiting=waiting, loading=loading, **keys)
    elif "thinned" in features:
        p = rng.uniform(0.05, 0.5)
        process = fi.ThinnedPolicies(
            policy_rate=rate / p, premium=(1 + loading) * p * mean, claim_probability=p, **keys
        )
    else:
        process = fi.CramerLundberg(claim_rate=rate, loading=loading, **keys)
    start = objective.get("floor", 0.0) + rng.uniform(0.3, 2.5) * mean
    return fi.Problem(process=process, objective=fi.Ruin(**objective), controls=controls, policy=policy, start=start)


VARIANTS = [
    "plain",
    "noise",
    "interest",
    "floor",
    "quota",
    "excess",
    "noise floor quota excess",
    "horizon",
    "horizon noise excess",
    "renewal",
    "renewal floor excess",
    "renewal horizon interest noise",
    "thinned",
    "thinned noise floor quota",
]


@pytest.mark.parametrize("variant", VARIANTS)
def test_three_methods_agree(variant, seed=0):
    problem = random_problem(variant.split(), seed)
    default, simulated = fi.solve(problem), fi.simulate(problem, paths=PATHS, seed=seed)
    assert abs(default.value - simulated.value) <= default.error + simulated.error < 0.03, problem
    if "renewal" not in variant:
        hjb = fi.solve(problem, solver="hjb", tolerance=1e-3)
        assert abs(default.value - hjb.value) <= default.error + hjb.error < 0.005, problem
