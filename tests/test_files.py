"""Problem files: read rightly, or refused with the place and the remedy."""

import pickle
import re
from pathlib import Path

import pytest

import finetti as fi
from finetti.component import kinds
from finetti.control import Control, Policy
from finetti.files import limits
from finetti.objectives import Objective
from finetti.processes import Process
from finetti.processes.laws import Law

CLAIMS = '{ law = "exponential", mean = 2 }'
PROBLEM = f"""start = 5  # café

[process]
kind = "cramer-lundberg"
claim_rate = 3
loading = 0.2
claims = {CLAIMS}

[controls.cover]
kind = "excess-of-loss"
loading = 0.3
max = inf

[objective]
kind = "ruin"
"""
END = 'kind = "ruin"'


def written(path, content):
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def refusal(read, path, *more):
    with pytest.raises(fi.InputError) as caught:
        read(path, *more)
    message = str(caught.value)
    assert message.startswith(f"{path}: ")
    return message.removeprefix(f"{path}: ")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_a_file_states_the_same_problem_as_python(tmp_path, encoding, newline):
    text = PROBLEM + '[policy.cover]\nkind = "constant"\nvalue = 4'
    assert fi.load(written(tmp_path / "p.toml", text.replace("\n", newline).encode(encoding))) == fi.Problem(
        process=fi.CramerLundberg(claim_rate=3, loading=0.2, claims=fi.Exponential(mean=2)),
        controls={"cover": fi.ExcessOfLoss(loading=0.3, max=float("inf"))},
        objective=fi.Ruin(),
        start=5,
        policy={"cover": fi.Constant(value=4)},
    )


def test_laws_nest(tmp_path):
    written(tmp_path / "c.csv", "Loss\n1\n4\n8\n")
    observed = '{ law = "empirical", file = "c.csv", threshold = 2 }'
    law = f'{{ law = "mixture", weights = [0.5, 0.5], of = [{CLAIMS}, {observed}] }}'
    problem = fi.load(written(tmp_path / "p.toml", PROBLEM.replace(CLAIMS, law)))
    assert problem.process.claims.moment(1) == pytest.approx((2 + 6) / 2)


@pytest.mark.parametrize("path", ['"data/new.csv"', r'"data\new.csv"', r'"data\\new.csv"', r"'.\data\new.csv'"])
def test_paths_are_relative_to_the_file_and_may_be_written_for_windows(tmp_path, path):
    written(tmp_path / "data" / "new.csv", "Loss\n1\n4\n")
    text = PROBLEM.replace(CLAIMS, f'{{ law = "empirical", file = {path}, column = "Loss" }}')
    assert list(fi.load(str(written(tmp_path / "p.toml", text))).process.claims.losses) == [1, 4]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("claim_rate", "claim_rte", "process.claim_rte: unknown key; did you mean 'claim_rate'"),
        ("claim_rate = 3", "", "process.claim_rate: is missing"),
        ("claim_rate = 3", "claim_rate = -3", "process.claim_rate: must be a positive number, not -3"),
        ("claim_rate = 3", "claim_rate = nan", "process.claim_rate: must be a positive number"),
        ("claim_rate = 3", 'claim_rate = "3"', "process.claim_rate: must be a positive number"),
        ("claim_rate = 3", "claim_rate = true", "process.claim_rate: must be a positive number"),
        ("claim_rate = 3", "claim_rate = { a = 1 }", "process.claim_rate: must be a positive number"),
        ("claim_rate = 3", "claim_rate = 3,5", "is not valid TOML: .*line 5"),
        ("claim_rate = 3", "claim_rate =\xa03", "is not valid TOML: .*line 5 has a no-break space"),
        ("[process]", "[proces]", "proces: unknown key; did you mean 'process'"),
        ("cramer-lundberg", "cramer_lundberg", "process.kind: .*did you mean 'cramer-lundberg'"),
        ('kind = "cramer', 'knid = "cramer', "process.knid: unknown key; did you mean 'kind'"),
        ('kind = "cramer-lundberg"', "kind = [1]", "process.kind: .*choose from cramer-lundberg"),
        (END, "", "objective.kind: is missing; choose from .*ruin"),
        (f"[objective]\n{END}", "", r"objective: is missing; add the table \[objective\]"),
        ("start = 5", "", "start: is missing"),
        (END, f"{END}\nstart = 5", "objective.start: .*above the first table"),
        ("law =", "kind =", "process.claims.kind: unknown key; did you mean 'law'"),
        ("mean", "maen", "process.claims.maen: unknown key; did you mean 'mean'"),
        (CLAIMS, '"exponential"', "process.claims: must be a table"),
        (CLAIMS, f"[{CLAIMS}]", "process.claims: must be "),
        (CLAIMS, '{ law = "mixture", weights = [1], of = [{ law = "gama" }] }', "process.claims.of.0.law: .*'gamma'"),
        (CLAIMS, '{ law = "empirical" }', "process.claims.file: is missing"),
        (CLAIMS, '{ law = "empirical", fiel = "c.csv" }', "process.claims.fiel: .*did you mean 'file'"),
        (CLAIMS, '{ law = "empirical", file = 3 }', "process.claims.file: must be a path"),
        (CLAIMS, '{ law = "empirical", file = "c.csv", column = 2.5 }', "process.claims.column: must be a heading"),
        (CLAIMS, '{ law = "empirical", file = "c.csv" }', "process.claims.file: .*c.csv: there is no such file"),
        ("[controls.cover]", "[controls]", r"controls: .*\[controls.NAME\]"),
        (END, f'{END}\n[policy.covre]\nkind = "constant"', "policy.covre: .*did you mean 'cover'"),
        (END, f"{END}\n[policy.cover]\nvalue = 3", "policy.cover.kind: is missing"),
        (END, f'{END}\n[policy.cover]\nkind = "adaptive"\nrule = "x"', "policy.cover.rule: unknown key"),
        pytest.param("start = 5", "start = " + "[" * 5000, "is (nested too deeply|not valid TOML)", id="deep"),
        pytest.param("start = 5", "start = " + "[" * 40 + "]" * 40, "is nested too deeply", id="nested"),
        pytest.param("start = 5", "a." * 100_000 + "a = 5", "is nested too deeply", id="dotted"),
        pytest.param("start = 5", "start = " + "9" * 5000, "is not valid TOML", id="long"),
    ],
)
def test_a_fault_is_named_with_its_place(tmp_path, old, new, message):
    assert re.match(message, refusal(fi.load, written(tmp_path / "p.toml", PROBLEM.replace(old, new))))


