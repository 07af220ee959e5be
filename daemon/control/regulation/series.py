"""The loops of pumps in series: one flow, and a share of the head for each pump."""

from slurryd.daemon.control.config import DriveId, StationConfig
from slurryd.daemon.control.regulation.base import Regulator, Task
from slurryd.daemon.control.regulation.loop import FEED_FORWARD_SHARE, Target
from slurryd.daemon.control.smoothing import lagged, toward

_SURGE = 0.02
"""Of the pumps' total rise: the most that a change of flow may spend on the column's inertia."""
_SURGE_WHILE_SILTING = 0.08
"""The same on the way up to the deposit velocity, below which a line must not linger."""
_SLOWEST_S = 25.0
"""Over a bed the pipe's curve is flat. The column is then pushed to its setpoint in this time."""
_SHARES_S = 20.0


class SeriesRegulator(Regulator):
    def __init__(self, config: StationConfig) -> None:
        super().__init__(config)
        self._shares: dict[str, float] = {}

    def regulate(self, task: Task) -> None:
        lines, names = task.plant.lines, [drive.line for drive in task.ceilings]
        wanted = task.plan.flow_m3h
        if any(line.held for line in lines.values()) or not lines[names[0]].flowing:
            for name in names:
                loop = self.loops[DriveId(name)]
                if wanted and not lines[name].held:
                    self.prime(task, name)
                else:
                    speed = 0.0 if wanted == 0 else loop.reference or 0.0
                    loop.steer(speed, task.ceilings[DriveId(name)])
            self._shares = {}
            return
        self._hold_flow(task, names, wanted)

    def _hold_flow(self, task: Task, names: list[str], wanted_m3h: float | None) -> None:
        flow, loops = task.plant.flow_m3h, {name: self.loops[DriveId(name)] for name in names}
        responses = {name: line.response for name, line in task.plant.lines.items()}
        total_rise = sum(max(responses[name].rise_kpa, 1.0) for name in names)
        inertia = sum(response.inertia for response in responses.values())
        resistance = sum(response.kpa_per_m3h for response in responses.values())
        resistance = max(resistance, inertia / _SLOWEST_S)
        setpoints = [loop.setpoint for loop in loops.values() if loop.setpoint is not None]
        before = setpoints[0] if setpoints else flow
        per_rpm = sum(responses[name].kpa_per_rpm for name in names)
        silting = flow < task.plant.series_deposit_flow_m3h
        rising = silting and (wanted_m3h or 0.0) > flow
        reach = min(
            (_SURGE_WHILE_SILTING if rising else _SURGE) * total_rise * task.dt / inertia,
            FEED_FORWARD_SHARE * loops[names[0]].step * per_rpm / resistance,
        )
        # After a trip the flow has fallen, and pushing it back up on the way would be unsafe.
        if wanted_m3h is not None and wanted_m3h < flow < before:
            before = flow
        setpoint = before if wanted_m3h is None else toward(before, wanted_m3h, reach)
        self._follow_shares(task, names, total_rise)
        more_kpa = resistance * (setpoint - flow) - responses[names[0]].surplus_kpa
        # Any one of the lines may have the meter.
        held = max(map(task.flow_of, responses), key=lambda each: each.reading is not None)
        inertia_s = inertia / resistance
        for name, loop in loops.items():
            # A pump at a limit keeps its rise, and the others share what is left.
            free = [other for other in names if other == name or not loops[other].limited]
            share = self._shares[name] / sum(self._shares[other] for other in free)
            rise = share * (sum(responses[other].rise_kpa for other in free) + more_kpa)
            drive, response = DriveId(name), responses[name]
            state, slope = task.plant.drives[drive], share * resistance / response.kpa_per_rpm
            speed = state.speed_rpm + (rise - response.rise_kpa) / response.kpa_per_rpm
            step = slope * (setpoint - before)
            target = Target(held, setpoint, speed, step, slope, inertia_s, task.demand.smooth)
            loop.regulate(target, state, task.ceilings[drive])

    def _follow_shares(self, task: Task, names: list[str], total_rise: float) -> None:
        planned = {name: task.plan.lines[name].pressure_kpa for name in names}
        present = {n: max(task.plant.lines[n].response.rise_kpa, 1.0) / total_rise for n in names}
        if self._shares.keys() != present.keys():
            self._shares = present
        if None not in planned.values():
            rises = {name: max(rise or 0.0, 1.0) for name, rise in planned.items()}
            self._shares = {
                name: lagged(share, rises[name] / sum(rises.values()), task.dt, _SHARES_S)
                for name, share in self._shares.items()
            }
