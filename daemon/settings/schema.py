"""The top level of a settings file."""

from typing import Literal

from pydantic import Field

from slurryd.daemon.settings.energy import Energy as Energy
from slurryd.daemon.settings.fields import Name, Seconds
from slurryd.daemon.settings.pumps import Pump
from slurryd.daemon.settings.scada import Scada
from slurryd.daemon.settings.simulation import Simulation
from slurryd.daemon.settings.slurry import SlurrySettings
from slurryd.daemon.settings.stations import Station
from slurryd.drivers.section import Section
from slurryd.drivers.spec import Source


class Http(Section):
    host: str = Field("127.0.0.1", min_length=1)
    port: int = Field(9750, ge=0, le=65_535)
    """0 takes any free port."""


class Learning(Section):
    enabled: bool = True
    memory_s: float = Field(3_600, ge=10, le=1e8)
    """Steady data older than this counts for little."""
    worn_below: float = Field(0.85, gt=0, le=1)
    """A head or efficiency multiplier below this raises pump_worn."""
    silting_above: float = Field(1.4, ge=1, le=10)
    """A friction multiplier above this raises line_silting."""


class Alarms(Section):
    delay_s: Seconds = 10
    """A process alarm's condition must last this long to raise it, and be gone as long to clear."""
    efficiency_below: float = Field(0.5, ge=0, le=1)
    """A pump below this share of its best efficiency raises off_best_efficiency."""


class Settings(Section):
    """A slurryd plant."""

    version: Literal[1] = 1
    name: Name = "plant"
    mode: Literal["advisory", "auto"] = "advisory"
    """In advisory mode nothing is ever written."""
    cycle_s: float = Field(1, ge=0.05, le=600)
    altitude_m: float = Field(0, ge=-500, le=6_000)
    http: Http = Field(default_factory=Http)
    scada: Scada = Field(default_factory=Scada)
    energy: Energy = Field(default_factory=Energy)
    learning: Learning = Field(default_factory=Learning)
    alarms: Alarms = Field(default_factory=Alarms)
    sources: dict[Name, Source] = Field(default_factory=dict, max_length=100)
    slurry: SlurrySettings = Field(default_factory=SlurrySettings)
    pumps: dict[Name, Pump] = Field(min_length=1, max_length=500)
    stations: dict[Name, Station] = Field(min_length=1, max_length=50)
    simulation: Simulation = Field(default_factory=Simulation)

    def slurry_of(self, station: str, line: str) -> SlurrySettings:
        section = self.stations[station]
        return self.slurry.overridden_by(section.slurry).overridden_by(section.lines[line].slurry)
