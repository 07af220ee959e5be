"""One station's cycle: six stages, each of which takes records and returns one."""

import random

from slurryd.daemon.control.config import StationConfig
from slurryd.daemon.control.demand import DemandStage
from slurryd.daemon.control.estimation import Estimator
from slurryd.daemon.control.planning import planner_for
from slurryd.daemon.control.records import Commands, CycleRecords, PlantState, Snapshot, Tick
from slurryd.daemon.control.regulation import regulator_for
from slurryd.daemon.control.sensing import Sensing
from slurryd.daemon.control.solver import Solver
from slurryd.daemon.control.supervision import Supervisor


class StationCycle:
    def __init__(self, config: StationConfig, solver: Solver, chance: random.Random) -> None:
        self.sensing = Sensing(config)
        self.estimation = Estimator(config)
        self.supervision = Supervisor(chance)
        self.demand = DemandStage(config, solver)
        self.planning = planner_for(config, solver)
        self.regulation = regulator_for(config)
        self._plant: PlantState | None = None
        self._commands = Commands()

    def step(self, config: StationConfig, snapshot: Snapshot, tick: Tick) -> CycleRecords:
        last = self._commands
        measurements = self.sensing.step(config, tick, snapshot, self._plant)
        plant = self.estimation.step(config, tick, measurements, last)
        authority = self.supervision.step(config, tick, plant)
        demand = self.demand.step(config, tick, plant, authority, last)
        plan = self.planning.step(config, tick, plant, authority, demand, last)
        commands = self.regulation.step(config, tick, plant, authority, demand, plan)
        self._plant, self._commands = plant, commands
        return CycleRecords(measurements, plant, authority, demand, plan, commands)

    def shed(self, reason: str) -> None:
        self.supervision.shed(reason)
        self.regulation.release()
        self._commands = Commands()
