"""Intervals from resampled claims, against closed forms and their own coverage."""

import json
import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from click.testing import CliRunner

import finetti as fi
from finetti.cli import commands
from finetti.extend import Solver, answer
from finetti.report import views
from finetti.solvers.selection import solve_model
from finetti.studies.bootstrap import _resampled

LOSSES = np.random.default_rng(1).exponential(1.0, 40)


def book(losses=LOSSES, start=0, **keys):
    process = fi.CramerLundberg(claim_rate=2, claims=fi.Empirical(losses), **(keys or {"loading": 0.6}))
    return fi.Problem(process=process, objective=fi.Ruin(), start=start)


def resampled_means(count, seed=0):
    draws = (np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(i,))) for i in range(count))
    return np.sort([rng.choice(np.sort(LOSSES), LOSSES.size).mean() for rng in draws])


def test_the_premium_is_held_so_ruin_from_zero_follows_the_resampled_mean():
    found = fi.solve(book(), bootstrap=59, seed=3).bootstrap
    chances = resampled_means(59, seed=3) / (1.6 * LOSSES.mean())
    assert (found.value.low, found.value.high) == pytest.approx(chances[[2, -3]], rel=1e-3)
    assert (found.value.estimate, found.level) == pytest.approx((1 / 1.6, 0.9))


def test_intervals_cover_the_truth_about_nine_times_in_ten():
    covered = 0
    for seed in range(40):
        losses = np.random.default_rng(seed).exponential(1.0, 100)
        value = fi.solve(book(losses, premium_rate=3), bootstrap=20, seed=seed).bootstrap.value
        covered += value.low <= 2 / 3 <= value.high
    assert 31 <= covered <= 39


def test_certain_ruin_counts_and_leaves_capital_without_a_bound():
    report = fi.ruin(book(start=5, loading=0.1), capital_for=0.05, bootstrap=20)
    found = report.bootstrap
    assert found.certain_ruin == (resampled_means(20) >= 1.1 * LOSSES.mean()).sum() > 1
    assert (found.failed, found.value.high, found.capital.high) == (0, 1, math.inf)
    assert found.capital.low < found.capital.estimate == report.capital
    assert json.loads(json.dumps(report.to_dict(), allow_nan=False))["bootstrap"]["capital"]["high"] is None


def test_a_policy_gets_intervals_that_are_the_same_on_any_executor():
    """The best barrier is taken to be the mean claim, so that its interval is known."""

    class AtTheMean(Solver):
        name = "mean"

        def refusal(self, model):
            return None

        def solve(self, model, states, tolerance):
            policy = {"payout": fi.Barrier(level=model.claims.moment(1))}
            return answer(model, states, tolerance, policy=policy, value=lambda x: (x, 0 * x), method="mean")

    problem = book(start=5).replace(controls={"payout": fi.Dividends()}, objective=fi.DiscountedDividends(discount=0.1))
    best = fi.solve(problem, solver=AtTheMean(), bootstrap=20)
    found, (low, *_, high) = best.bootstrap, resampled_means(20)
    level, edges, paid = found.policy["payout"]["level"], found.regions["payout"], found.points[0].actions["payout"]
    assert (level.low, level.high, paid.low, paid.high) == pytest.approx((low, high, 5 - high, 5 - low))
    assert (edges.low, edges.high) == ([[level.low, math.inf]], [[level.high, math.inf]])
    rows = [row[0] for row in views.solution(best).sequel.rows]
    assert rows == ["value at 5", "payout at 5", "payout: level", "payout acts from"]
    with ThreadPoolExecutor(3) as threads:
        assert fi.solve(problem, solver=AtTheMean(), bootstrap=20, executor=threads).to_dict() == best.to_dict()


def test_the_order_of_the_losses_does_not_matter_and_the_answer_is_untouched():
    best, turned = (fi.solve(book(losses, premium_rate=4), bootstrap=20) for losses in (LOSSES, LOSSES[::-1]))
    assert best.bootstrap == turned.bootstrap
    assert fi.solve(book(premium_rate=4)).to_dict() | {"bootstrap": best.bootstrap.to_dict()} == best.to_dict()


class Choosy(Solver):
    name = "choosy"

    def __init__(self, most):
        self.most = most

    def refusal(self, model):
        return "the claims are too large" if model.claims.moment(1) > self.most * LOSSES.mean() else None

    def solve(self, model, states, tolerance):
        return solve_model(model, states, tolerance, None)


def test_failed_resamples_are_counted_and_too_many_are_refused():
    found = fi.solve(book(), solver=Choosy(1.1), bootstrap=60).bootstrap
    assert found.failed == (resampled_means(60) > 1.1 * LOSSES.mean()).sum() == 60 - found.value.replicates > 0
    assert "too large" in found.warnings[0]
    with pytest.raises(fi.UnsolvableError, match=r"too few for an interval.*too large"):
        fi.solve(book(), solver=Choosy(1.001), bootstrap=20)


def test_empirical_laws_are_found_inside_mixtures_and_regimes():
    def process(losses, **keys):
        claims = fi.Mixture(weights=[0.5, 0.5], of=[fi.Exponential(mean=1), fi.Empirical(losses)])
        calm = fi.CramerLundberg(claim_rate=1, claims=fi.Exponential(mean=1), loading=0.5)
        stormy = fi.SparreAndersen(waiting=fi.Exponential(mean=0.5), claims=claims, **keys)
        return fi.Regimes(processes=[calm, stormy], rates=[[0, 1], [1, 0]])

    doubled = _resampled(process([1, 5], loading=0.5), lambda law: law.replace(losses=2 * law.losses))
    assert doubled == process([2, 10], premium_rate=6)


@pytest.mark.parametrize(
    ("problem", "keys", "words"),
    [
        (book().replace(process=book().process.replace(claims=fi.Exponential(mean=1))), {}, "has none"),
        (book([3.0]), {}, "single observation"),
        (book(), {"bootstrap": 5}, "from 20 to 100,000"),
        (book(), {"bootstrap": True}, "whole number"),
        (book(), {"seed": -1}, "seed"),
        (book(), {"executor": 2}, "concurrent.futures.Executor"),
        (book(), {"method": "de-vylder"}, "for the exact method"),
    ],
)
def test_what_cannot_be_resampled_is_refused(problem, keys, words):
    with pytest.raises(fi.InputError, match=words):
        fi.ruin(problem, **{"bootstrap": 20} | keys)


@pytest.mark.parametrize("command", ["solve", "ruin"])
def test_the_table_keeps_the_intervals_apart_from_the_error(command, tmp_path):
    (tmp_path / "claims.csv").write_text("\n".join(["loss", *(f"{loss:.6f}" for loss in LOSSES)]))
    (file := tmp_path / "p.toml").write_text(
        'start = 2\nobjective.kind = "ruin"\n[process]\nkind = "cramer-lundberg"\nclaim_rate = 2\nloading = 0.6\n'
        'claims = { law = "empirical", file = "claims.csv" }'
    )
    output = CliRunner().invoke(commands.finetti, [command, str(file), "--bootstrap", "20", "--workers", "1"]).output
    table, intervals = output.split("Uncertainty from the data: 90% intervals")
    assert "error" in table and "value at 2" in intervals
