"""The ways in which a history is laid out, each read as the same stream of entries.

A wide history has a column for each tag, with one column of times or one for each tag. A long
history has a row for each tag and time.
"""

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

from slurryd.daemon.files.headings import fold
from slurryd.daemon.files.numbers import is_missing
from slurryd.daemon.files.rows import MAX_COLUMNS, Row
from slurryd.daemon.files.table import Table
from slurryd.daemon.tools.replay.column_map import ColumnMap
from slurryd.daemon.tools.replay.columns import Channel, Columns, Mapper, is_time_heading
from slurryd.daemon.tools.replay.names import Names

_FIRST_ROWS = 30
# The headings of a long history. The likeliest comes first, and a tag's parts are in path order.
_ROLES = {
    "tag": (
        *("measurement", "station", "element", "asset", "device", "equipment", "line", "pump"),
        *("tagpath", "path", "tagid", "tagname", "tag", "varname", "name", "nombre", "series"),
        *("item", "itemid", "point", "pointname", "pipoint", "sensor", "variable", "signal"),
        *("parameter", "attribute", "metric", "datapoint", "field"),
    ),
    "value": (
        *("value", "varvalue", "realvalue", "floatvalue", "intvalue", "tagvalue", "vvalue"),
        *("val", "valor", "wert", "reading"),
    ),
    "quality": (
        *("opcquality", "quality", "validity", "dataintegrity", "good", "isgood", "statuscode"),
        *("calidad", "status"),
    ),
    "unit": ("unit", "units", "uom", "engunits", "engunit", "unitsabbreviation", "unidad"),
}


def is_long_heading(heading: str) -> bool:
    return any(fold(heading) in headings for headings in _ROLES.values())


class Entry(NamedTuple):
    """What a history says of one time."""

    line: int
    series: int
    """Entries of one series follow one clock."""
    times: list[str]
    readings: list[tuple[int, str, str]]
    """Each is a channel's position, its cell, and the cell of its quality."""
    cells: Sequence[str]
    """The whole row."""


class Wide:
    def __init__(self, columns: Columns, first_rows: list[list[str]], first_line: int) -> None:
        self.columns, self.first_rows, self._first_line = columns, first_rows, first_line
        self._series: dict[tuple[int, ...], list[Channel]] = {}
        for channel in columns.channels:
            self._series.setdefault(channel.times or tuple(columns.times), []).append(channel)
        self.one_clock = len(self._series) == 1

    def entries(self, table: Table) -> Iterator[Entry]:
        for line, cells, _ in (row for row in table if row.line >= self._first_line):
            for times, channels in self._series.items():
                if self.one_clock or cells[times[0]]:
                    readings = [
                        (
                            c.position,
                            cells[c.position],
                            "" if c.quality is None else cells[c.quality],
                        )
                        for c in channels
                    ]
                    yield Entry(line, times[0], [cells[i] for i in times], readings, cells)


