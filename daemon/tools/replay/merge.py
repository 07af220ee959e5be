"""Readings that each come at a time of their own, held and sampled at even steps."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from slurryd.daemon.tools.replay.timeline import GAP_STEPS, Pace, Timed

_SAME_SCAN_S = 0.95
"""Readings closer than this are one scan of the tags, and do not set the step."""
_SILENCE_S, _SILENT_STEPS = 900.0, 10
"""With no reading of any tag for the longer of these, the historian is taken to be off."""
_UNCHANGED_S = 8 * 3600.0
"""Historians that store on change commonly repeat a steady value once in this time."""
_FEWEST_REGULAR, _REGULAR_SPREAD = 10, 1.5
"""A tag with this many steps, whose first and last deciles are this near, is stored on a timer."""
_MOST_CLASHES = 1 / 3
NOT_YET, TOO_OLD = "no reading yet", "held too long"


@dataclass
class Rhythm:
    """When one tag's readings come. Show it their times in order."""

    pace: Pace = field(default_factory=Pace)
    scans: int = 0
    readings: int = 0
    clashes: int = 0
    """Readings that differ from another of the same time."""
    _scan_s: float | None = None
    _last: tuple[float, str] | None = None

    def add(self, time_s: float, cell: str) -> None:
        self.readings += 1
        self.clashes += bool(self._last and self._last[0] == time_s and self._last[1] != cell)
        self._last = time_s, cell
        if self._scan_s is None or time_s - self._scan_s >= _SAME_SCAN_S:
            self.pace.add(0.0 if self._scan_s is None else time_s - self._scan_s)
            self._scan_s, self.scans = time_s, self.scans + 1

    @property
    def regular(self) -> bool:
        short, long = (self.pace.quantile(share) or 0.0 for share in (0.1, 0.9))
        return self.scans > _FEWEST_REGULAR and long <= _REGULAR_SPREAD * short

    @property
    def mixed(self) -> bool:
        """Two instruments seem to share the tag. Times cut to the second do no harm."""
        return self.clashes > _MOST_CLASHES * self.readings and self.pace.interval_s != 1


class Merge(NamedTuple):
    step_s: float
    silence_s: float
    holds_s: Mapping[int, float]
    """How long each channel's value stands."""
    rows: int
    """About how many steps there are."""

    def sample(self, entries: Iterable[Timed]) -> Iterator[Timed]:
        """Each step takes the readings that are nearer to it than to the next."""
        last: dict[int, tuple[float, str, str]] = {}
        before: Timed | None = None
        origin_s, count = 0.0, 0

        def row(newest: Timed) -> Timed:
            time_s, readings = origin_s + count * self.step_s, []
            for position, hold_s in self.holds_s.items():
                since_s, cell, quality = last.get(position, (time_s, NOT_YET, ""))
                fresh = time_s - since_s <= max(hold_s, self.step_s / 2)
                readings.append((position, cell, quality) if fresh else (position, TOO_OLD, ""))
            return Timed(time_s, newest.shown_s + time_s - newest.time_s, newest.line, readings)

        for entry in entries:
            if before is None or entry.time_s - before.time_s > self.silence_s:
                if before:
                    yield row(before)
                origin_s, count = entry.time_s, 0
            while before and entry.time_s >= origin_s + (count + 0.5) * self.step_s:
                yield row(before)
                count += 1
            last.update((p, (entry.time_s, cell, q)) for p, cell, q in entry.readings if cell)
            before = entry
        if before:
            yield row(before)


def plan_merge(
    entries: Iterable[Timed], positions: Iterable[int], hold_s: float | None, cycle_s: float
) -> tuple[Merge, dict[int, Rhythm]]:
    """From entries in time order. The step is that of the tag with the most readings."""
    rhythms = {position: Rhythm() for position in positions}
    steps, count = Pace(), 0
    before: Timed | None = None
    for entry in entries:
        steps.add(entry.time_s - before.time_s if before else 0.0)
        before, count = entry, count + 1
        for position, cell, _ in entry.readings:
            if cell and position in rhythms:
                rhythms[position].add(entry.time_s, cell)
    usual_s = max(rhythms.values(), key=lambda r: r.scans).pace.interval_s or cycle_s
    silence_s = hold_s or max(_SILENCE_S, _SILENT_STEPS * usual_s)
    covered_s = steps.total_s(up_to_s=max(silence_s, GAP_STEPS * usual_s))
    # Never more steps than entries, so that a few bursts cannot multiply the work.
    step_s = max(usual_s, float(f"{covered_s / count:.2g}"))
    silence_s = max(silence_s, GAP_STEPS * step_s)
    holds_s = {}
    for position, rhythm in rhythms.items():
        mean_s = (covered_s + step_s) / max(rhythm.scans, 1)
        if rhythm.regular:
            own_s = max(silence_s, GAP_STEPS * (rhythm.pace.interval_s or 0.0))
        else:
            own_s = max(silence_s, _UNCHANGED_S, GAP_STEPS * mean_s)
        holds_s[position] = hold_s or own_s
    rows = round(covered_s / step_s) + 1 + steps.count(above_s=silence_s)
    return Merge(step_s, silence_s, holds_s, rows), rhythms
