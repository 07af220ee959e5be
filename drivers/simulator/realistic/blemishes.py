"""How far a real plant is from its drawings. The ranges are engineering assumptions."""

import random
from collections.abc import Mapping
from dataclasses import dataclass, field

from slurryd.drivers.base import Signal
from slurryd.drivers.simulator.instruments import Instrument

RANGES: dict[str, tuple[float, float]] = {
    "bingham_pct": (0, 100),
    "stress_error_pct": (0, 10),
    "solids_effect_error_pct": (0, 20),
    "ore_swing_pct": (30, 30),
    "fitting_reynolds": (200, 800),
    "head_loss_pct": (2, 15),
    "curve_steeper_pct": (10, 30),
    "efficiency_loss_pct": (0, 5),
    "motor_fixed_loss_pct": (2.5, 3.5),
    "drive_dead_time_s": (1, 3),
    "drive_step_rpm": (1, 1),
    "flow_damping_s": (2, 6),
    "flow_noise_pct": (0.5, 1.5),
    "flow_gain_error_pct": (1, 1),
    "density_lag_s": (10, 40),
    "density_noise_kg_m3": (2, 5),
    "density_offset_kg_m3": (0, 10),
    "density_distance_m": (3, 15),
    "gauge_lag_s": (1, 1),
    "gauge_noise_pct": (1, 1),
    "gauge_gain_error_pct": (1, 2),
    "solids_wander_pct": (0.5, 0.5),
    "solids_step_pct": (2, 2),
    "tank_surge_pct": (5, 10),
    "tank_daily_pct": (15, 15),
}
_FLOW_NOISE_S = (2, 5)
_DENSITY_NOISE_S = (5, 15)
# A point of solids is about this much density, for a gauge that reports per cent.
_KG_M3_PER_POINT = 15.0
# A transmitter near zero still shows noise: that of a reading of this size.
_QUIETEST_KPA = 30.0
_QUIETEST_C = 5.0


@dataclass(frozen=True)
class Blemishes:
    """Each size is the one given, or else drawn on a realistic plant, or else zero."""

    seed: int = 0
    realistic: bool = False
    given: Mapping[str, float] = field(default_factory=dict)

    def chance(self, *owner: object) -> random.Random:
        """A stream for each owner, so that adding a pump or a key changes no other draw."""
        return random.Random(repr((self.seed, *map(str, owner))))

    def size(self, key: str, *owner: object) -> float:
        if key in self.given:
            return self.given[key]
        return self.chance(key, *owner).uniform(*RANGES[key]) if self.realistic else 0.0

    def either_way(self, key: str, *owner: object) -> float:
        return self.size(key, *owner) * self.chance("sign", key, *owner).choice((-1, 1))

    def instrument(self, signal: Signal) -> Instrument:
        name, chance = signal.name, self.chance(signal)
        if name == "flow_m3h":
            return Instrument(
                chance,
                lag_s=self.size("flow_damping_s", signal),
                gain=1 + self.either_way("flow_gain_error_pct", signal) / 100,
                noise_share=self.size("flow_noise_pct", signal) / 100,
                noise_s=chance.uniform(*_FLOW_NOISE_S),
            )
        if name in ("density_kg_m3", "solids_pct"):
            unit = _KG_M3_PER_POINT if name == "solids_pct" else 1.0
            return Instrument(
                chance,
                lag_s=self.size("density_lag_s", signal),
                offset=self.either_way("density_offset_kg_m3", signal) / unit,
                noise_floor=self.size("density_noise_kg_m3", signal) / unit,
                noise_s=chance.uniform(*_DENSITY_NOISE_S),
            )
        noise = self.size("gauge_noise_pct", signal) / 100
        if name.endswith(("_kpa", "power_kw", "level_m")):
            return Instrument(
                chance,
                lag_s=self.size("gauge_lag_s", signal),
                gain=1 + self.either_way("gauge_gain_error_pct", signal) / 100,
                noise_share=noise,
                noise_floor=noise * _QUIETEST_KPA if name.endswith("_kpa") else 0.0,
            )
        return Instrument(chance, noise_floor=noise * _QUIETEST_C if name == "temperature_c" else 0)
