"""What each column of a history holds."""

import re
from bisect import bisect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

from slurryd.daemon.errors import InputError
from slurryd.daemon.files.headings import Column, fold, split_unit
from slurryd.daemon.files.numbers import is_number
from slurryd.daemon.files.table import Table
from slurryd.daemon.tools.replay import recording
from slurryd.daemon.tools.replay.column_map import ROLES, ColumnMap, Order
from slurryd.daemon.tools.replay.names import Match, Names, Target, spelled
from slurryd.daemon.tools.replay.times import is_clock, is_date
from slurryd.drivers.base import Signal
from slurryd.models.units import Unit, units_of

_TIME = re.compile(
    r"(local|utc|sample|start|event|source)?(date|fecha|day|dia)?(and|y)?"
    r"(time|timestamp|tstamp|timestring|zeit|zeitstempel|hora|tiempo|t|ts|elapsed|epoch|unix|unixtime|marcadetiempo)?"
    r"(unix|local|utc)?(s|ms|min|h)?"
)
_MILLISECONDS = ("milliseconds", "millisecond", "msec", "ms", "milisegundos")
_QUALITY = re.compile(
    r"(.*?)[\W_]*(?:quality|validity|calidad|[\W_](?:q|qual|status))\W*", re.IGNORECASE
)
_MIDNIGHT = re.compile(r" 00:00(:00)?$")
_DAY_SHARE = re.compile(r"0([.,]\d+)?")
_MOST_NAMED = 6


def is_time_heading(heading: str) -> bool:
    match = _TIME.fullmatch(fold(heading)) or _TIME.fullmatch(fold(split_unit(heading)[0]))
    return bool(match and (match[2] or match[4]))


@dataclass
class Channel:
    """A column of readings."""

    position: int
    heading: str
    target: Target
    signals: list[Signal]
    """The target's, less those that have a column of their own."""
    unit_name: str
    unit: Unit
    convert: Callable[[str], Unit]
    """Another unit of the same signal. Raises ValueError."""
    quality: int | None = None
    """The position of its quality column."""
    times: tuple[int, ...] = ()
    """The positions of its own time columns, if it has such."""
    unit_given: bool = False
    """With --column."""


@dataclass
class Columns:
    headings: list[str]
    times: list[int] = field(default_factory=list)
    """One column, or those of the date and the time."""
    milliseconds: int | None = None
    step: int | None = None
    """Set for a recording, whose last column is its version."""
    channels: list[Channel] = field(default_factory=list)
    unused: dict[int, str] = field(default_factory=dict)
    """Why, by position."""
    notes: list[str] = field(default_factory=list)

    def name(self, position: int) -> str:
        return self.headings[position][:80] or f"column {position + 1}"


def some(names: Sequence[str], most: int = _MOST_NAMED) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


