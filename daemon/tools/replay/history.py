"""A history as a stream of rows in time order, and an account of what was left out.

The file is read more than once, so that memory does not grow with it: see `survey`.
"""

import sqlite3
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from slurryd.daemon.files.table import Dialect, Table, located, open_table
from slurryd.daemon.settings.schema import Settings
from slurryd.daemon.tools.replay.cells import Qualities, Reader
from slurryd.daemon.tools.replay.column_map import ColumnMap
from slurryd.daemon.tools.replay.columns import is_time_heading, some
from slurryd.daemon.tools.replay.merge import Merge, plan_merge
from slurryd.daemon.tools.replay.names import Names
from slurryd.daemon.tools.replay.physics import FEWEST_ENTRIES, wrong_units
from slurryd.daemon.tools.replay.shapes import Entry, find_shape, is_long_heading
from slurryd.daemon.tools.replay.summary import Gap, Skipped
from slurryd.daemon.tools.replay.survey import Stamps, Survey
from slurryd.daemon.tools.replay.timeline import Pace, Timed, in_order, sprang_forward
from slurryd.daemon.tools.replay.times import duration, label
from slurryd.drivers.base import Sample, Signal

Progress = Callable[[str, float], None]
_MOST_GAPS = 20
_LONGEST_HEADING = 200
_DENSE = 0.9
"""A column that is filled in this share of the rows shows that each row is a whole scan."""


@dataclass(frozen=True)
class Choices:
    dialect: Dialect = field(default_factory=Dialect)
    columns: Sequence[str] = ()
    """Each is HEADING=SIGNAL."""
    date_order: str | None = None
    column_map: Path | None = None
    """A file with a HEADING=SIGNAL on each line."""
    hold_s: float | None = None
    """The rows come on change, and each value stands for at most this long."""
    references: bool = False
    """Read the speed references too, which a replay leaves out."""


class Tick(NamedTuple):
    time_s: float
    """The replay's own clock, which stands still during a gap."""
    dt: float
    shown_s: float
    line: int
    after_gap: bool
    samples: dict[Signal, Sample]


