"""Named quantities from a small table, in their own units."""

import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

from slurryd.daemon.errors import InputError
from slurryd.daemon.files.blocks import MAX_ROWS, titled_readings
from slurryd.daemon.files.headings import Column, Scale, fold, split_value
from slurryd.daemon.files.locate import Choices as Choices
from slurryd.daemon.files.locate import Found, MissingColumns, locate
from slurryd.daemon.files.rows import Row
from slurryd.daemon.files.sections import read_sections
from slurryd.daemon.files.table import Table, located, open_table
from slurryd.models.units import Unit

Kind = tuple[Sequence[Column], Sequence[Column]]
"""The required and the optional columns of one kind of table."""

MAX_BYTES = 10_000_000
_SIEVE_MARK = re.compile(r"^(?:#|No\.?|N[°º]) ?(?=\d)|(?<=\d) ?(?:#|mesh)$", re.IGNORECASE)
_REPLICATES = re.compile(r"\d+(\+\d+){1,19}")


class Record(NamedTuple):
    line: int
    label: str
    """The text column's cell, or else the title of the row's block, or else blank."""
    values: dict[str, float]
    """Without the quantities whose cells are blank."""


class Records(NamedTuple):
    path: Path
    keys: tuple[str, ...]
    """The quantities that the file has a column for."""
    rows: list[Record]
    notes: list[str]

    def error(self, line: int | None, cause: str) -> InputError:
        return located(self.path, line, cause)

    def having(self, keys: Sequence[str]) -> list[Record]:
        """The rows with a value for each key. The others are noted."""
        for key in keys:
            self.leave_out([row for row in self.rows if key not in row.values], f"no {key}")
        return [row for row in self.rows if all(key in row.values for key in keys)]

    def leave_out(self, rows: Sequence[Record], reason: str) -> None:
        if rows:
            lines = ", ".join(str(row.line) for row in rows[:10])
            more = f" and {len(rows) - 10} more" if len(rows) > 10 else ""
            self.notes.append(f"readings with {reason} are left out: line {lines}{more}")

    def complete(self, keys: Sequence[str]) -> dict[str, list[float]]:
        """Columns that must have no gaps."""
        for row in self.rows:
            if gaps := [key for key in keys if key not in row.values]:
                raise self.error(row.line, f"{gaps[0]} has no value")
        return {key: [row.values[key] for row in self.rows] for key in keys}


def _value(table: Table, row: Row, found: Found) -> float | None:
    column, cell, unit = found.column, row.cells[found.position], found.unit or Unit(1.0)
    if column.zero_words and fold(cell) in column.zero_words:
        return 0.0
    if isinstance(unit, Scale):
        cell = _SIEVE_MARK.sub("", cell)
    bare, typed = split_value(cell)
    if typed and column.units and (own := column.unit(typed)):
        cell, unit = bare, own
    try:
        if (value := table.number(cell)) is None:
            return None
        value = unit.to_own(value)
    except ValueError as error:
        doubt = column.doubt("mesh", ()) if column.scales and _SIEVE_MARK.search(cell) else ""
        cause = f"{cell[:40]!r} {doubt}" if doubt else error
        raise table.error(row.line, f"{column.key}: {cause}") from None
    if not column.low - column.noise <= value <= column.high + column.noise:
        raise table.error(
            row.line, f"{column.key}: {value:g} is outside {column.low:g} to {column.high:g}"
        )
    return min(max(value, column.low), column.high)


def _check_assumed_units(
    table: Table, found: Sequence[Found], rows: Sequence[Record], choices: Choices
) -> None:
    for column, position, unit in found:
        values = [row.values[column.key] for row in rows if column.key in row.values]
        if not values or not column.units or column.key in choices.units:
            continue
        own, heading = column.unit_names[0], table.headings[position]
        if own == "%" and (unit is None or table.hides_per_cent) and max(values) <= 1:
            raise table.error(
                table.header_line,
                f"{column.key} is never above 1: give --unit {column.key}=fraction, or =%",
            )
        if unit is None and (doubt := column.doubt(heading, values)):
            raise table.error(table.header_line, f"{heading[:40] or column.key!r} {doubt}")
        if unit is None and own != "%" and len(column.unit_names) > 1:
            table.notes.append(
                f"{column.key} has no unit in its heading, and is read as {own}; "
                f"--unit {column.key}=UNIT names another"
            )


def _check_last_row(table: Table, rows: Sequence[Record]) -> None:
    *others, last = rows
    sums = [
        math.isclose(value, sum(row.values.get(key, 0) for row in others), rel_tol=1e-4)
        for key, value in last.values.items()
    ]
    if len(others) > 3 and len(sums) > 1 and all(sums):
        raise table.error(last.line, "this row is the total of those above: remove it")


