"""What the planners of all three kinds of station share."""

from abc import ABC, abstractmethod
from dataclasses import replace

from slurryd.daemon.control.config import StationConfig
from slurryd.daemon.control.planning.sequencer import Sequencer
from slurryd.daemon.control.records import Authority, Commands, Demand, Plan, PlantState, Tick
from slurryd.models.line import Line

MARGIN = 0.02
"""Plans stay this far inside the limits that have a protection, so the two do not fight."""
_REVIEW_S = 5.0
"""The slurry changes little in this time, and the loops follow the demand in between."""
_DEMAND_MOVE = 0.02


def with_margin(line: Line) -> Line:
    pump = line.pump
    npsh = pump.npsh_required_m and pump.npsh_required_m * (1 + MARGIN)
    return replace(
        line, pump=replace(pump, motor_kw=pump.motor_kw * (1 - MARGIN), npsh_required_m=npsh)
    )


class Planner(ABC):
    def __init__(self, config: StationConfig) -> None:
        self.sequencer = Sequencer(config)
        self._since_review_s = self._reviewed_m3h = 0.0

    def _demand_moved(self, demand: Demand) -> bool:
        return abs(demand.flow_m3h - self._reviewed_m3h) > _DEMAND_MOVE * self._reviewed_m3h

    def _review_due(self, demand: Demand, dt: float, *, at_once: bool) -> float:
        """The time since the last review if another is due now, and otherwise 0."""
        self._since_review_s += dt
        if not (at_once or self._demand_moved(demand) or self._since_review_s >= _REVIEW_S):
            return 0.0
        elapsed, self._since_review_s = self._since_review_s, 0.0
        self._reviewed_m3h = demand.flow_m3h
        return elapsed

    @abstractmethod
    def step(
        self,
        config: StationConfig,
        tick: Tick,
        plant: PlantState,
        authority: Authority,
        demand: Demand,
        commands: Commands,
    ) -> Plan: ...
