"""Writing files, whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

from finetti.errors import InputError

PathLike = str | os.PathLike[str]


def write_atomically(path: PathLike, data: str | bytes, key: str = "") -> None:
    """Replace the file in one step. Text is UTF-8, with its line ends as given. `key` is the option to blame."""
    target = _target(path, key)
    draft = _draft_beside(target)
    try:
        with draft.open("xb") as file:
            file.write(data.encode("utf-8", "replace") if isinstance(data, str) else data)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as failure:
        raise _unwritable(path, failure.strerror or str(failure), key) from None
    finally:
        with suppress(OSError):
            draft.unlink()


def check_writable(
    path: PathLike, key: str = "", inputs: Iterable[PathLike] = (), suffixes: Sequence[str] = ()
) -> None:
    """Refuse, before any work is done, a path that cannot be written or that is one of the `inputs`.

    If `suffixes` are given, a file with another is likely to be someone's data, and is not overwritten.
    """
    target = _target(path, key)
    for source in inputs:
        with suppress(OSError):
            if target == Path(source).expanduser().resolve() or target.samefile(source):
                raise _unwritable(path, "the command also uses that file", key)
    if suffixes and target.suffix.lower() not in suffixes and target.exists() and target.stat().st_size:
        raise _unwritable(path, f"it exists, and is no {suffixes[0]} file", key)
    draft = _draft_beside(target)
    try:
        draft.touch(exist_ok=False)
        draft.unlink()
    except OSError as failure:
        raise _unwritable(path, failure.strerror or str(failure), key) from None


def _target(path: PathLike, key: str) -> Path:
    """Where the bytes go: through any link, and never over a folder or a device."""
    if not isinstance(path, (str, os.PathLike)) or not os.fspath(path):
        raise InputError(f"must be the name of a file to write, not {path!r:.60}", key)
    try:
        target = Path(path).expanduser().resolve()
        if target.is_dir() or os.fspath(path).endswith(("/", os.sep)):
            reason = "it is a folder"
        elif not target.parent.is_dir():
            reason = "its folder does not exist"
        elif target.exists() and not target.is_file():
            reason = "it is not an ordinary file"
        elif target.exists() and not os.access(target, os.W_OK):
            reason = "it is read-only"
        else:
            return target
    except (OSError, RuntimeError, ValueError) as failure:
        reason = getattr(failure, "strerror", None) or str(failure)
    raise _unwritable(path, reason, key)


def _draft_beside(target: Path) -> Path:
    return target.with_name(f".finetti-{secrets.token_hex(6)}.tmp")


def _unwritable(path: PathLike, reason: str, key: str) -> InputError:
    return InputError(f"cannot write {os.fspath(path)}: {reason[:1].lower()}{reason[1:]}; choose another path", key)
