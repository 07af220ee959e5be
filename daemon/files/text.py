"""Bytes to text, for every file that people make."""

import codecs
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from slurryd.daemon.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # starts with UTF-16's mark, so it comes first
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_UNDECODED = re.compile("[\udc80-\udcff]")
_WINDOWS_1252 = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}
# Western languages accent a letter here and there. Whole words of high bytes are another script.
_OTHER_SCRIPT = 4
_NOT_ASCII = re.compile(r"[^\x00-\x7f]+")
_START_BYTES = 512


def _encoding(start: bytes) -> str | None:
    """What the file's first bytes declare or show."""
    for mark, name in _MARKS:
        if start.startswith(mark):
            return name
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) <= len(start) / 50:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


class Lines:
    """A seekable file's lines, each ending in \\n, decoded as they are asked for.

    Bytes that are not UTF-8 are read as Windows-1252. No file says which code page it is in, so
    `guessed_line` is the first line where that was done, and `foreign_line` the first where the
    result is unlikely to be right.
    """

    def __init__(
        self, path: Path, file: BinaryIO, max_line_chars: int, encoding: str | None = None
    ) -> None:
        self.number = 0
        self.guessed_line: int | None = None
        self.foreign_line: int | None = None
        self._path, self._limit = path, max_line_chars
        start = file.read(_START_BYTES)
        file.seek(0)
        self._encoding = _encoding(start) or encoding or "utf-8"
        if not self._encoding.startswith(("utf-16", "utf-32")) and start.count(0) > 8:
            raise InputError(f"{path}: not a text file")
        errors = "surrogateescape" if self._encoding.startswith("utf-8") else "strict"
        try:
            self._text = io.TextIOWrapper(file, self._encoding, errors)
        except LookupError:
            raise InputError(f"{path}: {encoding!r} is not an encoding; try cp1251") from None

    @property
    def notes(self) -> list[str]:
        if not self.guessed_line:
            return []
        return [
            f"line {self.guessed_line} is not UTF-8, and is read as Windows-1252; "
            "if names look wrong, give --encoding, such as cp1251"
        ]

    def __iter__(self) -> Iterator[str]:
        return self

    def __next__(self) -> str:
        try:
            line = self._text.readline(self._limit + 1)
        except UnicodeError:
            raise InputError(
                f"{self._path}: not valid {self._encoding} after line {self.number}: "
                "it is damaged, cut short or in another encoding"
            ) from None
        except OSError as error:
            raise InputError(f"{self._path}: {error.strerror}") from None
        if not line:
            raise StopIteration
        self.number += 1
        if len(line) > self._limit:
            raise InputError(
                f"{self._path}:{self.number}: longer than the limit of {self._limit:,} characters"
            )
        return line if line.isascii() else self._mended(line)

    def _mended(self, line: str) -> str:
        if not _UNDECODED.search(line):
            return line.removeprefix("\ufeff")  # files joined end to end keep their marks
        self.guessed_line = self.guessed_line or self.number
        words = (word for word in _NOT_ASCII.findall(line) if _UNDECODED.search(word))
        if any(len(word.encode("utf-8", "surrogateescape")) >= _OTHER_SCRIPT for word in words):
            self.foreign_line = self.foreign_line or self.number
        return line.translate(_WINDOWS_1252)


def too_large(path: Path, max_bytes: int) -> InputError:
    return InputError(f"{path}: larger than the limit of {max_bytes:,} bytes")


def read_text(path: Path, max_bytes: int) -> str:
    """A whole file with newlines as \\n, from UTF-8, UTF-16 or Windows-1252."""
    try:
        with path.open("rb") as file:
            data = file.read(max_bytes + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if len(data) > max_bytes:
        raise too_large(path, max_bytes)
    lines = Lines(path, io.BytesIO(data), max_bytes)
    text = "".join(lines)
    if lines.foreign_line:
        raise InputError(
            f"{path}:{lines.foreign_line}: the encoding is not UTF-8, UTF-16 or Windows-1252: "
            "save the file as UTF-8"
        )
    return text
