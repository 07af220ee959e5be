"""The guard: whatever the estimator believes, the plant does no worse than under a plain PI loop.

It works from the measurements, and imports nothing from estimation. `screen` stands between the
estimator and the stages that use its result. `step` has the last word on each reference:

| Basis   | The reference                              | When                                   |
|---------|--------------------------------------------|----------------------------------------|
| `model` | Is the loop's own                          | Normally                               |
| `meter` | Comes from a PI on the reading             | The estimate or its loop has failed    |
| `hold`  | Is the last agreed speed, moved by demand  | No reading of the flow can be believed |
"""

from dataclasses import replace
from typing import NamedTuple

from slurryd.daemon.control.config import DriveId, StationConfig
from slurryd.daemon.control.guard.audit import Audit
from slurryd.daemon.control.guard.limits import RawLimits
from slurryd.daemon.control.guard.stand_in import StandIn
from slurryd.daemon.control.records import (
    Commands,
    Demand,
    DriveCommand,
    LineState,
    Measurements,
    Plan,
    PlantState,
    Source,
)
from slurryd.daemon.control.report import Activity, Basis
from slurryd.daemon.control.smoothing import lagged
from slurryd.models.numeric import clamp

_LOOP_GAIN, _INTEGRAL_S = 0.3, 5.0
"""Of the PI. It stays stable with 15 s of delay, and with a process gain of twice the last good."""
_RPM_PER_UNIT = (0.08, 1.2)
"""Times speed/setpoint. No pump's flow or pressure answers its speed more sharply, or less."""
_BAND = 0.15
"""Of the agreed speed: how far the pump's own readings may move it while its meter is out."""
_AGREED_S = 20.0


class _Agreed(NamedTuple):
    speed_rpm: float
    demand_m3h: float
    rpm_per_m3h: float


class Guard:
    def __init__(self) -> None:
        self._audit, self._stand_in, self._limits = Audit(), StandIn(), RawLimits()
        self._agreed: dict[DriveId, _Agreed] = {}
        self._errors: dict[DriveId, float] = {}

    @property
    def wants_restart(self) -> bool:
        """The estimator has just failed, and should start afresh."""
        return self._audit.just_failed

    def screen(
        self, config: StationConfig, dt: float, readings: Measurements, estimate: PlantState | None
    ) -> PlantState:
        """The estimate if it is fit to control on, and otherwise the readings in its place."""
        failure = self._audit.check_estimate(config, dt, readings, estimate)
        if estimate and not failure:
            self._stand_in.remember(estimate, dt)
            plant = estimate
        else:
            plant = self._stand_in.plant(config, dt, readings, estimate, failure)
        lines = {}
        for name, line in plant.lines.items():
            extremes, train = self._limits.onto(config, dt, readings, plant, name)
            basis = _basis(line, failed=bool(failure))
            lines[name] = replace(line, basis=basis, extremes=extremes, train=train)
        return replace(plant, lines=lines)

    def step(
        self,
        config: StationConfig,
        dt: float,
        readings: Measurements,
        plant: PlantState,
        demand: Demand,
        plan: Plan,
        commands: Commands,
    ) -> Commands:
        dt, drives = min(dt, config.cycle_s), dict(commands.drives)
        self._errors = {d: e for d, e in self._errors.items() if d in drives and drives[d].loop}
        for drive, command in commands.drives.items():
            line = plant.lines[drive.line]
            if not command.loop:
                continue
            if line.basis is Basis.METER:
                drives[drive] = self._plain_pi(drive, command, dt)
                continue
            self._errors.pop(drive, None)
            leaving = plan.lines[drive.line].flow_m3h == 0
            if command.loop.controlled.signal == "flow_m3h" and not leaving:
                drives[drive] = self._near_agreed(drive, command, plant, demand.flow_m3h, dt)
        guarded = replace(commands, drives=drives)
        if not demand.smooth:
            self._audit.check_loops(dt, plant, guarded)
        return replace(guarded, give_up=self._limits.broken(config, dt, readings, plant, guarded))

    def _plain_pi(self, drive: DriveId, command: DriveCommand, dt: float) -> DriveCommand:
        """Δreference = kp·(Δerror + error·dt/Ti). In this form it cannot bump or wind up."""
        loop = command.loop
        assert loop is not None
        error = loop.setpoint - loop.controlled.value
        before = self._errors.get(drive, error)
        self._errors[drive] = error
        affinity = loop.before_rpm / max(abs(loop.setpoint), abs(loop.controlled.value), 1.0)
        kp = _LOOP_GAIN * clamp(loop.rpm_per_unit, *(share * affinity for share in _RPM_PER_UNIT))
        change = kp * (error - before + error * min(dt / _INTEGRAL_S, 1.0))
        return command.overridden(loop.before_rpm + change)

    def _near_agreed(
        self, drive: DriveId, command: DriveCommand, plant: PlantState, demand_m3h: float, dt: float
    ) -> DriveCommand:
        """While a meter is out, keep its pump near the speed at which all last agreed."""
        line, loop, agreed = plant.lines[drive.line], command.loop, self._agreed.get(drive)
        assert loop is not None
        if not (line.overruled or line.meter_lost):
            if line.agreed and demand_m3h:
                # What a change of the demand needs of this pump, if every line takes its share.
                rpm = loop.rpm_per_unit * loop.setpoint
                if plant.header:
                    others_m3h = demand_m3h - loop.setpoint
                    rpm += plant.header.kpa_per_m3h * others_m3h / line.response.kpa_per_rpm
                now = _Agreed(command.reference_rpm, demand_m3h, rpm / demand_m3h)
                pairs = zip(agreed or now, now, strict=True)
                self._agreed[drive] = _Agreed(*(lagged(a, b, dt, _AGREED_S) for a, b in pairs))
            return command
        if agreed is None:  # it was out from the start, so the stored model is all there is
            return command
        speed = agreed.speed_rpm + agreed.rpm_per_m3h * (demand_m3h - agreed.demand_m3h)
        held = line.basis is Basis.HOLD
        band, activity = (0.0, Activity.HELD) if held else (_BAND, Activity.LIMITED)
        if abs(beyond := command.reference_rpm - speed) <= band * speed:
            return command
        side = 1 if beyond > 0 else -1
        bounded = command.overridden(speed * (1 + side * band))
        return bounded._replace(activity=activity, limited=side, limit="its meter is not believed")


def _basis(line: LineState, *, failed: bool) -> Basis:
    blind = (line.overruled or line.meter_lost) and line.flow_source is Source.MODEL
    if line.running and (line.held or blind):
        return Basis.HOLD
    return Basis.METER if failed else Basis.MODEL
