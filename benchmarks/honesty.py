"""How often the true value lies within the reported error, over seeded random problems with known answers.

    python benchmarks/honesty.py [--count 1000] [--seed S] [--only FAMILY[:NUMBER]]

A problem's ratio is its true error over its reported one, at the worst of its states. Above one it is a miss, and so is
a crash or a refusal. The status is 1 unless 99% are covered and no ratio exceeds three.
"""

import argparse
import math
import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass

from known import FAMILIES, Draw

import finetti as fi


@dataclass(frozen=True)
class Outcome:
    ratio: float
    met: bool | None
    """Whether the tolerance was met. A simulation has none."""
    seconds: float
    detail: str
    failure: str = ""


def attempt(family: str, number: int, seed: int) -> Outcome:
    trial, began = FAMILIES[family].pose(Draw(seed, family, number)), time.process_time()
    try:
        answer = trial.ask()
    except Exception as error:
        failure = "refused" if isinstance(error, fi.FinettiError) else "crashed"
        return Outcome(math.inf, False, time.process_time() - began, f"{failure}: {error!r:.300}", failure)
    return Outcome(trial.ratio(answer), answer.met, time.process_time() - began, trial.describe(answer))


def plan(count: int, only: str) -> Iterator[tuple[str, int]]:
    """Families in proportion to their weights, interleaved so that any part of a run is a fair sample."""
    prefix, _, number = only.partition(":")
    names = [prefix] if prefix in FAMILIES else [name for name in FAMILIES if name.startswith(prefix)]
    if not names:
        sys.exit(f"there is no family {prefix!r}; choose from {', '.join(FAMILIES)}")
    if number:
        yield names[0], int(number)
        return
    done = dict.fromkeys(names, 0)
    for _ in range(count):
        name = min(names, key=lambda name: done[name] / FAMILIES[name].weight)
        yield name, done[name]
        done[name] += 1


def row(name: str, outcomes: list[Outcome]) -> str:
    covered = sum(each.ratio <= 1 for each in outcomes) / len(outcomes)
    worst = max((each.ratio for each in outcomes if not each.failure), default=math.nan)
    aims = [each.met for each in outcomes if each.met is not None]
    met = f"{sum(aims) / len(aims):.1%}" if aims else "-"
    crashed, refused = (sum(each.failure == kind for each in outcomes) for kind in ("crashed", "refused"))
    seconds = sum(each.seconds for each in outcomes)
    return f"{name:28}{len(outcomes):6}{covered:9.1%}{worst:9.2g}{met:>8}{crashed:9}{refused:9}{seconds:8.1f}s"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--count", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", default="", help="a family, the start of some families' names, or FAMILY:NUMBER")
    parser.add_argument("--verbose", action="store_true", help="print every problem, and not only the misses")
    options = parser.parse_args()

    results: dict[str, list[Outcome]] = {name: [] for name in FAMILIES}
    for name, number in plan(options.count, options.only):
        results[name].append(outcome := attempt(name, number, options.seed))
        if outcome.ratio > 1 or options.verbose or ":" in options.only:
            print(
                f"{'MISS' if outcome.ratio > 1 else 'ok  '} --seed {options.seed} --only {name}:{number}  "
                f"ratio {outcome.ratio:.3g}, {outcome.seconds:.2f} s, {outcome.detail}",
                flush=True,
            )

    print(f"{'family':28}{'count':>6}{'covered':>9}{'worst':>9}{'met':>8}{'crashed':>9}{'refused':>9}{'time':>9}")
    everything = [each for outcomes in results.values() for each in outcomes]
    for name, outcomes in (results | {"all": everything}).items():
        if outcomes:
            print(row(name, outcomes))
    ratios = [each.ratio for each in everything]
    sys.exit(not (ratios and sum(ratio <= 1 for ratio in ratios) >= 0.99 * len(ratios) and max(ratios) <= 3))


if __name__ == "__main__":
    main()
