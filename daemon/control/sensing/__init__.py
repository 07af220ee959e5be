"""Sensing: each sample judged on its own, before any is held against another."""

from slurryd.daemon.control.config import StationConfig
from slurryd.daemon.control.records import (
    Condition,
    Conditions,
    Measurements,
    PlantState,
    Snapshot,
    Tick,
)
from slurryd.daemon.control.sensing.gauge import Gauge
from slurryd.drivers.base import Signal
from slurryd.drivers.signals import SIGNALS

_ALARM_FLOOD = 5
"""More signals than this, lost from one source for one cause, make one alarm."""


class Sensing:
    def __init__(self, config: StationConfig) -> None:
        inputs = [s for s in config.tags if s.name == "heartbeat" or not SIGNALS[s.name].output]
        self._gauges = {signal: Gauge(signal, config) for signal in inputs}

    def step(
        self, config: StationConfig, tick: Tick, snapshot: Snapshot, last: PlantState | None
    ) -> Measurements:
        flowing = {name for name, line in last.lines.items() if line.flowing} if last else set()
        found, lasting = {}, {}
        for signal, gauge in self._gauges.items():
            # Only a moving slurry must make its instruments' readings vary.
            moving = signal.line in flowing if signal.line else bool(flowing)
            found[signal[1:]] = measurement = gauge.measure(config, snapshot, tick.dt, moving)
            if gauge.lasting(measurement.fault, config, tick.dt):
                lasting[signal] = measurement.fault
        return Measurements(found, _alarms(config, lasting))


def _alarms(config: StationConfig, faults: dict[Signal, str]) -> Conditions:
    groups: dict[tuple[str, str], list[Signal]] = {}
    for signal, fault in faults.items():
        groups.setdefault((config.tags[signal].source, fault), []).append(signal)
    found = []
    for (source, fault), signals in groups.items():
        if len(signals) > _ALARM_FLOOD:
            message = f"{len(signals)} signals of {source}: {fault}"
            found.append(Condition("signal_bad", message, subject=source))
        else:
            found += [Condition("signal_bad", f"{s.name}: {fault}", *s[1:]) for s in signals]
    return tuple(found)
