"""What the filter estimates: how well each thing is known at first, and how fast it can change.

Multipliers are held as logarithms, so their deviations are fractions.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from slurryd.models.numeric import Array

HOUR_S = 3600.0


class Spread(NamedTuple):
    """A standard deviation: a part that each line has alone, and a part that all lines share."""

    own: float
    shared: float = 0.0


class Variable(NamedTuple):
    prior: Spread
    drift: Spread = Spread(0.0)
    """Over one second. It grows with the root of the time."""
    low: float = -math.inf
    high: float = math.inf


def _per_hour(own: float, shared: float = 0.0) -> Spread:
    return Spread(own / math.sqrt(HOUR_S), shared / math.sqrt(HOUR_S))


HEAD_BOUNDS = (0.4, 2.5)
FRICTION_BOUNDS = (0.25, 4.0)
EFFICIENCY_BOUNDS = (0.4, 2.0)
BOUNDS = {"head": HEAD_BOUNDS, "friction": FRICTION_BOUNDS, "efficiency": EFFICIENCY_BOUNDS}

VARIABLES = {
    # In units of the line's full flow.
    "flow": Variable(Spread(0.5), Spread(1e-4), 0.0),
    "metered_flow": Variable(Spread(0.5), Spread(1e-4)),
    # Pumps wear over weeks. Their drift is set by `learning.memory_s`, and is given for an hour.
    "head": Variable(Spread(0.06, 0.2), _per_hour(0.004), math.log(0.2), math.log(3)),
    "efficiency": Variable(Spread(0.06, 0.2), _per_hour(0.008), math.log(0.2), math.log(3)),
    # Ore that thickens the slurry also costs a pump power and head, and then passes.
    "derating": Variable(Spread(0.015), _per_hour(0.03), -0.2, 0.2),
    # Unmeasured ore moves friction within the hour, and a blockage multiplies it.
    "friction": Variable(Spread(0.12, 0.3), _per_hour(0.1, 0.04), math.log(0.1), math.log(200)),
    "friction_rate": Variable(Spread(5e-4), Spread(3e-5), -0.01, 0.01),
    # In kg/m³. A thickener steps by a point or two of solids, 15 kg/m³ each, every few minutes.
    "density": Variable(Spread(60.0, 60.0), Spread(1.1), 900.0, 4000.0),
    "gauge_density": Variable(Spread(60.0, 60.0)),
    "pipe_density": Variable(Spread(60.0, 60.0), Spread(0.02), 900.0, 4000.0),
    "station_density": Variable(Spread(60.0)),
    # In metres: what a suction gauge shows beyond the level in the settings.
    "suction_head": Variable(Spread(2.0), Spread(0.005), -50.0, 50.0),
    # The shapes of the curves, which a circuit's lines share. They change with the ore.
    "pipe_slope": Variable(Spread(0.5), _per_hour(0.15), math.log(0.15), math.log(2.5)),
    "pump_droop": Variable(Spread(0.06), _per_hour(0.005), -0.05, 0.4),
    "power_slope": Variable(Spread(0.15), _per_hour(0.02), -0.6, 0.6),
    "fixed_loss": Variable(Spread(0.02), Spread(0.0), -0.05, 0.1),
    # What the models have wrong for each 100 kg/m³.
    "friction_by_density": Variable(Spread(0.4), _per_hour(0.05), -1.0, 1.5),
    "head_by_density": Variable(Spread(0.012), _per_hour(0.002), -0.1, 0.1),
    "power_by_density": Variable(Spread(0.05), _per_hour(0.01), -0.3, 0.3),
    "meter_lag": Variable(Spread(0.7), _per_hour(0.05), math.log(0.1), math.log(20)),
    "gauge_lag": Variable(Spread(0.35, 0.35), _per_hour(0.05), math.log(1), math.log(120)),
    # In units of the tank's band, and of the station's full flow.
    "level": Variable(Spread(1.0), Spread(1e-5)),
    "tank_flow": Variable(Spread(0.1), Spread(0.15), 0.0),
    # A displacement pump's volume for each turn, its power, and its delivery pressure.
    "displacement": Variable(Spread(0.1), _per_hour(0.02), math.log(0.01), math.log(3)),
    "displacement_power": Variable(Spread(0.2), _per_hour(0.01), math.log(0.2), math.log(5)),
    "delivery": Variable(Spread(0.5), Spread(0.002), -5.0, 3.0),
}


class Layout:
    """Where each variable lies in the filter's vector."""

    def __init__(self, counts: dict[str, int]) -> None:
        self.at: dict[str, slice] = {}
        self.size = 0
        for name in VARIABLES:
            self.at[name] = slice(self.size, self.size + counts.get(name, 1))
            self.size = self.at[name].stop
        self.indices = {name: np.arange(self.size)[part] for name, part in self.at.items()}
        self.low, self.high = np.empty(self.size), np.empty(self.size)
        for name, part in self.at.items():
            self.low[part], self.high[part] = VARIABLES[name].low, VARIABLES[name].high

    def covariance(self, spreads: Mapping[str, Spread]) -> Array:
        matrix = np.zeros((self.size, self.size))
        for name, (own, shared) in spreads.items():
            part = self.at[name]
            matrix[part, part] = own**2 * np.eye(part.stop - part.start) + shared**2
        return matrix
