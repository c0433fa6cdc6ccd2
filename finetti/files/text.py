"""From a path to text, and the error that names a file."""

import codecs
import os
from difflib import get_close_matches
from pathlib import Path

from finetti.errors import InputError
from finetti.files import limits

# UTF-32 is tried before UTF-16 because its little-endian mark begins with that of UTF-16.
_MARKS = {
    "utf-8": (codecs.BOM_UTF8,),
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
    data = read_bytes(path, limits.PROBLEM_BYTES)
    encoding = marked_encoding(data) or "utf-8"
    if encoding == "utf-8" and b"\0" in data:
        raise FileError(path, "is not plain text; save it as UTF-8 text")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as failure:
        line = data[: failure.start].decode(encoding, "replace").count("\n") + 1
        raise FileError(path, f"is not {encoding.upper()} text; save the file as UTF-8", f"line {line}") from None
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def marked_encoding(data: bytes) -> str | None:
    """The encoding that a byte-order mark declares, or that the zero bytes of UTF-16 give away."""
    if marked := next((name for name, marks in _MARKS.items() if data.startswith(marks)), None):
        return marked
    even, odd = data[:2000:2], data[1:2000:2]
    for name, high, low in (("utf-16-le", odd, even), ("utf-16-be", even, odd)):
        if 2 * high.count(0) > len(high) > 10 * low.count(0):
            return name
    return None


def read_bytes(path: Path, limit: int) -> bytes:
    """The file's content, unless it is longer than `limit`."""
    if os.path.isdir(path):
        raise FileError(path, "is a directory; name a file inside it")
    try:
        with path.open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            # A pipe states no size.
            data = file.read(size or limit + 1) if size <= limit else b""
    except (FileNotFoundError, NotADirectoryError):
        raise FileError(path, f"there is no such file; {_nearest_file(path)}") from None
    except OSError as failure:
        raise FileError(path, f"cannot be read ({failure.strerror}); check the path and its permissions") from None
    except ValueError:
        raise FileError(path, "is not a possible file name; check the path") from None
    if max(size, len(data)) > limit:
        raise FileError(path, f"is larger than the limit of {limit / 1e6:g} MB; check that it is the right file")
    return data


def _nearest_file(path: Path) -> str:
    try:
        names = {name.lower(): name for name in os.listdir(path.parent)}
    except OSError:
        names = {}
    nearest = get_close_matches(path.name.lower(), names, n=1, cutoff=0.8)
    return f"did you mean {names[nearest[0]]!r}?" if nearest else "check the path"
