"""What a good engineer would put in the PLC, with the same instruments, drives and ramp limit."""

import json
import math
from pathlib import Path

from slurryd.daemon.settings.plant import build_plant
from slurryd.drivers.signals import HEARTBEAT_MAX
from slurryd.models.pipe import deposit_flow_m3h
from tests.loop import settings_of

GAINS_FILE = Path(__file__).with_name("gains.json")
# A loop holds the next pump's suction this far above its limit.
_SPARE_SUCTION_KPA = 40
_SPARE_INTERSTAGE = 0.15
# A drive and a flow meter together show a move about this much later.
_SETTLES_S = 7
# The override on a line's flow limits moves the speed by 1 % in this time, for each 1 % of flow.
_OVERRIDE_S = 20


def stored_gains(plant, rheology):
    return json.loads(GAINS_FILE.read_text())["gains"][f"{plant} {rheology}"]


class PI:
    """In velocity form: it gives the change of its output, so a limit cannot wind it up."""

    def __init__(self, kp, ti_s, filter_s=0.0):
        self.kp, self.ti_s, self.filter_s = kp, ti_s, filter_s
        self.reset()

    def reset(self):
        self._error = self._seen = None

    def change(self, setpoint, seen, dt):
        if self._seen is not None and self.filter_s:
            seen += (self._seen - seen) * math.exp(-dt / self.filter_s)
        error = setpoint - seen
        last = error if self._error is None else self._error
        self._error, self._seen = error, seen
        return self.kp * (error - last + error * dt / self.ti_s)


class Rival:
    reads = ("flow_m3h",)
    report = None

    def __init__(self, bench, gains):
        self.bench, self.gains, self.section = bench, gains, bench.section
        self.names = list(self.section.lines)
        self.loops = {name: PI(gains["kp"], gains["ti_s"]) for name in ["", *self.names]}
        self._drives = {
            (name, prefix): (bench.signal(name, f"{prefix}speed_ref_rpm"), motor)
            for name, line in bench.station.lines.items()
            for prefix, motor in line.motors.items()
        }
        self.speeds = {key: motor.local_rpm for key, (_, motor) in self._drives.items()}
        self._beat, self._ran, self._ready_s = 0, self.running(), {}

    def running(self):
        """A PLC knows which of its own motors run."""
        return [name for name, line in self.bench.station.lines.items() if line.turning]

    def seen(self, line, name):
        return self._samples[self.bench.name, line, name].value

    def move(self, name, change, dt, prefix=""):
        most, limits = self.section.control.ramp_rpm_s * dt, self._drives[name, prefix][1].limits
        speed = self.speeds[name, prefix] + min(max(change, -most), most)
        self.speeds[name, prefix] = min(max(speed, limits.min_speed_rpm), limits.max_speed_rpm)

    def step(self, time_s, samples, dt):
        self._samples, running = samples, self.running()
        for name in set(running) - set(self._ran):
            # It starts at its last speed, and its loop waits for the drive to get there.
            motor = self._drives[name, ""][1]
            self._ready_s[name] = time_s + self.speeds[name, ""] / motor.ramp_rpm_s + _SETTLES_S
            self.loops[name].reset()
        self._ran = running
        self.starting = [name for name in running if time_s < self._ready_s.get(name, 0)]
        if self.bench.station.handshake.permit:
            self.control(time_s, [name for name in running if name not in self.starting], dt)
        self._beat = self._beat % HEARTBEAT_MAX + 1
        writes = {signal: self.speeds[key] for key, (signal, _) in self._drives.items()}
        return writes | {self.bench.signal("", "heartbeat"): self._beat}


class EvenShares(Rival):
    """One loop for each line. The pumps that run share the demand evenly."""

    def control(self, time_s, running, dt):
        demand = self.bench.station.orders["demand_flow_m3h"]
        demand -= sum(self.seen(name, "flow_m3h") for name in self.starting)
        for name in running:
            share = min(demand / len(running), self.section.lines[name].max_flow_m3h)
            self.move(name, self.loops[name].change(share, self.seen(name, "flow_m3h"), dt), dt)


