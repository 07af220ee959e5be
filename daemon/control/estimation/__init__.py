"""Estimation: the best value of everything in the plant, from the instruments that agree.

Each circuit of pumps has one Kalman filter. README.md has its states, equations and tests.
"""

import math
from collections.abc import Iterator, Mapping

from slurryd.daemon.control.config import DISPLACEMENT, DriveId, StationConfig
from slurryd.daemon.control.estimation import tuning
from slurryd.daemon.control.estimation.calibration import Calibration
from slurryd.daemon.control.estimation.health import line_conditions
from slurryd.daemon.control.estimation.learned import (
    HeaderPressure,
    as_state,
    friction_multiplier,
    linearised,
    share_sigma,
)
from slurryd.daemon.control.estimation.line import LineEstimator, instrument_reports
from slurryd.daemon.control.estimation.observer import Observer
from slurryd.daemon.control.records import (
    Commands,
    Condition,
    Estimate,
    Ground,
    HeaderState,
    LineState,
    Measurements,
    Place,
    PlantState,
    Source,
    Suspicion,
    TankState,
    Tick,
)
from slurryd.daemon.control.smoothing import Timer, lagged
from slurryd.models import rheology
from slurryd.models.header import Header
from slurryd.models.pipe import deposit_flow_m3h

_SPEED_DOUBT_S = 5.0
"""A trip shows in the speed first, so the other instruments are given this long."""
_RECALLED_SIGMA = {"head": 0.03, "friction": 0.25, "efficiency": 0.15}
"""The plant may have changed this much since an estimate was stored."""


