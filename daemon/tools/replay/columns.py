"""What each column of a history holds."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

from slurryd.daemon.errors import InputError
from slurryd.daemon.files.headings import Unit, fold, split_unit
from slurryd.daemon.files.numbers import is_number
from slurryd.daemon.files.table import Table
from slurryd.daemon.tools.replay import recording
from slurryd.daemon.tools.replay.names import Match, Names, Target, quantity, spelled
from slurryd.daemon.tools.replay.times import is_clock, is_date
from slurryd.drivers.base import Signal
from slurryd.drivers.signals import SIGNALS

_TIME = re.compile(
    r"(local|utc|sample|start)?(date|fecha|day|dia)?(and|y)?"
    r"(time|timestamp|hora|tiempo|t|ts|elapsed|epoch|unix|unixtime|marcadetiempo)?"
    r"(unix|local|utc)?(s|ms|min|h)?"
)
_MILLISECONDS = ("milliseconds", "millisecond", "msec", "ms", "milisegundos")
_QUALITY = re.compile(r"(.*?)[\W_]*(?:quality|calidad|[\W_](?:q|qual|status))\W*", re.IGNORECASE)
_DAY_SHARE = re.compile(r"0([.,]\d+)?")
_TAG_COLUMNS = {"tag", "tagname", "name", "item", "variable", "signal", "point"}
_HANDSHAKE = ("permit", "plc_heartbeat")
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
    quality: int | None = None
    """The position of its quality column."""


@dataclass
class Columns:
    headings: list[str]
    times: list[int] = field(default_factory=list)
    """One column, or those of the date and the time."""
    twins: list[int] = field(default_factory=list)
    """Repeats of the time column, as in an export with one for each tag."""
    milliseconds: int | None = None
    step: int | None = None
    """Set for a recording, whose last column is its version."""
    channels: list[Channel] = field(default_factory=list)
    unused: dict[int, str] = field(default_factory=dict)
    """Why, by position."""

    def name(self, position: int) -> str:
        return self.headings[position][:80] or f"column {position + 1}"


def some(names: Sequence[str], most: int = _MOST_NAMED) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


class Mapper:
    def __init__(self, table: Table, headings: list[str], names: Names) -> None:
        self._table, self._names = table, names
        self._columns = Columns(headings)
        self._free = dict(enumerate(headings))
        self._ambiguous: list[str] = []

    def _error(self, cause: str) -> InputError:
        return self._table.error(self._table.header_line, cause)

    def _listing(self) -> str:
        named = [repr(heading[:40]) for heading in self._columns.headings if heading]
        return f"the headings are {some(named)}" if named else "the file has no headings"

    def map(self, options: Sequence[str], first_rows: Sequence[list[str]]) -> Columns:
        columns, free = self._columns, self._free
        for option in options:
            self._obey(option)
        if columns.headings[-1] == recording.VERSION_HEADING and free.get(1) == recording.STEP:
            columns.step = 1
            del free[1]
            free.pop(len(columns.headings) - 1, None)
        self._find_times(first_rows)
        for position, heading in list(free.items()):
            if match := self._match(heading):
                self._take(position, match)
        self._find_qualities()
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

    def _obey(self, option: str) -> None:
        splits = [(option[:i].strip(), option[i + 1 :].strip()) for i in _places(option, "=")]
        if not splits:
            raise InputError(
                f"--column {option}: write HEADING=SIGNAL, as in FT101={self._names.example}"
            )
        # A heading or a line's name may itself hold an equals sign.
        heading, signal = next((pair for pair in splits if self._named(pair[0])), splits[-1])
        positions = self._named(heading)
        if len(positions) != 1:
            cause = "several columns have that heading: give its number" if positions else ""
            raise self._error(f"--column {option}: {cause or f'no such column; {self._listing()}'}")
        (position,) = positions
        if position not in self._free:
            raise InputError(f"--column {option}: that column is given twice")
        if signal == "none":
            self._leave(position, "--column leaves it out")
        elif signal == "time":
            self._columns.times.append(position)
            del self._free[position]
        elif match := self._names.match(signal):
            own = self._columns.headings[position]
            column = quantity(match.targets[0][0].name)
            self._take(position, match, column.unit_ending(own) if column else "", signal)
        else:
            raise InputError(
                f"--column {option}: the plant has no signal {signal!r}; "
                f"write it like {self._names.example}"
            )

    def _named(self, name: str) -> list[int]:
        headings = list(enumerate(self._columns.headings))
        return (
            [i for i, heading in headings if heading == name]
            or [i for i, _ in headings if str(i + 1) == name]
            or [i for i, h in headings if fold(name) in {fold(h), fold(split_unit(h)[0])} - {""}]
        )

    def _leave(self, position: int, why: str) -> None:
        self._columns.unused[position] = why
        del self._free[position]

    def _take(self, position: int, match: Match, unit: str = "", asked: str = "") -> None:
        name, target = self._columns.name(position), match.targets[0]
        signal = target[0].name
        if all(SIGNALS[t[0].name].output or t[0].name in _HANDSHAKE for t in match.targets):
            self._leave(position, "a replay writes nothing, and does not need it")
            return
        del self._free[position]
        if len(match.targets) > 1:
            self._ambiguous.append(
                f"{asked or name!r} may be {some([spelled(t) for t in match.targets])}: "
                f"give --column '{name}={spelled(target)}', or '{name}=none'"
            )
            return
        below = self._table.units[position].strip("()[]-– ")
        unit = (unit if asked else match.unit) or below or match.unit
        column, scale = quantity(signal), Unit(1.0)
        if column and unit:
            if known := Unit(1e3) if (unit, column.key) == ("MPa", "kpa") else column.unit(unit):
                scale = known
            else:
                raise self._error(
                    f"{name!r} is in {unit[:20]}, and {signal} needs "
                    f"{' or '.join(column.unit_names)}: convert it, or give --column '{name}=none'"
                )
        self._columns.channels.append(Channel(position, name, target, [*target], unit, scale))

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
        if not any(":" in row[first] and " 00:00" not in row[first] for row in rows):
            found += self._time_of_day(first, [*clocks, *named], rows, needed=first in dates)
        columns.times = found
        columns.twins = [i for i in dates[1:] if _same_kind(columns.headings, first, i)]
        columns.milliseconds = next((i for i in free if fold(free[i]) in _MILLISECONDS), None)
        for position in (*found, *columns.twins, columns.milliseconds):
            free.pop(-1 if position is None else position, None)

    def _time_of_day(
        self, first: int, candidates: list[int], rows: Sequence[list[str]], *, needed: bool
    ) -> list[int]:
        """The column that completes a column of dates, if there is one."""
        others = [i for i in candidates if i != first and any(row[i] for row in rows)]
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
        folded = set(map(fold, self._columns.headings))
        if folded & _TAG_COLUMNS and folded & {"value", "valor"}:
            return self._error("the file has a row for each tag: export a column for each tag")
        return self._error(
            f"no column names a signal of the plant; {self._listing()}. Head the columns like "
            f"{self._names.example}, or give --column HEADING={self._names.example}"
        )


def _mostly(test: Callable[[str], bool], position: int, rows: Sequence[list[str]]) -> bool:
    return 2 * sum(test(row[position]) for row in rows) >= len(rows)


def _places(text: str, character: str) -> list[int]:
    return [i for i, each in enumerate(text) if each == character]


def _same_kind(headings: Sequence[str], first: int, other: int) -> bool:
    """Whether a second column of dates must agree with the first. UTC beside local need not."""
    one, two = headings[first], headings[other]
    return one == two or not is_time_heading(two)
