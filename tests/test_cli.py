"""The commands as a user meets them: output, exit status and the terminal."""

import dataclasses
import io
import json
import math
import os
import shlex
import subprocess
import sys
import threading
from decimal import Decimal
from pathlib import Path

import numpy as np
import pytest

import finetti as fi
from finetti import progress
from finetti.cli import commands, main, terminal
from finetti.report.digits import rough, with_error
from finetti.studies import comparing, solving

BROWNIAN = """start = 4
objective = { kind = "ruin" }
process = { kind = "diffusion-surplus", claim_mean = 1, claim_volatility = 1, loading = 0.2 }
controls.cover = { kind = "proportional-reinsurance", loading = 0.3 }
"""
CLASSICAL = """start = 2
objective = { kind = "ruin" }
process = { kind = "cramer-lundberg", claim_rate = 1, loading = 0.5, claims = { law = "exponential", mean = 1 } }
"""
COVERED = CLASSICAL + 'controls.cover = { kind = "excess-of-loss", loading = 0.8 }'


@pytest.fixture
def file(tmp_path):
    return tmp_path / "p.toml"


@pytest.fixture
def run(file, capsys):
    def command(verb, text, *flags):
        file.write_text(text, encoding="utf-8")
        with pytest.raises(SystemExit) as stop:
            main([verb, str(file), *flags])
        return stop.value.code, *capsys.readouterr()

    return command


def rows(out):
    return [line.split() for line in out.splitlines()]


def test_json_is_the_python_result(run, file):
    status, out, err = run("solve", BROWNIAN, "--at", "1,4", "--json")
    assert (status, err) == (0, "")
    assert json.loads(out) == fi.solve(fi.load(file), at=[1, 4]).to_dict()
    status, out, err = run("simulate", CLASSICAL, "--paths", "500", "--seed", "3", "--json")
    assert json.loads(out) == fi.simulate(fi.load(file), paths=500, seed=3).to_dict()


def test_the_table_covers_the_true_value(run):
    status, out, _ = run("solve", CLASSICAL, "--at", "0,7.5")
    table = {row[0]: row[1:] for row in rows(out) if row}
    for state in ("0", "7.5"):
        value, error = map(float, table[state])
        assert abs(value - math.exp(-float(state) / 3) / 1.5) <= error < 1e-4
    assert status == 0


def test_an_infinite_retention_is_no_cover_and_null(run):
    assert "constant, no cover" in run("solve", COVERED, "--strategy", "none")[1]
    assert json.loads(run("solve", COVERED, "--strategy", "none", "--json")[1])["at"][0]["actions"] == {"cover": None}


def test_compare_has_a_row_for_each_strategy_and_shows_remarks(run):
    status, out, err = run("compare", COVERED.replace("0.5", "-0.1"), "--paths", "200")
    assert (status, err) == (0, "")
    assert [row[:2] for row in rows(out)[4:7]] == [["adaptive", "1"], ["constant", "1"], ["none", "1"]]
    assert "Ruin is certain" in out


def test_compare_warns_of_a_disagreement(run, monkeypatch):
    assert run("compare", CLASSICAL, "--paths", "500")[2] == ""
    honest = comparing.simulated
    monkeypatch.setattr(comparing, "simulated", lambda *given: dataclasses.replace(honest(*given), value=0.9))
    status, out, err = run("compare", CLASSICAL, "--paths", "500", "--json")
    assert status == 0 and "disagree" in err
    assert json.loads(out)["strategies"]["none"]["agrees"] is False


@pytest.mark.parametrize(("flags", "expected"), [((), 0), (("--tolerance", "1e-6"), 3)])
def test_a_missed_tolerance_warns_and_fails_only_if_it_was_asked_for(run, monkeypatch, flags, expected):
    exact = solving.solve_model
    monkeypatch.setattr(solving, "solve_model", lambda *given: dataclasses.replace(exact(*given), error=0.01))
    status, out, err = run("solve", BROWNIAN, "--json", *flags)
    assert (status, json.loads(out)["error"]) == (expected, 0.01)
    assert err.startswith("warning: the relative tolerance")


