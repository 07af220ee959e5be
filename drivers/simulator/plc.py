"""The virtual PLC: instruments, the handshake, an operator, and timed disturbances."""

import math
import random
from dataclasses import dataclass, field, replace

import structlog

from slurryd.drivers.base import Signal
from slurryd.drivers.signals import SIGNALS
from slurryd.drivers.simulator.handshake import select_speed
from slurryd.drivers.simulator.instruments import Failure, Instrument
from slurryd.drivers.simulator.realistic.blemishes import Blemishes
from slurryd.drivers.simulator.station import SimulatedStation

log = structlog.get_logger()

_EXACT = ("running", "mineral_number", "polydispersity", "useful_volume_m3")


@dataclass(frozen=True)
class Disturbance:
    at_s: float
    station: str | None
    line: str | None
    over_s: float
    values: dict[str, float]
    failure: Failure | None = None
    """Of the line's instrument or, with no line, of the station's."""


@dataclass(frozen=True)
class Behaviour:
    seed: int
    noise: float
    drift_pct: float
    drift_period_s: float
    permit_after_s: float | None
    rearm: bool
    disturbances: tuple[Disturbance, ...] = ()
    blemishes: Blemishes = field(default_factory=Blemishes)


@dataclass
class _Ramp:
    truth: dict[str, float]
    target: float
    left_s: float