def test_files_that_cannot_be_read(tmp_path):
    latin = written(tmp_path / "problem.toml", PROBLEM.encode("latin-1"))
    assert refusal(fi.load, latin) == "line 1: is not UTF-8 text; save the file as UTF-8"
    assert "did you mean 'problem.toml'" in refusal(fi.load, tmp_path / "problme.toml")
    assert "is a directory" in refusal(fi.load, tmp_path)
    with pytest.raises(fi.InputError, match="path"):
        fi.load(3)


def test_an_error_keeps_its_key_and_crosses_processes(tmp_path):
    with pytest.raises(fi.InputError) as caught:
        fi.load(written(tmp_path / "p.toml", PROBLEM.replace("= 3", "= 0")))
    copy = pickle.loads(pickle.dumps(caught.value))
    assert (copy.key, str(copy)) == ("process.claim_rate", str(caught.value))


def test_a_programs_own_classes_do_not_change_what_a_file_means():
    class Mine(fi.Exponential):
        kind = "exponential"

    assert kinds(Law)[Mine.kind] is fi.Exponential


@pytest.mark.parametrize("base", [Process, Law, Control, Objective, Policy])
def test_every_kind_is_documented(base):
    page = (Path(__file__).parents[1] / "docs" / "problem-files.md").read_text(encoding="utf-8")
    assert kinds(base)
    assert [kind for kind in kinds(base) if f"`{kind}`" not in page] == []


def test_the_empirical_law_takes_the_options_of_a_table_and_keeps_its_remarks(tmp_path):
    written(tmp_path / "c.csv", "Paid;Reserve\n1.250;1\n950;2\n")
    law = '{ law = "empirical", file = "c.csv", column = "paid" }'
    path = written(tmp_path / "p.toml", PROBLEM.replace(CLAIMS, law))
    assert re.match("process.claims.decimal: .*c.csv: 1.250 in row 2 may mean", refusal(fi.load, path))
    claims = fi.load(written(path, PROBLEM.replace(CLAIMS, law.replace(" }", ', decimal = "," }')))).process.claims
    assert claims == fi.Empirical([950, 1250])
    assert claims.remarks == ("Read 2 claims from column 'Paid' of c.csv.",)


def test_a_problem_file_has_a_limit_on_its_size(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "PROBLEM_BYTES", 100)
    assert "larger than the limit" in refusal(fi.load, written(tmp_path / "p.toml", PROBLEM))
