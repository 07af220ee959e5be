"""The cycle function. Live runs, replay and tests on a virtual clock all call `step`."""

import math
import random
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, NamedTuple

from slurryd.daemon.control.booster import BoosterStation
from slurryd.daemon.control.parallel import ParallelStation
from slurryd.daemon.control.report import Reading, StationReport
from slurryd.daemon.control.snapshot import Snapshot
from slurryd.daemon.control.solver import Solver
from slurryd.daemon.control.station import Station
from slurryd.daemon.learning.memory import Memory, StoredStation
from slurryd.daemon.settings.plant import ParallelModel, build_plant
from slurryd.daemon.settings.schema import Settings
from slurryd.daemon.settings.wiring import wiring
from slurryd.drivers.base import Signal
from slurryd.models.line import Line


class Hydraulics(NamedTuple):
    """A line's model as it stands, for drawing its curves."""

    line: Line
    back_kpa: float


@dataclass(frozen=True)
class Outcome:
    writes: dict[Signal, float]
    heartbeats: dict[Signal, float]
    """Each is sent last, and only if all of its station's writes were confirmed."""
    stations: dict[str, StationReport]
    readings: dict[Signal, Reading]
    hydraulics: dict[str, dict[str, Hydraulics]]

    def heartbeats_after(self, refused: Collection[Signal]) -> dict[Signal, float]:
        """A station whose references did not all arrive sends none, so the PLC takes over."""
        troubled = {signal.station for signal in refused}
        return {s: beat for s, beat in self.heartbeats.items() if s.station not in troubled}


class Controller:
    """All the state that one cycle hands to the next."""

    def __init__(self, settings: Settings, solver: Solver, seed: int = 0) -> None:
        self.settings = settings
        tags, chance = wiring(settings), random.Random(seed)
        self.stations: dict[str, Station[Any]] = {
            name: ParallelStation(settings, model, tags, solver, chance)
            if isinstance(model, ParallelModel)
            else BoosterStation(settings, model, tags, solver, chance)
            for name, model in build_plant(settings).items()
        }
        self._unused: dict[str, StoredStation] = {}

    def step(self, snapshot: Snapshot, dt: float) -> Outcome:
        """`dt` is the time since the last step. If this raises, every station has shed."""
        try:
            return self._step(snapshot, dt)
        except Exception:
            self.shed("the cycle failed")
            raise

    def _step(self, snapshot: Snapshot, dt: float) -> Outcome:
        outcome = Outcome({}, {}, {}, {}, {})
        for name, station in self.stations.items():
            writes, outcome.stations[name] = station.step(snapshot, dt)
            for signal, value in writes.items():
                if not math.isfinite(value):
                    raise ArithmeticError(f"{signal} would be {value}")
                (outcome.writes if signal.line else outcome.heartbeats)[signal] = value
            for gauges in (station.gauges, *(seen.gauges for seen in station.lines.values())):
                outcome.readings.update(gauges.readings())
            outcome.hydraulics[name] = {
                line: Hydraulics(seen.line, seen.back_kpa) for line, seen in station.lines.items()
            }
        return outcome

    def shed(self, reason: str) -> None:
        for station in self.stations.values():
            station.handshake.shed(reason)
            for actuator in station.actuators():
                actuator.axis.release()

    def retune(self, settings: Settings) -> list[str]:
        """Apply settings that differ in no line, kind of demand or address.

        Returns the names of the estimates that the change has made void.
        """
        plant, tags = build_plant(settings), wiring(settings)
        self.settings = settings
        return [
            dropped
            for name, station in self.stations.items()
            for dropped in station.retune(settings, plant[name], tags)
        ]

    def remember(self) -> Memory:
        ours = {name: station.remember() for name, station in self.stations.items()}
        return Memory(version=1, stations=self._unused | ours)

    def recall(self, memory: Memory) -> list[str]:
        """Returns the names of the stored estimates that no longer fit the settings."""
        # A station that is commented out for a while keeps its counters.
        self._unused = {n: s for n, s in memory.stations.items() if n not in self.stations}
        return [
            dropped
            for name, stored in memory.stations.items()
            if name in self.stations
            for dropped in self.stations[name].recall(stored)
        ]