@pytest.mark.parametrize(
    ("verb", "text", "flags", "words"),
    [
        ("solve", BROWNIAN.replace("claim_mean", "claim_maen"), (), "p.toml: process.claim_maen: unknown key"),
        ("solve", COVERED, ("--solver", "closed-form"), "p.toml: the closed-form solver does not apply"),
        ("solve", BROWNIAN, ("--strategy", "konstant"), "--strategy: there is no strategy 'konstant'; did you mean"),
        ("solve", BROWNIAN, ("--tolerance", "2"), "--tolerance: must be"),
        ("solve", BROWNIAN, ("--at", "nan"), "--at: must be"),
        ("solve", BROWNIAN, ("--at", "1;2"), "write it like 0,2.5,10"),
        ("simulate", BROWNIAN, ("--paths", "0"), "--paths: must be"),
    ],
)
def test_a_refusal_has_status_2_and_no_output(run, verb, text, flags, words):
    status, out, err = run(verb, text, *flags)
    assert (status, out) == (2, "")
    assert words in err


def test_names_are_text(run):
    _, out, _ = run("solve", BROWNIAN.replace("controls.cover", r'controls."[/red]:fire:\u001b[2J"'))
    assert r"[/red]:fire:\x1b[2J" in out and "\x1b" not in out


def test_an_interruption_is_one_line(run, monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(solving, "solve_model", interrupted)
    assert run("solve", BROWNIAN) == (130, "", "error: interrupted\n")


@pytest.mark.parametrize("verb", commands.finetti.commands)
def test_help_ends_with_an_example_that_parses(run, verb):
    status, out, _ = run(verb, "", "--help")
    program, command, *arguments = shlex.split(out.splitlines()[-1])
    assert (status, program, command) == (0, "finetti", verb)
    parsed = commands.finetti.commands[verb].make_context(verb, arguments).params
    assert (Path(__file__).parents[1] / parsed["file"]).exists()


def test_a_slow_task_shows_a_bar_on_a_terminal(monkeypatch):
    drawn = threading.Event()

    class Terminal(io.StringIO):
        def isatty(self):
            return True

        def write(self, text):
            if "Simulating [x]" in text and "40%" in text:
                drawn.set()
            return super().write(text)

    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setattr(terminal, "PATIENCE", 600)
    with terminal.progress_bar():
        progress.report("Simulating [x]", 0.4)
    assert sys.stderr.getvalue() == ""
    monkeypatch.setattr(terminal, "PATIENCE", 0)
    with terminal.progress_bar():
        progress.report("Simulating [x]", 0.4)
        assert drawn.wait(60)


def test_a_narrow_ascii_console_loses_nothing_and_heavy_libraries_stay_unloaded(file):
    file.write_text(BROWNIAN.replace("controls.cover", 'controls."再保险"'), encoding="utf-8")
    environment = os.environ | {"PYTHONIOENCODING": "ascii", "COLUMNS": "20"}
    command = [sys.executable, "-X", "importtime", "-m", "finetti", "solve", str(file)]
    done = subprocess.run(command, capture_output=True, encoding="ascii", env=environment, check=True)
    best = fi.solve(fi.load(file))
    assert "+/-" in done.stdout and done.stdout.count(with_error(best.value, best.error)[0]) == 2
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "click" in imported and not imported & {"jax", "matplotlib", "scipy.stats"}


@pytest.mark.parametrize("flags", [(), ("--json",)])
def test_a_closed_pipe_is_quiet(file, flags):
    file.write_text(BROWNIAN)
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "finetti", "solve", str(file), *flags]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert done.stderr == b""


