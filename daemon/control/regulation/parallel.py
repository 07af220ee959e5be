"""The loops of parallel lines."""

from collections.abc import Mapping

from slurryd.daemon.control.config import DriveId, StationConfig
from slurryd.daemon.control.records import Controlled
from slurryd.daemon.control.regulation.base import Regulator, Task
from slurryd.daemon.control.regulation.loop import FEED_FORWARD_SHARE, Target
from slurryd.daemon.control.regulation.protection import Ceiling
from slurryd.daemon.control.sharing import Share, spread
from slurryd.models.numeric import clamp

_REBALANCE_PER_S = 0.003
"""Of a line's full flow: how fast flow is moved between lines. Any faster, and the total would show
the errors of their models."""
_CHANGEOVER_PER_S = 0.012
"""The same while a pump joins or leaves, which should not linger at a low flow."""
_HELD_TURN_DOWN = 0.25
"""Of the ramp, for a line that must leave and whose flow is not known."""

Flows = Mapping[str, float]


class ParallelRegulator(Regulator):
    """A change of the total is made at once, and a change of the shares slowly.

    What a held, limited or starting line fails to give is shared among the others, without waiting
    for a new plan.
    """

    def __init__(self, config: StationConfig) -> None:
        super().__init__(config)
        self._joining: set[str] = set()
        self._holds_pressure = False

    def regulate(self, task: Task) -> None:
        by_pressure = task.demand.discharge_kpa is not None
        if by_pressure != self._holds_pressure:
            for loop in self.loops.values():
                loop.setpoint = None
        self._holds_pressure = by_pressure
        closed = [drive.line for drive in task.ceilings if not self._open_loop(task, drive.line)]
        if closed and task.demand.discharge_kpa is not None:
            self._hold_pressure(task, closed[0], task.demand.discharge_kpa)
        elif closed:
            self._hold_flows(task, closed)

    def _open_loop(self, task: Task, name: str) -> bool:
        """Steer a line that has no flow to regulate, and say whether this is one."""
        loop, line, goal = (
            self.loops[DriveId(name)],
            task.plant.lines[name],
            task.plan.lines[name].flow_m3h,
        )
        ceiling, least = task.ceilings[DriveId(name)], task.config.no_flow_below_m3h[name]
        assert loop.reference is not None
        if line.held or (goal is None and not line.flowing):
            loop.steer(loop.reference - (goal == 0) * _HELD_TURN_DOWN * loop.step, ceiling)
        elif goal == 0 and (not line.flowing or (loop.setpoint or 0.0) <= 2 * least):
            if line.flowing and loop.setpoint is None and line.flow_m3h > 4 * least:
                return False
            loop.steer(loop.reference - loop.step, ceiling)
        elif line.flowing or self._holds_pressure:
            return False
        elif loop.setpoint is not None and not line.blocked:
            # A flow that has stalled, as when water enters the pump, needs the loop's whole pace.
            task.ceilings[DriveId(name)] = min(ceiling, Ceiling(line.priming_rpm[1], "no flow"))
            return False
        else:
            self._joining.add(name)
            self.prime(task, name)
        return True

    def _speed_change(self, task: Task, name: str, changes: Flows) -> float:
        """What one pump needs for these changes of flow, which all meet in the header."""
        response, header = task.plant.lines[name].response, task.plant.header
        shared = header.kpa_per_m3h * sum(changes.values()) if header else 0.0
        return (response.kpa_per_m3h * changes.get(name, 0.0) + shared) / response.kpa_per_rpm

    def _settling_speed(self, task: Task, name: str, errors: Flows) -> float:
        """The speed that removes these errors, by the time that a new reference takes effect."""
        response, drive = task.plant.lines[name].response, task.plant.drives[DriveId(name)]
        surplus = response.surplus_kpa + response.drift_kpa_s * (drive.dead_time_s + drive.lag_s)
        return (
            drive.speed_rpm
            + self._speed_change(task, name, errors)
            - surplus / response.kpa_per_rpm
        )

    def _hold_flows(self, task: Task, closed: list[str]) -> None:
        lines, loops = task.plant.lines, {name: self.loops[DriveId(name)] for name in closed}
        before = {name: self._first_setpoint(task, name) for name in closed}
        moves = self._moves(task, before, self._targets(task, before))
        errors = {name: before[name] + moves[name] - lines[name].flow_m3h for name in closed}
        free = {name: error for name, error in errors.items() if not loops[name].limited}
        fed = {name: moves[name] for name in free}
        for name, loop in loops.items():
            line, drive = lines[name], DriveId(name)
            # A trend is noisy, and a flow that should be smooth is better off without it.
            trend_s = 0.0 if task.demand.smooth else task.dt
            drift = line.response.drift_kpa_s * trend_s / line.response.kpa_per_rpm
            rpm_per_m3h = self._speed_change(task, name, {name: 1.0})
            target = Target(
                self._held(task, name),
                before[name] + moves[name],
                self._settling_speed(task, name, free | {name: errors[name]}),
                self._speed_change(task, name, fed) - drift,
                rpm_per_m3h,
                inertia_s=line.response.inertia / line.response.kpa_per_m3h,
                smooth=task.demand.smooth,
            )
            loop.regulate(target, task.plant.drives[drive], task.ceilings[drive])

    def _held(self, task: Task, name: str) -> Controlled:
        """Under a demand of pressure it is the header's gauge that the loops must hurry after."""
        held, header = task.flow_of(name), task.plant.header
        if not (header and task.config.demand.header_kpa):
            return held
        unseen_kpa = 0.0 if header.reading_kpa is None else header.reading_kpa - header.pressure_kpa
        kpa_per_m3h = header.kpa_per_m3h + task.plant.lines[name].response.kpa_per_m3h
        return held._replace(unexplained=unseen_kpa / kpa_per_m3h)

    def _first_setpoint(self, task: Task, name: str) -> float:
        if (setpoint := self.loops[DriveId(name)].setpoint) is not None:
            return setpoint
        # A flow that has only just broken away must not be let fall back to none.
        clear = min(4 * task.config.no_flow_below_m3h[name], task.plan.lines[name].flow_m3h or 0.0)
        return max(task.plant.lines[name].flow_m3h, clear)

    def _targets(self, task: Task, setpoints: Flows) -> dict[str, float]:
        plan = task.plan
        if plan.flow_m3h is None:
            return dict(setpoints)
        goals = {
            name: Share(line.flow_m3h or 0.0, line.low_m3h, line.high_m3h)
            for name in setpoints
            for line in [plan.lines[name]]
        }
        free = {name: goal for name, goal in goals.items() if not self.loops[DriveId(name)].limited}
        # A limited line keeps a target of its own, so that it is freed when its limit eases.
        targets: dict[str, float] = {}
        for sharing in (goals, free):
            given = sum(
                sharing[name].flow_m3h if name in sharing else line.flow_m3h
                for name, line in task.plant.lines.items()
            )
            targets |= spread(sharing, plan.flow_m3h - given)
        return targets

    def _moves(self, task: Task, setpoints: Flows, targets: Flows) -> dict[str, float]:
        gaps, held_back = {}, {}
        for name, target in targets.items():
            gap, limited = target - setpoints[name], self.loops[DriveId(name)].limited
            if limited:
                # Its setpoint stays just beyond its flow, and takes no part in the others' moves.
                lead = task.config.no_flow_below_m3h[name]
                flow = task.plant.lines[name].flow_m3h
                held_back[name] = clamp(target, flow - lead, flow + lead) - setpoints[name]
            else:
                gaps[name] = gap
            if abs(gap) < task.config.no_flow_below_m3h[name]:
                self._joining.discard(name)
        moves = self._first_moves(task, setpoints, gaps)
        changing = any(name in self._joining or not targets[name] for name in gaps)
        pace = (_CHANGEOVER_PER_S if changing else _REBALANCE_PER_S) * task.dt
        full = task.config.full_flow_m3h
        slowest = max((abs(gaps[n] - moves[n]) / (pace * full[n]) for n in gaps), default=0.0)
        moves = {
            name: move + (gaps[name] - move) / max(slowest, 1.0) for name, move in moves.items()
        }
        ramps = (
            abs(self._speed_change(task, name, moves)) / self.loops[DriveId(name)].step
            for name in moves
        )
        scale = max(max(ramps, default=0.0) / FEED_FORWARD_SHARE, 1.0)
        if task.config.demand.header_kpa:  # the flow that it asks for is often there already
            scale = 1.0
        return {name: move / scale for name, move in moves.items()} | held_back

    def _first_moves(self, task: Task, setpoints: Flows, gaps: Flows) -> dict[str, float]:
        """The change of the total, parted so that every pump that can help moves at one pace."""
        total, rooms = sum(gaps.values()), {}
        for name, gap in gaps.items():
            plan = task.plan.lines[name]
            limit = plan.high_m3h if total > 0 else plan.low_m3h
            settled = plan.flow_m3h and name not in self._joining
            ways = (gap, limit - setpoints[name]) if settled else (gap,)
            rooms[name] = max(0.0, *(way if total > 0 else -way for way in ways))
        per_rpm = {n: 1 / self._speed_change(task, n, {n: 1.0}) for n in gaps if rooms[n]}
        moves = {
            n: min(abs(total) * x / sum(per_rpm.values()), rooms[n]) for n, x in per_rpm.items()
        }
        # What some have no room for goes to the others.
        shares = {n: Share(moves.get(n, 0.0), 0.0, room) for n, room in rooms.items()}
        moves = spread(shares, abs(total) - sum(moves.values()))
        return {name: move if total > 0 else -move for name, move in moves.items()}

    def _hold_pressure(self, task: Task, name: str, wanted_kpa: float) -> None:
        """The flow limits outrank the pressure, while there is any flow."""
        line, plan, drive = task.plant.lines[name], task.plan.lines[name], DriveId(name)
        loop, response, state = self.loops[drive], line.response, task.plant.drives[drive]
        resistance = self._speed_change(task, name, {name: 1.0}) * response.kpa_per_rpm
        # More speed gives more flow, which gives back a part of the pump's rise.
        given_back = min(response.pump_kpa_per_m3h / resistance, 0.8) * line.flowing
        slope = 1 / (response.kpa_per_rpm * (1 - given_back))
        settled = response.discharge_kpa - given_back * response.surplus_kpa
        before = response.discharge_kpa if loop.setpoint is None else loop.setpoint
        reach = FEED_FORWARD_SHARE * loop.step / slope
        setpoint = (
            before if plan.flow_m3h is None else clamp(wanted_kpa, before - reach, before + reach)
        )
        speed, ceiling = state.speed_rpm + (setpoint - settled) * slope, task.ceilings[drive]
        if line.flowing and plan.flow_m3h is not None:
            low, high = (
                self._settling_speed(task, name, {name: limit - line.flow_m3h})
                for limit in (plan.low_m3h, plan.high_m3h)
            )
            if speed < low:
                setpoint, speed = settled + (low - state.speed_rpm) / slope, low
            ceiling = min(ceiling, Ceiling(high - state.offset_rpm, "max_flow_m3h"))
        estimate, reading = response.discharge_kpa, line.reading_kpa
        # Half of it: no damping hides a gauge's noise, and no inertia spares the pressure from it.
        unexplained = 0.0 if reading is None else (reading - estimate) / 2
        held = Controlled("discharge_kpa", estimate, reading, wanted_kpa, unexplained)
        target = Target(held, setpoint, speed, (setpoint - before) * slope, slope)
        loop.regulate(target, state, ceiling)
        if not line.flowing and abs(setpoint - wanted_kpa) < reach and speed > line.priming_rpm[0]:
            loop.limited, loop.limit = 1, "discharge_kpa"