def _usable(
    tables: Sequence[Table],
    required: Sequence[Column],
    optional: Sequence[Column],
    choices: Choices,
) -> list[tuple[Table, list[Found]]]:
    """The tables that have the required columns. The others are noted."""
    numbered = any(name.isdecimal() for name in choices.columns.values())
    model = max(tables, key=lambda table: table.recognised).headings
    usable, misses, others = [], [], []
    for table in tables:
        try:
            # A column's number means nothing under other headings.
            if not numbered or table.headings == model:
                usable.append((table, locate(table, required, optional, choices)))
                continue
        except MissingColumns as miss:
            misses.append(miss)
        others.append(f"{table.sheet} line {table.header_line}".strip())
    if not usable:
        raise min(misses, key=lambda miss: miss.count)
    sheets = dict.fromkeys(table.sheet for table, _ in usable)
    if len(sheets) > 1 and not any(column.text for column in optional):
        cause = f"sheets {', '.join(sheets)} each hold a table: give --sheet"
        raise located(tables[0].path, None, cause)
    if others:
        wanted = " and ".join(column.key for column in required)
        tables[0].notes.append(
            f"tables without {wanted} are left out: {', '.join(others[:10])}"
            + ", …" * (len(others) > 10)
        )
    return usable


def _records(
    table: Table, found: list[Found], readings: list[tuple[Row, str]], titled: bool
) -> Iterator[Record]:
    texts = [each.position for each in found if each.column.text]
    names = [""] * len(texts)
    for row, title in readings:
        own = [row.cells[position] for position in texts]
        # A step's name does not end the sample that is named above it.
        names = [new or old for new, old in zip(own, names, strict=True)] if any(own) else own
        label = " ".join([table.sheet * any(own), *names]) if texts else title * titled
        values = {f.column.key: _value(table, row, f) for f in found if not f.column.text}
        yield Record(
            row.line,
            unicodedata.normalize("NFC", " ".join(label.split())),
            {key: value for key, value in values.items() if value is not None},
        )


def _gather(usable: list[tuple[Table, list[Found]]], choices: Choices) -> Records:
    first = usable[0][0]
    readings = [list(titled_readings(table)) for table, _ in usable]
    if sum(map(len, readings)) > MAX_ROWS:
        raise located(first.path, None, f"more than the limit of {MAX_ROWS:,} rows")
    titled = len({title for own in readings for _, title in own}) > 1
    rows: list[Record] = []
    for (table, found), own in zip(usable, readings, strict=True):
        if part := list(_records(table, found, own, titled)):
            _check_last_row(table, part)
            _check_assumed_units(table, found, part, choices)
            rows += part
    if not rows:
        raise first.error(first.header_line, "no rows of readings below the header")
    keys = dict.fromkeys(each.column.key for _, found in usable for each in found)
    return Records(first.path, tuple(keys), rows, list(dict.fromkeys(first.notes)))


def _first_usable(tables: Sequence[Table], kinds: Sequence[Kind], choices: Choices) -> Records:
    misses = []
    for required, optional in kinds:
        try:
            usable = _usable(tables, required, optional, choices)
        except MissingColumns as miss:
            misses.append(miss)
        else:
            return _gather(usable, choices)
    raise min(misses, key=lambda miss: miss.count)


def _keys(kinds: Sequence[Kind]) -> list[str]:
    return list(dict.fromkeys(column.key for kind in kinds for part in kind for column in part))


def _read(path: Path, kinds: Sequence[Kind], choices: Choices) -> Records:
    named = [*choices.columns, *choices.units]
    if unknown := [key for key in named if key not in _keys(kinds)]:
        raise InputError(f"{unknown[0]!r} is not one of the quantities {', '.join(_keys(kinds))}")
    if not (kinds := [kind for kind in kinds if set(named) <= set(_keys([kind]))]):
        raise InputError(f"{' and '.join(named)} are not read together: give one kind of table")
    columns = {id(column): column for kind in kinds for part in kind for column in part}.values()
    spoken = {fold(name) for name in choices.columns.values() if not name.isdecimal()}

    @cache
    def recognise(heading: str) -> bool:
        return fold(heading) in spoken or any(c.unit_in(heading) is not None for c in columns)

    if tables := read_sections(path, recognise, choices.dialect, MAX_BYTES):
        return _first_usable(tables, kinds, choices)
    with open_table(path, recognise, choices.dialect, MAX_BYTES) as table:
        return _first_usable([table], kinds, choices)


def read_first_kind(path: Path, kinds: Sequence[Kind], choices: Choices) -> Records:
    """Every row of readings, for the first kind of table whose columns the file has."""
    key = next((k for k, name in choices.columns.items() if _REPLICATES.fullmatch(name)), None)
    if key is None:
        return _read(path, kinds, choices)
    parts = [
        _read(path, kinds, replace(choices, columns={**choices.columns, key: number}))
        for number in choices.columns[key].split("+")
    ]
    rows = sorted((row for part in parts for row in part.rows), key=lambda row: row.line)
    return Records(path, parts[0].keys, rows, [note for part in parts for note in part.notes])


def read_columns(
    path: Path,
    required: Sequence[Column],
    optional: Sequence[Column] = (),
    choices: Choices | None = None,
) -> Records:
    """Every row of readings. A required quantity must have a column, but its cells may be blank."""
    return read_first_kind(path, [(required, optional)], choices or Choices())
