import csv
import io
import json
import math
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from click.testing import CliRunner

import finetti as fi
from finetti.cli.commands import finetti
from finetti.parallel import InProcess, executor_for
from finetti.studies import sweep_study
from finetti.studies.sweep_fingerprint import fingerprint
from finetti.studies.sweep_keys import axes_of, changed

matplotlib.use("Agg")
SAVED = Path(__file__).parent / "saved_sweeps"
RUIN = fi.Problem(
    process=fi.CramerLundberg(claim_rate=1, loading=0.2, claims=fi.Exponential(mean=1)), objective=fi.Ruin(), start=5
)
LOSSES = RUIN.replace(process=RUIN.process.replace(claims=fi.Empirical([1, 2, 2.5, 7])))


def dividends(name="pay"):
    return fi.Problem(
        process=fi.DiffusionSurplus(claim_mean=1, claim_volatility=1, loading=0.5),
        controls={name: fi.Dividends()},
        objective=fi.DiscountedDividends(discount=0.1),
        start=1,
    )


def ruin_probability(start, loading=0.2, mean=1.0):
    return math.exp(-loading / (1 + loading) * start / mean) / (1 + loading)


def at(problem, settings):
    return changed(problem, {axis.route: axis.values[0] for axis in axes_of(problem, settings)})


@pytest.fixture
def solves(monkeypatch):
    """The problems that sweeps solve in this process."""
    seen = []
    monkeypatch.setattr(sweep_study, "solve", lambda problem, **keys: seen.append(problem) or fi.solve(problem, **keys))
    return seen


def test_every_combination_matches_the_closed_form():
    result = fi.sweep(RUIN, vary={"start": "0:10:3", "process.loading": [0.1, 0.5], "process.claims.mean": 2})
    assert [tuple(row.settings.values()) for row in result.rows] == [(x, p, 2) for x in (0, 5, 10) for p in (0.1, 0.5)]
    for row in result.rows:
        assert row.value == pytest.approx(ruin_probability(*row.settings.values()), rel=1e-9)
    assert result.tolerance_met
    assert "best is start = 10, process.loading = 0.5" in result.recommendation
    frame = result.to_frame()
    assert list(frame.columns[:6]) == [*result.vary, "value", "error", "method"]
    assert list(frame["value"]) == [point["value"] for point in result.to_dict()["points"]]


def test_policies_and_their_parameters():
    up, down = np.roots([0.5, 0.5, -0.1])[::-1]
    result = fi.sweep(dividends(), vary={"policy.pay.kind": "barrier", "policy.pay.level": [2, 3, 4]})
    for row, level in zip(result.rows, [2, 3, 4], strict=True):
        slope = up * math.exp(up * level) - down * math.exp(down * level)
        assert row.value == pytest.approx((math.exp(up) - math.exp(down)) / slope, rel=1e-7)
    assert "best is policy.pay.kind = barrier, policy.pay.level = 3" in result.recommendation
    (row,) = fi.sweep(dividends(), vary={"start": [10]}, strategy="barrier").rows
    level = 2 * math.log(-down / up) / (up - down)
    assert (row.policy["pay.level"], row.actions["pay"]) == pytest.approx((level, 10 - level), rel=1e-4)
    (row,) = fi.sweep(dividends(), vary={"start": [10]}).rows
    assert row.policy["pay.region.0.from"] == pytest.approx(level)


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("0.1, 0.2,inf", (0.1, 0.2, math.inf)),
        ("0:1:11", tuple(step / 10 for step in range(11))),
        ("-0.3:0.3:3,0,7", (-0.3, 0, 0.3, 7)),
        ("1e-3:100:6:log", (0.001, 0.01, 0.1, 1, 10, 100)),
    ],
)
def test_lists_and_ranges(text, values):
    assert axes_of(RUIN, [f"start={text}"])[0].values == values


