"""Every snippet in the README and the manual runs, and prints what its page quotes.

A page runs from top to bottom, in a folder of its own with a copy of the examples.

- `python` blocks share one namespace.
- A `toml` block must load. It is a whole problem, unless it opens with `# In FILE` and so changes some keys of that
  file. One that opens with `# Save as FILE` stays there for the commands that follow.
- In `sh` blocks, each `finetti` command runs.
- A `text` block quotes the block before it. It may leave lines out.
"""

import io
import json
import re
import shlex
import shutil
import tomllib
from contextlib import redirect_stderr, redirect_stdout
from decimal import Decimal
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import finetti as fi
from finetti.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.DOTALL | re.MULTILINE)
NUMBER = re.compile(r"-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?")
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def commands(script):
    for command in re.findall(r"(?:^|&& )(?:\.venv/bin/)?finetti (.*)", script, re.MULTILINE):
        yield re.sub(r"--scheduler \S+", "--workers 1", command)  # test_parallel.py has the cluster.


def run_command(command):
    out, err = io.StringIO(), io.StringIO()
    with redirect_stdout(out), redirect_stderr(err), pytest.raises(SystemExit) as stop:
        main(shlex.split(command, comments=True))
    assert stop.value.code == 0, f"finetti {command}\n{err.getvalue()}"
    return out.getvalue(), err.getvalue()


def run_python(code, names, page):
    with redirect_stdout(io.StringIO()) as out:
        exec(compile(code, page.name, "exec"), names)
    return out.getvalue()


def inline(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {inline(entry)}" for key, entry in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(inline, value)) + "]"
    return json.dumps(value) if isinstance(value, str | bool) else repr(value)


def load_toml(text):
    if host := re.match(r"# In (\S+\.toml)", text):
        problem = tomllib.loads(Path(host[1]).read_text("utf-8"))
        for key, entry in tomllib.loads(text).items():
            problem[key] = problem.get(key, {}) | entry if isinstance(entry, dict) else entry
        text = "\n".join(f"{key} = {inline(entry)}" for key, entry in problem.items())
    saved = re.match(r"# Save as (\S+\.toml)", text)
    file = Path(saved[1] if saved else "examples/snippet.toml")
    file.write_text(text, "utf-8")
    fi.load(file)


def wording(line):
    return re.sub("─+", "─", NUMBER.sub("#", line)).split()


def figures(line, headings):
    """Each number with the error printed for it, after a ± or in the next column, or else with None."""
    cells = re.split(r"\s{2,}", line.strip())
    if len(cells) >= len(headings):
        line = " ".join(f"± {cell}" if headings[i : i + 1] == ["error"] else cell for i, cell in enumerate(cells))
    pairs = re.findall(rf"({NUMBER.pattern})%?(?: ± ({NUMBER.pattern}))?", line)
    return [[Decimal(number.replace(",", "")) if number else None for number in pair] for pair in pairs]


def agree(quoted, printed):
    (value, error), (other, other_error) = quoted, printed
    if error is not None:
        return abs(value - other) <= error + other_error
    last_digit = Decimal(1).scaleb(value.as_tuple().exponent)
    return abs(value - other) <= max(last_digit if last_digit < 1 else 0, abs(value) / 100)


def first_misquote(quote, output):
    """The first quoted line that the output lacks, taking both in order."""
    printed, headings = iter(output.splitlines()), []
    for line in filter(str.strip, quote.splitlines()):
        if not any(
            wording(line) == wording(other) and all(map(agree, figures(line, headings), figures(other, headings)))
            for other in printed
        ):
            return line
        if "error" in (cells := re.split(r"\s{2,}", line.strip())):
            headings = cells
        elif len(cells) == 1 and "─" not in line:
            headings = []
    return None


@pytest.fixture(scope="module")
def answers():
    """A command that two pages show runs once."""
    return {}


@each_page
def test_snippets_run_and_print_what_is_quoted(page, answers, tmp_path, monkeypatch, request):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    request.addfinalizer(lambda: plt.close("all"))
    names, output, warnings, quotes = {"__name__": "__main__"}, "", [], []
    for language, text in BLOCK.findall(page.read_text("utf-8")):
        if language == "python":
            output = run_python(text, names, page)
        elif language == "toml":
            load_toml(text)
        elif language == "sh":
            output = ""
            for command in commands(text):
                if command not in answers:
                    answers[command] = run_command(command)
                out, err = answers[command]
                output += out + err
                warnings += err.splitlines()
        else:
            assert language == "text", f"nothing checks a block of {language!r}"
            assert first_misquote(text, output) is None, output
            quotes += text.splitlines()
    assert all(wording(warning) in map(wording, quotes) for warning in warnings), warnings


@pytest.mark.parametrize(
    ("quote", "is_right"),
    [
        ("Ruin: 0.2503 ± 3e-4", True),
        ("Ruin: 0.2503 ± 1e-4", False),
        ("Cost: 0.25000 ± 1e-5", False),
        ("value  error  retention\n0.2503  3e-4  2.31", True),
        ("value  error  retention\n0.2503  1e-4  2.30", False),
        ("value  error  retention\n0.2500  1e-4  2.40", False),
    ],
)
def test_a_wrong_quote_is_caught(quote, is_right):
    output = "Ruin: 0.25000 ± 1e-5\n\n  value   error   retention\n0.25000    1e-5        2.30"
    assert (first_misquote(quote, output) is None) == is_right


@each_page
def test_no_command_escapes_in_an_indented_block(page):
    assert not re.search(r"^ {4}(\.venv/bin/)?finetti ", page.read_text("utf-8"), re.MULTILINE)


@each_page
def test_links_lead_to_files_and_headings(page):
    prose = re.sub("`[^`]*`", "", BLOCK.sub("", page.read_text("utf-8")))
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", BLOCK.sub("", target.read_text("utf-8")), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings], anchor


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []
