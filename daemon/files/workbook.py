"""Rows of cells from a workbook.

openpyxl reads xlsx, because it streams the rows and knows which cells are shown as percentages.
calamine does neither, and reads the other kinds.
"""

import datetime
import json
import subprocess
import sys
import tempfile
import warnings
import zipfile
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, BinaryIO

from slurryd.daemon.errors import InputError
from slurryd.daemon.files import old_workbook
from slurryd.daemon.files.numbers import Exact
from slurryd.daemon.files.rows import Row

MAX_EXPANSION = 200
MAX_SHARED_BYTES = 20_000_000
"""Everything but the sheets, which is held in memory: strings and styles, mostly."""
MAX_SHEETS = 100
_LAST_ROW = 1_048_576
_XLS, _ZIP = b"\xd0\xcf\x11\xe0", b"PK\x03\x04"
_SHEET_PARTS = ("xl/worksheets/", "xl/media/", "content.xml", "Pictures/")


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:  # a damaged workbook raises whatever its XML happens to trip
        raise InputError(
            f"{path}: not a readable xlsx workbook ({str(error)[:100]}): save it as xlsx or CSV"
        ) from None


def _check_expansion(path: Path, parts: list[zipfile.ZipInfo], max_bytes: int) -> None:
    limit = min(max_bytes, max(MAX_EXPANSION * path.stat().st_size, 1_000_000))
    if sum(part.file_size for part in parts) > limit:
        raise InputError(f"{path}: unpacks to more than the limit of {limit:,} bytes")
    shared = (p for p in parts if not p.filename.startswith(_SHEET_PARTS))
    if sum(part.file_size for part in shared) > MAX_SHARED_BYTES:
        raise InputError(
            f"{path}: its strings and styles are over the limit of {MAX_SHARED_BYTES:,} bytes: "
            "save it as CSV"
        )


def _text(value: object) -> str:
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float):
        return Exact(repr(value).removesuffix(".0"))
    if isinstance(value, datetime.datetime):
        return value.isoformat(sep=" ")
    return "" if value is None else str(value).replace("\0", "").strip()


def _shown(cell: Any) -> object:
    """A cell that shows 37% holds 0.37, but one formatted 0"%" holds 37."""
    value = cell.value
    if isinstance(value, bool) or not isinstance(value, int | float):
        return value
    form = (cell.number_format or "").replace('"%"', "").replace("\\%", "").replace('" %"', "")
    return float(f"{value * 100:.15g}") if "%" in form else value


def _row(number: int, values: Iterable[object]) -> Row:
    cells = list(map(_text, values))
    while cells and not cells[-1]:
        cells.pop()
    return Row(number, cells)


class Workbook(ABC):
    """Formulas give the value that they had when the workbook was last saved."""

    hides_per_cent = False

    def __init__(self, path: Path, heights: dict[str, int], visible: list[str]) -> None:
        if len(heights) > MAX_SHEETS:
            raise InputError(f"{path}: more than the limit of {MAX_SHEETS} sheets")
        self._path, self.heights, self._visible = path, heights, visible

    def chosen(self, sheet: str | None) -> list[str]:
        """The sheet that the user named, or else those that are not hidden."""
        if sheet is not None and sheet not in self.heights:
            raise InputError(f"{self._path}: no sheet {sheet!r}; it has {', '.join(self.heights)}")
        return self._visible if sheet is None else [sheet]

    @abstractmethod
    def rows(self, name: str) -> Iterator[Row]:
        """Blank ones too."""


class _Streamed(Workbook):
    def __init__(self, path: Path, file: BinaryIO) -> None:
        import openpyxl

        with _reading(path):
            book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
            self._sheets: dict[str, Any] = {sheet.title: sheet for sheet in book.worksheets}
            heights = {name: sheet.max_row or 0 for name, sheet in self._sheets.items()}
        visible = [n for n, sheet in self._sheets.items() if sheet.sheet_state == "visible"]
        super().__init__(path, heights, visible)

    def rows(self, name: str) -> Iterator[Row]:
        sheet = self._sheets[name]
        sheet.reset_dimensions()  # some programs declare a smaller sheet than they write
        source = sheet.iter_rows()
        for number in range(1, _LAST_ROW + 2):
            with _reading(self._path):
                if (found := next(source, None)) is None:
                    return
                row = _row(number, map(_shown, found))
            yield row
        raise InputError(f"{self._path}: more than the limit of {_LAST_ROW:,} rows")


class _Converted(Workbook):
    hides_per_cent = True

    def __init__(self, path: Path, file: BinaryIO, store: IO[bytes]) -> None:
        command = [sys.executable, "-P", "-m", old_workbook.__name__]
        if subprocess.run(command, stdin=file, stdout=store, stderr=subprocess.DEVNULL).returncode:
            raise InputError(
                f"{path}: the workbook is damaged, has a password, or needs more than the limit of "
                f"{old_workbook.MAX_MEMORY_BYTES:,} bytes or {old_workbook.MAX_CPU_S} s to read: "
                "save it as xlsx or CSV"
            )
        self._store, self._starts = store, {}
        heights, visible = {}, []
        store.seek(0)
        while line := store.readline():
            name, shown, heights[name] = json.loads(line)
            visible += [name] * shown
            self._starts[name] = store.tell()
            for _ in range(heights[name]):
                store.readline()
        super().__init__(path, heights, visible)

    def rows(self, name: str) -> Iterator[Row]:
        place = self._starts[name]
        for number in range(1, self.heights[name] + 1):
            self._store.seek(place)  # another reader of the rows may have moved it
            line = self._store.readline()
            place += len(line)
            yield _row(number, json.loads(line))


@contextmanager
def open_workbook(path: Path, file: BinaryIO, max_bytes: int) -> Iterator[Workbook | None]:
    """None if the file is no workbook."""
    magic = file.read(4)
    file.seek(0)
    convert = magic == _XLS
    if magic == _ZIP:
        with _reading(path), zipfile.ZipFile(file) as archive:
            _check_expansion(path, archive.infolist(), max_bytes)
            convert = bool({"content.xml", "xl/workbook.bin"} & set(archive.namelist()))
    if convert:
        with tempfile.TemporaryFile() as store:
            yield _Converted(path, file, store)
    else:
        yield _Streamed(path, file) if magic == _ZIP else None
