"""A plant and a controller on a virtual clock."""

import copy
import tempfile
from pathlib import Path

import structlog

from slurryd.daemon.control.controller import Controller
from slurryd.daemon.control.records import Snapshot
from slurryd.daemon.control.solver import InlineSolver
from slurryd.daemon.runtime.demo import example, write_settings
from slurryd.daemon.settings.load import load_settings
from slurryd.daemon.settings.virtual import build_virtual_plc
from slurryd.daemon.settings.wiring import simulated, wiring
from slurryd.drivers.base import Signal
from slurryd.drivers.simulator.driver import sample
from slurryd.drivers.simulator.plc import Disturbance

CONFIG = Path(__file__).parent.parent / "config"
WRONG_MODEL = {"head_multiplier": 0.85, "friction_multiplier": 1.25}


def merged(base, changes):
    """Deep merge; None removes a key."""
    result = copy.deepcopy(base)
    for key, value in changes.items():
        if value is None:
            result.pop(key, None)
        elif isinstance(value, dict) and isinstance(result.get(key), dict):
            result[key] = merged(result[key], value)
        else:
            result[key] = copy.deepcopy(value)
    return result


def rig(station=None, **top):
    return merged(example("rig.yaml"), {"stations": {"loop": station or {}}, **top})


def thickeners(station=None, **top):
    stations = {"thickeners": station or {}, "autoclave_feed": None}
    return merged(example("moa.yaml"), {"stations": stations, **top})


def trains(station=None, **top):
    lines = dict.fromkeys("CDEFGHJK")
    data = merged(
        example("moa.yaml"), {"stations": {"thickeners": None, "autoclave_feed": {"lines": lines}}}
    )
    return merged(data, {"stations": {"autoclave_feed": station or {}}, **top})


def settings_of(data):
    with tempfile.TemporaryDirectory() as folder:
        return load_settings(write_settings(data, Path(folder) / "plant.yaml"))


def silence_logs():
    structlog.configure(logger_factory=structlog.ReturnLoggerFactory(), processors=[lambda *_: ""])


class OneCycleLate(InlineSolver):
    """As the daemon's threads are."""

    def __init__(self):
        self.last = {}

    def exchange(self, client, request):
        reply, self.last[client] = self.last.get(client), super().exchange(client, request)
        return reply


class ClosedLoop:
    """Every write is held against the limits and the ramp, in whatever test runs here.

    `faults` maps a signal to a function of its sample; `refuse` holds signals whose writes fail.
    """

    def __init__(self, data, *, solver=None, substeps=2, without=(), seed=0):
        silence_logs()
        self.settings = simulated(settings_of(data))
        if without:
            self.settings = self._stripped(data, without)
        self.plc = build_virtual_plc(self.settings)
        self.controller = Controller(self.settings, solver or InlineSolver(), seed)
        self.signals = list(wiring(self.settings))
        self.name = next(iter(self.settings.stations))
        self.substeps = substeps
        self.faults, self.refuse, self.orders = {}, set(), {}
        self.failures, self.sent = {}, {}
        self.outcome = self.snapshot = None
        self.time_s = 0.0

    def _stripped(self, data, without):
        data = copy.deepcopy(data)
        for signal, tag in wiring(self.settings).items():
            station = data["stations"][signal.station]
            owner = station["lines"][signal.line] if signal.line else station
            tags = owner.setdefault("tags", {})
            tags.setdefault(signal.name, {"source": tag.source})
            if signal.name in without:
                del tags[signal.name]
        return simulated(settings_of(data))

    @property
    def report(self):
        return self.outcome.stations[self.name]

    @property
    def alarms(self):
        return {(alarm.name, alarm.line) for alarm in self.report.alarms}

    @property
    def lines(self):
        """The true ones."""
        return self.plc.stations[self.name].lines

    @property
    def flow(self):
        return sum(line.flow_m3h for line in self.lines.values())

    @property
    def running(self):
        return {name for name, line in self.lines.items() if line.turning}

    @property
    def power(self):
        return sum(self.true(name, "power_kw") for name in self.lines)

    def true(self, line, name):
        return self.plc.true_values(self.name, line)[name]

    def signal(self, line, name):
        return Signal(self.name, line, name)

    def disturb(self, line=None, over_s=0, **values):
        self.plc.disturb(Disturbance(0, None, line, over_s, values))

    def retune(self, data):
        self.settings = simulated(settings_of(data))
        return self.controller.retune(self.settings)

    def restart(self, memory=None):
        """A new daemon on the same plant."""
        self.controller, self.sent = Controller(self.settings, InlineSolver(), 99), {}
        if memory:
            self.controller.recall(memory)

    def wait(self, seconds):
        """The plant goes on, and the daemon does not."""
        steps = max(round(self.substeps * seconds / self.settings.cycle_s), 1)
        for _ in range(steps):
            self.plc.advance(seconds / steps)
        self.time_s += seconds

    def step(self, dt=None):
        dt = dt or self.settings.cycle_s
        self.wait(dt)
        samples = sample(self.plc, self.signals, self.time_s)
        for signal, fault in self.faults.items():
            samples[signal] = fault(samples[signal])
        self.snapshot = Snapshot(
            self.time_s, samples, self.failures, dict(self.orders), self.time_s
        )
        self.outcome = self.controller.step(self.snapshot, dt)
        for error in self.outcome.errors.values():
            raise error
        self._audit(dt)
        self.failures = {}
        self._write(self.outcome.writes)
        self._write(self.outcome.heartbeats_after(self.failures))
        return self.report

    def _write(self, values):
        for signal, value in values.items():
            if signal in self.refuse:
                self.failures[signal] = "refused"
            else:
                self.plc.write(signal, value)

    def _audit(self, dt):
        outcome, before = self.outcome, self.sent
        for signal in outcome.writes | outcome.heartbeats:
            assert outcome.stations[signal.station].state in ("standby", "control"), signal
        self.sent = {s: v for s, v in outcome.writes.items() if s.name.endswith("speed_ref_rpm")}
        for signal, value in self.sent.items():
            station = self.settings.stations[signal.station]
            prefix = signal.name.removesuffix("speed_ref_rpm")
            pump = self.settings.pumps[getattr(station.lines[signal.line], f"{prefix}pump")]
            low, high = pump.min_speed_rpm, pump.max_speed_rpm
            low, last = max(low, 0.03 * high), before.get(signal)
            speed = outcome.readings[signal._replace(name=f"{prefix}speed_rpm")].value
            tracking = outcome.stations[signal.station].state == "standby"
            if last is None or (tracking and value != last):
                assert low <= value <= high, (signal, value)
                assert abs(value - min(max(speed or 0, low), high)) < 1, (signal, speed, value)
            else:
                assert min(low, last) <= value <= max(high, last), (signal, value)
                step = station.control.ramp_rpm_s * min(dt, self.settings.cycle_s)
                assert abs(value - last) <= step + 1e-9, (signal, last, value)

    def run(self, seconds, watch=lambda loop: None):
        """Returns what `watch` saw after each cycle."""
        seen = []
        for _ in range(round(seconds / self.settings.cycle_s)):
            self.step()
            seen.append(watch(self))
        return seen

    def until(self, condition, seconds):
        """The time that it took."""
        began = self.time_s
        while self.time_s - began < seconds:
            self.step()
            if condition(self):
                return self.time_s - began
        raise AssertionError(f"not within {seconds} s: {self.report.state}, {self.report.alarms}")
