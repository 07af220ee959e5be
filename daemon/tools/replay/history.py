"""A history as a stream of rows in time order, and an account of what was left out.

The file is read twice. The first pass settles what no single row can: the order of the dates,
the step between rows and which columns have values.
"""

import sqlite3
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from itertools import islice, pairwise
from pathlib import Path
from typing import NamedTuple

from slurryd.daemon.files.numbers import is_number
from slurryd.daemon.files.rows import Row
from slurryd.daemon.files.table import Dialect, Table, located, open_table
from slurryd.daemon.settings.schema import Settings
from slurryd.daemon.tools.replay import recording
from slurryd.daemon.tools.replay.cells import Reader
from slurryd.daemon.tools.replay.columns import Mapper, is_time_heading
from slurryd.daemon.tools.replay.names import Names
from slurryd.daemon.tools.replay.summary import Gap, Skipped
from slurryd.daemon.tools.replay.timeline import Clock, Pace, Timed, in_order, sprang_forward
from slurryd.daemon.tools.replay.times import Spelling, Stamp, duration, is_clock, is_date, label
from slurryd.drivers.base import Sample, Signal

Progress = Callable[[str, float], None]
_FIRST_ROWS = 30
_MOST_GAPS = 20


@dataclass(frozen=True)
class Choices:
    dialect: Dialect = field(default_factory=Dialect)
    columns: Sequence[str] = ()
    """Each is HEADING=SIGNAL."""
    date_order: str | None = None


class Tick(NamedTuple):
    time_s: float
    """The replay's own clock, which stands still during a gap."""
    dt: float
    shown_s: float
    line: int
    after_gap: bool
    samples: dict[Signal, Sample]


class _Trial:
    """The file's times, if its dates are in one order."""

    def __init__(self, spelling: Spelling) -> None:
        self.clock, self.pace, self.rows = Clock(spelling), Pace(), 0
        self.only: Row | None = None
        """The first row that no other order can read."""
        self.zoned = False
        self._last_s: float | None = None

    def add(self, stamp: Stamp) -> None:
        time_s = self.clock.follow(stamp)
        if self._last_s is not None:
            self.pace.add(time_s - self._last_s)
        self._last_s, self.rows, self.zoned = time_s, self.rows + 1, stamp.zoned


