"""A history through the cycle function."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

from slurryd.daemon.control.config import DriveId
from slurryd.daemon.control.controller import Controller, Outcome
from slurryd.daemon.control.records import Snapshot
from slurryd.daemon.control.solver import InlineSolver
from slurryd.daemon.files.table import located
from slurryd.daemon.settings.schema import Settings
from slurryd.daemon.tools.replay.coverage import coverages, replay_settings
from slurryd.daemon.tools.replay.history import History, Tick
from slurryd.daemon.tools.replay.names import spelled
from slurryd.daemon.tools.replay.orders import Operator
from slurryd.daemon.tools.replay.steps import Step, good, steps
from slurryd.daemon.tools.replay.summary import Skipped, Summary, UnusedColumn, UsedColumn
from slurryd.daemon.tools.replay.tally import Tally
from slurryd.daemon.tools.replay.trends import Trends
from slurryd.drivers.base import Quality, Signal
from slurryd.models.numeric import SECONDS_PER_HOUR

_STOPPED_BELOW = 0.05
"""Of a pump's top speed or full flow."""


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
        self._outcome, self._covered = Outcome(), covered
        self._mixed = Skipped("it averages a start or a stop, so only its totals count", 0, 0)
        self.cycles = self.rows = 0

    def _unix_s(self, shown_s: float) -> float:
        """A time with no zone is on the plant's own clock."""
        if self._history.zoned:
            return shown_s
        local_s = self._settings.energy.local_s
        guess_s = 2 * shown_s - local_s(shown_s)
        return guess_s + shown_s - local_s(guess_s)

    def _tariff(self, shown_s: float, length_s: float = 0.0) -> float:
        """The mean over a time. Without dates nothing places a row in the week: its mean serves."""
        energy = self._settings.energy
        if not (energy.tariff and self._history.dated):
            return energy.mean_per_kwh
        unix_s = self._unix_s(shown_s)
        return energy.mean_prices(unix_s, length_s, 1)[0] if length_s else energy.price_at(unix_s)

    def steps(self, *, every_row: bool) -> Iterator[Step]:
        """A recording is replayed as the daemon ran it."""
        off: dict[Signal, float] = {}
        noise: dict[Signal, float] = {}
        for name, coverage in self._covered.items():
            config = self._controller.stations[name].config
            for line, flow in config.no_flow_below_m3h.items():
                noise[config.signal(line, "flow_m3h")] = 2 * flow
                noise[config.signal("", "flow_m3h")] = 2 * flow
                signal, top = "speed_rpm", config.drives[DriveId(line)].max_speed_rpm
                if coverage.has(
                    line, "flow_m3h"
                ):  # some historians average a speed only while it runs
                    signal, top = "flow_m3h", config.full_flow_m3h[line]
                if coverage.has(line, signal) and not self._history.recorded:
                    off[config.signal(line, signal)] = _STOPPED_BELOW * top
        every_row = every_row or self._history.recorded
        return steps(self._history, off, noise, self._tariff, every_row=every_row)

    def _price(self, station: str, step: Step) -> float:
        price = good(step.tick.samples, Signal(station, "", "tariff_per_kwh"))
        return self._tariff(step.shown_s[0], step.tick.dt) if price is None else price

    def step(self, step: Step) -> None:
        tick, first_s = step.tick, step.shown_s[0]
        self.rows += len(step.shown_s)
        self.trends.next_rows(step.shown_s, after_gap=tick.after_gap)
        if step.mixed:
            self._mixed.rows, self._mixed.first_line = (
                self._mixed.rows + 1,
                self._mixed.first_line or tick.line,
            )
            for name, tally in self._tallies.items():
                tally.add_mixed(tick.samples, tick.dt, self._price(name, step))
            return
        self.cycles += 1
        samples, orders = dict(tick.samples), {}
        for name, operator in self._operators.items():
            samples |= operator.running(self._outcome.stations.get(name), tick.time_s)
            orders[name] = operator.orders(samples)
        snapshot = Snapshot(tick.time_s, samples, orders=orders, wall_s=self._unix_s(first_s))
        outcome = self._outcome = self._controller.step(snapshot, tick.dt)
        for error in outcome.errors.values():
            raise error
        when = partial(self._history.label, first_s)
        for name, tally in self._tallies.items():
            tally.add(tick.dt, self._price(name, step), when, after_gap=tick.after_gap)
        for reader in self._history.readers:
            for signal in reader.channel.signals[:1]:
                reading = outcome.readings.get(signal)
                if reading and reading.fault and samples[signal].quality is Quality.GOOD:
                    self._doubted[reader.channel.position][reading.fault] += len(step.shown_s)

    def summary(self, last: Tick) -> Summary:
        history, columns = self._history, self._history.columns
        left_out = [name for name in self._settings.stations if name not in self._tallies]
        zone = " UTC" if history.zoned else ""
        return Summary(
            name=self._settings.name,
            history=history.path.name,
            start=history.label(self.trends.shown_s[0]) + zone,
            end=history.label(last.shown_s) + zone,
            rows=self.rows,
            cycles=self.cycles,
            interval_s=history.interval_s,
            replayed_h=last.time_s / SECONDS_PER_HOUR,
            stations={n: t.summary() for n, t in self._tallies.items()},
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
            skipped=[*history.skipped.values(), *([self._mixed] if self._mixed.rows else [])],
            gap_count=history.gap_count,
            gap_h=history.gap_total_s / SECONDS_PER_HOUR,
            longest_gaps=history.gaps,
            notes=[
                *history.notes,
                *(
                    ["the history has no dates, so every row is priced at the tariff's weekly mean"]
                    if self._settings.energy.tariff and not history.dated
                    else []
                ),
                *(f"{name} has no column, and is left out" for name in left_out),
            ],
        )


def play(settings: Settings, history: History, *, every_row: bool = False) -> Result:
    """Starts with nothing learned, and reaches no source and no state directory."""
    player, last = _Player(settings, history), None
    for last in player.steps(every_row=every_row):
        try:
            player.step(last)
        except ArithmeticError as error:
            raise located(history.path, last.tick.line, f"the model fails here: {error}") from None
    assert last is not None  # the first pass found a row, and `History` refuses a changed file
    return Result(player.summary(last.tick), player.trends, history.dated)
