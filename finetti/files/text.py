"""From a path to text, and the error that names a file."""

import codecs
import os
from difflib import get_close_matches
from pathlib import Path

from finetti.errors import InputError

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}


class FileError(InputError):
    """A fault in a file. Its `key` is the place inside the file, if there is one."""

    def __init__(self, path: Path, message: str, key: str = "") -> None:
        super().__init__(message, key)
        self.path = path
        self.args = (path, message, key)

    def __str__(self) -> str:
        return f"{self.path}: {super().__str__()}"


def read_text(path: Path) -> str:
    """The file as UTF-8, or as its byte-order mark says, with every line ending in a plain newline."""
    data = _read_bytes(path)
    encoding = next((name for name, marks in _MARKS.items() if data.startswith(marks)), "utf-8")
    if encoding == "utf-8" and b"\0" in data:
        raise FileError(path, "is not plain text; save it as UTF-8 text (from a spreadsheet, as CSV UTF-8)")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as failure:
        line = data[: failure.start].decode(encoding, "replace").count("\n") + 1
        raise FileError(path, f"is not {encoding.upper()} text; save the file as UTF-8", f"line {line}") from None
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def _read_bytes(path: Path) -> bytes:
    if os.path.isdir(path):
        raise FileError(path, "is a directory; name a file inside it")
    try:
        return path.read_bytes()
    except (FileNotFoundError, NotADirectoryError):
        raise FileError(path, f"there is no such file; {_nearest_file(path)}") from None
    except OSError as failure:
        raise FileError(path, f"cannot be read ({failure.strerror}); check the path and its permissions") from None
    except ValueError:
        raise FileError(path, "is not a possible file name; check the path") from None


def _nearest_file(path: Path) -> str:
    try:
        names = {name.lower(): name for name in os.listdir(path.parent)}
    except OSError:
        names = {}
    nearest = get_close_matches(path.name.lower(), names, n=1, cutoff=0.8)
    return f"did you mean {names[nearest[0]]!r}?" if nearest else "check the path"
