"""The two loops of a booster and the displacement pump that it feeds."""

from collections.abc import Iterator

from slurryd.daemon.control.config import DISPLACEMENT, DriveId, StationConfig
from slurryd.daemon.control.records import Condition, Controlled, PlantState
from slurryd.daemon.control.regulation import protection
from slurryd.daemon.control.regulation.base import FLOW_MISS, Regulator, Task
from slurryd.daemon.control.regulation.loop import FEED_FORWARD_SHARE, Target
from slurryd.daemon.control.regulation.protection import Margin
from slurryd.daemon.control.smoothing import lagged, toward
from slurryd.daemon.settings.plant import BoosterModel
from slurryd.models.numeric import clamp

_PARKED_INTERSTAGE = 0.15
"""Of the range of the interstage pressure: clear of starving a pump that has just started."""
_LEAST_LEAD_S = 0.5
_DIP = 0.4
"""Of the room above the least interstage pressure."""


class BoosterRegulator(Regulator):
    """The displacement pump sets the flow, and the booster the pressure at its inlet.

    A ramped flow and a delayed copy of it drive the two. The booster works for the greater and the
    displacement pump for the lesser, so the booster leads going up and follows going down.
    """

    def __init__(self, config: StationConfig) -> None:
        super().__init__(config)
        self._flows: dict[str, tuple[float, float]] = {}

    def margins(self, config: StationConfig, plant: PlantState, drive: DriveId) -> Iterator[Margin]:
        if not drive.prefix:
            return super().margins(config, plant, drive)
        assert isinstance(config.model, BoosterModel)
        settings = config.model.settings.lines[drive.line]
        return protection.displacement_margins(
            settings, config.drives[drive], plant.lines[drive.line]
        )

    def parked_rpm(self, config: StationConfig, plant: PlantState, drive: DriveId) -> float:
        """The booster waits at the speed that will feed the displacement pump when that starts."""
        assert isinstance(config.model, BoosterModel)
        limits = config.model.settings.lines[drive.line]
        pump = config.model.displacement_pumps[drive.line]
        span = limits.max_interstage_kpa - limits.min_interstage_kpa
        inlet = limits.min_interstage_kpa + _PARKED_INTERSTAGE * span
        flow = pump.displacement_m3h_per_rpm * pump.min_speed_rpm
        return (
            0.0
            if drive.prefix
            else float(plant.lines[drive.line].model.duty(flow, inlet).speed_rpm)
        )

    def regulate(self, task: Task) -> None:
        for drive in task.ceilings:
            if drive.prefix and DriveId(drive.line) in task.ceilings:
                self._train(task, drive.line)

    def _train(self, task: Task, name: str) -> None:
        first, second = DriveId(name), DriveId(name, DISPLACEMENT)
        booster, pump, line = self.loops[first], self.loops[second], task.plant.lines[name]
        train, response, plan = line.train, line.response, task.plan.lines[name]
        assert train is not None and pump.reference is not None
        if pump.setpoint is None:
            self._flows[name] = (line.flow_m3h, line.flow_m3h)
        assert isinstance(task.config.model, BoosterModel)
        limits = task.config.model.settings.lines[name]
        found = clamp(train.interstage_kpa, limits.min_interstage_kpa, limits.max_interstage_kpa)
        old_pressure = found if booster.setpoint is None else booster.setpoint
        old, pressure = self._flows[name], old_pressure
        ramped, reach_kpa = old[0], FEED_FORWARD_SHARE * booster.step * response.kpa_per_rpm
        if plan.pressure_kpa is not None and (plan.pressure_kpa - pressure) * booster.limited <= 0:
            pressure = toward(pressure, plan.pressure_kpa, reach_kpa)
        if plan.flow_m3h is not None and (plan.flow_m3h - ramped) * pump.limited <= 0:
            # The pressure comes first: the flow gets the part of the booster's ramp that is left.
            left = max(reach_kpa - (pressure - old_pressure), 0.0) / response.kpa_per_m3h
            left *= not booster.behind
            most = pump.step * train.m3h_per_rpm
            ramped += clamp(plan.flow_m3h - ramped, -most, min(most, left))
        slow, quick = (task.plant.drives[drive] for drive in (first, second))
        lead_s = slow.dead_time_s + slow.lag_s - quick.dead_time_s - quick.lag_s
        lead_s = max(lead_s if ramped > old[1] else -lead_s, 0.0)
        delayed = lagged(old[1], ramped, task.dt, lead_s + _LEAST_LEAD_S)
        # The flow need not wait for the booster while the pressure between them has room to dip.
        room_kpa = min(pressure, train.lowest_interstage_kpa) - limits.min_interstage_kpa
        ahead_m3h = _DIP * max(room_kpa, 0.0) / response.kpa_per_m3h
        new = self._flows[name] = (
            ramped,
            max(delayed, min(ramped, old[1] + ahead_m3h / max(lead_s / task.dt, 1.0))),
        )

        per_kpa = 1 / response.kpa_per_rpm
        flow = min(max(new), line.flow_m3h) if pump.limited > 0 or line.blocked else max(new)
        missing = pressure - train.interstage_kpa + response.kpa_per_m3h * (flow - line.flow_m3h)
        moved = pressure - old_pressure + response.kpa_per_m3h * (max(new) - max(old))
        speed, step = slow.speed_rpm + missing * per_kpa, moved * per_kpa
        held = Controlled(
            "interstage_kpa", train.interstage_kpa, line.reading_kpa, response.rise_kpa
        )
        target = Target(held, pressure, speed, step, per_kpa)
        booster.regulate(target, slow, task.ceilings[first])

        if line.held or line.blocked or not line.flowing:
            pump.steer(pump.reference, task.ceilings[second])
            return
        per_m3h = 1 / train.m3h_per_rpm
        speed = quick.speed_rpm + (min(new) - line.flow_m3h) * per_m3h
        step = (min(new) - min(old)) * per_m3h
        # A displaced flow hardly changes of itself, so what its meter adds is noise.
        held = task.flow_of(name)._replace(unexplained=0.0)
        target = Target(held, min(new), speed, step, per_m3h)
        pump.regulate(target, quick, task.ceilings[second])

    def shortfalls(self, task: Task) -> Iterator[Condition]:
        assert isinstance(task.config.model, BoosterModel)
        for name, line in task.plant.lines.items():
            goal, second = task.plan.lines[name].flow_m3h, DriveId(name, DISPLACEMENT)
            limited = self.loops[DriveId(name)].limited or self.loops[second].limited
            if limited and goal and abs(line.flow_m3h / goal - 1) > FLOW_MISS:
                message = f"the flow is {line.flow_m3h:.0f} m³/h, at a limit"
                yield Condition("demand_not_met", message, name)
            least = task.config.model.settings.lines[name].min_interstage_kpa
            starved = line.train and line.train.lowest_interstage_kpa < least
            if starved and not line.running and task.plant.drives[second].turning:
                message = "the displacement pump turns without its booster"
                yield Condition("low_interstage", message, name)
