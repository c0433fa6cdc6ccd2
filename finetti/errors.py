"""The one family of exceptions that finetti raises."""

from collections.abc import Iterable
from difflib import get_close_matches


class FinettiError(Exception):
    """The input is wrong, or the question has no answer. The message names the cause and the remedy."""


class InputError(FinettiError, ValueError):
    """Something in the problem is misspelt, missing or out of range."""

    def __init__(self, message: str, key: str = "") -> None:
        super().__init__(message, key)
        self.message, self.key = message, key

    def __str__(self) -> str:
        return f"{self.key}: {self.message}" if self.key else self.message

    def within(self, place: str) -> "InputError":
        """The same error, with its key seen from one table further out."""
        return InputError(self.message, f"{place}.{self.key}" if self.key else place)


class UnsolvableError(FinettiError):
    """The problem is well formed, but it has no answer or no solver takes it."""


class InfiniteValueError(UnsolvableError):
    """The value has no bound: in the direction that is sought, if `favourable`."""

    def __init__(self, message: str, favourable: bool = False) -> None:
        super().__init__(message)
        self.favourable = favourable


def suggestion(word: object, known: Iterable[str]) -> str:
    """The remedy for an unknown name: the nearest known one, or else all of them."""
    names = list(known)
    if nearest := get_close_matches(str(word).lower(), names, n=1):
        return f"did you mean {nearest[0]!r}?"
    return f"choose from {', '.join(names)}" if names else "remove it"
