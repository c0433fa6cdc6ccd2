"""The keys that a sweep may vary, their values, and the problem with those values in place."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from finetti.arrays import floats
from finetti.component import Component, bound, kinds
from finetti.control import Adaptive, Control, Policy
from finetti.errors import InputError, suggestion
from finetti.objectives import Objective
from finetti.problem import Problem
from finetti.processes import Process
from finetti.processes.laws import Law
from finetti.studies.stated_numbers import DATA_KEYS, reweighted

MOST_POINTS = 100_000

Setting = float | str
Route = tuple[str | int, ...]

_TAGS = {Process: "kind", Control: "kind", Objective: "kind", Policy: "kind", Law: "law"}
_ALTERNATIVES = ({"loading", "premium_rate"}, {"target_mean", "target_variance", "risk_aversion"})
"""Keys of which a table states one. The one that is varied takes the place of the one that is stated."""
_SPELLING = "write a list like 0.1,0.2,inf, an even range like 0:1:11, or a logarithmic one like 1:1000:4:log"


@dataclass(frozen=True)
class Axis:
    key: str
    route: Route
    values: tuple[Setting, ...]


def axes_of(problem: Problem, vary: Any) -> tuple[Axis, ...]:
    """Everything about `vary` that can be checked without solving."""
    if isinstance(vary, (tuple, list)) and all(isinstance(each, str) for each in vary):
        vary = _from_flags(vary)
    if not isinstance(vary, Mapping) or not vary:
        raise InputError("must give one or more keys, each with its values, such as start and 0,5,10", "vary")
    values = {}
    for key, given in vary.items():
        try:
            values[key] = _values(given)
        except InputError as error:
            raise InputError(f"{key}: {error.message}", "vary") from None
    if (count := math.prod(map(len, values.values()))) > MOST_POINTS:
        raise InputError(f"gives {count:,} points, but a sweep takes at most {MOST_POINTS:,}; use fewer values", "vary")
    places = {_key(route): (route, now) for route, now in _places(_in_full(problem), (), values)}
    for key, settings in values.items():
        if key not in places:
            raise InputError(f"{key}: {_why_unknown(problem, str(key), places)}", "vary")
        if not isinstance(places[key][1], str) and (words := [each for each in settings if isinstance(each, str)]):
            raise InputError(f"{key}: takes numbers, not {words[0]!r:.60}; {_SPELLING}", "vary")
        if inner := [other for other in values if str(other).startswith(f"{key}.")]:
            raise InputError(f"{inner[0]}: is a part of {key}; vary one of the two", "vary")
    return tuple(Axis(key, places[key][0], settings) for key, settings in values.items())


def changed(problem: Problem, changes: Mapping[Route, Setting]) -> Problem:
    """All keys change at once, since a problem that is half changed may be no valid one."""
    return _changed(_in_full(problem), changes)


def _from_flags(flags: Iterable[str]) -> dict[str, str]:
    vary: dict[str, str] = {}
    for flag in flags:
        key, _, values = (part.strip() for part in flag.rpartition("="))
        if not key:
            raise InputError(f"{flag!r:.60} is not KEY=VALUES; write it like start=0,5,10 or start=0:10:11", "vary")
        if key in vary:
            raise InputError(f"{key}: is given twice; join its values with commas", "vary")
        vary[key] = values
    return vary


def _values(given: Any) -> tuple[Setting, ...]:
    if isinstance(given, str):
        given = (value for part in given.split(",") for value in _parsed(part.strip()))
    elif not np.iterable(given):
        given = [given]
    values: dict[Setting, None] = {}
    for count, value in enumerate(given):
        if count >= MOST_POINTS:
            raise InputError(f"has too many values; a sweep takes at most {MOST_POINTS:,} points")
        values[str(value) if isinstance(value, str) else bound(value) + 0.0] = None
    if not values:
        raise InputError("has no values; give one or more")
    return tuple(values)


def _parsed(text: str) -> Iterable[Setting]:
    if not text:
        raise InputError(f"has an empty value; {_SPELLING}")
    if ":" not in text:
        try:
            return [float(text)]
        except ValueError:
            return [text]
    try:
        first, last, number = text.removesuffix(":log").split(":")
        # Exact fractions, so that 0:1:11 holds 0.3 itself, and a finer range meets the points of a coarser one.
        low, high, count = Fraction(repr(float(first))), Fraction(repr(float(last))), int(number)
    except ValueError:
        raise InputError(f"{text!r:.60} is not FROM:TO:COUNT with finite ends and a whole count; {_SPELLING}") from None
    if not 2 <= count <= MOST_POINTS:
        raise InputError(f"the range {text!r:.60} must have from 2 to at most {MOST_POINTS:,} points")
    if not text.endswith(":log"):
        return (float(low + (high - low) * step / (count - 1)) for step in range(count))
    if low * high <= 0:
        raise InputError(f"the logarithmic range {text!r:.60} must not reach zero; add 0 to it after a comma")
    inside = np.geomspace(float(low), float(high), count)[1:-1]
    return [float(low), *(float(f"{value:.12g}") for value in inside), float(high)]


def _in_full(problem: Problem) -> Problem:
    """Each control has a policy, whose kind may then be varied."""
    if problem.policy.keys() == problem.controls.keys():
        return problem
    return problem.replace(policy=dict.fromkeys(problem.controls, Adaptive()) | dict(problem.policy))


def _key(route: Route) -> str:
    return ".".join(map(str, route))


def _family(item: Component) -> tuple[type[Component], str]:
    """Its base, and the key that names its kind; no key if only Python can state it."""
    known = ((base, tag) for base, tag in _TAGS.items() if isinstance(item, base) and item.is_built_in and item.kind)
    return next(known, (Component, ""))


def _of_kind(base: type[Component], name: Setting) -> type[Component]:
    if name not in (known := kinds(base)):
        raise InputError(f"there is no {name!r:.60}; {suggestion(name, known)}")
    return known[str(name)]


def _places(item: Any, route: Route, values: Mapping[str, tuple[Setting, ...]]) -> Iterator[tuple[Route, Any]]:
    """The way to each number or word that `item` has or could be given, and what stands there now."""
    parts: Mapping[Any, Any] = {}
    if isinstance(item, Component):
        base, tag = _family(item)
        try:
            varied = [_of_kind(base, name) for name in values.get(_key((*route, tag)), ())] if tag else []
        except InputError as error:
            raise InputError(f"{_key((*route, tag))}: {error.message}", "vary") from None
        parts = {
            name: getattr(item, name) if name in type(item).model_fields else _example(field.annotation)
            for each in varied or [type(item)]
            for name, field in each.model_fields.items()
            if name not in (*DATA_KEYS, "rule")
        } | ({tag: item.kind} if tag else {})
    elif isinstance(item, Mapping):
        parts = item
    elif isinstance(item, (tuple, list, np.ndarray)) and np.iterable(item):
        parts = dict(enumerate(item))
    elif item is None or isinstance(item, (str, int, float)):
        yield route, item
    for name, part in parts.items():
        yield from _places(part, (*route, name), values)


def _example(annotation: Any) -> str | None:
    """A word if the field takes one of several words."""
    return next((each for each in getattr(annotation, "__args__", ()) if isinstance(each, str)), None)


def _why_unknown(problem: Problem, key: str, places: Mapping[str, Any]) -> str:
    table, _, last = key.rpartition(".")
    if inner := [each for each in places if each.startswith(f"{key}.")]:
        return f"holds several keys; vary one of them, such as {inner[0]}"
    if last in ("file", "column", *DATA_KEYS) and f"{table}.law" in places:
        return "the claims are data, which a sweep holds fixed; run one sweep for each table of claims"
    if places.get(f"{table}.kind", ((), ""))[1] == Adaptive.kind and last in ("level", "value", "amount"):
        return f"an adaptive policy has no {last}; choose its family in [{table}], or by varying {table}.kind"
    alike = [each for each in places if each.endswith(f".{key}")]
    return f"unknown key; {f'did you mean {alike[0]!r}?' if alike else suggestion(key, places)}"


def _changed(item: Any, changes: Mapping[Route, Setting], name: str | int = "") -> Any:
    if () in changes:
        return changes[()]
    new: dict[Any, Any] = {}
    for step in dict.fromkeys(route[0] for route in changes):
        inner = {route[1:]: value for route, value in changes.items() if route[0] == step}
        try:
            part = getattr(item, str(step), None) if isinstance(item, Component) else item[step]
            new[step] = _changed(part, inner, step)
        except InputError as error:
            raise error.within(str(step)) from None
    if isinstance(item, Component):
        return _rebuilt(item, new)
    if isinstance(item, Mapping):
        return {**item, **new}
    if name == "weights" and len(new) == 1 and np.delete(item, *new).any():
        return reweighted(floats(item), *new.popitem())
    return tuple(new.get(place, part) for place, part in enumerate(item))


def _rebuilt(item: Component, new: dict[str, Any]) -> Component:
    """Another kind keeps the keys that it shares with this one."""
    base, tag = _family(item)
    chosen = _of_kind(base, new.pop(tag)) if tag in new else type(item)
    displaced = {key for group in _ALTERNATIVES if group & new.keys() for key in group} if item.is_built_in else set()
    keys = {key: value for key, value in item._given().items() if key not in displaced} | new
    return chosen(**{key: value for key, value in keys.items() if key in chosen.model_fields})
