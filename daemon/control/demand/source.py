"""What every kind of demand has in common."""

from typing import Any, NamedTuple

from slurryd.daemon.control.config import StationConfig
from slurryd.daemon.control.records import Commands, Demand, PlantState, Tick
from slurryd.daemon.control.solver import Solver


class Situation(NamedTuple):
    config: StationConfig
    tick: Tick
    plant: PlantState
    in_control: bool
    commands: Commands
    """The last cycle's."""
    last: Demand | None
    """What the last cycle asked for, after the limits and overrides."""


class DemandSource:
    """Turns one kind of demand into a flow."""

    def __init__(self, config: StationConfig, solver: Solver) -> None:
        self.asked: float | None = None
        """The last good value of the demand's tag."""

    def wanted(self, now: Situation) -> Demand:
        raise NotImplementedError

    def from_tag(self, now: Situation, name: str) -> float | None:
        if (value := now.plant.plc.values[name]) is not None:
            self.asked = value
        return self.asked

    def remember(self) -> dict[str, Any]:
        """Whatever it has learned, as plain JSON."""
        return {}

    def recall(self, stored: dict[str, Any]) -> None:
        """Raises ValueError if it cannot be used."""
