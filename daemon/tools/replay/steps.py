"""From a history's rows to the steps of the cycle.

A cycle costs far more than reading a row, so a run of steady rows is one step, at their mean.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import chain
from typing import NamedTuple

from slurryd.daemon.tools.replay.history import Tick
from slurryd.drivers.base import Quality, Sample, Signal

_FIRST_ROWS = 60
"""The estimates move most at first, so each of these is a step."""
_MOST_ROWS, _LONGEST_S = 60, 3600.0
# By the ending of a signal's name: how far it may move in a steady run, as a share of its value or
# else in its own unit. Speed sets the operating point, so the others may be wider than their noise.
# Power is nearly straight over these bands, so its mean is close to that at the mean point.
_BANDS = {
    "demand_flow_m3h": (0.02, 0.0),
    "demand_solids_t_h": (0.02, 0.0),
    "_rpm": (0.02, 5.0),
    "_m3h": (0.1, 0.0),
    "_kpa": (0.1, 10.0),
    "_kw": (0.1, 1.0),
    "_kg_m3": (0.025, 0.0),
    "_pct": (0.0, 1.5),
    "_c": (0.0, 2.0),
    "_m": (0.0, 0.3),
    "_m3": (0.05, 0.0),
}
_SHORTEST_S, _LARGE_MOVE = 600.0, 4.0
"""A real slurry's flow wanders from minute to minute, which no plan follows. So a run lasts this
long, unless a signal moves by this many bands."""
_AVERAGED_FROM_S = 10.0
"""Rows closer than this show a start as it was, and the cycle can follow it."""
_PART_OF_A_ROW = 0.9
"""Beside a stop, a row with less than this share of its neighbour's value ran only for a part."""


class Step(NamedTuple):
    tick: Tick
    """With the mean samples, the whole length, and the time of the last row."""
    shown_s: list[float]
    """Of each row."""
    mixed: bool = False
    """Its one row averages a start or a stop, so it is no operating point."""


def good(samples: Mapping[Signal, Sample], signal: Signal) -> float | None:
    sample = samples.get(signal)
    return sample.value if sample and sample.quality is Quality.GOOD else None


def _averages_a_change(before: Tick, row: Tick, after: Tick, off: Mapping[Signal, float]) -> bool:
    for signal, least in off.items():
        if (value := good(row.samples, signal)) is None or value <= least:
            continue
        first, last = good(before.samples, signal), good(after.samples, signal)
        if first is None or last is None or min(first, last) > least:
            continue
        if max(first, last) <= least or value < _PART_OF_A_ROW * max(first, last):
            return True
    return False


def _marked(ticks: Iterable[Tick], off: Mapping[Signal, float]) -> Iterator[tuple[Tick, bool]]:
    before = row = None
    for after in chain(ticks, [None]):
        if row:
            mixed = False
            if before and after and row.dt >= _AVERAGED_FROM_S:
                joined = not (row.after_gap or after.after_gap)
                mixed = joined and _averages_a_change(before, row, after, off)
            yield row, mixed
        before, row = row, after


class _Run:
    def __init__(self, tick: Tick, bands: Mapping[Signal, tuple[float, float]]) -> None:
        self._first = self._last = tick
        self.shown_s, self.length_s = [tick.shown_s], tick.dt
        self._bands = [
            (signal, sample.value, max(bands[signal][0] * abs(sample.value), bands[signal][1]))
            for signal, sample in tick.samples.items()
        ]
        self._moves = [0.0] * len(self._bands)

    def young(self, tick: Tick) -> bool:
        return self.length_s + tick.dt <= _SHORTEST_S and len(self.shown_s) < _MOST_ROWS

    def take(self, tick: Tick) -> bool:
        """False if the row differs from the first. A bad sample matches only another bad one."""
        moves, bands = [], _LARGE_MOVE if self.young(tick) else 1.0
        for signal, first, band in self._bands:
            value = tick.samples[signal].value
            if abs(value - first) <= bands * band:
                moves.append((value - first) * tick.dt)
            elif math.isnan(value) and math.isnan(first):
                moves.append(0.0)
            else:
                return False
        self._moves = [a + b for a, b in zip(self._moves, moves, strict=True)]
        self._last, self.length_s = tick, self.length_s + tick.dt
        self.shown_s.append(tick.shown_s)
        return True

    def step(self) -> Step:
        last = self._last
        samples = {
            signal: last.samples[signal]._replace(value=first + move / self.length_s)
            for (signal, first, _), move in zip(self._bands, self._moves, strict=True)
        }
        after_gap = self._first.after_gap
        tick = last._replace(dt=self.length_s, after_gap=after_gap, samples=samples)
        return Step(tick, self.shown_s)


def steps(
    ticks: Iterable[Tick],
    off: Mapping[Signal, float],
    noise: Mapping[Signal, float],
    price: Callable[[float], float],
    *,
    every_row: bool,
) -> Iterator[Step]:
    """`off` has one signal of each pump, and the value up to which it is stopped.

    `noise` widens some signals' bands, and `price` gives the tariff at a row's time.
    """
    bands: dict[Signal, tuple[float, float]] = {}
    run: _Run | None = None
    most = 1
    for count, (tick, mixed) in enumerate(_marked(ticks, off)):
        for signal in () if bands else tick.samples:
            share, least = next((b for e, b in _BANDS.items() if signal.name.endswith(e)), (0, 0))
            bands[signal] = share, max(least, noise.get(signal, 0.0))
        if run:
            full = len(run.shown_s) >= most or run.length_s + tick.dt > _LONGEST_S
            full = full and not run.young(tick)
            same = not (mixed or tick.after_gap) and price(tick.shown_s) == price(run.shown_s[0])
            if same and not full and run.take(tick):
                continue
            yield run.step()
            # Runs lengthen while the plant is steady, so that a change is followed closely.
            most = min(2 * len(run.shown_s), _MOST_ROWS) if full else len(run.shown_s)
        if mixed or every_row or count < _FIRST_ROWS:
            run = None
            yield Step(tick, [tick.shown_s], mixed)
        else:
            run = _Run(tick, bands)
    if run:
        yield run.step()
