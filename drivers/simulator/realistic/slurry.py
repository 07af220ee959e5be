"""The slurry that a tank gives: how it wanders, and how it flows."""

import math
import random
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

GRAVITY = 9.80665
# In an impeller, and at the wall in turbulent flow, slurry is sheared at about this rate.
HIGH_SHEAR_1_S = 1500.0
_ORE_PERIOD_S = 3600.0
_WANDER_S = 600.0
_STEP_EVERY_S = (120.0, 480.0)
_THICKEST_PCT = 85.0


class Parcel(NamedTuple):
    """Every field blends by volume."""

    density_kg_m3: float
    solids_kg_m3: float
    yield_stress_pa: float
    consistency_pa_sn: float
    flow_index: float
    temperature_c: float

    @property
    def solids_pct(self) -> float:
        return 100 * self.solids_kg_m3 / self.density_kg_m3


def blend(parts: Iterable[tuple[float, Parcel]]) -> Parcel:
    """Of (volume, parcel) pairs, with some volume in all."""
    total = a = b = c = d = e = f = 0.0
    for volume, p in parts:
        total += volume
        a, b, c = a + volume * p[0], b + volume * p[1], c + volume * p[2]
        d, e, f = d + volume * p[3], e + volume * p[4], f + volume * p[5]
    return Parcel(a / total, b / total, c / total, d / total, e / total, f / total)


def water_kg_m3(temperature_c: float) -> float:
    """Thiesen's equation, with Tilton and Taylor's constants."""
    t = temperature_c
    return 1000 * (1 - (t + 288.9414) * (t - 3.9863) ** 2 / (508929.2 * (t + 68.12963)))


def water_pa_s(temperature_c: float) -> float:
    """Poiseuille's equation."""
    return 1.79e-3 / (1 + 0.03368 * temperature_c + 0.000221 * temperature_c**2)


def boiling_kpa(temperature_c: float) -> float:
    """Buck's equation for the absolute vapour pressure of water."""
    t = temperature_c
    return 0.61121 * math.exp((18.678 - t / 234.5) * t / (257.14 + t))


def laminar_stress_pa(yield_pa: float, consistency: float, index: float, rate_1_s: float) -> float:
    """The wall stress at a nominal shear rate of 8V/D.

    The power law's exact stress, plus a yield term that grows from τ0 at rest to 4τ0/3. For a
    Bingham slurry this is within 1.5 % of Buckingham's equation.
    """
    viscous: float = consistency * ((0.75 + 0.25 / index) * rate_1_s) ** index
    if yield_pa <= 0:
        return viscous
    return viscous + yield_pa * (1 + math.sqrt(viscous / (viscous + yield_pa / 4.5)) / 3)


@dataclass(frozen=True)
class Ore:
    """A slurry at its nominal conditions, and how it changes away from them."""

    solids_density_kg_m3: float
    liquid_density_kg_m3: float | None
    nominal: Mapping[str, float]
    yield_stress_pa: float
    consistency_pa_sn: float
    flow_index: float
    slopes: Mapping[str, tuple[float, float]]
    """For each condition, those of ln(yield stress) and ln(consistency)."""

    def towards_bingham(self, share: float, rate_1_s: float) -> Self:
        """Another law with the same viscosity in the pump and the same stress at one pipe duty."""
        n, k = self.flow_index, self.consistency_pa_sn
        if n >= 1 or not share:
            return self
        index = n + share * (1 - n)
        consistency = k * n / index * HIGH_SHEAR_1_S ** (n - index)
        stress = laminar_stress_pa(self.yield_stress_pa, k, n, rate_1_s)
        yield_pa = self.yield_stress_pa
        for _ in range(20):
            short = stress - laminar_stress_pa(yield_pa, consistency, index, rate_1_s)
            yield_pa = max(yield_pa + 0.75 * short, 0.0)
        return replace(
            self, yield_stress_pa=yield_pa, consistency_pa_sn=consistency, flow_index=index
        )

    def parcel(self, conditions: Mapping[str, float], solids_pct: float, ore: float) -> Parcel:
        ln_yield = ln_consistency = 0.0
        for name, (of_yield, of_consistency) in self.slopes.items():
            change = (solids_pct if name == "solids_pct" else conditions[name]) - self.nominal[name]
            ln_yield += of_yield * change
            ln_consistency += of_consistency * change
        temperature, mass = conditions["temperature_c"], solids_pct / 100
        liquid = self.liquid_density_kg_m3 or water_kg_m3(temperature)
        density = 1 / (mass / self.solids_density_kg_m3 + (1 - mass) / liquid)
        return Parcel(
            density,
            density * mass,
            self.yield_stress_pa * math.exp(ln_yield) * ore,
            self.consistency_pa_sn * math.exp(ln_consistency),
            self.flow_index,
            temperature,
        )


def wander(value: float, dt: float, lasting_s: float, chance: random.Random) -> float:
    """The next value of a random walk that keeps a standard deviation of 1 about zero."""
    kept = math.exp(-dt / lasting_s)
    return kept * value + chance.gauss(0, math.sqrt(1 - kept * kept))


@dataclass
class Feed:
    """A thickener's underflow. Its solids wander and step, and its ore changes unmeasured."""

    ore: Ore
    chance: random.Random
    wander_pct: float = 0.0
    step_pct: float = 0.0
    ore_swing: float = 0.0

    def __post_init__(self) -> None:
        self._time_s = self._wander = self._step = 0.0
        # The steps have their own stream, so that the length of a time step does not move them.
        self._steps = random.Random(self.chance.random())
        self._step_at_s = self._steps.uniform(*_STEP_EVERY_S)
        self._phase = self.chance.uniform(0, 2 * math.pi)

    def advance(self, dt: float) -> None:
        self._time_s += dt
        if self.wander_pct:
            self._wander = wander(self._wander, dt, _WANDER_S, self.chance)
        while self._time_s >= self._step_at_s:
            self._step_at_s += self._steps.uniform(*_STEP_EVERY_S)
            step = self._steps.uniform(-self.step_pct, self.step_pct)
            self._step += step if abs(self._step + step) <= self.step_pct else -step

    def parcel(self, conditions: Mapping[str, float], drift_pct: float) -> Parcel:
        solids = conditions["solids_pct"]
        if solids > 0:
            # Half the swing is one standard deviation.
            drift_pct += self.wander_pct / 2 * self._wander + self._step
        angle = 2 * math.pi * self._time_s / _ORE_PERIOD_S + self._phase
        solids = min(max(solids + drift_pct, 0.0), _THICKEST_PCT)
        return self.ore.parcel(conditions, solids, 1 + self.ore_swing * math.sin(angle))
