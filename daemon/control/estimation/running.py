"""What one line's instruments say before the filter: whether it runs, how fast, and how hot."""

from slurryd.daemon.control.config import DriveId, StationConfig
from slurryd.daemon.control.estimation.drives import DriveEstimator
from slurryd.daemon.control.estimation.sensors import LineNow
from slurryd.daemon.control.records import Commands, DriveState, LineState, Measurements
from slurryd.daemon.control.smoothing import Timer, lagged
from slurryd.models.rheology import Conditions

_UNCHANGED = 0.15
"""A reading within this share of its last value shows no great change."""
_BOOST_KPA = 200.0
"""The interstage pressure is a small rest of the booster's rise, and so swings by a large share."""
_COASTING = 0.98
_SAMPLES_TO_STOP = 3
_METER_SETTLES_S = 20.0
"""A damped meter shows flow for up to this long after its pump has stopped."""
_CLEAR_FLOW = 5
"""Times the flow that counts as none."""
_IDLE_POWER = 0.05
"""Of the motor's limit."""
_CONDITIONS_S = 30.0


class LineInputs:
    def __init__(self, config: StationConfig, name: str) -> None:
        self.name, self.running = name, False
        self.drives = {d: DriveEstimator(config, d) for d in config.drives if d.line == name}
        self.states: dict[DriveId, DriveState] = {}
        self._conditions: dict[str, float] = {}
        self._witnesses: dict[str, float] = {}
        self._stop_denied, self._flow_without_speed = Timer(), Timer()
        self._given_m3h = 0.0

    def step(
        self,
        config: StationConfig,
        measurements: Measurements,
        last: LineState | None,
        commands: Commands,
        dt: float,
    ) -> LineNow:
        name, pump = self.name, self.drives[DriveId(self.name)]
        before, unchanged = pump.speed_rpm, self._unchanged(measurements, last)
        self.states = {
            key: drive.step(config, measurements, commands.drives.get(key), dt, unchanged=unchanged)
            for key, drive in self.drives.items()
        }
        flow = measurements.good(name, "flow_m3h")
        if flow is None and (config.model.settings.kind == "series" or len(config.drives) == 1):
            flow = measurements.good("", "flow_m3h")
        self._given_m3h = self._given_m3h if flow is None else max(flow, 0.0)
        self._find_running(config, measurements, last, before, dt)
        modelled = all(drive.known for drive in self.drives.values())
        if self._pumping_without_speed(config, measurements, last, dt) or (
            self.running and not pump.known
        ):
            line = last.model if last else config.model.lines[name].nominal
            duty = line.duty(self._given_m3h, last.back_kpa if last else 0.0)
            pump.assume(float(duty.speed_rpm))
        elif not pump.known:
            pump.assume(0.0)
        return LineNow(self.running, pump.speed_rpm, modelled, self._given_m3h)

    def _unchanged(self, measurements: Measurements, last: LineState | None) -> bool:
        names = ("flow_m3h", "discharge_kpa", "power_kw", "interstage_kpa")
        now = {n: value for n in names if (value := measurements.good(self.name, n)) is not None}
        if "discharge_kpa" in now:  # in series, it is the pump's rise that shows a trip
            now["discharge_kpa"] -= measurements.good(self.name, "suction_kpa") or 0.0
        if not now and (shared := measurements.good("", "flow_m3h")) is not None:
            now = {"flow_m3h": shared}
        old = self._witnesses
        same = [
            abs(now[n] - old[n]) < _UNCHANGED * (abs(old[n]) + _BOOST_KPA * (n == "interstage_kpa"))
            for n in now.keys() & old.keys()
        ]
        # While a speed is doubted, a slow coast must add up against the readings from before.
        slow = any(drive.doubted for drive in self.drives.values())
        self._witnesses = {n: old.get(n, v) + (v - old.get(n, v)) * 0.05 for n, v in now.items()}
        self._witnesses = self._witnesses if slow else now
        # Speed and power come from one drive, and often fail together: the majority decides.
        stopped = measurements.good(self.name, "running") == 0
        return bool(last and last.flowing and same and 2 * sum(same) >= len(same) and not stopped)

    def _find_running(
        self,
        config: StationConfig,
        measurements: Measurements,
        last: LineState | None,
        speed_before: float,
        dt: float,
    ) -> None:
        name, pump = self.name, self.drives[DriveId(self.name)]
        known = [self.states[key] for key, drive in self.drives.items() if drive.tagged]
        if (running := measurements.good(name, "running")) is not None:
            # One false bit must not lock out a pump that has not even slowed.
            denied = bool(last and last.flowing) and running < 0.5
            denied &= pump.speed_rpm > _COASTING * speed_before
            confirmed = self._stop_denied.held(denied, 1, _SAMPLES_TO_STOP)
            self.running = running > 0.5 or (denied and not confirmed)
        elif known and not any(measurements.fault(*d.place) for d in self.drives.values()):
            self.running = all(state.turning for state in known)
        elif not pump.known and (
            not pump.tagged or measurements.good(name, "flow_m3h") is not None
        ):
            self.running = self._given_m3h > config.no_flow_below_m3h[name]

    def _pumping_without_speed(
        self, config: StationConfig, measurements: Measurements, last: LineState | None, dt: float
    ) -> bool:
        """The speed reads as if the pump stood still, and the meter has long shown a clear flow."""
        name, state = self.name, self.states[DriveId(self.name)]
        power, running = (measurements.good(name, n) for n in ("power_kw", "running"))
        flow = measurements.good(name, "flow_m3h") or 0.0
        contradicted = (
            config.model.settings.kind == "parallel"
            and state.reading_rpm is not None
            and not state.turning
            and running != 0
            and flow > _CLEAR_FLOW * config.no_flow_below_m3h[name]
            and (power is None or power > _IDLE_POWER * config.drives[DriveId(name)].motor_kw)
        )
        if not self._flow_without_speed.held(contradicted, dt, _METER_SETTLES_S if last else 0.0):
            return False
        self.running = True
        return True

    def conditions(
        self, config: StationConfig, measurements: Measurements, flowing: bool, dt: float
    ) -> Conditions:
        """The temperature and the ore. A lost signal leaves its last value."""
        for name in ("temperature_c", "mineral_number", "polydispersity"):
            value = measurements.good(self.name, name)
            value = measurements.good("", name) if value is None else value
            # A stopped line's thermometer cools, but the ore is known wherever it lies.
            if value is not None and (flowing or name != "temperature_c"):
                before = self._conditions.get(name, value)
                self._conditions[name] = lagged(before, value, dt, _CONDITIONS_S)
        return config.model.lines[self.name].nominal.slurry.conditions._replace(**self._conditions)