@pytest.mark.parametrize(
    ("value", "error", "expected"),
    [
        (0.0828123, 2.1e-5, ("0.08281", "3e-5")),
        (0.4403, 0.0105, ("0.44", "0.02")),
        (0.12345, 0.00099, ("0.123", "0.002")),
        (1234567.8, 250, ("1,234,600", "300")),
        (3.21987e-40, 1e-43, ("3.220e-40", "2e-43")),
        (1.0, 0.0, ("1", "0")),
        (0.0, 0.0003, ("0", "0.0003")),
        (1 / 3, 0.0, ("0.3333333333", "4e-11")),
        (0.52, math.inf, ("0.5", "unknown")),
    ],
)
def test_digits_stop_at_the_error(value, error, expected):
    assert with_error(value, error) == expected


def test_the_printed_interval_holds_the_computed_one():
    rng = np.random.default_rng(0)
    for _ in range(2000):
        value = rng.normal() * 10 ** rng.uniform(-30, 30)
        error = abs(value) * 10 ** rng.uniform(-17, 2)
        shown, margin = (Decimal(text.replace(",", "")) for text in with_error(value, error))
        assert abs(shown - Decimal(str(value))) + Decimal(str(error)) <= margin


def test_computed_actions_are_rounded_and_given_ones_are_not():
    assert [rough(x) for x in (math.pi * 1e6, 2 / 3, 12345.0, 0.0)] == ["3,140,000", "0.667", "12,345", "0"]


def test_ruin_prints_its_figures(run, file):
    flags = ("--at", "0,3", "--capital-for", "0.005", "--deficit", "1")
    status, out, err = run("ruin", CLASSICAL, *flags, "--json")
    assert (status, err) == (0, "")
    assert json.loads(out) == fi.ruin(fi.load(file), at=[0, 3], capital_for=0.005, deficit=1).to_dict()
    _, out, _ = run("ruin", CLASSICAL, *flags)
    for figure in ("Loading: 0.5.", "coefficient: 0.33333333.", "0.005: 14.678", "exceeds 1 with probability 0.3678"):
        assert figure in out


def test_ruin_gives_a_refusal_in_its_row_or_as_the_answer(run):
    heavy = CLASSICAL.replace('"exponential", mean = 1', '"lomax", shape = 3, scale = 2')
    status, out, _ = run("ruin", heavy, "--method", "all")
    assert status == 0
    assert any("de-vylder" in row and "moment" in row for row in rows(out))
    status, out, err = run("ruin", heavy, "--method", "de-vylder")
    assert (status, out) == (2, "")
    assert "third moment" in err
    assert run("ruin", heavy, "--capital-for", "99.5")[2].startswith("error: --capital-for: ")


def test_an_approximation_misses_a_tolerance_only_if_one_is_asked_for(run):
    status, _, err = run("ruin", CLASSICAL, "--method", "lundberg")
    assert (status, err) == (0, "")
    assert run("ruin", CLASSICAL, "--method", "lundberg", "--tolerance", "0.01")[0] == 3


FINAL = """start = 4
objective = { kind = "mean-variance", horizon = 3, target_mean = 7 }
process = { kind = "diffusion-surplus", claim_mean = 2, claim_volatility = 1.5, loading = 0.2, interest = 0.04 }
controls.cover = { kind = "proportional-reinsurance", loading = 0.3, min = -inf }
"""


def test_compare_describes_the_final_surplus_and_marks_a_missed_target(run):
    status, out, _ = run("compare", FINAL, "--paths", "100")
    values, law = out.split("Simulated final surplus")
    assert status == 0 and max(map(len, law.splitlines())) <= 110
    assert [line.split()[0] for line in values.splitlines() if line.endswith("misses the target")] == ["none"]
    assert {"mean", "5%", "shortfall"} < set(rows(law)[2])


def test_a_strategy_replaces_a_schedules_cap(run):
    capped = FINAL + 'policy.cover = { kind = "deterministic", max_change = 0 }'
    flags = ("--strategy", "deterministic", "--json")
    assert run("solve", capped, *flags) == run("solve", FINAL, *flags)
