"""Reports as a reader meets them, in a browser too, and results in a notebook."""

import base64
import html
import inspect
import json
import os
import pickle
import re
import shutil
import subprocess
import sys
from xml.etree import ElementTree

import numpy as np
import pytest

import finetti as fi
from finetti import progress
from finetti.cli import commands, main
from finetti.output import write_atomically
from finetti.report import extras, page
from finetti.report.sentences import amount

NAME = "<script>alert(1)</script> $\\frac$ 재보험 再保険"
BROWNIAN = f"""start = 4
objective = {{ kind = "ruin" }}
process = {{ kind = "diffusion-surplus", claim_mean = 1, claim_volatility = 1, loading = 0.2 }}
controls.'{NAME}' = {{ kind = "proportional-reinsurance", loading = 0.3 }}
"""
FILES = {
    "cover.toml": BROWNIAN,
    "data.toml": """start = 2
objective = { kind = "ruin" }
process = { kind = "cramer-lundberg", claim_rate = 1, loading = 0.5, claims = { law = "empirical", file = "c.csv" } }
""",
    "barrier.toml": """start = 1
objective = { kind = "long-run-cost", holding_cost = 1 }
process = { kind = "diffusion-surplus", claim_mean = 1, claim_volatility = 1, loading = 0.2 }
controls.out = { kind = "lump-investment" }
policy.out = { kind = "barrier", level = 3 }
""",
    "c.csv": "Loss\n" + "".join(f"{loss:.2f}\n" for loss in 0.01 + np.random.default_rng(0).gamma(2, size=60)),
}
CALLS = {
    "solve": ["cover.toml"],
    "compare": ["cover.toml", "--paths", "200"],
    "simulate": ["cover.toml", "--paths", "200"],
    "ruin": ["data.toml", "--capital-for", "0.01", "--method", "all", "--tolerance", "1e-4"],
    "stationary": ["barrier.toml"],
    "fit": ["c.csv"],
    "sweep": ["cover.toml", "--vary", "start=1,2,3", "--workers", "1"],
}


def status_of(*arguments):
    with pytest.raises(SystemExit) as stop:
        main([str(each) for each in arguments])
    return stop.value.code


def sentence_of(path):
    return html.unescape(re.search("<body>\n<main>\n<h1>(.*)</h1>", path.read_text("utf-8"))[1])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("private")
    for name, text in FILES.items():
        (folder / name).write_text(text, "utf-8")
    return folder


@pytest.fixture(scope="module")
def pages(folder):
    for verb, (file, *flags) in CALLS.items():
        assert status_of(verb, folder / file, *flags, "--report", folder / f"{verb}.html") == 0
    return {verb: folder / f"{verb}.html" for verb in CALLS}


@pytest.fixture
def no_plots(monkeypatch):
    monkeypatch.setattr("finetti.report.figures.picture", lambda *_: "")


def test_every_command_is_covered():
    assert set(CALLS) == set(commands.finetti.commands)


@pytest.mark.parametrize("verb", CALLS)
def test_a_page_is_whole_and_keeps_names_as_text(pages, folder, verb):
    text = pages[verb].read_text("utf-8")
    assert re.findall("<h2>(.*?)</h2>", text)[1:] == ["Plots", "Inputs", "Method", "Errors"]
    assert CALLS[verb][0] in text and folder.name not in text
    assert "<script" not in text and not re.search(r"https?:|url\(|@import|href=", text)
    sources = re.findall(r'src(?:set)?="(.*?)"', text)
    assert sources and all(source.startswith("data:image/svg+xml;base64,") for source in sources)
    drawn = ElementTree.fromstring(base64.b64decode(sources[0].partition(",")[2]))
    if CALLS[verb][0] == "cover.toml":
        assert html.escape(NAME) in text and NAME in " ".join("".join(drawn.itertext()).split())


def test_the_sentence_says_what_to_do_and_what_it_gives(pages):
    # Two thirds are kept, and the probability is exp(-0.45 x), against exp(-0.4 x) with no cover.
    for verb in ("solve", "compare"):
        assert re.search(r"ede 33.3% of each claim.* is 16.53% ± .*against 20.19% ± ", sentence_of(pages[verb]))
    assert "to hold the probability of ruin to 1%" in sentence_of(pages["ruin"])


@pytest.mark.parametrize("value", [0.0486539, 28.196, 1234567.891, -3.2e-9])
@pytest.mark.parametrize("relative", [1e-12, 3e-5, 1e-3, 0.4])
def test_a_shortened_value_lies_within_its_error(value, relative):
    shown, margin = (float(each.replace(",", "")) for each in amount(value, abs(value) * relative).split(" ± "))
    assert abs(shown - value) + abs(value) * relative <= margin * (1 + 1e-9)


def test_the_page_has_the_terminals_numbers_and_json_is_unchanged(pages, folder, capsys, tmp_path, no_plots):
    capsys.readouterr()
    status_of("compare", folder / "cover.toml", "--paths", 200)
    rows = [line.split() for line in capsys.readouterr().out.splitlines() if line.strip().startswith("none ")]
    assert "".join(f"<td>{cell}</td>" for cell in rows[0]) in pages["compare"].read_text("utf-8")
    assert status_of("solve", folder / "cover.toml", "--json", "--report", tmp_path / "r.html") == 0
    assert json.loads(capsys.readouterr().out)["value"] == pytest.approx(np.exp(-1.8), rel=1e-4)