class Mapper:
    def __init__(
        self, table: Table, headings: list[str], units: list[str], names: Names, first_tag: int = 0
    ) -> None:
        """In a history with a row for each tag, the tags follow the headings from `first_tag`."""
        self._table, self._units, self._names, self._first_tag = table, units, names, first_tag
        self._columns = Columns(list(headings))
        self._free = dict(enumerate(headings))
        self._ambiguous: list[str] = []
        self._other_times: list[int] = []

    def _error(self, cause: str) -> InputError:
        return self._table.error(self._table.header_line, cause)

    def _listing(self) -> str:
        named = [repr(h[:40]) for h in self._columns.headings[self._first_tag :] if h]
        if self._first_tag:
            return f"the tags are {some(named)}"
        return f"the headings are {some(named)}" if named else "the file has no headings"

    def map(self, given: ColumnMap, first_rows: Sequence[list[str]]) -> Columns:
        columns, free = self._columns, self._free
        self._obey_all(given)
        if columns.headings[-1] == recording.VERSION_HEADING and free.get(1) == recording.STEP:
            columns.step = 1
            del free[1]
            free.pop(len(columns.headings) - 1, None)
        self._find_times(first_rows)
        for position in range(self._first_tag):
            free.pop(position, None)
        for position, heading in list(free.items()):
            if match := self._match(heading):
                self._take(position, match)
        if not self._first_tag:
            self._find_qualities()
            self._share_times()
        for position, heading in free.items():
            if heading or any(row[position] for row in first_rows):
                columns.unused[position] = "it names no signal"
        if self._ambiguous:
            raise self._error("\n".join(self._ambiguous[:_MOST_NAMED]))
        if not columns.channels:
            raise self._nothing_usable()
        self._share_out()
        return columns

    def _match(self, heading: str) -> Match | None:
        found = self._names.match(heading)
        if found or self._columns.milliseconds is None:
            return found
        return self._names.match(heading.partition("-")[2])  # Citect's <pane>-<pen>

    def _obey_all(self, given: ColumnMap) -> None:
        """A file may serve several histories, so it may name columns that this one lacks."""
        absent = []
        by_option: set[int] = set()
        for order in given.orders(self._columns.headings):
            if order.from_file and not order.positions:
                absent.append(order.place)
            elif not (order.from_file and by_option.intersection(order.positions)):
                self._obey(order)
                by_option.update(() if order.from_file else order.positions)
        if absent:
            self._columns.notes.append(f"the history has no column for {some(absent)}")

    def _obey(self, order: Order) -> None:
        place, positions, signal, _ = order
        if len(positions) != 1:
            cause = "several columns have that heading: give its number" if positions else ""
            raise self._error(f"{place}: {cause or f'no such column; {self._listing()}'}")
        (position,) = positions
        if position not in self._free:
            raise InputError(f"{place}: that column is given twice")
        if signal == "none":
            self._leave(position, "--column leaves it out")
        elif signal == "time":
            self._columns.times.append(position)
            del self._free[position]
        elif signal in ROLES or position < self._first_tag:
            if signal not in ROLES or position >= self._first_tag:
                raise InputError(
                    f"{place}: a history with a row for each tag needs a column for tag and one "
                    "for value, and then each tag is mapped by its own name"
                )
            del self._free[position]
        elif match := self._names.match(signal):
            self._take(position, match, signal)
        else:
            raise InputError(
                f"{place}: the plant has no signal {signal!r}; write it like {self._names.example}"
            )

    def _leave(self, position: int, why: str) -> None:
        self._columns.unused[position] = why
        del self._free[position]

    def _take(self, position: int, match: Match, asked: str = "") -> None:
        name, target = self._columns.name(position), match.targets[0]
        signal = target[0].name
        if not any(self._names.wanted(each[0].name) for each in match.targets):
            self._leave(position, "a replay writes nothing, and does not need it")
            return
        del self._free[position]
        if len(match.targets) > 1:
            self._ambiguous.append(
                f"{asked or name!r} may be {some([spelled(t) for t in match.targets])}: "
                f"give --column '{name}={spelled(target)}', or '{name}=none'"
            )
            return
        units, given = units_of(signal), bool(split_unit(asked)[1])
        below = self._units[position].strip("()[]-– ")
        own = Column("", "", units).unit_ending(self._columns.headings[position])
        unit = (own if asked and not given else match.unit) or below or match.unit
        convert = partial(self._names.unit, target)
        try:
            scale = convert(unit) if units and unit else Unit(1.0)
        except ValueError as error:
            raise self._error(
                f"{name!r} is in {unit[:20]}, but {error}; or give --column '{name}=none'"
            ) from None
        if asked and not given and not (own or below):
            unit = "" if scale == Unit(1.0) else unit  # the signal's name is no proof of the unit
        channel = Channel(position, name, target, [*target], unit, scale, convert, unit_given=given)
        self._columns.channels.append(channel)

    def _find_times(self, rows: Sequence[list[str]]) -> None:
        columns, free = self._columns, self._free

        mostly = partial(_mostly, rows=rows)
        given = columns.times
        pool = given or sorted(free, key=lambda i: not is_time_heading(free[i]))
        named = given or [i for i in pool if is_time_heading(free[i])]
        dates = [i for i in pool if mostly(is_date, i) and (i in named or not mostly(is_number, i))]
        clocks = [i for i in pool if mostly(is_clock, i)]
        numbers = [i for i in named if i not in dates and mostly(is_number, i)]
        if not (found := dates[:1] or [*numbers, *clocks][:1]):
            raise self._error(
                f"no column of times that can be read; {self._listing()}. "
                "Give --column HEADING=time, and write times like 2024-01-31 23:59:00"
            )
        first = found[0]
        if not any(":" in row[first] and not _MIDNIGHT.search(row[first]) for row in rows):
            found += self._time_of_day(first, [*clocks, *named], rows, needed=first in dates)
        columns.times = found
        kind = is_date if first in dates else is_number if first in numbers else is_clock
        self._other_times = [
            i
            for i in free
            if i not in found
            and _same_kind(columns.headings, first, i, kind is is_number)
            and mostly(kind, i)
            and (kind is is_number or not mostly(is_number, i))
        ]
        columns.milliseconds = next((i for i in free if fold(free[i]) in _MILLISECONDS), None)
        for position in (*found, *self._other_times, columns.milliseconds):
            free.pop(-1 if position is None else position, None)
        for position in (first, *self._other_times):
            # A spreadsheet often has a tag's name above its times, and none above its values.
            heading = columns.headings[position]
            if fold(free.get(position + 1, "taken")) in ("", "value") and self._match(heading):
                free[position + 1] = columns.headings[position + 1] = heading

    def _share_times(self) -> None:
        """Where each tag has a column of times, that column stands on the same side of each."""
        columns = self._columns
        starts = sorted([columns.times[0], *self._other_times])
        positions = [channel.position for channel in columns.channels]
        after = bool(positions) and min(positions) < starts[0] and max(positions) < starts[-1]
        for channel in columns.channels if self._other_times else ():
            start = starts[max(bisect(starts, channel.position) - (not after), 0)]
            own = tuple(start + i - columns.times[0] for i in columns.times)
            if min(own) < 0 or max(own) >= len(columns.headings):
                raise self._error(f"{channel.heading!r} has a date, but no time of day")
            channel.times = own
            for position in own:
                self._free.pop(position, None)

    def _time_of_day(
        self, first: int, candidates: list[int], rows: Sequence[list[str]], *, needed: bool
    ) -> list[int]:
        """The column that completes a column of dates, if there is one."""
        headings = self._columns.headings
        others = [
            i
            for i in candidates
            if i != first and any(row[i] for row in rows)
            if not headings[i] or headings[i] != headings[first]
        ]
        for i in others:
            if _mostly(lambda cell: is_clock(cell) or bool(_DAY_SHARE.fullmatch(cell)), i, rows):
                return [i]
        # Going by the dates alone would keep one row a day.
        if needed and others and len({row[first] for row in rows}) < len(rows):
            name = self._columns.name(others[0])
            raise self._error(f"{name!r} holds no time of day that can be read: write 23:59:00")
        return []

    def _find_qualities(self) -> None:
        channels = self._columns.channels
        found = {i: m[1] for i, h in self._free.items() if (m := _QUALITY.fullmatch(h[:200]))}
        bare = [position for position, stem in found.items() if not stem]
        for position, stem in found.items():
            if stem:
                targets = match.targets if (match := self._match(stem)) else []
                own = [
                    c
                    for c in channels
                    if c.target in targets or fold(stem) == fold(split_unit(c.heading)[0])
                ]
            else:
                own = [c for c in channels if len(bare) == 1 or c.position == position - 1]
            for channel in own:
                channel.quality = position
                self._free.pop(position, None)

    def _share_out(self) -> None:
        """A line's own column outranks its station's."""
        owners: dict[Signal, Channel] = {}
        for channel in sorted(self._columns.channels, key=lambda c: len(c.target)):
            for signal in channel.target:
                other = owners.setdefault(signal, channel)
                if other is not channel and other.target == channel.target:
                    raise self._error(
                        f"{other.heading!r} and {channel.heading!r} both hold "
                        f"{spelled(channel.target)}: give --column {channel.position + 1}=none, "
                        "or its true signal"
                    )
            channel.signals = [s for s in channel.target if owners[s] is channel]

    def _nothing_usable(self) -> InputError:
        return self._error(
            f"no column names a signal of the plant; {self._listing()}. Head the columns like "
            f"{self._names.example}, or give --column HEADING={self._names.example}. If there is "
            "a row for each tag, give --column HEADING=tag and --column HEADING=value"
        )


def _mostly(test: Callable[[str], bool], position: int, rows: Sequence[list[str]]) -> bool:
    """Of the cells that are not blank: a tag's own times may end after a row or two."""
    filled = [row[position] for row in rows if row[position]]
    return bool(filled) and 2 * sum(map(test, filled)) >= len(filled)


def _same_kind(headings: Sequence[str], first: int, other: int, numbers: bool) -> bool:
    """Whether a second column may be another tag's times. UTC beside local is not."""
    one, two = headings[first], headings[other]
    if is_time_heading(two):
        return one == two
    # Among numbers, `run time` is a reading, and pandas writes a repeated heading as `time.1`.
    return not numbers or re.sub(r"[._]\d+$", "", two) == one
