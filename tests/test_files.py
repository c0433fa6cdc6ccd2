"""Problem files and claims tables: read rightly, or refused with the place and the remedy."""

import pickle
import re
from pathlib import Path

import pytest

import finetti as fi
from finetti.control import Control, Policy
from finetti.files import read_losses
from finetti.files.problem_file import kinds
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


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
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
        (CLAIMS, '{ law = "empirical", file = "c.csv", column = 2 }', "process.claims.column: must be a heading"),
        (CLAIMS, '{ law = "empirical", file = "c.csv" }', "process.claims.file: .*c.csv: there is no such file"),
        ("[controls.cover]", "[controls]", r"controls: .*\[controls.NAME\]"),
        (END, f'{END}\n[policy.covre]\nkind = "constant"', "policy.covre: .*did you mean 'cover'"),
        (END, f"{END}\n[policy.cover]\nvalue = 3", "policy.cover.kind: is missing"),
        (END, f'{END}\n[policy.cover]\nkind = "adaptive"\nrule = "x"', "policy.cover.rule: unknown key"),
        pytest.param("start = 5", "start = " + "[" * 5000, "is (nested too deeply|not valid TOML)", id="deep"),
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


@pytest.mark.parametrize(
    ("text", "column"),
    [
        ("Date,Loss\n2020-01-03,1.5\n2020-02-01,1200\n", None),
        ('\ufeffLoss,Cause\r\n1.5,fire\r\n\r\n,\r\n1.2e3,"wind, hail"', None),
        ("1.5\n1200\n", None),
        ("Loss\n1,5\n1200\n", None),
        ("Dato;Skade\n03.01.2020;1,5\n01.02.2020;1200\n", None),
        ('Date,Loss\n2020-01-03,"1,5"\n2020-02-01,1200\n', None),
        ("No\tLoss, gross\n1\t1.5\n2\t1200\n", "Loss, gross"),
        ("No, LOSS \n1, 1.5 \n2, 1200\n", "Loss"),
    ],
)
def test_tables_that_have_one_reading(tmp_path, text, column):
    assert list(read_losses(written(tmp_path / "c.csv", text), column)) == [1.5, 1200]


@pytest.mark.parametrize(
    ("text", "column", "message"),
    [
        ("", None, "is empty"),
        ("Loss\n", None, "has no rows"),
        (b"PK\3\4\0\0", None, "is not plain text"),
        ("Loss\n0\n0\n", None, "every amount is zero"),
        ("Paid,Reserved\n1,2\n", None, "the amounts could be under 'Paid' or 'Reserved'"),
        ("No,Loss\n1,$5\n2,$7\n", None, "the amounts could be under 'No' or 'Loss'"),
        ("1,5\n2,7\n", None, "the amounts could be under"),
        ("2020-01-03,5\n2020-01-04,7\n", None, ".*row of headings"),
        ("Date,Loss\nx,1\n", "Los", "has no column 'Los' .*choose from 'Date', 'Loss'"),
        ("Loss,loss\n1,2\n", "Loss", "has 2 columns called"),
        ("Loss\n1\n\n-2\n", None, "row 4: the amount -2 is negative"),
        ("Date,Loss\nx,1\ny,\n", "Loss", "row 3: has no amount"),
        *((f"Loss\n1.5\n{cell}\n", None, "row 3: cannot read") for cell in ("nan", "1e999", "1_0", "(2)", "2,5")),
        ("Date,Loss\nx,1,234\n", "Loss", r"row 2: has 3 cell\(s\)"),
        ("Claims 2020\nDate,Loss\nx,1\n", "Loss", "has no column 'Loss' in its first row"),
        ('Date,Loss\nx,"1\ny,2\n', "Loss", "row 2: is not valid CSV"),
        ("Date;Loss\nx;950\ny;1.234\n", "Loss", "row 3: 1.234 may mean 1234 or 1.2340"),
        ('Date,Loss\nx,950\ny,"1,234"\n', "Loss", "row 3: 1,234 may mean"),
        ("Date,Loss\nx,1\ny,2\nTotal,3\nz,9\n", "Loss", "row 4: is a total"),
        ("Date,Loss\nx,1\ny,2\nz,4\nI alt,7\n", "Loss", "row 5: equals the sum"),
    ],
)
def test_tables_that_could_be_misread_are_refused(tmp_path, text, column, message):
    assert re.match(message, refusal(read_losses, written(tmp_path / "c.csv", text), column))
