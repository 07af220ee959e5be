"""From the times that a file gives to a clock that only runs forward."""

import json
import math
import sqlite3
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import closing
from typing import NamedTuple

from slurryd.daemon.files.numbers import Exact
from slurryd.daemon.tools.replay.times import DAY_S, Spelling, Stamp, moment

_HOUR_S = 3600
_CHANGE_MONTHS = (3, 4, 9, 10, 11)
_CHANGE_HOURS = (23, 0, 1, 2, 3)
GAP_STEPS = 2.5
"""One missing row is no gap, and two are."""
_FEWEST_BURSTS, _IN_BURSTS = 3, 0.1
"""Rows that cover less than this share of the time, in several short runs, are scans."""
_FEWEST_UNEVEN = 50


class Timed(NamedTuple):
    time_s: float
    """With clock changes taken out."""
    shown_s: float
    """As the file has it."""
    line: int
    readings: list[tuple[int, str, str]]
    step_s: float | None = None
    """What a recording gives as the time since the row before."""


def _changes_at(shown_s: float, step_s: float) -> bool:
    """Whether clocks change, anywhere, at the last full hour before a row."""
    when = moment(shown_s)
    early = shown_s % _HOUR_S <= 1.5 * step_s
    return early and when.month in _CHANGE_MONTHS and when.hour in _CHANGE_HOURS


def sprang_forward(shown_s: float, step_s: float, interval_s: float) -> bool:
    an_hour_more = abs(step_s - interval_s - _HOUR_S) <= interval_s / 2 < _HOUR_S / 2
    return an_hour_more and _changes_at(shown_s, interval_s)


class Clock:
    """Follows the stamps in the file's order, through midnight and the end of summer time."""

    def __init__(self, spelling: Spelling, *, summer_time: bool = True) -> None:
        self.put_back: list[float] = []
        """The local times that the clock was put back to."""
        self._spelling, self._summer_time = spelling, summer_time
        self._last_s: float | None = None
        self._step_s = self._shift_s = 0.0

    def follow(self, stamp: Stamp) -> float:
        step = 0.0 if self._last_s is None else stamp.seconds - self._last_s
        self._last_s = stamp.seconds
        if self._spelling.wraps and abs(step) > DAY_S / 2:
            self._shift_s += DAY_S if step < 0 else -DAY_S
        elif step < 0 and self._summer_time and self._fell_back(stamp, step):
            self._shift_s += _HOUR_S
            self.put_back.append(stamp.seconds)
        elif step:
            self._step_s = step
        return stamp.seconds + self._shift_s

    def _fell_back(self, stamp: Stamp, step: float) -> bool:
        usual = self._step_s
        if stamp.zoned or not self._spelling.dated or usual <= 0:
            return False
        # A clock goes back once a year. Any more is the file's disorder.
        if self.put_back and stamp.seconds - self.put_back[-1] < 300 * DAY_S:
            return False
        return abs(step + _HOUR_S - usual) <= usual / 2 and _changes_at(stamp.seconds, usual)


def quantile(counts: Counter[float], share: float, *, upwards: bool = False) -> float | None:
    """Of a histogram. Between two values it is the lower, unless `upwards`."""
    left = share * (counts.total() - (not upwards))
    for value, count in sorted(counts.items()):
        if (left := left - count) < 0:
            return value
    return None


class Pace:
    """The usual step between rows, from a histogram that cannot grow large."""

    def __init__(self) -> None:
        self._steps: Counter[float] = Counter()

    def add(self, step_s: float) -> None:
        if step_s >= 1e-3:
            self._steps[float(round(step_s)) if 30 < step_s < 1e5 else float(f"{step_s:.2g}")] += 1

    def quantile(self, share: float) -> float | None:
        return quantile(self._steps, share)

    def total_s(self, up_to_s: float = math.inf) -> float:
        return sum(step * count for step, count in self._steps.items() if step <= up_to_s)

    def count(self, above_s: float = 0.0) -> int:
        return sum(count for step, count in self._steps.items() if step > above_s)

    def uneven(self, tags: int) -> bool:
        """Whether the rows keep no step: they come in bursts of one for each tag, or at random."""
        gaps, short, long = self.count(self.gap_s), self.quantile(0.25), self.quantile(0.75)
        brief = self.total_s(self.gap_s) < _IN_BURSTS * self.total_s()
        bursts = brief and gaps >= _FEWEST_BURSTS and self.count() <= 2 * tags * (gaps + 1)
        return bursts or (self.count() >= _FEWEST_UNEVEN and (long or 0) > GAP_STEPS * (short or 0))

    @property
    def interval_s(self) -> float | None:
        return self.quantile(0.5)

    @property
    def gap_s(self) -> float:
        """A longer step is a gap. One missing row is not, nor is an irregular file's slack."""
        return GAP_STEPS * (self.quantile(0.75) or 0.0)


def in_order(rows: Iterable[Timed]) -> Iterator[Timed]:
    """Sorted in a temporary file, so that memory does not grow with the history."""
    with closing(sqlite3.connect("")) as store:
        store.execute("CREATE TABLE rows (time_s, shown_s, line, cells)")
        packed = (
            (*row[:3], json.dumps([(p, c, q, isinstance(c, Exact)) for p, c, q in row.readings]))
            for row in rows
        )
        store.executemany("INSERT INTO rows VALUES (?, ?, ?, ?)", packed)
        for time_s, shown_s, line, cells in store.execute("SELECT * FROM rows ORDER BY 1, 3"):
            readings = [(p, Exact(c) if exact else c, q) for p, c, q, exact in json.loads(cells)]
            yield Timed(time_s, shown_s, line, readings)