@dataclass
class VirtualPlc:
    """Implements `Memory`. Time passes only in `advance`."""

    stations: dict[str, SimulatedStation]
    behaviour: Behaviour
    time_s: float = 0.0
    outputs: dict[Signal, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._chance = random.Random(self.behaviour.seed)
        self._pending = sorted(self.behaviour.disturbances, key=lambda d: -d.at_s)
        self._ramps: dict[tuple[str, str, str], _Ramp] = {}
        self._readings: dict[tuple[str, str], dict[str, float]] = {}
        self._phases = {
            (name, line): self._chance.uniform(0, 2 * math.pi)
            for name, station in self.stations.items()
            for line in station.lines
        }
        self._instruments: dict[Signal, Instrument] = {}
        self._lagging: dict[tuple[str, str], list[tuple[str, Instrument]]] = {}
        self._drives = {
            name: [
                (line, motor, Signal(name, key, f"{prefix}speed_ref_rpm"), request)
                for key, line in station.lines.items()
                for request in [Signal(name, key, "run_request")]
                for prefix, motor in line.motors.items()
            ]
            for name, station in self.stations.items()
        }
        # An instrument can only fail on a plant that has a state to read.
        early = [d for d in reversed(self._pending) if d.at_s <= 0 and d.failure]
        self._pending = [replace(d, failure=None) if d in early else d for d in self._pending]
        self._disturb(0.0)
        for station in self.stations.values():
            station.settle()
        for disturbance in early:
            self.disturb(replace(disturbance, values={}))

    def read(self, signal: Signal) -> float | None:
        station, name = self.stations[signal.station], signal.name
        if SIGNALS[name].output:
            return self.outputs.get(signal, 0.0)
        if name in ("permit", "plc_heartbeat"):
            return float(getattr(station.handshake, name))
        instrument = self.instrument(signal)
        return instrument.report(self._healthy(signal, instrument), self.time_s)

    def _healthy(self, signal: Signal, instrument: Instrument) -> float:
        station, name = self.stations[signal.station], signal.name
        if name in station.orders:
            return station.orders[name]
        value = instrument.sense(self.true_values(signal.station, signal.line)[name], self.time_s)
        if name in _EXACT:
            return value
        # A drive knows its speed far better than any instrument knows the slurry.
        speed = name.endswith("speed_rpm")
        if noise := self.behaviour.noise * (0.1 if speed else 1.0):
            value *= 1 + self._chance.gauss(0, noise)
        return station.lines[signal.line].motor.stepped(value) if speed else value

    def instrument(self, signal: Signal) -> Instrument:
        """Each is made when it is first asked for, so that only those in use cost any time."""
        if (found := self._instruments.get(signal)) is None:
            found = self._instruments[signal] = self.behaviour.blemishes.instrument(signal)
            if found.lag_s:
                found.lagged = self.true_values(signal.station, signal.line)[signal.name]
                self._lagging.setdefault(signal[:2], []).append((signal.name, found))
        return found

    def true_values(self, station: str, line: str) -> dict[str, float]:
        """As perfect instruments would read them. An empty `line` gives the station's."""
        if (station, line) not in self._readings:
            self._readings[station, line] = self.stations[station].readings(line)
        return self._readings[station, line]

    def write(self, signal: Signal, value: float) -> None:
        if SIGNALS[signal.name].output:
            self.outputs[signal] = value

    def disturb(self, disturbance: Disturbance) -> None:
        for name, station in self.stations.items():
            if disturbance.station not in (None, name):
                continue
            values, over_s = disturbance.values, disturbance.over_s
            station.allowed = bool(values.get("permit", station.allowed))
            station.arm |= bool(values.get("permit"))
            station.orders |= {key: values[key] for key in values.keys() & station.orders.keys()}
            truths = {"": station.truth}
            for line_name, line in station.lines.items():
                if disturbance.line in (None, line_name):
                    line.tripped = bool(values.get("tripped", line.tripped))
                    line.running = bool(values.get("running", line.running))
                    line.motor.stuck = bool(values.get("drive_stuck", line.motor.stuck))
                    truths[line_name] = line.truth
            for owner, truth in truths.items():
                for key in values.keys() & truth.keys():
                    self._ramps[name, owner, key] = _Ramp(truth, values[key], over_s)
            if disturbance.failure and (owner := disturbance.line or "") in truths:
                self._fail(Signal(name, owner, disturbance.failure.signal), disturbance)

    def _fail(self, signal: Signal, disturbance: Disturbance) -> None:
        assert disturbance.failure is not None
        # An event for every station passes over those that have no such instrument.
        if signal.name in self.true_values(signal.station, signal.line):
            instrument = self.instrument(signal)
            reading = self._healthy(signal, instrument)
            instrument.fail(disturbance.failure, reading, self.time_s, disturbance.over_s)

    def advance(self, dt: float) -> None:
        if dt <= 0:
            return
        self.time_s += dt
        self._disturb(dt)
        for name, station in self.stations.items():
            self._scan(name, station, dt)
            station.advance(dt)
        self._readings.clear()
        for place, instruments in self._lagging.items():
            values = self.true_values(*place)
            for name, instrument in instruments:
                instrument.follow(values[name], dt)

    def _disturb(self, dt: float) -> None:
        while self._pending and self._pending[-1].at_s <= self.time_s:
            self.disturb(self._pending.pop())
        for (station, line, key), ramp in list(self._ramps.items()):
            if ramp.left_s <= dt:
                ramp.truth[key] = self._ramps.pop((station, line, key)).target
            else:
                ramp.truth[key] += (ramp.target - ramp.truth[key]) * dt / ramp.left_s
                ramp.left_s -= dt
        angle = 2 * math.pi * self.time_s / self.behaviour.drift_period_s
        for (station, line), phase in self._phases.items():
            drift_pct = self.behaviour.drift_pct * math.sin(angle + phase)
            self.stations[station].lines[line].drift_pct = drift_pct

    def _scan(self, name: str, station: SimulatedStation, dt: float) -> None:
        handshake, behaviour = station.handshake, self.behaviour
        before = handshake.permit
        station.alive_s = station.alive_s + dt if handshake.alive and not before else 0.0
        due = behaviour.permit_after_s is not None and station.alive_s > behaviour.permit_after_s
        if due and (behaviour.rearm or not station.grants):
            station.arm, station.alive_s = True, 0.0
        beat = self.outputs.get(Signal(name, "", "heartbeat"), 0.0)
        handshake.scan(dt, beat, arm=station.arm, healthy=station.allowed)
        station.arm = False
        if handshake.permit != before:
            station.grants += handshake.permit
            event = "operator grants the permit" if handshake.permit else "PLC drops the permit"
            log.info(event, station=name, heartbeat_alive=handshake.alive)
        for line, motor, reference, run_request in self._drives[name]:
            request = self.outputs.get(run_request)
            if handshake.permit and station.remote_start and request is not None:
                line.running = request > 0.5
            low, high = motor.limits.min_speed_rpm, motor.limits.max_speed_rpm
            motor.setpoint_rpm = select_speed(
                motor.setpoint_rpm if line.turning else low,
                motor.local_rpm,
                self.outputs.get(reference, math.nan),
                handshake.permit,
                low,
                high,
                motor.ramp_rpm_s * dt,
            )