class Estimator:
    def __init__(self, config: StationConfig) -> None:
        self._observers = _observers(config)
        self._lines = {
            name: LineEstimator(config, name, observer)
            for observer in self._observers
            for name in observer.circuit.names
        }
        self._header = Calibration("friction")
        self._last: PlantState | None = None
        self._recent: dict[str, float] = {}
        self._speed_doubts = {drive: Timer() for drive in config.drives}
        self._available = frozenset(self._lines)
        self._rejected_s = self._flow_sigma = math.inf
        """For how long a meter has been rejected. One that is so at the start has been for long."""
        self._flow_lost = False

    def step(
        self, config: StationConfig, tick: Tick, measurements: Measurements, commands: Commands
    ) -> PlantState:
        self._vouch(tick.available - self._available)
        self._available = tick.available
        for observer in self._observers:
            self._observe(config, observer, measurements, commands, tick.dt)
        header, left_out_kpa = self._header_state(config, tick.dt)
        pressures = HeaderPressure(header.pressure_kpa if header else 0.0, left_out_kpa)
        lines = {
            name: line.state(
                config, tick, measurements, commands.drives.get(DriveId(name)), pressures
            )
            for name, line in self._lines.items()
        }
        own = [sensor for sensor in self._observers[0].sensors if not sensor.place[0]]
        tank = self._tank(config, measurements)
        flow, solids_t_h, solids_pct = self._delivery(lines)
        unknown = self._flow_unknown(config, lines, flow, tick.dt)
        self._last = PlantState(
            lines=lines,
            drives={d: s for line in self._lines.values() for d, s in line.inputs.states.items()},
            flow_m3h=flow,
            measured_flow_m3h=measurements.good("", "flow_m3h"),
            solids_t_h=solids_t_h,
            solids_pct=solids_pct,
            header=header,
            tank=tank,
            plc=measurements.plc(),
            blind=_blind(config, measurements, lines, tank) or unknown,
            unmetered=bool(_no_flow_signal(config, measurements, lines)),
            suspects=tuple(sensor.place[1] for sensor in own if sensor.suspicion),
            instruments=instrument_reports(own),
            unbelieved=frozenset(
                s.place for o in self._observers for s in o.sensors if not s.believed
            ),
            unwitnessed=frozenset(
                s.place
                for o in self._observers
                for s in o.sensors
                # In series, a pump that was slowed for a jump would itself seem to confirm it.
                if (s.waiting and o.circuit.kind == "series")
                or (s.suspicion and s.suspicion.ground is not Ground.OVERRULED)
            ),
            failure=next(filter(None, (each.failure for each in self._observers)), ""),
            conditions=tuple(self._conditions(config, lines, tick.dt)),
        )
        return self._last

    def _vouch(self, returned: frozenset[str]) -> None:
        """An operator vouches for a line's instruments by putting the line back in service.

        Putting every line back at once vouches for the station's own instruments too.
        """
        owners = returned | {""} if returned == self._lines.keys() else returned
        for name in returned:
            line = self._lines[name]
            doubted = any(s.suspicion and s.place[0] == name for s in line.observer.sensors)
            # If a doubted instrument was right, what was learned without it is wrong.
            if doubted or not line.inputs.running:
                line.learned.forget()
        for observer in self._observers if returned else ():
            for sensor in (s for s in observer.sensors if s.place[0] in owners):
                observer.vouch(sensor)

    def _flow_unknown(
        self, config: StationConfig, lines: Mapping[str, LineState], flow_m3h: float, dt: float
    ) -> str:
        """With its meter rejected and little to stand in, a flow soon wanders unseen."""
        rejected = [m for each in self._observers for m in each.meters if m.suspicion and m.present]
        self._rejected_s = self._rejected_s + dt if rejected else 0.0
        if not rejected or config.demand.kind not in ("flow_m3h", "solids_t_h"):
            self._flow_lost = False
            return ""
        sigma = math.hypot(*(each.flow_sigma_m3h() for each in self._observers))
        # An upset makes any estimate vague for a moment.
        self._flow_sigma = lagged(min(self._flow_sigma, sigma), sigma, dt, tuning.AGREE_S)
        unseen = any(x.running and x.flow_source is Source.MODEL for x in lines.values())
        most = tuning.KNOWN_UNSEEN_FLOW if unseen else tuning.KNOWN_FLOW
        # The PLC's own speed may make it a little surer, which must not bring control back.
        most *= max(flow_m3h, rejected[0].scale) * (0.5 if self._flow_lost else 1.0)
        self._flow_lost = self._rejected_s >= tuning.HOLD_S and self._flow_sigma >= most
        meter = ".".join(filter(None, rejected[0].place))
        return f"the flow is no longer known, as {meter} is not believed" if self._flow_lost else ""

    def _observe(
        self,
        config: StationConfig,
        observer: Observer,
        measurements: Measurements,
        commands: Commands,
        dt: float,
    ) -> None:
        circuit, inputs, moved = observer.circuit, [], 0.0
        for i, name in enumerate(circuit.names):
            line, last = self._lines[name].inputs, self._last.lines[name] if self._last else None
            inputs.append(line.step(config, measurements, last, commands, dt))
            flowing = line.running or circuit.unwatched[i]
            circuit.curves[i].follow(line.conditions(config, measurements, flowing, dt))
            moved = max(moved, self._moved(config, name, commands, inputs[-1].speed_rpm, dt))
        if circuit.header:
            running = [c for c, x in zip(circuit.curves, inputs, strict=False) if x.running]
            columns = zip(*(c.conditions for c in running or circuit.curves[:-1]), strict=True)
            mean = rheology.Conditions(*(sum(column) / len(column) for column in columns))
            circuit.curves[-1].follow(mean)
        second = self._lines[circuit.names[0]].inputs.drives.get(
            DriveId(circuit.names[0], DISPLACEMENT)
        )
        observer.step(inputs, second.speed_rpm if second else 0.0, measurements, dt, moved=moved)

    def _moved(
        self, config: StationConfig, name: str, commands: Commands, speed_rpm: float, dt: float
    ) -> float:
        command = commands.drives.get(DriveId(name, DISPLACEMENT)) or commands.drives.get(
            DriveId(name)
        )
        full = config.full_flow_m3h[name]
        if command and command.loop and config.demand.kind.endswith("_kpa"):
            return 0.0  # every move is the answer to an upset
        if command and command.setpoint is not None:
            key, now = f"{name} flow", math.log(max(command.setpoint, full / 4))
        else:
            top = config.drives[DriveId(name)].max_speed_rpm
            key, now = f"{name} speed", tuning.FLOW_BY_SPEED * speed_rpm / top
        before = self._recent.get(key, now)
        self._recent[key] = lagged(before, now, dt, tuning.MOVE_S)
        return abs(now - before)

    def _header_state(self, config: StationConfig, dt: float) -> tuple[HeaderState | None, float]:
        observer = self._observers[0]
        circuit, out = observer.circuit, observer.outputs
        if not circuit.header:
            return None, 0.0
        i, lines = len(circuit.names), self._last.lines.values() if self._last else ()
        measured = any(line.flowing and line.multipliers["head"].learned for line in lines)
        # A plan is for the slurry that the pumps deliver. Another in the header says little of it.
        flows = [flow + 1e-9 for flow in out["flow"]]
        fed = sum(q * rho for q, rho in zip(flows, out["pump_density"], strict=True)) / sum(flows)
        if abs(observer.value("pipe_density", i) - fed) > tuning.OTHER_SLURRY:
            self._header.revert()
        elif all(observer.faults.agreed):
            sigma = share_sigma(observer, "friction", i)
            self._header.observe(friction_multiplier(observer, i), sigma, dt, measured=measured)
        friction, multiplier, constant = Estimate(), 1.0, 0.0
        if config.settings.learning.enabled:
            friction = self._header.estimate
            multiplier, constant = linearised(observer, i, friction.value)
        slope = out.slope("back", 0, observer.index["flow"][0])
        curves, plug = circuit.curves[i], observer.dynamics.plugs[i]
        gauges = (sensor for sensor in observer.sensors if sensor.output == "header")
        state = HeaderState(
            model=Header(circuit.header, multiplier),
            pressure_kpa=out["back"][0],
            kpa_per_m3h=max(float(slope / circuit.full_m3h[0]), 0.0),
            reading_kpa=next((s.value for s in gauges if s.believed), None),
            friction=friction,
            solids_pct=curves.profile(plug.profile()),
            deposit_flow_m3h=deposit_flow_m3h(circuit.header, curves.near(plug.mean)),
        )
        return state, constant

    def _tank(self, config: StationConfig, measurements: Measurements) -> TankState | None:
        if not (config.tank and config.has("", "level_m")):
            return None
        observer = self._observers[0]
        doubted = any(x.suspicion for x in observer.sensors if x.output == "level")
        return TankState(
            observer.outputs["level"][0],
            observer.sigma("level") * observer.circuit.band_m,
            observer.value("tank_flow") * config.station_full_flow_m3h,
            not (doubted or measurements.fault("", "level_m")),
        )

    def _delivery(self, lines: Mapping[str, LineState]) -> tuple[float, float, float]:
        """The flow, the dry tonnes and the solids where the branches meet, or else at the pumps."""
        flow = solids = mass = 0.0
        for observer in self._observers:
            for i, name in enumerate(observer.circuit.names[: observer.circuit.flows]):
                line, share = lines[name], lines[name].flow_m3h + 1e-9
                density, pct = line.slurry.density_kg_m3, line.slurry.solids_pct
                if observer.circuit.header and observer.circuit.gauged[i]:
                    density = observer.dynamics.plugs[i].leaving
                    pct = observer.circuit.curves[i].solids_pct(density)
                flow, mass = flow + line.flow_m3h, mass + share * density
                solids += share * density * pct
        return flow, solids / 1e5 * (flow > 0), solids / mass

    def _conditions(
        self, config: StationConfig, lines: Mapping[str, LineState], dt: float
    ) -> Iterator[Condition]:
        for place, suspicion in self.suspicions().items():
            message, name = f"{place[1]}: {suspicion.message}", place[0] or next(iter(lines))
            if place[1] == "flow_m3h" and lines[name].flow_source is Source.MODEL:
                message += "; the speed is held"
            yield Condition("sensor_suspect", message, *place)
        for name, estimator in self._lines.items():
            yield from line_conditions(config, estimator, lines[name])
            for key, drive in estimator.inputs.drives.items():
                if self._speed_doubts[key].held(drive.doubted, dt, _SPEED_DOUBT_S):
                    message = f"{drive.place[1]}: flow, pressure and power do not fit its reading"
                    yield Condition("sensor_suspect", message, *drive.place)
                if (estimator.inputs.states[key].astray or drive.far_off) and lines[name].running:
                    message = (
                        f"the drive turns at {drive.speed_rpm:.0f} rpm, far from its reference"
                    )
                    yield Condition("drive_not_following", message, name)

    def _calibrations(self) -> dict[Place, Calibration]:
        found = {
            (n, k): c
            for n, line in self._lines.items()
            for k, c in line.learned.calibrations.items()
        }
        return found | (
            {("", "friction"): self._header} if self._observers[0].circuit.header else {}
        )

    def estimates(self) -> dict[Place, Estimate]:
        return {place: each.kept for place, each in self._calibrations().items()}

    def blocked(self) -> set[str]:
        return {name for name, line in self._lines.items() if line.blocked}

    def suspicions(self) -> dict[Place, Suspicion]:
        return {
            s.place: s.suspicion for each in self._observers for s in each.sensors if s.suspicion
        }

    def restore(
        self,
        config: StationConfig,
        estimates: Mapping[Place, Estimate],
        blocked: set[str],
        suspicions: Mapping[Place, Suspicion],
        *,
        afresh: bool = False,
    ) -> None:
        """Rebuild the filters from what is known. `afresh` takes nothing else over."""
        old, self._observers = self._observers, _observers(config)
        for observer, before in zip(self._observers, old, strict=True):
            if not afresh:
                observer.carry_on_from(before)
            for sensor in observer.sensors:
                sensor.suspicion = suspicions.get(sensor.place)
            if observer.circuit.displacement and any(m.suspicion for m in observer.meters):
                observer.assume("displacement", 0, 0.0, tuning.DISPLACEMENT_ERROR)
            for name in observer.circuit.names:
                self._lines[name].attach(observer)
                self._lines[name].blocked = name in blocked
        for (line, key), calibration in self._calibrations().items():
            estimate = estimates.get((line, key), Estimate())
            calibration.restore(estimate if calibration.admits(estimate.value) else Estimate())
            if calibration.estimate.learned:
                observer = self._lines[line].observer if line else self._observers[0]
                names = observer.circuit.names
                i = names.index(line) if line else len(names)
                sigma = max(estimate.uncertainty, _RECALLED_SIGMA[key])
                if key != "friction" and any(m.suspicion and i in m.lines for m in observer.meters):
                    sigma = tuning.AGREED_SIGMA  # the pump must stand in for its meter
                observer.assume(key, i, as_state(key, estimate.value), sigma)

    def restart(self, config: StationConfig) -> None:
        """After a failure, the filters may hold anything."""
        self.restore(config, self.estimates(), self.blocked(), self.suspicions(), afresh=True)


