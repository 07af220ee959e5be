"""Pumps that follow the affinity laws, and the motors that feed them."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from slurryd.drivers.simulator.realistic.slurry import GRAVITY, Parcel

_LOWEST_RATIO = 0.2
_BEST_POSSIBLE = 0.95


class Supply(NamedTuple):
    """A motor with its drive. `efficiency` is that at the rating, fixed losses included."""

    rating_kw: float
    efficiency: float
    fixed_share: float = 0.0

    def electrical_kw(self, shaft_kw: float) -> float:
        per_kw = max(1 / self.efficiency - self.fixed_share, 1.0)
        return shaft_kw * per_kw + self.fixed_share * self.rating_kw


class Derating(NamedTuple):
    """A ratio to the curve on water, as a straight line in the solids."""

    ratio: float
    solids_pct: float
    per_point: float

    def at(self, solids_pct: float) -> float:
        ratio = self.ratio + self.per_point * (solids_pct - self.solids_pct)
        return max(min(ratio, max(self.ratio, 1.0)), min(_LOWEST_RATIO, self.ratio))


@dataclass
class Centrifugal:
    reference_rpm: float
    head_curve: tuple[float, float, float]
    water_kw: tuple[float, ...]
    """Shaft power at 1000 kg/m³ and the reference speed, at even steps of flow from zero."""
    water_step_m3h: float
    head_ratio: Derating
    efficiency_ratio: Derating
    supply: Supply
    head_left: float = 1.0
    efficiency_left: float = 1.0

    def hold(self, parcel: Parcel, head: float, efficiency: float) -> None:
        """Take the slurry that is in the casing, and multipliers on head and efficiency."""
        solids, density = parcel.solids_pct, parcel.density_kg_m3
        head *= self.head_left * self.head_ratio.at(solids)
        efficiency *= self.efficiency_left * self.efficiency_ratio.at(solids)
        self._kpa_per_m = head * density * GRAVITY / 1000
        self._of_water_kw = head / efficiency * density / 1000

    def rise_kpa(self, flow_m3h: float, speed_rpm: float) -> float:
        """Below zero where the flow is driven through a pump that is too slow for it."""
        a, b, c = self.head_curve
        r = speed_rpm / self.reference_rpm
        return self._kpa_per_m * (a * r * r + (b * r + c * flow_m3h) * flow_m3h)

    def speed_rpm(self, flow_m3h: float, rise_kpa: float) -> float:
        a, b, c = self.head_curve
        square = (b * flow_m3h) ** 2 - 4 * a * (c * flow_m3h**2 - rise_kpa / self._kpa_per_m)
        return self.reference_rpm * (math.sqrt(max(square, 0.0)) - b * flow_m3h) / (2 * a)

    def shaft_kw(self, flow_m3h: float, speed_rpm: float) -> float:
        if speed_rpm < 1:
            return 0.0
        r, table = speed_rpm / self.reference_rpm, self.water_kw
        place = flow_m3h / (r * self.water_step_m3h)
        i = int(place)
        water = (
            table[i] + (place - i) * (table[i + 1] - table[i]) if i < len(table) - 1 else table[-1]
        )
        useful = self.rise_kpa(flow_m3h, speed_rpm) * flow_m3h / 3600
        return max(water * r * r * r * self._of_water_kw, useful / _BEST_POSSIBLE)


class Displacement(NamedTuple):
    m3h_per_rpm: float
    slip_m3h_per_kpa: float
    efficiency: float
    supply: Supply

    def flow_m3h(self, speed_rpm: float, rise_kpa: float) -> float:
        return max(self.m3h_per_rpm * speed_rpm - self.slip_m3h_per_kpa * max(rise_kpa, 0.0), 0.0)

    def speed_rpm(self, flow_m3h: float, rise_kpa: float) -> float:
        return (flow_m3h + self.slip_m3h_per_kpa * max(rise_kpa, 0.0)) / self.m3h_per_rpm

    def shaft_kw(self, flow_m3h: float, rise_kpa: float) -> float:
        return flow_m3h * max(rise_kpa, 0.0) / (3600 * self.efficiency)
