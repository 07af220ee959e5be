"""The value and the quality of every point, as of this moment."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Set
from enum import Enum, auto
from typing import Any, NamedTuple

from slurryd.daemon.control.records import Orders
from slurryd.daemon.control.report import Alarm, StationReport
from slurryd.daemon.runtime.status import DaemonStatus
from slurryd.daemon.serving.scada import codes
from slurryd.daemon.serving.scada.orders import OrderHandler
from slurryd.daemon.serving.scada.points import Point, catalogue
from slurryd.daemon.settings.slots import Block

_MAX_TEXT = 1_000


class Quality(Enum):
    GOOD = auto()
    UNCERTAIN = auto()
    """It rests on a signal that is bad."""
    FAILED = auto()
    """Its own signal is bad."""
    ABSENT = auto()
    """It does not apply."""
    STALE = auto()
    """No cycle has finished lately."""


class Value(NamedTuple):
    content: float | str | None
    quality: Quality


def _health(alarms: list[Alarm], bits: Mapping[str, int], stale: bool) -> dict[str, Any]:
    raised = {alarm.name for alarm in alarms} | ({"stale"} if stale else set())
    mask = sum(1 << bit for name, bit in bits.items() if name in raised)
    words = (
        " ".join(filter(None, (alarm.line, f"{alarm.name}:", alarm.message))) for alarm in alarms
    )
    return {
        "severity": max((codes.SEVERITIES[alarm.severity] for alarm in alarms), default=0),
        "alarms_1": mask & 0xFFFF,
        "alarms_2": mask >> 16,
        "alarm_text": "; ".join(words)[:_MAX_TEXT],
        **{f"alarm_{name}": name in raised for name in bits},
    }


def _graded(point: Point, content: Any, bad: Set[str]) -> Value:
    if point.codes and isinstance(content, str):
        content = point.codes.get(content)
    doubtful = not bad.isdisjoint(point.needs)
    if content is None or (point.kind == "float" and not math.isfinite(content)):
        return Value(None, Quality.FAILED if doubtful else Quality.ABSENT)
    return Value(content, Quality.UNCERTAIN if doubtful else Quality.GOOD)


class View:
    """Staleness is judged when a client asks, so it shows even if the cycle never runs again."""

    def __init__(self, daemon: DaemonStatus, handler: OrderHandler) -> None:
        self._daemon, self._handler = daemon, handler
        self.catalogue = catalogue(daemon.settings)
        self._sources: tuple[object, ...] = ()
        self._values: dict[Block, dict[str, Value]] = {}

    def values(self) -> dict[Block, dict[str, Value]]:
        """The same object for as long as nothing has changed."""
        daemon = self._daemon
        stale = daemon.stale
        sources = (stale, daemon.latest, daemon.alarms, daemon.orders)
        if not self._sources or any(
            a is not b for a, b in zip(sources, self._sources, strict=True)
        ):
            bad = self._bad_signals()
            self._values = {
                block: self._block(block, bad[block], stale) for block in self.catalogue
            }
            self._sources = sources
        return self._values

    def _bad_signals(self) -> dict[Block, set[str]]:
        """Suspect ones too. A station takes on those of each line that runs, or may be running."""
        bad: dict[Block, set[str]] = defaultdict(set)
        if not (latest := self._daemon.latest):
            return bad
        for signal, reading in latest.outcome.readings.items():
            if reading.value is None:
                bad[Block(signal.station, signal.line)].add(signal.name)
        for name, station in latest.outcome.stations.items():
            bad[Block(name)].update(station.suspects)
            for line, report in station.lines.items():
                own = bad[Block(name, line)]
                own.update(report.suspects)
                if report.running or own & {"running", "speed_rpm"}:
                    bad[Block(name)] |= own
            bad[Block()] |= bad[Block(name)]
        return bad

    def _block(self, block: Block, bad: Set[str], stale: bool) -> dict[str, Value]:
        latest = self._daemon.latest
        station = latest.outcome.stations.get(block.station) if latest else None
        bits = codes.STATION_ALARM_BITS if block.station else codes.DAEMON_ALARM_BITS
        health = _health(list(self._alarms(block, station)), bits, stale)
        current = self._current(block) | {
            "quality": "stale" if stale else "degraded" if bad else "good",
            "alarm_stale": stale,
            # The daemon's own alarms go on when the cycle fails, and say why it did.
            **({} if block.station else health),
        }
        reported = _reported(block, station) if station and not stale else {}
        reported["heartbeat"] = latest.cycle % 32_768 if latest else None
        values = {}
        for point in self.catalogue[block]:
            if point.name in current:
                values[point.name] = _graded(point, current[point.name], frozenset())
            elif stale:
                values[point.name] = Value(health.get(point.name), Quality.STALE)
            else:
                source = health if point.name in health else reported
                values[point.name] = _graded(point, source[point.name], bad)
        return values

    def _alarms(self, block: Block, station: StationReport | None) -> Iterable[Alarm]:
        if not block.station:
            return self._daemon.alarms
        return (a for a in (station.alarms if station else ()) if block.line in ("", a.line))

    def _current(self, block: Block) -> dict[str, Any]:
        """What is known without a cycle."""
        if not block.station:
            return {"test_float": codes.TEST_FLOAT, "map_version": codes.MAP_VERSION}
        orders = self._daemon.orders.get(block.station, Orders())
        if block.line:
            return {"order_out_of_service": block.line in orders.out_of_service}
        low, high = self._handler.limits[block.station].demand_m3h or (None, None)
        ordered = orders.demand_flow_m3h is not None
        return {
            **({"order_demand_m3h": orders.demand_flow_m3h} if ordered else {}),
            "order_demand_active": ordered,
            "order_objective": orders.objective or "settings",
            "order_schedule_off": orders.schedule_off,
            "demand_min_m3h": low,
            "demand_max_m3h": high,
        }


def _reported(block: Block, station: StationReport) -> dict[str, Any]:
    if block.line:
        line = station.lines[block.line]
        return vars(line) | {"suspects": ", ".join(line.suspects)}
    return vars(station) | {
        "suspects": ", ".join(station.suspects),
        "schedule_in_force": bool(station.schedule and station.schedule.in_force),
        "feasible": station.plan and station.plan.feasible,
        "plan_power_kw": station.plan and station.plan.power_kw,
        # With no order standing, the operator's entry field shows the demand in force.
        "order_demand_m3h": station.demand_flow_m3h,
    }
