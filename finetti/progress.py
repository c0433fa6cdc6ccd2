"""Long computations say how far they are; whoever watches decides what to show."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Watcher = Callable[[str, float], None]
_watcher: ContextVar[Watcher | None] = ContextVar("watcher", default=None)


def report(task: str, fraction: float) -> None:
    if watcher := _watcher.get():
        watcher(task, fraction)


@contextmanager
def watched_by(watcher: Watcher | None) -> Iterator[None]:
    """Send reports to `watcher`; None silences the inner steps of a task that reports for itself."""
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)