def same_plant(old: StationConfig, new: StationConfig) -> bool:
    """Whether a reload leaves all that the filters are built from as it was."""

    def built_from(config: StationConfig) -> object:
        settings, station = config.settings, config.model.settings
        lines = [(settings.slurry_of(config.name, n), x.pipe, x.suction_level_m, x.pump)
                 for n, x in station.lines.items()]  # fmt: skip
        own = station.model_dump(include={"header", "tank", "end_pressure_kpa"})
        timing = (settings.learning.memory_s, config.control.response_s)
        return lines, own, settings.pumps, timing, config.full_flow_m3h

    return built_from(old) == built_from(new)


def _observers(config: StationConfig) -> list[Observer]:
    names = list(config.model.lines)
    groups = [[n] for n in names] if config.model.settings.kind == "booster" else [names]
    return [Observer(config, group) for group in groups]


def _blind(
    config: StationConfig,
    measurements: Measurements,
    lines: Mapping[str, LineState],
    tank: TankState | None,
) -> str:
    kind, limits = config.demand.kind, config.tank
    if kind == "level_m" and tank and limits:
        vague = tank.uncertainty_m > tuning.KNOWN_LEVEL * (limits.max_level_m - limits.min_level_m)
        fault = measurements.fault("", "level_m") or "it is not believed"
        return f"the level is no longer known, as level_m is bad: {fault}" * vague
    if kind.endswith("_kpa"):
        fault = measurements.fault(next(iter(lines)) if kind == "discharge_kpa" else "", kind)
        return fault and f"{kind} is bad: {fault}"
    return _no_flow_signal(config, measurements, lines)


def _no_flow_signal(
    config: StationConfig, measurements: Measurements, lines: Mapping[str, LineState]
) -> str:
    running = [name for name, line in lines.items() if line.running] or list(lines)
    meters = [name for name in ("", *running) if config.has(name, "flow_m3h")]
    faults = [measurements.fault(name, "flow_m3h") for name in meters]
    return f"every flow is bad: {faults[0]}" if faults and all(faults) else ""
