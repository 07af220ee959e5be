"""A history through the cycle function."""

from collections import Counter, defaultdict
from functools import partial
from typing import NamedTuple

from slurryd.daemon.control.controller import Controller, Outcome
from slurryd.daemon.control.records import Snapshot
from slurryd.daemon.control.solver import InlineSolver
from slurryd.daemon.files.table import located
from slurryd.daemon.settings.schema import Settings
from slurryd.daemon.tools.replay.coverage import coverages, replay_settings
from slurryd.daemon.tools.replay.history import History, Tick
from slurryd.daemon.tools.replay.names import spelled
from slurryd.daemon.tools.replay.orders import Operator
from slurryd.daemon.tools.replay.summary import Summary, UnusedColumn, UsedColumn
from slurryd.daemon.tools.replay.tally import Tally
from slurryd.daemon.tools.replay.trends import Trends
from slurryd.drivers.base import Quality
from slurryd.models.numeric import SECONDS_PER_HOUR


class Result(NamedTuple):
    summary: Summary
    trends: Trends
    dated: bool


class _Player:
    def __init__(self, settings: Settings, history: History) -> None:
        self._settings, self._history = settings, history
        covered = coverages(settings, [s for r in history.readers for s in r.channel.signals])
        self._controller = Controller(
            replay_settings(settings, covered, history.interval_s), InlineSolver()
        )
        self.trends = Trends(history.rows)
        stations = self._controller.stations
        self._operators = {n: Operator(c, stations[n].config) for n, c in covered.items()}
        self._tallies = {n: Tally(each, stations[n], self.trends) for n, each in covered.items()}
        self._doubted: defaultdict[int, Counter[str]] = defaultdict(Counter)
        self._outcome = Outcome()

    def step(self, tick: Tick) -> None:
        samples, orders = dict(tick.samples), {}
        for name, operator in self._operators.items():
            samples |= operator.running(self._outcome.stations.get(name), tick.time_s)
            orders[name] = operator.orders
        snapshot = Snapshot(tick.time_s, samples, orders=orders, wall_s=tick.shown_s)
        outcome = self._outcome = self._controller.step(snapshot, tick.dt)
        for error in outcome.errors.values():
            raise error
        self.trends.next_row(tick.shown_s, after_gap=tick.after_gap)
        for tally in self._tallies.values():
            tally.add(outcome, tick.dt, partial(self._history.label, tick.shown_s))
        for reader in self._history.readers:
            for signal in reader.channel.signals[:1]:
                reading = outcome.readings.get(signal)
                if reading and reading.fault and samples[signal].quality is Quality.GOOD:
                    self._doubted[reader.channel.position][reading.fault] += 1

    def summary(self, last: Tick, rows: int) -> Summary:
        history, columns = self._history, self._history.columns
        left_out = [name for name in self._settings.stations if name not in self._tallies]
        zone = " UTC" if history.zoned else ""
        return Summary(
            name=self._settings.name,
            history=history.path.name,
            start=history.label(self.trends.shown_s[0]) + zone,
            end=history.label(last.shown_s) + zone,
            rows=rows,
            interval_s=history.interval_s,
            replayed_h=last.time_s / SECONDS_PER_HOUR,
            stations={n: t.summary(self._outcome.stations[n]) for n, t in self._tallies.items()},
            columns=[
                UsedColumn(
                    reader.channel.heading,
                    spelled(reader.channel.target),
                    reader.channel.unit_name,
                    dict(reader.marks + self._doubted[reader.channel.position]),
                )
                for reader in history.readers
            ],
            unused_columns=[
                UnusedColumn(columns.name(i), why) for i, why in sorted(columns.unused.items())
            ],
            skipped=list(history.skipped.values()),
            gap_count=history.gap_count,
            gap_h=history.gap_total_s / SECONDS_PER_HOUR,
            longest_gaps=history.gaps,
            notes=[
                *history.notes,
                *(f"{name} has no column, and is left out" for name in left_out),
            ],
        )


def play(settings: Settings, history: History) -> Result:
    """Starts with nothing learned, and reaches no source and no state directory."""
    player, last, rows = _Player(settings, history), None, 0
    for last in history:
        try:
            player.step(last)
        except ArithmeticError as error:
            raise located(history.path, last.line, f"the model fails here: {error}") from None
        rows += 1
    assert last is not None  # the first pass found a row, and `History` refuses a changed file
    return Result(player.summary(last, rows), player.trends, history.dated)
