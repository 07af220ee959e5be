"""The first pass over a history, which settles what no single row can."""

from collections import defaultdict
from collections.abc import Iterable, Mapping

from slurryd.daemon.files.numbers import is_number
from slurryd.daemon.files.table import Table
from slurryd.daemon.tools.replay import recording
from slurryd.daemon.tools.replay.cells import Reader
from slurryd.daemon.tools.replay.shapes import Entry, Long, Wide
from slurryd.daemon.tools.replay.timeline import Clock, Pace
from slurryd.daemon.tools.replay.times import Spelling, Stamp, is_clock, is_date


class Stamps:
    """Reads the times of one history."""

    def __init__(self, shape: Wide | Long) -> None:
        self._columns, self._one_clock = shape.columns, shape.one_clock
        first = self._columns.times[0]
        cells = [row[first] for row in shape.first_rows]
        kinds = (list(filter(is_, cells)) for is_ in (is_date, is_clock, is_number))
        self.spelling = Spelling(max(kinds, key=len)[0], self._columns.headings[first])

    def clocks(self) -> defaultdict[int, Clock]:
        """One for each series. Only some of several would notice the end of summer time."""
        return defaultdict(lambda: Clock(self.spelling, summer_time=self._one_clock))

    def version(self, entry: Entry) -> str | None:
        """Of a recording. It is blank in a row that is cut short."""
        columns = self._columns
        return None if columns.step is None else entry.cells[len(columns.headings) - 1]

    def read(self, entry: Entry, order: str) -> Stamp | None:
        if self.version(entry) == "":
            return None
        stamp, position = self.spelling.read(entry.times, order), self._columns.milliseconds
        extra = "" if position is None else entry.cells[position]
        if stamp and extra.isdecimal() and len(extra) < 4 and stamp.seconds % 1 == 0:
            return stamp._replace(seconds=stamp.seconds + int(extra) / 1000)
        return stamp

    def step_s(self, table: Table, entry: Entry) -> float | None:
        """Of a recording."""
        position = self._columns.step
        try:
            step = None if position is None else table.number(entry.cells[position])
        except ValueError:
            return None
        return step if step and step > 0 else None


class _Trial:
    """The file's times, if its dates are in one order."""

    def __init__(self, stamps: Stamps) -> None:
        self._clocks, self.pace = stamps.clocks(), Pace()
        self.rows = self.backwards = 0
        self.only: Entry | None = None
        """The first row that no other order can read."""
        self.zoned = False
        self._last_s: float | None = None

    def add(self, series: int, stamp: Stamp) -> None:
        time_s = self._clocks[series].follow(stamp)
        if self._last_s is not None:
            self.pace.add(time_s - self._last_s)
            self.backwards += time_s < self._last_s
        self._last_s, self.rows, self.zoned = time_s, self.rows + 1, stamp.zoned


def _time_text(entry: Entry) -> str:
    return repr(" ".join(entry.times)[:60])


class Survey:
    """The order of the dates and the step between rows. It shows each cell to its reader."""

    def __init__(
        self,
        table: Table,
        entries: Iterable[Entry],
        stamps: Stamps,
        readers: Mapping[int, Reader],
        given_order: str | None,
    ) -> None:
        orders = [given_order] if given_order else stamps.spelling.orders
        trials = {order: _Trial(stamps) for order in orders}
        self.recorded_pace = Pace()
        self.last_line = self.filled_rows = count = 0
        doubtful = unreadable = None
        for entry in entries:
            count, self.last_line = count + 1, entry.line
            found = {order: stamp for order in trials if (stamp := stamps.read(entry, order))}
            if not found:
                unreadable = unreadable or entry
                continue
            if (version := stamps.version(entry)) not in (None, str(recording.VERSION)):
                cause = f"recording_version is {version:.20}, and this slurryd reads version"
                raise table.error(entry.line, f"{cause} {recording.VERSION}")
            for order, stamp in found.items():
                trials[order].add(entry.series, stamp)
                trials[order].only = trials[order].only or (entry if len(found) == 1 else None)
            doubtful = doubtful or (entry if len(set(found.values())) > 1 else None)
            self.recorded_pace.add(stamps.step_s(table, entry) or 0.0)
            self.filled_rows += any(cell for _, cell, _ in entry.readings)
            for position, cell, quality in entry.readings:
                readers[position].survey(table, entry.line, cell, quality)
        self.order = _settle(table, trials, doubtful)
        self.times = trials[self.order]
        # With the wrong order given, every day after the twelfth would be dropped.
        wrong = unreadable and given_order and is_date(unreadable.times[0])
        if unreadable and (wrong or 2 * self.times.rows < count):
            order = f" with --date-order {given_order}" if given_order else ""
            raise table.error(unreadable.line, f"{_time_text(unreadable)} is no time{order}")


def _settle(table: Table, trials: dict[str, _Trial], doubtful: Entry | None) -> str:
    most = max(trial.rows for trial in trials.values())
    best = [order for order, trial in trials.items() if trial.rows == most]
    proofs = [trial.only for order, trial in trials.items() if trial.only and order != "ymd"]
    if len(proofs) > 1:
        day, month = proofs
        raise table.error(
            month.line, f"{_time_text(month)} has the month first, and line {day.line} the day"
        )
    if len(best) > 1 and doubtful:
        options = " or ".join(f"--date-order {order}" for order in best)
        raise table.error(
            doubtful.line,
            f"the date in {_time_text(doubtful)} is ambiguous, and no other row shows "
            f"whether the day or the month comes first: give {options}",
        )
    return best[0]