class History:
    """Raises InputError. Iterate once; `skipped` and `notes` are complete after that."""

    def __init__(
        self,
        path: Path,
        settings: Settings,
        choices: Choices,
        progress: Progress = lambda stage, share: None,
    ) -> None:
        self.path, self._choices, self._progress = path, choices, progress
        self.notes: list[str] = []
        self.skipped: dict[str, Skipped] = {}
        self.gaps: list[Gap] = []
        """The longest ones."""
        self.gap_count, self.gap_total_s = 0, 0.0
        names = Names(settings)
        self._recognise = cache(lambda h: is_time_heading(h) or names.match(h) is not None)
        self._first_line, self._last_line = 0, 0
        with self._open() as table:
            self._map(table, names)
        with self._open() as table:
            self._survey(table)
        self._drop_empty_columns()
        interval_s = self._pace.interval_s or settings.cycle_s
        live = abs(interval_s / settings.cycle_s - 1) < 0.1
        self.interval_s = settings.cycle_s if live else interval_s

    @contextmanager
    def _open(self) -> Iterator[Table]:
        with open_table(self.path, self._recognise, self._choices.dialect) as table:
            try:
                yield table
            except sqlite3.Error as error:
                raise table.error(None, f"cannot sort it in a temporary file: {error}") from None

    def _map(self, table: Table, names: Names) -> None:
        rows, headings = list(islice(table, _FIRST_ROWS)), table.headings
        # Registers as headings look like a row of numbers.
        if rows and table.header_line is None and is_time_heading(rows[0].cells[0]):
            self._first_line, headings = rows[0].line + 1, rows.pop(0).cells[: len(headings)]
        if not rows:
            raise table.error(table.header_line, "there are no rows below the headings")
        cells = [row.cells for row in rows]
        self.columns = Mapper(table, headings, names).map(self._choices.columns, cells)
        self.recorded = self.columns.step is not None
        self.readers = [Reader(c, recorded=self.recorded) for c in self.columns.channels]
        first = self.columns.times[0]
        kinds = (
            [r[first] for r in cells if is_(r[first])] for is_ in (is_date, is_clock, is_number)
        )
        self._spelling = Spelling(max(kinds, key=len)[0], headings[first])
        self.dated = self._spelling.dated
        self.notes += filter(None, [self._spelling.note])

    def _rows(self, table: Table) -> Iterator[Row]:
        return (row for row in table if row.line >= self._first_line)

    def _stamp(self, row: Row, order: str) -> Stamp | None:
        columns = self.columns
        if self.recorded and not row.cells[len(columns.headings) - 1]:
            return None
        stamp = self._spelling.read([row.cells[i] for i in columns.times], order)
        extra = "" if columns.milliseconds is None else row.cells[columns.milliseconds]
        if stamp and extra.isdecimal() and len(extra) < 4 and stamp.seconds % 1 == 0:
            return stamp._replace(seconds=stamp.seconds + int(extra) / 1000)
        return stamp

    def _survey(self, table: Table) -> None:
        given = self._choices.date_order
        trials = {o: _Trial(self._spelling) for o in ([given] if given else self._spelling.orders)}
        doubtful, unreadable, steps = None, None, Pace()
        count = 0
        for row in self._rows(table):
            self._progress("Reading", table.progress)
            count, self._last_line = count + 1, row.line
            stamps = {order: stamp for order in trials if (stamp := self._stamp(row, order))}
            if not stamps:
                unreadable = unreadable or row
                continue
            self._check(table, row)
            for order, stamp in stamps.items():
                trials[order].add(stamp)
                trials[order].only = trials[order].only or (row if len(stamps) == 1 else None)
            doubtful = doubtful or (row if len(set(stamps.values())) > 1 else None)
            steps.add(self._step_s(table, row.cells) or 0.0)
            for reader in self.readers:
                reader.survey(row.cells)
        self._order = self._settle(table, trials, doubtful)
        trial = trials[self._order]
        # With the wrong order given, every day after the twelfth would be dropped.
        wrong = unreadable and given and is_date(unreadable.cells[self.columns.times[0]])
        if unreadable and (wrong or 2 * trial.rows < count):
            order = f" with --date-order {given}" if given else ""
            raise table.error(unreadable.line, f"{self._time_text(unreadable)} is no time{order}")
        self.rows, self.zoned = trial.rows, trial.zoned
        self._pace = steps if self.recorded else trial.pace
        self._sorted = self.recorded or not trial.clock.backwards
        if not self._sorted:
            self._measure_pace(trial.clock.backwards)

    def _time_text(self, row: Row) -> str:
        return repr(" ".join(row.cells[i] for i in self.columns.times)[:60])

    def _check(self, table: Table, row: Row) -> None:
        columns = self.columns
        for i in columns.twins:
            if row.cells[i] != row.cells[columns.times[0]]:
                cause = "the columns have times of their own: export them at a common interval"
                raise table.error(row.line, f"{cause}, or give --column {i + 1}=none")
        version = row.cells[len(columns.headings) - 1]
        if self.recorded and version != str(recording.VERSION):
            cause = f"recording_version is {version[:20]}, and this slurryd reads version"
            raise table.error(row.line, f"{cause} {recording.VERSION}")

    def _settle(self, table: Table, trials: dict[str, _Trial], doubtful: Row | None) -> str:
        most = max(trial.rows for trial in trials.values())
        best = [order for order, trial in trials.items() if trial.rows == most]
        proofs = [trial.only for order, trial in trials.items() if trial.only and order != "ymd"]
        if len(proofs) > 1:
            day, month = proofs
            raise table.error(
                month.line,
                f"{self._time_text(month)} has the month first, and line {day.line} the day",
            )
        if len(best) > 1 and doubtful:
            options = " or ".join(f"--date-order {order}" for order in best)
            raise table.error(
                doubtful.line,
                f"the date in {self._time_text(doubtful)} is ambiguous, and no other row shows "
                f"whether the day or the month comes first: give {options}",
            )
        return best[0]

    def _measure_pace(self, backwards: int) -> None:
        self.notes.append(f"the rows were sorted, as the time steps back {backwards:,} times")
        self._pace = Pace()
        with self._open() as table:
            times = in_order(row._replace(cells=[]) for row in self._timed(table))
            for before, after in pairwise(times):
                self._pace.add(after.time_s - before.time_s)
        self.skipped.clear()

    def _drop_empty_columns(self) -> None:
        for reader in self.readers:
            heading = reader.channel.heading
            if not reader.usable:
                self.columns.unused[reader.channel.position] = "no row has a number in it"
            elif reader.sparse:
                self.notes.append(f"{heading} is mostly blank, so each value stands until the next")
        self.readers = [reader for reader in self.readers if reader.usable]
        if not self.readers:
            raise located(self.path, None, "no row has a number in any signal's column")
        for code in sorted({r.good_code for r in self.readers if r.good_code in (0, 1)}):
            self.notes.append(f"a quality of {code} is taken as good, and other codes as bad")

    def _skip(self, reason: str, line: int) -> None:
        self.skipped.setdefault(reason, Skipped(reason, 0, line)).rows += 1

    def _timed(self, table: Table) -> Iterator[Timed]:
        clock = self._clock = Clock(self._spelling)
        for row in self._rows(table):
            if row.line > self._last_line:  # a daemon is still recording
                return
            if stamp := self._stamp(row, self._order):
                time_s = clock.follow(stamp)
                yield Timed(time_s, stamp.seconds if self.dated else time_s, row.line, row.cells)
            else:
                self._skip("it is cut short" if self.recorded else "it has no time", row.line)

    def _step_s(self, table: Table, cells: Sequence[str]) -> float | None:
        try:
            step = None if self.columns.step is None else table.number(cells[self.columns.step])
        except ValueError:
            return None
        return step if step and step > 0 else None

    def _note_gap(self, before: Timed, row: Timed, step_s: float | None) -> None:
        length_s = max((step_s or row.time_s - before.time_s) - self.interval_s, 0.0)
        local = self.dated and not self.zoned
        if step_s and local and sprang_forward(row.shown_s, step_s, self.interval_s):
            cause = "probably the start of summer time"
        else:
            cause = "no rows" if step_s else "the daemon was restarted"
        self.gap_count, self.gap_total_s = self.gap_count + 1, self.gap_total_s + length_s
        self.gaps.append(Gap(self.label(before.shown_s), row.line, length_s, cause))
        self.gaps = sorted(self.gaps, key=lambda gap: -gap.length_s)[:_MOST_GAPS]

    def label(self, shown_s: float) -> str:
        return label(shown_s, dated=self.dated)

    def __iter__(self) -> Iterator[Tick]:
        with self._open() as table:
            rows, before, time_s = self._timed(table), None, 0.0
            gap_s = self._pace.gap_s
            for count, row in enumerate(rows if self._sorted else in_order(rows)):
                self._progress("Replaying", count / self.rows)
                step = self._step_s(table, row.cells)
                if before and not self.recorded and (step := row.time_s - before.time_s) < 1e-3:
                    self._skip("its time is that of another row", row.line)
                    continue
                dt = step if before and step and step <= gap_s else None
                if before and dt is None:
                    self._note_gap(before, row, step)
                time_s += dt or self.interval_s
                samples = {}
                for reader in self.readers:
                    if dt is None:
                        reader.forget()
                    sample = reader.read(table, row.line, row.cells, time_s)
                    samples.update(dict.fromkeys(reader.channel.signals, sample))
                yield Tick(
                    time_s,
                    dt or self.interval_s,
                    row.shown_s,
                    row.line,
                    bool(before and not dt),
                    samples,
                )
                before = row
            if before is None:
                raise table.error(None, "the file changed while it was being read")
            self.notes += table.notes
        self.notes += [
            f"the clock goes back {duration(3600)} to {self.label(shown_s)}: taken as the end of "
            "summer time, so both hours count"
            for shown_s in self._clock.put_back[:_MOST_GAPS]
        ]