class Trains(Rival):
    """Flow on the displacement pump, with its known displacement fed forward.

    The booster holds the pressure between them, and follows the demand in proportion.
    """

    reads = ("flow_m3h", "interstage_kpa")

    def __init__(self, bench, gains):
        super().__init__(bench, gains)
        self._inlets = {name: PI(gains["inlet_kp"], gains["inlet_ti_s"]) for name in self.names}
        share = bench.settings.simulation.local_flow_pct / 100
        self._fed = {n: share * x.demand.flow_m3h for n, x in self.section.lines.items()}
        self._seen_for = dict(self._fed)

    def control(self, time_s, running, dt):
        demand = self.bench.station.orders["demand_flow_m3h"] / len(self.names)
        for name in running:
            line = self.section.lines[name]
            per_rpm = self.bench.settings.pumps[line.displacement_pump].displacement_m3h_per_rpm
            most = 0.9 * self.section.control.ramp_rpm_s * dt * per_rpm
            fed = min(max(demand - self._fed[name], -most), most)
            self._fed[name] += fed
            # The loop expects the move as late as the drive and the meter will show it.
            self._seen_for[name] += (self._fed[name] - self._seen_for[name]) * dt / _SETTLES_S
            trim = self.loops[name].change(self._seen_for[name], self.seen(name, "flow_m3h"), dt)
            self.move(name, fed / per_rpm + trim, dt, "displacement_")
            span = line.max_interstage_kpa - line.min_interstage_kpa
            target = line.min_interstage_kpa + _SPARE_INTERSTAGE * span
            trim = self._inlets[name].change(target, self.seen(name, "interstage_kpa"), dt)
            self.move(name, 0.5 * fed / self._fed[name] * self.speeds[name, ""] + trim, dt)


class Tonnes(Rival):
    """The demand over the measured solids is the setpoint of one flow loop on all the pumps."""

    reads = ("flow_m3h", "density_kg_m3")

    def control(self, time_s, running, dt):
        solids = max(self.bench.solids_kg_m3(self.seen("", "density_kg_m3")), 1.0)
        most = sum(self.section.lines[name].max_flow_m3h for name in running)
        flow = min(1000 * self.bench.wanted() / solids, most)
        change = self.loops[""].change(flow, self.seen("", "flow_m3h"), dt)
        for name in running:
            self.move(name, change, dt)


class Averaging(Rival):
    """From the filtered level of a sump straight to the speed."""

    reads = ("level_m",)

    def __init__(self, bench, gains):
        super().__init__(bench, gains)
        self._level = PI(**gains)

    def control(self, time_s, running, dt):
        change = self._level.change(self.section.demand.level_m, self.seen("", "level_m"), dt)
        for name in running:
            self.move(name, -change, dt)


class Pressure(Rival):
    """One loop from the pressure to all the pumps. Overrides keep the flow and deposit limits."""

    reads = ("flow_m3h", "discharge_kpa", "header_kpa")

    def __init__(self, bench, gains):
        super().__init__(bench, gains)
        # As an engineer would work them out, from the same settings.
        model = build_plant(settings_of(bench.case.believed()))[bench.name]
        self._least = {}
        for name, line in model.lines.items():
            own = deposit_flow_m3h(line.nominal.pipe, line.nominal.slurry)
            shared = deposit_flow_m3h(model.header.segments, line.nominal.slurry) / len(self.names)
            deposit = self.section.deposit_margin * max(own, shared)
            self._least[name] = max(line.settings.min_flow_m3h, deposit)

    def control(self, time_s, running, dt):
        change = self.loops[""].change(
            self.bench.wanted(), self.seen(*self.bench.pressure_gauge[1:]), dt
        )
        # Each pump takes the same share of its own speed, which keeps unlike pumps in step.
        for name in running:
            line, speed = self.section.lines[name], self.speeds[name, ""]
            least, most = (
                (limit - self.seen(name, "flow_m3h")) / line.max_flow_m3h * speed * dt / _OVERRIDE_S
                for limit in (self._least[name], line.max_flow_m3h)
            )
            self.move(name, min(max(change * speed / self.speeds[running[0], ""], least), most), dt)


