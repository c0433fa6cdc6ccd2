"""Every example runs."""

import json
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from finetti.cli import main

ROOT = Path(__file__).parents[1]
EXAMPLES = ROOT / "examples"
GENERATOR = EXAMPLES / "make_claims.py"
MANUAL = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/*.md"))
# test_docs.py runs the manual's comparisons, and fails on the warning that a disagreement gives.
PROBLEMS = [file for file in sorted(EXAMPLES.glob("*.toml")) if f"\nfinetti compare examples/{file.name}" not in MANUAL]


@pytest.fixture(autouse=True)
def headless():
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.mark.parametrize("script", sorted(set(EXAMPLES.glob("*.py")) - {GENERATOR}), ids=lambda path: path.name)
def test_scripts_pass_their_own_checks(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(script), run_name="__main__")


@pytest.mark.parametrize("file", PROBLEMS, ids=lambda path: path.name)
def test_problem_files_solve_and_simulation_agrees(file, capsys):
    with pytest.raises(SystemExit) as stop:
        main(["compare", str(file), "--paths", "1000", "--json"])
    out, err = capsys.readouterr()
    assert (stop.value.code, err) == (0, "")
    compared = json.loads(out)
    assert compared["remarks"] == []  # No strategy is left out.
    assert all(strategy["agrees"] for strategy in compared["strategies"].values())


def test_the_claims_are_what_their_generator_writes(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", [str(GENERATOR), str(tmp_path / "claims.csv")])
    runpy.run_path(str(GENERATOR), run_name="__main__")
    assert (tmp_path / "claims.csv").read_text() == (EXAMPLES / "claims.csv").read_text()