@pytest.mark.parametrize("path", ["data.toml", "c.csv", "cover.toml", "missing/r.html", "."])
def test_a_bad_path_is_refused_before_the_work(folder, capsys, path):
    assert status_of("solve", folder / "data.toml", "--report", folder / path) == 2
    printed = capsys.readouterr()
    assert not printed.out and "--report: cannot write" in printed.err
    assert all((folder / name).read_text("utf-8") == text for name, text in FILES.items())


def test_the_answer_outlives_a_report_that_cannot_be_written(folder, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(page, "write_atomically", lambda _, *rest: write_atomically(tmp_path / "gone" / "r", *rest))
    assert status_of("solve", folder / "cover.toml", "--report", tmp_path / "r.html") == 2
    assert "Probability of ruin" in capsys.readouterr().out
    with pytest.warns(UserWarning, match="cannot write"):
        assert fi.solve(fi.load(folder / "cover.toml"), report=tmp_path / "r.html").value > 0


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    write_atomically(file := tmp_path / "r.html", "old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(fi.InputError, match="no space left"):
        write_atomically(file, b"new")
    assert file.read_text() == "old" and list(tmp_path.iterdir()) == [file]


@pytest.mark.parametrize(
    ("plot", "words"), [(lambda _: 1 / 0, "could not be drawn"), (lambda _: progress.report("", 0), "take long")]
)
def test_a_plot_does_not_lose_the_report(folder, tmp_path, monkeypatch, plot, words):
    monkeypatch.setattr(fi.Solution, "plot", plot)
    monkeypatch.setattr(extras, "PATIENCE", -1)
    fi.solve(fi.load(folder / "cover.toml"), report=tmp_path / "r.html")
    assert words in (tmp_path / "r.html").read_text("utf-8") and "16.53%" in sentence_of(tmp_path / "r.html")


def test_a_given_policy_is_not_recommended(folder, tmp_path, no_plots):
    fi.solve(fi.load(folder / "cover.toml").replace(policy={NAME: 0.6}), report=tmp_path / "r.html")
    assert sentence_of(tmp_path / "r.html").startswith("Under the given policy (cede 60% of each claim")
    assert "the adaptive strategy would give 16.53%" in sentence_of(tmp_path / "r.html")


def test_nothing_is_recommended_if_ruin_is_certain(folder, tmp_path, no_plots):
    problem = fi.load(folder / "cover.toml")
    fi.solve(problem.replace(process=problem.process.replace(loading=-0.1)), report=tmp_path / "r.html")
    assert sentence_of(tmp_path / "r.html").startswith("Ruin is certain")


def test_studies_keep_their_signatures():
    assert {"problem", "tolerance", "report"} <= set(inspect.signature(fi.solve).parameters)
    assert pickle.loads(pickle.dumps(fi.solve)) is fi.solve


def test_every_result_shows_in_a_notebook(folder):
    problem = fi.load(folder / "cover.toml")
    final = problem.replace(objective=fi.MeanVariance(horizon=1, target_mean=4.1))
    results = [
        fi.solve(problem),
        fi.compare(problem, paths=200),
        fi.simulate(problem, paths=200),
        fi.ruin(problem),
        fi.stationary(fi.load(folder / "barrier.toml")),
        fi.frontier(final, means=[4.1], strategies=["constant"]),
        fi.sensitivity(problem.replace(controls={})),
        fi.fit([1.0, 2.5, 0.7, 4.0, 1.2, 0.3]),
        fi.sweep(problem.replace(controls={}), vary={"start": list(range(1, 41))}),
    ]
    for result in results:
        shown = result._repr_html_()
        assert "<table>" in shown and "<script" not in shown and len(shown) < 5000
        assert not str(result).startswith(f"{type(result).__name__}(")


def test_importing_loads_no_display_library():
    code = "import sys, finetti; sys.exit(bool({'matplotlib', 'rich', 'click'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def chromium(file, profile, *flags):
    if (browser := shutil.which("chromium") or shutil.which("chromium-browser")) is None:
        pytest.skip("Chromium is not on PATH")
    quiet = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    quiet += " --disable-component-update --disable-sync"
    as_root = ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [browser, *quiet.split(), *as_root, f"--user-data-dir={profile}", *flags, file.as_uri()]
    return subprocess.run(command, capture_output=True, check=True, timeout=120, encoding="utf-8").stdout


MEASURE = """<script>onload = () => { document.body.textContent = JSON.stringify(Array.from(frames, frame => ({
    overflow: frame.document.documentElement.scrollWidth - frame.document.documentElement.clientWidth,
    requests: frame.performance.getEntriesByType("resource").map(entry => entry.name),
    drawn: Array.from(frame.document.images, image => image.naturalWidth > 0),
    scripts: frame.document.scripts.length,
}))) }</script>"""


def test_pages_fit_a_phone_and_ask_for_nothing(pages, tmp_path):
    # Chromium's window cannot be as narrow as a phone, but a frame can.
    frames = (
        f'<iframe width="360" srcdoc="{html.escape(each.read_text("utf-8"))}"></iframe>' for each in pages.values()
    )
    (phone := tmp_path / "phone.html").write_text(f'<meta charset="utf-8">{MEASURE}{"".join(frames)}', "utf-8")
    measured = json.loads(re.search("<body>(.*)</body>", chromium(phone, tmp_path / "profile", "--dump-dom"))[1])
    assert measured == [{"overflow": 0, "requests": [], "drawn": [True], "scripts": 0}] * len(pages)


def test_a_page_prints(pages, tmp_path):
    chromium(pages["compare"], tmp_path / "profile", f"--print-to-pdf={tmp_path / 'r.pdf'}")
    printed = (tmp_path / "r.pdf").read_bytes()
    assert printed.startswith(b"%PDF") and 1 <= len(re.findall(rb"/Type /Page\b", printed)) <= 4
