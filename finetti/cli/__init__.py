"""The `finetti` command."""

import atexit
import gc
from collections.abc import Sequence

from finetti.cli.commands import finetti
from finetti.cli.terminal import survive_any_encoding

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command and exit with its status."""
    survive_any_encoding()
    atexit.register(gc.freeze)  # Collecting garbage on the way out takes longer than a closed form does.
    finetti(arguments, prog_name="finetti")
