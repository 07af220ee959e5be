"""The instruments of a network: what each one reads, and how noisy it is."""

import math
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

from slurryd.daemon.control.config import StationConfig
from slurryd.daemon.control.estimation.network import Network
from slurryd.daemon.control.records import Measurements, Status
from slurryd.models.numeric import clamp
from slurryd.models.slurry import density_kg_m3


class Kind(NamedTuple):
    """Each figure is a share of the instrument's scale."""

    tolerance: float
    """It is never doubted for less than this, which a sound model can be wrong by."""
    drift_tolerance: float
    """The same for a slow error, which the plant's own slow changes can mimic."""
    usual_noise: float
    least_noise: float
    """However quiet it is, the model that it is held against is no better than this."""


FLOW = Kind(0.12, 0.1, 0.01, 0.002)
PRESSURE = Kind(0.05, 0.06, 0.01, 0.003)
POWER = Kind(0.08, 0.15, 0.01, 0.004)
DENSITY = Kind(0.03, 0.045, 0.002, 0.0007)
LEVEL = Kind(0.1, 0.1, 0.01, 0.001)

_NOISE_SPAN_S = 8.0
"""Noise that is correlated over a few seconds shows only between samples this far apart."""
_MOST_CORRELATED_S = 10.0
_MEDIAN_SQUARE = 0.455
"""Half of the squares of Gaussian noise lie below this share of its variance."""
_FIRST_STEP, _LEAST_STEP = 0.4, 0.015
"""The share by which one sample moves the estimate: at first, and in the long run."""
_NOISE_RANGE = (0.1, 4.0)
"""Times the usual noise. More than that is the plant moving, or a fault."""


class Noise:
    """From the medians of differences, so that neither a trend nor an upset passes for noise."""

    def __init__(self, cycle_s: float) -> None:
        self._span = max(round(_NOISE_SPAN_S / cycle_s), 1)
        self._most_colour = max(_MOST_CORRELATED_S / cycle_s, 1.0)
        self._past: deque[float] = deque(maxlen=2 * self._span + 1)
        self._count = 0
        self.variance = self._step_variance = 0.0
        self.colour = min(3.0, self._most_colour)
        """How many samples it takes to learn what one independent sample would tell."""

    def add(self, innovation: float, usual: float) -> None:
        past = self._past
        past.append(innovation)
        if len(past) <= 2 * self._span:
            return
        if not self._count:
            self.variance = self._step_variance = usual**2
        self._count += 1
        step = 1 + max(_FIRST_STEP / math.sqrt(self._count), _LEAST_STEP)
        least, most = ((usual * times) ** 2 for times in _NOISE_RANGE)

        def moved(variance: float, square: float) -> float:
            return variance * step if square > _MEDIAN_SQUARE * variance else variance / step

        bend = (innovation - 2 * past[self._span] + past[0]) ** 2 / 6
        self.variance = clamp(moved(self.variance, bend), least, most)
        self._step_variance = max(
            moved(self._step_variance, (innovation - past[-2]) ** 2), least / 9
        )
        self.colour = clamp(4 * self.variance / self._step_variance - 1, 1.0, self._most_colour)

    def pause(self) -> None:
        self._past.clear()


class Instrument:
    def __init__(
        self, place: tuple[str, str], kind: Kind, output: str, index: int, cycle_s: float
    ) -> None:
        self.place, self.kind, self.output = place, kind, output
        self.index = index
        """Of its line in the network."""
        self.of_all = not place[0] or output == "station_flow"
        """It reads what all the network's lines have in common."""
        self.noise = Noise(cycle_s)
        self.variance = 0.0
        """Of one sample: its noise, or a guess at it, and the least that the model adds."""
        self.suspicion = ""
        self.undecided = False
        """It may be right: the other instruments can neither confirm nor contradict it."""
        self.disproved = False
        """It has jumped, and no change in the plant could have left the others as they are."""

    def read(self, measurements: Measurements, network: Network) -> tuple[float, bool]:
        """The reading in the units of its output, or not a number; and whether it has frozen."""
        found = measurements.by_place[self.place]
        value, name = math.nan if found.fault else found.value, self.place[1]
        if name == "solids_pct":
            curves = network.curves[self.index]
            liquid = curves.material.liquid_density(curves.conditions.temperature_c)
            value = density_kg_m3(value, curves.material.solids_density_kg_m3, liquid)
        elif name == "power_kw":
            value = network.pumps[self.index].shaft_kw_from(value)
        elif name == "displacement_power_kw" and network.displacement:
            value = network.displacement.shaft_kw_from(value)
        return value, found.status is Status.STUCK and not found.fault


def instruments_of(config: StationConfig, network: Network) -> Iterator[Instrument]:
    train = network.kind == "booster"
    of_lines = {
        "flow_m3h": (FLOW, "metered_flow" if network.kind == "parallel" else "station_flow"),
        "solids_pct": (DENSITY, "density"),
        "density_kg_m3": (DENSITY, "density"),
        "suction_kpa": (PRESSURE, "suction"),
        "discharge_kpa": (PRESSURE, "delivery" if train else "discharge"),
        "power_kw": (POWER, "shaft"),
        "interstage_kpa": (PRESSURE, "interstage"),
        "displacement_power_kw": (POWER, "displacement_shaft"),
    }
    of_station = {
        "solids_pct": (DENSITY, "station_density"),
        "density_kg_m3": (DENSITY, "station_density"),
    }
    if not train:
        of_station["flow_m3h"] = (FLOW, "station_flow")
    if network.header:
        of_station["header_kpa"] = (PRESSURE, "header")
    if network.tank:
        of_station["level_m"] = (LEVEL, "level")
    owners = [(name, i, of_lines) for i, name in enumerate(network.names)]
    for line, index, signals in [*owners, ("", 0, of_station)]:
        for name, (kind, output) in signals.items():
            # Solids and density from one place are one gauge, and the solids need no conversion.
            twice = name == "density_kg_m3" and config.has(line, "solids_pct")
            if config.has(line, name) and not twice:
                yield Instrument((line, name), kind, output, index, config.cycle_s)
