"""Every example runs, and so does the README's Python."""

import json
import re
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from finetti.cli import main

ROOT = Path(__file__).parents[1]
EXAMPLES = ROOT / "examples"
GENERATOR = EXAMPLES / "make_claims.py"


@pytest.fixture(autouse=True)
def headless():
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.mark.parametrize("script", sorted(set(EXAMPLES.glob("*.py")) - {GENERATOR}), ids=lambda path: path.name)
def test_scripts_pass_their_own_checks(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(script), run_name="__main__")


@pytest.mark.parametrize("file", sorted(EXAMPLES.glob("*.toml")), ids=lambda path: path.name)
def test_problem_files_solve_and_simulation_agrees(file, capsys):
    with pytest.raises(SystemExit) as stop:
        main(["compare", str(file), "--paths", "2000", "--json"])
    out, err = capsys.readouterr()
    assert (stop.value.code, err) == (0, "")
    compared = json.loads(out)
    assert compared["remarks"] == []  # No strategy is left out.
    assert all(strategy["agrees"] for strategy in compared["strategies"].values())


def test_the_claims_are_what_their_generator_writes(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", [str(GENERATOR), str(tmp_path / "claims.csv")])
    runpy.run_path(str(GENERATOR), run_name="__main__")
    assert (tmp_path / "claims.csv").read_text() == (EXAMPLES / "claims.csv").read_text()


def test_the_walk_through_runs():
    names = {}
    for code in re.findall(r"```python\n(.*?)```", (ROOT / "docs/own-problems.md").read_text("utf-8"), re.DOTALL):
        exec(code, names)
    rows = names["compared"].strategies
    assert list(rows) == ["adaptive", "constant", "cautious"] and all(row.agrees for row in rows.values())


def test_links_lead_to_files():
    for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")):
        for target in re.findall(r"\]\(([\w./-]+)[#)]", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_the_readmes_python_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"), re.DOTALL)
    names = {}
    exec(code, names)
    assert 0 < names["best"].value < names["fixed"].value < 1
