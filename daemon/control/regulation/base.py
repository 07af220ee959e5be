"""What the regulators of all three kinds of station share: hand-over, parking and protections."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

from slurryd.daemon.control.config import DriveId, StationConfig
from slurryd.daemon.control.records import (
    Authority,
    Commands,
    Condition,
    Controlled,
    Demand,
    Plan,
    PlantState,
    Tick,
)
from slurryd.daemon.control.regulation import protection
from slurryd.daemon.control.regulation.loop import DriveLoop
from slurryd.daemon.control.regulation.protection import Ceiling, Margin
from slurryd.daemon.control.report import Activity, Basis, State
from slurryd.daemon.control.smoothing import toward

_CREEP = 0.35
"""Of the ramp: the pace near the speed at which the slurry breaks away."""
_BLOCKED_SPEED = 0.85
"""Of the highest priming speed: enough to notice when a blocked line clears."""
FLOW_MISS = 0.02
"""With a pump at a limit, a flow this far from the plan's does not meet the demand."""


class Task(NamedTuple):
    """One cycle's inputs."""

    config: StationConfig
    plant: PlantState
    demand: Demand
    plan: Plan
    dt: float
    ceilings: dict[DriveId, Ceiling]
    """For each drive whose pump runs and is ours to move."""

    def flow_of(self, name: str) -> Controlled:
        line, least = self.plant.lines[name], self.config.full_flow_m3h[name] / 3
        reading = self.plant.reading_m3h(name)
        return Controlled("flow_m3h", line.flow_m3h, reading, least, line.unexplained_m3h)


class Regulator(ABC):
    def __init__(self, config: StationConfig) -> None:
        self.loops = {drive: DriveLoop(drive) for drive in config.drives}
        self._state = State.SHED
        self._on_readings = False

    def release(self) -> None:
        for loop in self.loops.values():
            loop.release()
        self._state = State.SHED

    def step(
        self,
        config: StationConfig,
        tick: Tick,
        plant: PlantState,
        authority: Authority,
        demand: Demand,
        plan: Plan,
        sent: Commands,
    ) -> Commands:
        """`sent` are the last cycle's commands, as they left the guard."""
        for drive, command in sent.drives.items():
            self.loops[drive].follow(command)
        on_readings = any(line.basis is Basis.METER for line in plant.lines.values())
        for loop in self.loops.values() if on_readings != self._on_readings else ():
            loop.setpoint = None  # it may have followed a failed estimate, so it starts afresh
        self._on_readings = on_readings
        if authority.state not in (State.STANDBY, State.CONTROL):
            self.release()
            return Commands()
        regulating = authority.state is self._state is State.CONTROL
        self._state = authority.state
        if authority.frozen:
            idle = Activity.HELD if regulating else Activity.WATCHING
            drives = {d: c._replace(activity=idle) for d, c in sent.drives.items()}
            return Commands(drives, sent.run_requests)
        margins = {}
        for drive, loop in self.loops.items():
            loop.prepare(config, tick.dt)
            if self._hand_over(config, plant, authority, drive, regulating=regulating):
                margins[drive] = list(self.margins(config, plant, drive))
        ceilings = {
            drive: protection.ceiling(some, plant.drives[drive], self.loops[drive].high)
            for drive, some in margins.items()
        }
        task = Task(config, plant, demand, plan, min(tick.dt, config.cycle_s), ceilings)
        if ceilings:
            self.regulate(task)
        drives = {
            drive: loop.command(self._activity(task, drive))
            for drive, loop in self.loops.items()
            if loop.reference is not None
        }
        requests = {
            name: line.run_request
            for name, line in plan.lines.items()
            if line.run_request is not None and DriveId(name) in drives
        }
        return Commands(drives, requests, tuple(self.conditions(task, margins)))

    def _hand_over(
        self,
        config: StationConfig,
        plant: PlantState,
        authority: Authority,
        drive: DriveId,
        *,
        regulating: bool,
    ) -> bool:
        """Whether a drive is the regulator's in this cycle. If it is not, deal with it here."""
        loop, state, running = (
            self.loops[drive],
            plant.drives[drive],
            plant.lines[drive.line].running,
        )
        if drive not in authority.writable:
            loop.release()
        elif regulating and loop.reference is not None:
            if running:
                return True
            loop.steer(self.parked_rpm(config, plant, drive))
        elif state.reading_rpm is not None:
            if authority.state is State.STANDBY:
                # The PLC may move a pump faster than our ramp, and may hand it over at any time.
                loop.release()
            loop.steer(state.reading_rpm)
        return False

    def _activity(self, task: Task, drive: DriveId) -> Activity:
        loop, line = self.loops[drive], task.plant.lines[drive.line]
        if not line.running:
            return Activity.STOPPED
        if drive not in task.ceilings:
            return Activity.WATCHING
        if loop.setpoint is not None:
            return Activity.LIMITED if loop.limited else Activity.REGULATING
        wanted = task.plan.lines[drive.line].flow_m3h
        return Activity.STARTING if wanted and not (line.flowing or line.held) else Activity.HELD

    def prime(self, task: Task, name: str) -> None:
        """Below the yield stress there is no flow to feed back, so feel for it gently."""
        loop, line = self.loops[DriveId(name)], task.plant.lines[name]
        assert loop.reference is not None
        breakaway, top = line.priming_rpm
        top = min(top * (_BLOCKED_SPEED if line.blocked else 1.0), loop.high)
        near = 0.9 * breakaway < loop.reference < top
        speed = toward(loop.reference, top, loop.step * (_CREEP if near else 1))
        loop.steer(speed, task.ceilings[DriveId(name)])

    def conditions(self, task: Task, margins: dict[DriveId, list[Margin]]) -> Iterator[Condition]:
        for drive, some in margins.items():
            loop = self.loops[drive]
            yield from protection.reached(some, drive.line, limited=loop.limited > 0)
            if loop.oscillation.found:
                slower = f"{loop.oscillation.back_off:g} times slower, unless its gains are given"
                yield Condition("oscillation", f"the loop swung, and is now {slower}", drive.line)
        yield from self.shortfalls(task)

    def shortfalls(self, task: Task) -> Iterator[Condition]:
        """The model may not know yet what the loops have already run into."""
        plan, plant, report = task.plan, task.plant, task.plan.report
        if plan.flow_m3h is None or report is None or report.shortfall:
            return
        limited = ", ".join(
            d.line
            for d in task.ceilings
            if self.loops[d].limited
            or plant.lines[d.line].held
            or (plan.lines[d.line].flow_m3h and not plant.lines[d.line].flowing)
        )
        allowed = max(task.config.demand.tolerance_m3h(plan.flow_m3h), FLOW_MISS * plan.flow_m3h)
        if limited and abs(plant.flow_m3h - plan.flow_m3h) > allowed:
            message = f"the flow is {plant.flow_m3h:.0f} m³/h, with {limited} at a limit"
            yield Condition("demand_not_met", message)

    def margins(self, config: StationConfig, plant: PlantState, drive: DriveId) -> Iterator[Margin]:
        return protection.centrifugal_margins(config, drive.line, plant.lines[drive.line])

    def parked_rpm(self, config: StationConfig, plant: PlantState, drive: DriveId) -> float:
        """Where a line that does not run waits; its drive's lowest speed at least."""
        return 0.0

    @abstractmethod
    def regulate(self, task: Task) -> None:
        """Move each loop that has a ceiling, once."""
