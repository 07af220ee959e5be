"""A tank at one end of a station, with an inflow or a draw that nothing measures."""

import math
import random
from dataclasses import dataclass

from slurryd.drivers.simulator.realistic.slurry import wander

_DAY_S = 86_400.0
_SURGE_PERIOD_S = (120.0, 300.0)
_SURGE_LASTS_S = 60.0
# No two days are alike: a third of the daily swing comes and goes at random, over hours.
_UNPLANNED_SHARE, _UNPLANNED_LASTS_S = 1 / 3, 7_200.0


@dataclass
class Tank:
    suction: bool
    """The pumps draw from it. Otherwise they fill it."""
    area_m2: float
    floor_m: float
    brim_m: float
    level_m: float
    chance: random.Random
    surge: float = 0.0
    daily: float = 0.0
    flow_m3h: float = 0.0
    """The inflow or the draw of the moment."""
    spilled_m3: float = 0.0

    def __post_init__(self) -> None:
        self._time_s = self._surge = self._unplanned = 0.0
        self._period_s = self.chance.uniform(*_SURGE_PERIOD_S)
        self._phases = [self.chance.uniform(0, 2 * math.pi) for _ in range(2)]

    def _pattern(self, dt: float) -> float:
        share, turn = 1.0, 2 * math.pi * self._time_s
        if self.surge:
            self._surge = wander(self._surge, dt, _SURGE_LASTS_S, self.chance)
            share += self.surge * (math.sin(turn / self._period_s) + self._surge / 3)
        if self.daily:
            self._unplanned = wander(self._unplanned, dt, _UNPLANNED_LASTS_S, self.chance)
            day, shifts = (k * turn / _DAY_S + p for k, p in zip((1, 3), self._phases, strict=True))
            planned = 0.8 * math.sin(day) + 0.2 * math.sin(shifts)
            share += self.daily * (planned + _UNPLANNED_SHARE * self._unplanned)
        return max(share, 0.0)

    def advance(self, mean_m3h: float, pumped_m3: float, dt: float) -> None:
        self._time_s += dt
        self.flow_m3h = mean_m3h * self._pattern(dt)
        gained = self.flow_m3h * dt / 3600 - pumped_m3
        level = self.level_m + (gained if self.suction else -gained) / self.area_m2
        self.spilled_m3 += max(level - self.brim_m, 0.0) * self.area_m2
        self.level_m = min(max(level, self.floor_m), self.brim_m)