class Stages(Rival):
    """The flow loop moves every pump. Each suction loop shifts speed between two neighbours."""

    reads = ("flow_m3h", "suction_kpa")

    def __init__(self, bench, gains):
        super().__init__(bench, gains)
        self._suctions = {n: PI(gains["suction_kp"], gains["suction_ti_s"]) for n in self.names[1:]}

    def control(self, time_s, running, dt):
        change = self.loops[""].change(self.bench.wanted(), self.seen("", "flow_m3h"), dt)
        changes = dict.fromkeys(self.names, change)
        for i, name in enumerate(self.names[1:], 1):
            target = self.section.lines[name].min_suction_kpa + _SPARE_SUCTION_KPA
            shift = self._suctions[name].change(target, self.seen(name, "suction_kpa"), dt)
            for other in self.names:
                changes[other] += (
                    shift / i if other in self.names[:i] else -shift / len(self.names[i:])
                )
        for name in running:
            self.move(name, changes[name], dt)


class HeldLevel(Rival):
    """A level loop sets the total flow, which goes to the pumps that are truly best for it."""

    reads = ("flow_m3h", "level_m")

    def __init__(self, bench, gains):
        super().__init__(bench, gains)
        self._level = PI(gains["level_kp"], gains["level_ti_s"], filter_s=300)
        self._total = bench.station.orders["demand_flow_m3h"]
        self._duty, self._changed_s = set(self.running()), -math.inf

    def control(self, time_s, running, dt):
        demand, lines = self.section.demand, self.section.lines
        self._total += self._level.change(demand.level_m, self.seen("", "level_m"), dt)
        self._total = min(max(self._total, demand.min_flow_m3h), demand.max_flow_m3h)
        best = self.bench.costs.pumps_for(self._total)
        if set(best) != self._duty and time_s - self._changed_s >= self.section.control.min_run_s:
            self._duty, self._changed_s = set(best), time_s
        for name in running:
            share = (
                best[name] / sum(best.values()) if set(best) == set(running) else 1 / len(running)
            )
            flow = min(share * self._total, lines[name].max_flow_m3h)
            self.move(name, self.loops[name].change(flow, self.seen(name, "flow_m3h"), dt), dt)

    def step(self, time_s, samples, dt):
        writes = super().step(time_s, samples, dt)
        return writes | {self.bench.signal(n, "run_request"): n in self._duty for n in self.names}


# With the gains from which the sweep starts.
RIVALS = {
    "thickeners": (EvenShares, {"kp": 0.25, "ti_s": 5}),
    "rig": (EvenShares, {"kp": 3, "ti_s": 5}),
    "trains": (Trains, {"kp": 0.25, "ti_s": 5, "inlet_kp": 0.5, "inlet_ti_s": 3}),
    "one-meter": (Tonnes, {"kp": 0.15, "ti_s": 5}),
    "sump": (Averaging, {"kp": 80, "ti_s": 1200, "filter_s": 15}),
    "tailings": (Stages, {"kp": 0.3, "ti_s": 15, "suction_kp": 0.05, "suction_ti_s": 3}),
    "storage": (HeldLevel, {"kp": 0.02, "ti_s": 3, "level_kp": 400, "level_ti_s": 20_000}),
}


def rival_for(bench, gains=None):
    case = bench.case
    return RIVALS[case.plant][0](bench, gains or stored_gains(case.plant, case.rheology))
