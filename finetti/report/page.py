"""One page that needs nothing else: the recommendation, the tables, the plots, the inputs, the method, the errors."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date
from importlib import metadata, resources
from typing import Any

from finetti.errors import FinettiError
from finetti.output import PathLike, write_atomically
from finetti.report import extras, markup, methods, sentences
from finetti.report.inputs import Request
from finetti.report.markup import element
from finetti.report.views import View, is_final
from finetti.results import Simulation, Solution
from finetti.studies.comparison import Comparison
from finetti.studies.ruin_report import RuinReport
from finetti.studies.solving import solve, under
from finetti.studies.stationary_report import StationaryReport

_NOTHING_FROM_OUTSIDE = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


@dataclass(frozen=True)
class _Story:
    sentence: str
    plot: Callable[[], Any] | None
    beside: View | None = None
    """What the result is set against."""


def write_report(path: PathLike, request: Request, result: Any, view: View) -> None:
    """The page is saved before the plot is begun, so that even an interruption leaves a report."""
    from finetti.report.figures import picture

    story = _story(request, result)
    write_atomically(path, _page(request, result, view, story, ""), "report")
    if story.plot is not None:
        plot = picture(story.plot, f"Plot of the result: {view.title}")
        write_atomically(path, _page(request, result, view, story, plot), "report")


def _story(request: Request, result: Any) -> _Story:
    match result:
        case Solution():
            return _of_solution(request, result)
        case Simulation():
            return _of_simulation(request, result)
        case Comparison():
            return _Story(sentences.comparison(result), result.plot)
        case RuinReport():
            return _Story(sentences.ruin(result), result.plot)
        case StationaryReport():
            return _Story(sentences.stationary(result), result.plot)
    return _Story(result.recommendation, result.plot)


def _of_solution(request: Request, best: Solution) -> _Story:
    problem = request.subject
    model = problem.lower_vector() if problem.is_vector else problem.lower()
    strategy = request.options.get("strategy")
    others = extras.alternatives(problem, best)
    sentence = sentences.solution(best, others, is_given=strategy == "none" or not (model.open_controls or strategy))
    return _Story(sentence, _plot_of(best), extras.beside(best, others) if others else None)


def _of_simulation(request: Request, run: Simulation) -> _Story:
    """A simulation keeps no policy, so that is found again."""
    problem, policy = request.subject, request.options.get("policy")
    with suppress(FinettiError, extras.OutOfTimeError), extras.time_limit(extras.PATIENCE):
        solved = solve(problem if policy is None else under(problem, policy))
        return _Story(sentences.simulation(run, solved), _plot_of(solved), extras.check_of(run, solved))
    return _Story(sentences.simulation(run, None), None)


def _plot_of(solved: Solution) -> Callable[[], Any] | None:
    """A judgement of the final surplus with no control has neither a policy nor a curve to draw."""
    return None if is_final(solved._model) and not solved.policy else solved.plot


def _page(request: Request, result: Any, view: View, story: _Story, plot: str) -> str:
    shown = _cleaned(view, request.without_folders, story.sentence)
    tables = markup.as_html(shown) + (markup.as_html(story.beside) if story.beside else "")
    sections = {
        "Comparison" if story.beside or isinstance(result, Comparison) else "Result": tables,
        "Plots": plot,
        "Inputs": _definitions(request.lines()),
        "Method": markup.paragraphs(methods.method(request.command, result, view)),
        "Errors": markup.paragraphs(methods.errors(request.command, result)),
    }
    title = " ".join(["finetti", request.command, *(file.name for file in request.files[:1])])
    style = resources.files("finetti.report").joinpath("style.css").read_text("utf-8")
    return "\n".join(
        [
            '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f'<meta http-equiv="Content-Security-Policy" content="{_NOTHING_FROM_OUTSIDE}">',
            f"{element('title', title)}\n<style>\n{style}</style>\n</head>\n<body>\n<main>",
            element("h1", request.without_folders(story.sentence)),
            markup.warnings(shown),
            *(f"<section>{element('h2', name)}\n{body}</section>" for name, body in sections.items() if body),
            "</main>",
            element("footer", f"Made by {_maker()} ({request.command}) on {date.today().isoformat()}."),
            "</body>\n</html>\n",
        ]
    )


def _cleaned(view: View, clean: Callable[[str], str], sentence: str) -> View:
    """Without what the page says elsewhere."""
    return replace(
        view,
        title=clean(view.title),
        notes=[clean(note) for note in view.notes if note != sentence and not note.startswith("Method: ")],
        warnings=[clean(warning) for warning in view.warnings],
        comments={place: clean(comment) for place, comment in view.comments.items()},
        sequel=view.sequel and _cleaned(view.sequel, clean, sentence),
    )


def _definitions(lines: Iterable[tuple[str, str]]) -> str:
    entries = "".join(f"<div>{element('dt', name)}{element('dd', value)}</div>" for name, value in lines)
    return f"<dl>{entries}</dl>"


def _maker() -> str:
    with suppress(metadata.PackageNotFoundError):
        return f"finetti {metadata.version('finetti')}"
    return "finetti"
