"""Estimation: the best value of everything in the plant, from the instruments that agree.

Each network of pumps has one Kalman filter (`fusion`), which runs the plant's equations (`network`,
`dynamics`) beside the plant and tests each reading before it uses it (`diagnosis`).
"""

import math
from collections.abc import Iterator, Mapping

from slurryd.daemon.control.config import DISPLACEMENT, DriveId, StationConfig
from slurryd.daemon.control.estimation.calibration import Calibration
from slurryd.daemon.control.estimation.fusion import Fusion
from slurryd.daemon.control.estimation.health import line_conditions
from slurryd.daemon.control.estimation.learned import (
    HeaderPressure,
    friction_multiplier,
    straightened,
)
from slurryd.daemon.control.estimation.line import LineEstimator
from slurryd.daemon.control.records import (
    Commands,
    Condition,
    Estimate,
    HeaderState,
    LineState,
    Measurements,
    Place,
    PlantState,
    PlcSignals,
    TankState,
    Tick,
)
from slurryd.daemon.control.smoothing import Timer, lagged
from slurryd.models import rheology
from slurryd.models.header import Header
from slurryd.models.pipe import deposit_flow_m3h

_PLC_SIGNALS = (
    *("permit", "plc_heartbeat", "heartbeat"),
    *("demand_flow_m3h", "demand_solids_t_h", "tariff_per_kwh"),
)
_MOVE_S = 15.0
_MOVE = 0.025
"""A setpoint this far from its recent mean, as a share of itself, was moved on purpose."""
_SPEED_MOVE = 0.01
"""The same for the speed of a pump that someone else moves."""
_VAGUE_LEVEL = 0.15
"""Of the tank's band. A level that is less certain than this cannot be controlled."""
_SPEED_DOUBT_S = 5.0
"""A trip shows in the speed first, so the other instruments are given this long."""
_RECALLED_SIGMA = {"head": 0.03, "friction": 0.25, "efficiency": 0.15}
"""The plant may have changed this much since an estimate was stored."""


