"""The plant as its readings alone show it, for when the estimate has failed."""

from dataclasses import replace

from slurryd.daemon.control.config import DriveId, StationConfig
from slurryd.daemon.control.records import (
    Condition,
    DriveState,
    LineState,
    Measurements,
    Place,
    PlantState,
    TankState,
)
from slurryd.daemon.control.smoothing import lagged
from slurryd.models.numeric import SECONDS_PER_HOUR

_KEEP_EVERY_S = 30.0
"""A failure takes some time to show, so the last good state is between one and two of these old."""
_INFLOW_TURNOVERS = 0.5
"""The level's noise hides the tank's other flow, unless it is averaged over such a time."""
_TURNING = 0.02
"""Of the top speed."""


class StandIn:
    """The gains, the models and the suspects are those of the last good estimate."""

    def __init__(self) -> None:
        self._good: PlantState | None = None
        self._newer: PlantState | None = None
        self._since_kept_s = 0.0
        self._last: PlantState | None = None

    def remember(self, plant: PlantState, dt: float) -> None:
        self._last = plant
        self._since_kept_s += dt
        if self._newer is None or self._since_kept_s >= _KEEP_EVERY_S:
            self._good, self._newer = self._newer or plant, plant
            self._since_kept_s = 0.0

    def plant(
        self,
        config: StationConfig,
        dt: float,
        readings: Measurements,
        estimate: PlantState | None,
        failure: str,
    ) -> PlantState:
        """An estimate on probation may clear a suspect, and may not name one."""
        good, last = self._good, self._last
        if good is None or last is None:
            raise ArithmeticError(f"{failure}, and there has been no good one")
        self._newer = good
        suspects = _suspects(last) & _suspects(estimate or last)
        believed = {p: None if p in suspects else m.good for p, m in readings.by_place.items()}
        drives = {
            drive: _drive(
                config,
                drive,
                state,
                believed.get((drive.line, f"{drive.prefix}speed_rpm")),
                readings,
            )
            for drive, state in good.drives.items()
        }
        running = {name: _runs(name, believed, drives, last) for name in good.lines}
        flows = _flows(config, good, believed, running)
        lines = {
            name: _line(
                config,
                name,
                replace(line, suspects=_signals(suspects, name)),
                believed,
                running[name],
                flows[name],
            )
            for name, line in good.lines.items()
        }
        each = [line.flow_m3h for line in lines.values()]
        flow = each[0] if config.model.settings.kind == "series" else sum(each)
        header, pressure = good.header, believed.get(("", "header_kpa"))
        if header and pressure is not None:
            header = replace(header, pressure_kpa=pressure, reading_kpa=pressure)
        held = config.demand.kind
        if held in ("flow_m3h", "solids_t_h"):
            seen = any(x.running and not x.held for x in lines.values()) or not any(
                running.values()
            )
        else:
            seen = any(v is not None for (_, name), v in believed.items() if name == held)
        kept = [
            c
            for c in last.conditions
            if c.alarm == "line_blocked"
            or (c.alarm == "sensor_suspect" and (c.line, c.subject) in suspects)
        ]
        self._last = replace(
            good,
            lines=lines,
            drives=drives,
            flow_m3h=flow,
            measured_flow_m3h=readings.good("", "flow_m3h"),
            solids_t_h=flow * good.solids_t_h / good.flow_m3h if good.flow_m3h else 0.0,
            header=header,
            tank=_tank(config, last.tank, believed.get(("", "level_m")), flow, dt),
            plc=readings.plc(),
            blind="" if seen else f"{failure}, and no reading can stand in for it",
            suspects=_signals(suspects, ""),
            unbelieved=frozenset(suspects),
            conditions=(*kept, Condition("model_failed", failure)),
        )
        return self._last


Believed = dict[Place, float | None]


def _suspects(plant: PlantState) -> set[Place]:
    of_lines = {(name, signal) for name, line in plant.lines.items() for signal in line.suspects}
    return of_lines | {("", signal) for signal in plant.suspects}


def _signals(places: set[Place], owner: str) -> tuple[str, ...]:
    return tuple(sorted(signal for line, signal in places if line == owner))


def _drive(
    config: StationConfig,
    drive: DriveId,
    good: DriveState,
    rpm: float | None,
    readings: Measurements,
) -> DriveState:
    speed = good.speed_rpm if rpm is None else max(rpm, 0.0)
    return good._replace(
        reading_rpm=rpm,
        speed_rpm=speed,
        expected_rpm=speed,
        fault=readings.fault(drive.line, f"{drive.prefix}speed_rpm"),
        turning=speed > _TURNING * config.drives[drive].max_speed_rpm,
        astray=0,
        stuck=False,
    )


def _runs(
    name: str, believed: Believed, drives: dict[DriveId, DriveState], last: PlantState
) -> bool:
    if (bit := believed.get((name, "running"))) is not None:
        return bit > 0.5
    drive = drives[DriveId(name)]
    return last.lines[name].running if drive.reading_rpm is None else drive.turning


def _flows(
    config: StationConfig, good: PlantState, believed: Believed, running: dict[str, bool]
) -> dict[str, float | None]:
    """A shared meter's reading is parted as the flows last were."""
    flows = {name: believed.get((name, "flow_m3h")) if on else 0.0 for name, on in running.items()}
    if (total := believed.get(("", "flow_m3h"))) is None:
        return flows
    if config.model.settings.kind == "series":
        return dict.fromkeys(flows, total)
    unmetered = {
        n: good.lines[n].flow_m3h or config.full_flow_m3h[n] / 2
        for n, q in flows.items()
        if q is None
    }
    rest = total - sum(flow or 0.0 for flow in flows.values())
    return flows | {n: rest * share / sum(unmetered.values()) for n, share in unmetered.items()}


def _line(
    config: StationConfig,
    name: str,
    good: LineState,
    believed: Believed,
    running: bool,
    flow: float | None,
) -> LineState:
    seen = flow is not None or config.demand.kind == "discharge_kpa"
    flow = good.flow_m3h if flow is None else max(flow, 0.0)
    response, train = good.response._replace(surplus_kpa=0.0, drift_kpa_s=0.0), good.train
    if (kpa := believed.get((name, "discharge_kpa"))) is not None and not train:
        response = response._replace(discharge_kpa=kpa)
    if train and (kpa := believed.get((name, "interstage_kpa"))) is not None:
        train = train._replace(interstage_kpa=kpa)
    return replace(
        good,
        running=running,
        flowing=running and flow > config.no_flow_below_m3h[name],
        held="" if seen else "the estimate has failed, and it has no meter",
        agreed=False,
        flow_m3h=flow,
        measured_flow_m3h=believed.get((name, "flow_m3h")),
        electrical_kw=good.electrical_kw if running else 0.0,
        response=response,
        train=train,
    )


def _tank(
    config: StationConfig, last: TankState | None, level_m: float | None, flow_m3h: float, dt: float
) -> TankState | None:
    """inflow or draw = the pumps' flow ± area·level'"""
    if last is None or level_m is None or config.tank is None:
        return last
    stored_m3h = config.tank.area_m2 * (level_m - last.level_m) * SECONDS_PER_HOUR / dt
    other = flow_m3h + (stored_m3h if config.tank.side == "suction" else -stored_m3h)
    band_m3 = config.tank.area_m2 * (config.tank.max_level_m - config.tank.min_level_m)
    time_s = _INFLOW_TURNOVERS * band_m3 / config.station_full_flow_m3h * SECONDS_PER_HOUR
    return last._replace(
        level_m=level_m, other_flow_m3h=lagged(last.other_flow_m3h, other, dt, time_s)
    )