class Long:
    one_clock = False

    def __init__(
        self, table: Table, roles: dict[str, list[int]], names: Names, given: ColumnMap
    ) -> None:
        """Reads the whole table to find its tags, which are then mapped as headings are."""
        self._roles, width = roles, len(table.headings)
        units: dict[tuple[str, ...], str] = {}
        first: dict[tuple[str, ...], list[str]] = {}
        timed = [i for i, heading in enumerate(table.headings) if is_time_heading(heading)]
        for line, cells, _ in table:
            if not any(tag := self._tag(cells)) or cells[0][:1] == "#" or cells[0][:4] == "$RT_":
                continue  # Influx's annotations, and WinCC's notes of its own starts and stops
            unit = self._cell(cells, "unit")
            units[tag] = units.get(tag) or unit
            if unit and unit != units[tag]:
                raise table.error(
                    line, f"{tag[-1][:80]} changes from {units[tag][:20]} to {unit[:20]}"
                )
            if len(units) > MAX_COLUMNS:
                raise table.error(line, f"more than the limit of {MAX_COLUMNS:,} tags")
            if len(first) < _FIRST_ROWS:
                first.setdefault(tuple(cells[i] for i in timed or range(width)), cells[:width])
        if not units:
            raise table.error(table.header_line, "there are no rows below the headings")
        self.first_rows = [cells + [""] * len(units) for cells in first.values()]
        headings = [*table.headings, *_tag_headings(list(units), names)]
        mapper = Mapper(table, headings, [*table.units[:width], *units.values()], names, width)
        self.columns = mapper.map(given, self.first_rows)
        for channel in self.columns.channels:
            channel.quality = next(iter(roles["quality"]), None)
        mapped = {channel.position for channel in self.columns.channels}
        self._positions = {tag: i for i, tag in enumerate(units, width) if i in mapped}

    def _tag(self, cells: Sequence[str]) -> tuple[str, ...]:
        return tuple(cells[i] for i in self._roles["tag"])

    def _cell(self, cells: Sequence[str], role: str) -> str:
        return next((cells[i] for i in self._roles[role][:1]), "")

    def entries(self, table: Table) -> Iterator[Entry]:
        for line, cells, _ in table:
            if (position := self._positions.get(self._tag(cells))) is not None:
                # A database keeps each type of value in a column of its own.
                values = (cells[i] for i in self._roles["value"] if not is_missing(cells[i]))
                reading = position, next(values, "null"), self._cell(cells, "quality")
                yield Entry(
                    line, position, [cells[i] for i in self.columns.times], [reading], cells
                )


def _tag_headings(tags: list[tuple[str, ...]], names: Names) -> list[str]:
    """Each tag's parts as a path. Parts that all tags share are kept only if they are needed."""
    varying = [i for i in range(len(tags[0])) if len({tag[i] for tag in tags}) > 1]
    headings = []
    for tag in tags:
        short, whole = "/".join(tag[i] for i in varying), "/".join(filter(None, tag))
        headings.append(whole if not short or names.match(whole) else short)
    return headings


def _roles(table: Table, given: ColumnMap) -> dict[str, list[int]]:
    folded = list(map(fold, table.headings))
    chosen = {role: given.positions(role, table.headings) for role in (*_ROLES, "none")}
    taken = [position for positions in chosen.values() for position in positions]
    roles = {
        role: chosen[role]
        or [folded.index(h) for h in headings if h in folded and folded.index(h) not in taken]
        for role, headings in _ROLES.items()
    }
    if "_value" in table.headings and not chosen["tag"]:  # Influx: any other column is a label
        labels = [i for i, h in enumerate(table.headings) if h[:1] not in "_" and i not in taken]
        used = [i for positions in roles.values() for i in positions]
        roles["tag"][1:1] = [
            i for i in labels if i not in used and folded[i] not in ("result", "table")
        ]
    return roles


def find_shape(table: Table, names: Names, given: ColumnMap) -> Wide | Long:
    roles = _roles(table, given)
    if roles["tag"] and roles["value"]:
        if (
            sum(
                fold(heading) == fold(table.headings[roles["value"][0]])
                for heading in table.headings
            )
            > 1
        ):
            raise table.error(
                table.header_line, "lists of tags stand side by side: put them one below another"
            )
        return Long(table, roles, names, given)
    rows: list[Row] = list(islice(table, _FIRST_ROWS))
    first_line, headings = 0, table.headings
    # Registers as headings look like a row of numbers.
    if rows and table.header_line is None and is_time_heading(rows[0].cells[0]):
        first_line, headings = rows[0].line + 1, rows.pop(0).cells[: len(headings)]
    if not rows:
        raise table.error(table.header_line, "there are no rows below the headings")
    cells = [row.cells for row in rows]
    return Wide(Mapper(table, headings, table.units, names).map(given, cells), cells, first_line)