class Estimator:
    def __init__(self, config: StationConfig) -> None:
        self._fusions = _fusions(config)
        self._lines = {
            name: LineEstimator(config, name, fusion)
            for fusion in self._fusions
            for name in fusion.network.names
        }
        self._header = Calibration("friction")
        self._last: PlantState | None = None
        self._recent: dict[str, float] = {}
        self._speed_doubts = {drive: Timer() for drive in config.drives}
        self._available = frozenset(self._lines)

    def step(
        self, config: StationConfig, tick: Tick, measurements: Measurements, commands: Commands
    ) -> PlantState:
        returned, self._available = tick.available - self._available, tick.available
        for fusion in self._fusions:
            doubted = {each.place[0] for each in fusion.instruments if each.suspicion}
            for name in returned.intersection(fusion.network.names):
                # If a doubted instrument was right, what was learned without it is wrong.
                if name in doubted or not self._lines[name].sensor.running:
                    self._lines[name].learned.forget()
            if returned:
                fusion.forgive({*returned, ""})
            self._fuse(config, fusion, measurements, commands, tick.dt)
        header, left_out_kpa = self._header_state(config, tick.dt)
        pressures = HeaderPressure(header.pressure_kpa if header else 0.0, left_out_kpa)
        lines = {
            name: line.state(
                config, tick, measurements, commands.drives.get(DriveId(name)), pressures
            )
            for name, line in self._lines.items()
        }
        first, tank = self._fusions[0], self._tank(config, measurements)
        flow, solids_t_h, solids_pct = self._delivery(lines)
        self._last = PlantState(
            lines=lines,
            drives={d: s for line in self._lines.values() for d, s in line.sensor.states.items()},
            flow_m3h=flow,
            measured_flow_m3h=measurements.good("", "flow_m3h"),
            solids_t_h=solids_t_h,
            solids_pct=solids_pct,
            header=header,
            tank=tank,
            plc=PlcSignals(
                {name: measurements.good("", name) for name in _PLC_SIGNALS},
                {name: measurements.fault("", name) for name in _PLC_SIGNALS},
            ),
            blind=_blind(config, measurements, lines, tank),
            unmetered=bool(_no_flow_signal(config, measurements, lines)),
            suspects=tuple(x.place[1] for x in first.instruments if x.suspicion and not x.place[0]),
            conditions=tuple(self._conditions(config, lines, tick.dt)),
        )
        return self._last

    def _fuse(
        self,
        config: StationConfig,
        fusion: Fusion,
        measurements: Measurements,
        commands: Commands,
        dt: float,
    ) -> None:
        network, inputs, moved = fusion.network, [], False
        for i, name in enumerate(network.names):
            sensor, last = self._lines[name].sensor, self._last.lines[name] if self._last else None
            inputs.append(sensor.step(config, measurements, last, commands, dt))
            flowing = sensor.running or fusion.dynamics.unwatched[i]
            network.curves[i].follow(sensor.conditions(config, measurements, flowing, dt))
            moved |= self._moved(config, name, commands, inputs[-1].speed_rpm, dt)
        if network.header:
            running = [c for c, x in zip(network.curves, inputs, strict=False) if x.running]
            columns = zip(*(c.conditions for c in running or network.curves[:-1]), strict=True)
            mean = rheology.Conditions(*(sum(column) / len(column) for column in columns))
            network.curves[-1].follow(mean)
        second = self._lines[network.names[0]].sensor.drives.get(
            DriveId(network.names[0], DISPLACEMENT)
        )
        fusion.step(inputs, second.speed_rpm if second else 0.0, measurements, dt, moved=moved)

    def _moved(
        self, config: StationConfig, name: str, commands: Commands, speed_rpm: float, dt: float
    ) -> bool:
        command = commands.drives.get(DriveId(name, DISPLACEMENT)) or commands.drives.get(
            DriveId(name)
        )
        full = config.full_flow_m3h[name]
        if command and command.setpoint is not None and config.demand.kind != "discharge_kpa":
            key, now = f"{name} flow", math.log(max(command.setpoint, full / 4)) / _MOVE
        else:
            top = config.drives[DriveId(name)].max_speed_rpm
            key, now = f"{name} speed", speed_rpm / (_SPEED_MOVE * top)
        before = self._recent.get(key, now)
        self._recent[key] = lagged(before, now, dt, _MOVE_S)
        return abs(now - before) > 1

    def _header_state(self, config: StationConfig, dt: float) -> tuple[HeaderState | None, float]:
        fusion = self._fusions[0]
        network, out = fusion.network, fusion.outputs
        if not network.header:
            return None, 0.0
        i, lines = len(network.names), self._last.lines.values() if self._last else ()
        measured = any(line.flowing and line.multipliers["head"].learned for line in lines)
        self._header.observe(
            friction_multiplier(fusion, i), fusion.sigma("friction", i), dt, measured=measured
        )
        friction, multiplier, constant = Estimate(), 1.0, 0.0
        if config.settings.learning.enabled:
            friction = self._header.estimate
            multiplier, constant = straightened(fusion, i, friction.value)
        slope = out.slopes[out.rows["header"].start, network.layout.at["flow"].start]
        curves, plug = network.curves[i], fusion.dynamics.plugs[i]
        state = HeaderState(
            model=Header(network.header, multiplier),
            pressure_kpa=out["header"][0],
            kpa_per_m3h=max(float(slope / network.full_m3h[0]), 0.0),
            friction=friction,
            solids_pct=curves.profile(plug.profile()),
            deposit_flow_m3h=deposit_flow_m3h(network.header, curves.near(plug.mean)),
        )
        return state, constant

    def _tank(self, config: StationConfig, measurements: Measurements) -> TankState | None:
        if not (config.tank and config.has("", "level_m")):
            return None
        fusion = self._fusions[0]
        doubted = any(x.suspicion for x in fusion.instruments if x.output == "level")
        return TankState(
            fusion.outputs["level"][0],
            fusion.sigma("level") * fusion.network.band_m,
            fusion.value("tank_flow") * config.station_full_flow_m3h,
            not (doubted or measurements.fault("", "level_m")),
        )

    def _delivery(self, lines: Mapping[str, LineState]) -> tuple[float, float, float]:
        """The flow, the dry tonnes and the solids where the branches meet, or else at the pumps."""
        flow = solids = mass = 0.0
        for fusion in self._fusions:
            for i, name in enumerate(fusion.network.names[: fusion.network.flows]):
                line, share = lines[name], lines[name].flow_m3h + 1e-9
                density, pct = line.slurry.density_kg_m3, line.slurry.solids_pct
                if fusion.network.header and fusion.dynamics.gauged[i]:
                    density = fusion.dynamics.plugs[i].leaving
                    pct = fusion.network.curves[i].solids_pct(density)
                flow, mass = flow + line.flow_m3h, mass + share * density
                solids += share * density * pct
        return flow, solids / 1e5 * (flow > 0), solids / mass

    def _conditions(
        self, config: StationConfig, lines: Mapping[str, LineState], dt: float
    ) -> Iterator[Condition]:
        for fusion in self._fusions:
            for each in (x for x in fusion.instruments if x.suspicion):
                held = "; the speed is held" if each.undecided and "flow" in each.output else ""
                message = f"{each.place[1]}: {each.suspicion}{held}"
                yield Condition("sensor_suspect", message, *each.place)
        for name, estimator in self._lines.items():
            yield from line_conditions(config, estimator, lines[name])
            for key, drive in estimator.sensor.drives.items():
                if self._speed_doubts[key].held(drive.doubted, dt, _SPEED_DOUBT_S):
                    message = f"{drive.place[1]}: flow, pressure and power do not fit its reading"
                    yield Condition("sensor_suspect", message, *drive.place)
                if estimator.sensor.states[key].astray and lines[name].running:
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
        return found | ({("", "friction"): self._header} if self._fusions[0].network.header else {})

    def estimates(self) -> dict[Place, Estimate]:
        return {place: each.estimate for place, each in self._calibrations().items()}

    def blocked(self) -> set[str]:
        return {name for name, line in self._lines.items() if line.blocked}

    def restore(
        self,
        config: StationConfig,
        estimates: Mapping[Place, Estimate],
        blocked: set[str],
        *,
        afresh: bool = False,
    ) -> None:
        """Rebuild the filters from these estimates. `afresh` takes nothing else over."""
        old, self._fusions = self._fusions, _fusions(config)
        for fusion, before in zip(self._fusions, old, strict=True):
            if not afresh:
                fusion.carry_on_from(before)
            for name in fusion.network.names:
                self._lines[name].attach(fusion)
                self._lines[name].blocked = name in blocked
        for (line, key), calibration in self._calibrations().items():
            estimate = estimates.get((line, key), Estimate())
            calibration.restore(estimate if calibration.admits(estimate.value) else Estimate())
            if calibration.estimate.learned:
                fusion = self._lines[line].fusion if line else self._fusions[0]
                names = fusion.network.names
                sigma = max(estimate.uncertainty, _RECALLED_SIGMA[key])
                i = names.index(line) if line else len(names)
                fusion.assume(key, i, math.log(estimate.value), sigma)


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


def _fusions(config: StationConfig) -> list[Fusion]:
    names = list(config.model.lines)
    groups = [[n] for n in names] if config.model.settings.kind == "booster" else [names]
    return [Fusion(config, group) for group in groups]


def _blind(
    config: StationConfig,
    measurements: Measurements,
    lines: Mapping[str, LineState],
    tank: TankState | None,
) -> str:
    kind, limits = config.demand.kind, config.tank
    if kind == "level_m" and tank and limits:
        vague = tank.uncertainty_m > _VAGUE_LEVEL * (limits.max_level_m - limits.min_level_m)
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
