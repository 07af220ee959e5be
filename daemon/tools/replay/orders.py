"""What the operator and the PLC would have told the cycle, where the history does not."""

from collections.abc import Mapping
from typing import Any

from slurryd.daemon.control.balance import balance
from slurryd.daemon.control.gauges import implausible
from slurryd.daemon.control.parallel import ParallelStation
from slurryd.daemon.control.report import StationReport
from slurryd.daemon.control.snapshot import Orders
from slurryd.daemon.control.station import Station
from slurryd.daemon.tools.replay.coverage import Coverage
from slurryd.drivers.base import Quality, Sample, Signal
from slurryd.models.optimiser.parallel import solve

Samples = Mapping[Signal, Sample]
_DEAD_BAND = 0.005
"""A new demand makes a new plan, so noise in the flow must not be one."""
JUMP = 0.02
"""The furthest that the demand may lag behind the recorded flow."""


class Operator:
    def __init__(self, coverage: Coverage, station: Station[Any], every: int) -> None:
        """The demand follows small moves of the flow once in `every` rows."""
        self._station, self._every = station, every
        self._watched, self._unwatched = coverage.watched, frozenset(coverage.unwatched)
        self._unmetered = [line for line in self._watched if not coverage.has(line, "flow_m3h")]
        self._follows = coverage.demand == "recorded_flow"
        self._obeying = [
            line for line in coverage.lines if not (self._watched or coverage.has(line, "running"))
        ]
        self._demand_m3h: float | None = None
        self._age = 0

    def running(self, last: StationReport | None, time_s: float) -> dict[Signal, Sample]:
        """Where nothing tells which pumps ran, the advised ones do."""
        station = self._station
        if not self._obeying:
            return {}
        if not isinstance(station, ParallelStation):
            on = set(filter(station.available, station.lines))
        elif last is None:
            on = set(solve(station.model.problem()).best.duties)
        else:
            on = {name for name, line in last.lines.items() if line.advised_flow_m3h}
        return {
            Signal(station.name, name, "running"): Sample(float(name in on), Quality.GOOD, time_s)
            for name in self._obeying
        }

    def orders(self, samples: Samples) -> Orders:
        flows = {line: self._flow_m3h(line, samples) for line in self._watched}
        if self._unmetered and isinstance(self._station, ParallelStation):
            flows = self._balanced(self._station, flows, samples)
        if self._follows:
            total, self._age = self._total_m3h(flows), self._age + 1
            band = _DEAD_BAND if self._age >= self._every else JUMP
            if self._demand_m3h is None or abs(total - self._demand_m3h) > band * total:
                self._demand_m3h, self._age = total, 0
        return Orders(self._demand_m3h, out_of_service=self._unwatched)

    def _value(self, line: str, name: str, samples: Samples) -> float | None:
        signal = Signal(self._station.name, line, name)
        sample, tag = samples.get(signal), self._station.tags.get(signal)
        if sample is None or tag is None or implausible(name, tag, sample):
            return None
        return max(sample.value, 0.0)

    def _stopped(self, line: str, samples: Samples) -> bool:
        return 0 in (self._value(line, name, samples) for name in ("running", "speed_rpm"))

    def _flow_m3h(self, line: str, samples: Samples) -> float:
        """This row's reading, or else what the cycle last counted on."""
        flow = 0.0 if self._stopped(line, samples) else self._value(line, "flow_m3h", samples)
        return self._station.lines[line].flow_m3h if flow is None else flow

    def _balanced(
        self, station: ParallelStation, flows: dict[str, float], samples: Samples
    ) -> dict[str, float]:
        """With the flows that the speeds give on the lines that have no meter."""
        lines = station.lines
        speeds = {
            name: self._value(name, "speed_rpm", samples) or lines[name].speed_rpm
            for name in self._unmetered
            if not self._stopped(name, samples)
        }
        return flows | balance(lines, station.header, flows, speeds)

    def _total_m3h(self, flows: dict[str, float]) -> float:
        station = self._station
        if isinstance(station, ParallelStation):
            return sum(flows.values())
        # A booster station spreads its demand over the stopped trains too, so scale it up.
        lines = station.model.settings.lines
        own: dict[str, float] = {n: lines[n].demand.flow_m3h for n in flows if lines[n].available}
        running = [name for name in own if flows[name] > station.lines[name].trickle_m3h]
        if not running:
            return sum(own.values())
        return sum(own.values()) * sum(flows[n] for n in running) / sum(own[n] for n in running)