def test_defaults_words_lists_and_alternatives():
    assert at(RUIN, {"objective.horizon": 3}).objective == fi.Ruin(horizon=3)
    assert at(RUIN, {"process.premium_rate": 2}).process == RUIN.process.replace(loading=None, premium_rate=2)
    gamma = at(RUIN, {"process.claims.law": "gamma", "process.claims.shape": 2})
    assert gamma.process.claims == fi.Gamma(shape=2, mean=1)
    mixed = RUIN.replace(process=RUIN.process.replace(claims=fi.ExponentialMixture(weights=[0.5, 0.5], rates=[1, 2])))
    claims = at(mixed, {"process.claims.weights.0": 0.75, "process.claims.rates.1": 3}).process.claims
    assert claims == fi.ExponentialMixture(weights=[0.75, 0.25], rates=[1, 3])
    invested = RUIN.replace(controls={"a.b": fi.RiskyInvestment(expected_return=0.1, volatility=0.2, max=1)})
    control = at(invested, {"controls.a.b.min": 2, "controls.a.b.max": 3, "controls.a.b.measure": "weight"}).controls
    assert (control["a.b"].min, control["a.b"].max, control["a.b"].measure) == (2, 3, "weight")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"vary": {"process.loadng": [1]}}, "did you mean 'process.loading'"),
        ({"vary": {"discount": [1]}}, "did you mean 'objective.discount'"),
        ({"vary": {"process": [1]}}, "holds several keys"),
        ({"vary": {"policy.pay.level": [1]}}, "adaptive policy has no level"),
        ({"vary": {"policy.pay.kind": "barier"}}, "did you mean 'barrier'"),
        ({"vary": {"policy.pay.kind": "barrier"}, "strategy": "none"}, "would change nothing"),
        ({"vary": {"start": "1,two"}}, "takes numbers"),
        ({"vary": {"start": "0:1:0.1"}}, "FROM:TO:COUNT"),
        ({"vary": {"start": "0:inf:3"}}, "finite ends"),
        ({"vary": {"start": "0:1:3:log"}}, "must not reach zero"),
        ({"vary": {"start": "nan"}}, "must be a number"),
        ({"vary": {"start": []}}, "no values"),
        ({"vary": {}}, "one or more keys"),
        ({"vary": ["start"]}, "KEY=VALUES"),
        ({"vary": ["start=1", "start=2"]}, "given twice"),
        ({"vary": {"start": "0:1:1000000000000"}}, "at most 100,000"),
        ({"vary": {"start": range(1000), "process.loading": range(1000)}}, "1,000,000 points"),
        ({"vary": {"start": 1}, "strategy": "barier"}, "did you mean 'barrier'"),
        ({"vary": {"start": 1}, "out": "sweep.xlsx"}, "must end in .csv or .json"),
    ],
)
def test_wrong_input_is_refused_before_any_work(options, message, solves, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(fi.InputError, match=message):
        fi.sweep(dividends(), **options)
    assert not solves


def test_a_failure_is_recorded_with_its_reason():
    result = fi.sweep(RUIN, vary={"process.claims.mean": [-1, 1]})
    failed, solved = result.to_dict()["points"]
    assert failed["value"] is None
    assert failed["failure"].startswith("process.claims.mean: must be a positive number")
    assert solved["failure"] is None
    with pytest.raises(fi.InputError, match="there is no solver"):
        fi.sweep(RUIN, vary={"start": [1, 2]}, solver="hbj")


def test_a_missing_pandas_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(fi.FinettiError, match="pip install pandas"):
        fi.sweep(RUIN, vary={"start": 1}).to_frame()


@pytest.mark.parametrize("name", ["sweep.csv", "sweep.json"])
def test_resuming_solves_only_what_is_new_and_loses_nothing(name, tmp_path, solves):
    def run(starts, **options):
        return fi.sweep(dividends('火, "=1"'), vary={"start": starts, 'controls.火, "=1".max_rate': "inf"}, **options)

    out = tmp_path / name
    run([1, 9], out=out)
    run([3], out=out)
    solves.clear()
    result = run([9, 5, 3, 1], out=out)
    assert [problem.start for problem in solves] == [5]
    assert result.rows == run([9, 5, 3, 1]).rows
    assert [file.name for file in tmp_path.iterdir()] == [name]


@pytest.mark.parametrize("name", ["sweep.csv", "sweep.json"])
def test_another_sweep_or_file_is_left_alone(name, tmp_path):
    out, same = tmp_path / name, {"problem": LOSSES, "vary": {"start": [0]}}
    fi.sweep(**same, out=out)
    saved = out.read_bytes()
    other_data = LOSSES.replace(process=LOSSES.process.replace(claims=fi.Empirical([1, 2, 2.5, 7.001])))
    for other in ({"problem": other_data}, {"tolerance": 1e-3}, {"solver": "hjb"}, {"vary": {"process.loading": 1}}):
        with pytest.raises(fi.InputError, match="another problem"):
            fi.sweep(**same | other, out=out)
        assert out.read_bytes() == saved
    later = saved.replace(b"sweep/1/", b"sweep/2/").replace(b'"version": 1', b'"version": 2')
    for content, message in ((b"Loss\n1\n", "not a sweep"), (b"[\xff", "not a sweep"), (later, "later release")):
        out.write_bytes(content)
        with pytest.raises(fi.InputError, match=message):
            fi.sweep(**same, out=out)
        assert out.read_bytes() == content


def test_numbers_rounded_by_a_spreadsheet_are_not_reused(tmp_path):
    out = tmp_path / "sweep.csv"
    (row,) = fi.sweep(RUIN, vary={"start": 1}, out=out).rows
    out.write_bytes(out.read_bytes().replace(repr(row.value).encode(), b"0.71"))
    with pytest.raises(fi.InputError, match="changed in row 2"):
        fi.sweep(RUIN, vary={"start": 1}, out=out)


@pytest.mark.parametrize("name", ["version_1.csv", "version_1.json"])
def test_sweeps_saved_by_earlier_releases_resume(name, tmp_path, solves):
    """These files are never written anew."""
    out = shutil.copy(SAVED / name, tmp_path)
    vary = {"controls.cover.loading": [0.3, 5], "objective.horizon": "inf"}
    result = fi.sweep(fi.load(SAVED / "problem.toml"), vary=vary, out=out)
    assert not solves
    assert [row.policy["cover.kind"] for row in result.rows] == ["constant"] * 2
    assert result.rows[0].value < result.rows[1].value
    assert result.rows[1].actions == {"cover": math.inf}


def test_the_fingerprint_reads_functions_and_what_they_refer_to():
    from scipy import stats

    def drift(rates, source="lambda t, x, u: RATES[0] * x"):
        return eval(source, {"RATES": rates})

    def closing_over(rate):
        return lambda t, x, u: rate * x

    def claims(law):
        return RUIN.process.replace(claims=law)

    class Own(fi.Ruin):
        def payoffs(self):
            return super().payoffs()

    def things():
        laws = [claims(stats.gamma(2)), claims(stats.gamma(3)), claims(stats.lognorm(2)), Own(), fi.Ruin()]
        return [drift([1]), drift([2]), drift([1], "lambda t, x, u: RATES[0] + x"), *map(closing_over, (1, 2)), *laws]

    prints = list(map(fingerprint, things()))
    stats.gamma(2).rvs()
    assert len(set(prints)) == len(prints)
    assert list(map(fingerprint, things())) == prints


def test_results_do_not_depend_on_the_workers():
    vary = {"start": "0:4:3", "objective.discount": [0.1, 0.2, -1]}
    alone = fi.sweep(dividends(), vary=vary, executor=InProcess())
    for pool in (ThreadPoolExecutor(3), executor_for(2)):
        with pool as executor:
            assert fi.sweep(dividends(), vary=vary, executor=executor).to_csv() == alone.to_csv()


def test_functions_that_do_not_pickle():
    lock = threading.Lock()
    problem = fi.Problem(
        process=fi.JumpDiffusion(drift=0.0, volatility=1.0, domain=(0, 1)),
        objective=fi.Maximize(running=lambda t, x, u: 1.0 + lock.locked(), discount=0.5),
        start=0.5,
    )
    result = fi.sweep(problem, vary={"process.volatility": [1, 2]})
    assert [row.value for row in result.rows] == pytest.approx([2 - 2 / math.cosh(x) for x in (0.5, 0.25)], rel=1e-4)


def test_names_stay_text():
    name = r"=cmd|$\bad{$;@x"
    result = fi.sweep(dividends(name), vary={f"controls.{name}.fixed_cost": [0, -math.inf], "start": [1, 2]})
    words = fi.sweep(RUIN.replace(objective=fi.Utility(1, "exponential", 0.1)), vary={"objective.utility": ["=1+1"]})
    for each in (result, words):
        cells = [cell for line in csv.reader(io.StringIO(each.to_csv())) for cell in line]
        assert not [cell for cell in cells if cell.startswith(("=", "+", "-", "@"))]
    result.plot().canvas.draw()
    plt.close("all")


@pytest.mark.parametrize(("counts", "panels"), [((5,), 1), ((5, 3), 1), ((9, 9), 2), ((3, 3, 3), 3)])
def test_plots(counts, panels):
    keys = ("start", "process.loading", "process.claims.mean")
    figure = fi.sweep(RUIN, vary={key: f"0:2:{count}" for key, count in zip(keys, counts, strict=False)}).plot()
    assert len(figure.axes) == panels
    if len(counts) == 1:
        assert list(figure.axes[0].lines[0].get_ydata()) == pytest.approx([ruin_probability(x / 2) for x in range(5)])
    plt.close(figure)


def test_ctrl_c_prints_the_finished_points(monkeypatch):
    def solve(problem, **options):
        if problem.start == 33:
            raise KeyboardInterrupt
        return fi.solve(problem, **options)

    monkeypatch.setattr(sweep_study, "solve", solve)
    arguments = ["sweep", str(SAVED.parents[1] / "examples/motor.toml"), "--vary", "start=11,22,33", "--workers", "1"]
    run = CliRunner().invoke(finetti, arguments)
    assert run.exit_code == 130
    assert [line.split()[0] for line in run.stdout.splitlines() if line.strip()[:2].isdigit()] == ["11", "22"]
    assert "interrupted after 2 of 3 points" in run.stderr


@pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")
@pytest.mark.parametrize("stop", ["SIGINT", "SIGKILL"])
def test_the_command_resumes_after_a_real_interruption(stop, tmp_path, solves):
    out, file = tmp_path / "sweep.json", SAVED.parents[1] / "examples/motor.toml"
    arguments = ["sweep", str(file), "--out", str(out), "--workers", "1", "--json", "--vary"]
    # A background job inherits SIGINT ignored.
    main = "import signal, finetti.cli; signal.signal(signal.SIGINT, signal.default_int_handler); finetti.cli.main()"
    with subprocess.Popen(
        [sys.executable, "-c", main, *arguments, "start=0:19999:20000"],
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
    ) as process:
        while not out.exists() and process.poll() is None:
            time.sleep(0.01)
        process.send_signal(getattr(signal, stop))
        complaint = process.communicate()[1].decode()
    if stop == "SIGINT":
        assert (process.returncode, "run it again to resume" in complaint) == (130, True)
    kept = len(json.loads(out.read_text())["points"])
    assert 0 < kept < 20000
    resumed = CliRunner().invoke(finetti, [*arguments, f"start=0:{kept + 1}:{kept + 2}"])
    assert [problem.start for problem in solves] == [kept, kept + 1]
    assert json.loads(resumed.stdout) == fi.sweep(fi.load(file), vary={"start": range(kept + 2)}).to_dict()