def _is_heading(cell: str, names: Names) -> bool:
    if len(cell) > _LONGEST_HEADING:  # a whole row, split at the wrong separator
        return False
    return is_time_heading(cell) or is_long_heading(cell) or names.match(cell) is not None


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
        self.skipped: dict[str, Skipped] = {}
        self.gaps: list[Gap] = []
        """The longest ones."""
        self.gap_count, self.gap_total_s = 0, 0.0
        names = Names(settings, references=choices.references)
        given = ColumnMap(choices.columns, choices.column_map, names.example)
        self._recognise = cache(lambda cell: _is_heading(cell, names))
        with self._open() as table:
            self._shape = find_shape(table, names, given)
        self.columns, self._stamps = self._shape.columns, Stamps(self._shape)
        self.recorded, self.dated = self.columns.step is not None, self._stamps.spelling.dated
        self.notes: list[str] = [*self.columns.notes, *filter(None, [self._stamps.spelling.note])]
        self._survey = self._first_pass()
        self.rows, self.zoned = self._survey.times.rows, self._survey.times.zoned
        self._settle_columns(settings)
        self._merge: Merge | None = None
        interval_s, self._gap_s = self._settle_steps(settings.cycle_s)
        live = abs(interval_s / settings.cycle_s - 1) < 0.1
        self.interval_s = settings.cycle_s if live else interval_s
        self.skipped.clear()

    @contextmanager
    def _open(self) -> Iterator[Table]:
        with open_table(self.path, self._recognise, self._choices.dialect) as table:
            try:
                yield table
            except sqlite3.Error as error:
                raise table.error(None, f"cannot sort it in a temporary file: {error}") from None

    def _first_pass(self) -> Survey:
        columns = self.columns
        qualities = {
            c.quality: Qualities("" if c.quality is None else columns.headings[c.quality])
            for c in columns.channels
        }
        self.readers = [
            Reader(c, qualities[c.quality], recorded=self.recorded) for c in columns.channels
        ]
        readers = {reader.channel.position: reader for reader in self.readers}

        def entries(table: Table) -> Iterator[Entry]:
            for entry in self._shape.entries(table):
                self._progress("Reading", table.progress)
                yield entry

        with self._open() as table:
            return Survey(table, entries(table), self._stamps, readers, self._choices.date_order)

    def _settle_columns(self, settings: Settings) -> None:
        for reader in self.readers:
            if not reader.usable:
                self.columns.unused[reader.channel.position] = "no row has a number in it"
        self.readers = [reader for reader in self.readers if reader.usable]
        if not self.readers:
            raise located(self.path, None, "no row has a number in any signal's column")
        self.notes += filter(None, [reader.settle() for reader in self.readers])
        for code in sorted({r.qualities.good_code for r in self.readers} & {0, 1}, key=str):
            self.notes.append(f"a quality of {code} is taken as good, and other codes as bad")
        judged = not self.recorded and self.rows >= FEWEST_ENTRIES
        if judged and (causes := list(wrong_units(settings, self.readers))):
            raise located(self.path, None, "\n".join(causes[:_MOST_GAPS]))

    def _settle_steps(self, cycle_s: float) -> tuple[float, float]:
        """The usual step, and the longest that is no gap."""
        times, apart = self._survey.times, not self._shape.one_clock or self._choices.hold_s
        pace = self._survey.recorded_pace if self.recorded else times.pace
        if not (self.recorded or apart) and times.backwards:
            self.notes.append(
                f"the rows were sorted, as the time steps back {times.backwards:,} times"
            )
            pace = Pace()
            with self._open() as table:
                ordered = in_order(row._replace(readings=[]) for row in self._timed(table))
                for before, after in pairwise(ordered):
                    pace.add(after.time_s - before.time_s)
        if not self.recorded and (apart or self._on_change(pace)):
            self._merge = self._plan_merge(cycle_s)
            self.rows = self._merge.rows
            return self._merge.step_s, 1.25 * self._merge.step_s  # its steps are exact
        self.notes += [
            f"{reader.channel.heading} is mostly blank, so each value stands until the next"
            for reader in self.readers
            if reader.sparse
        ]
        return pace.interval_s or cycle_s, pace.gap_s

    def _on_change(self, pace: Pace) -> bool:
        """Whether a row was written whenever any tag changed, with or without the other tags."""
        readers = self.readers
        whole = max(reader.filled for reader in readers) >= _DENSE * self._survey.filled_rows
        scattered = not whole and 2 * sum(reader.sparse for reader in readers) > len(readers)
        return scattered or pace.uneven(tags=len(self.columns.headings))

    def _plan_merge(self, cycle_s: float) -> Merge:
        headings = {reader.channel.position: reader.channel.heading for reader in self.readers}
        with self._open() as table:
            merge, rhythms = plan_merge(
                self._ordered(table), headings, self._choices.hold_s, cycle_s
            )
        if mixed := [headings[position] for position, each in rhythms.items() if each.mixed]:
            raise located(
                self.path,
                None,
                f"{some(mixed)}: there are often several values for one time. Export the times "
                "with their seconds. If other columns tell the instruments apart, give "
                "--column HEADING=tag for each column that names them",
            )
        holds: dict[str, list[str]] = {}
        for position, hold_s in merge.holds_s.items():
            holds.setdefault(duration(hold_s), []).append(headings[position])
        limits = "; ".join(f"{time} for {some(names)}" for time, names in holds.items())
        self.notes.append(
            f"the tags have times of their own, and are sampled every {duration(merge.step_s)}. "
            f"Each value stands until the next, for at most {limits}. --hold sets another limit"
        )
        return merge

    def _skip(self, reason: str, line: int) -> None:
        self.skipped.setdefault(reason, Skipped(reason, 0, line)).rows += 1

    def _timed(self, table: Table) -> Iterator[Timed]:
        clocks = self._clocks = self._stamps.clocks()
        for entry in self._shape.entries(table):
            if entry.line > self._survey.last_line:  # a daemon is still recording
                return
            if stamp := self._stamps.read(entry, self._survey.order):
                time_s = clocks[entry.series].follow(stamp)
                shown_s = stamp.seconds if self.dated else time_s
                step_s = self._stamps.step_s(table, entry)
                yield Timed(time_s, shown_s, entry.line, entry.readings, step_s)
            else:
                self._skip("it is cut short" if self.recorded else "it has no time", entry.line)

    def _ordered(self, table: Table) -> Iterator[Timed]:
        rows = self._timed(table)
        return in_order(rows) if self._survey.times.backwards and not self.recorded else rows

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

    def _samples(
        self, table: Table, row: Timed, time_s: float, fresh: bool
    ) -> dict[Signal, Sample]:
        cells = {position: (cell, quality) for position, cell, quality in row.readings}
        samples: dict[Signal, Sample] = {}
        for reader in self.readers:
            if fresh:
                reader.forget()
            sample = reader.read(table, row.line, *cells[reader.channel.position], time_s)
            samples.update(dict.fromkeys(reader.channel.signals, sample))
        return samples

    def __iter__(self) -> Iterator[Tick]:
        with self._open() as table:
            rows, before, time_s = self._ordered(table), None, 0.0
            for count, row in enumerate(self._merge.sample(rows) if self._merge else rows):
                self._progress("Replaying", count / self.rows)
                step = row.step_s
                if before and not self.recorded and (step := row.time_s - before.time_s) < 1e-3:
                    self._skip("its time is that of another row", row.line)
                    continue
                dt = step if before and step and step <= self._gap_s else None
                if before and dt is None:
                    self._note_gap(before, row, step)
                time_s += dt or self.interval_s
                samples = self._samples(table, row, time_s, fresh=dt is None)
                after_gap = bool(before and not dt)
                yield Tick(time_s, dt or self.interval_s, row.shown_s, row.line, after_gap, samples)
                before = row
            if before is None:
                raise table.error(None, "the file changed while it was being read")
            self.notes += table.notes
        self.notes += [
            f"the clock goes back {duration(3600)} to {self.label(shown_s)}: taken as the end of "
            "summer time, so both hours count"
            for clock in self._clocks.values()
            for shown_s in clock.put_back[:_MOST_GAPS]
        ]
