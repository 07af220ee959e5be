"""Pipes that carry slurry as a plug, and the pressure that it takes to move what is in them."""

import math
from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

from slurryd.drivers.simulator.realistic.slurry import (
    GRAVITY,
    HIGH_SHEAR_1_S,
    Parcel,
    blend,
    laminar_stress_pa,
    water_kg_m3,
    water_pa_s,
)

# Smaller parcels are merged, which bounds the memory and blurs a front by this share of the pipe.
_SMALLEST_SHARE = 1 / 2000
_LOWEST_TURBULENT_REYNOLDS = 2000.0
_DURAND_CONSTANT = 81.0
_FINES_BELOW_M = 74e-6
# Durand's term grows without bound as the flow stops. A real one ends in a bed that slides.
_SLIDING_BELOW = 0.6
_DEEPEST_BED = 0.5
_BED_FORMS_S, _BED_CLEARS_S = 300.0, 120.0


class Plug:
    """First in, first out, with no mixing along the way."""

    def __init__(self, volume_m3: float, parcel: Parcel) -> None:
        self.volume_m3 = volume_m3
        self.fill(parcel)

    def fill(self, parcel: Parcel) -> None:
        self.parcels = deque([(self.volume_m3, parcel)])
        """From the outlet to the inlet, each with its volume."""
        self.leaving = parcel

    def push(self, volume_m3: float, parcel: Parcel) -> Parcel:
        """Returns what the volume drives out at the other end."""
        parcels = self.parcels
        if len(parcels) > 1 and parcels[-1][0] < _SMALLEST_SHARE * self.volume_m3:
            last = parcels.pop()
            parcels.append((last[0] + volume_m3, blend((last, (volume_m3, parcel)))))
        else:
            parcels.append((volume_m3, parcel))
        left, gone = volume_m3, []
        while len(parcels) > 1 and parcels[0][0] <= left:
            gone.append(parcels.popleft())
            left -= gone[-1][0]
        size, first = parcels[0]
        parcels[0] = (size - left, first)
        self.leaving = blend((*gone, (left, first))) if gone else first
        return self.leaving


class Particles(NamedTuple):
    """The solids of a slurry that settles."""

    d50_m: float
    density_kg_m3: float


def darcy(reynolds: float, relative_roughness: float) -> float:
    """Haaland's equation."""
    reynolds = max(reynolds, _LOWEST_TURBULENT_REYNOLDS)
    return (1.8 * math.log10((relative_roughness / 3.7) ** 1.11 + 6.9 / reynolds)) ** -2


@dataclass
class Pipe:
    diameter_m: float
    length_m: float
    loss_coefficient: float
    rise_m: float
    roughness_m: float
    parallel: int
    first: Parcel
    fitting_reynolds: float = 0.0
    """Each fitting's K is doubled at this Reynolds number, and grows as 1/Re below it."""
    particles: Particles | None = None
    bed: float = 0.0
    """The share of the bore that settled solids take."""
    deposit_m_s: float = 0.0

    def __post_init__(self) -> None:
        self.area_m2 = self.parallel * math.pi * self.diameter_m**2 / 4
        self.plug = Plug(self.area_m2 * self.length_m, self.first)
        self.fill(self.first)

    def fill(self, parcel: Parcel) -> None:
        self.plug.fill(parcel)
        self._hold(parcel)

    def carry(self, volume_m3: float, parcel: Parcel) -> Parcel:
        """Returns what leaves."""
        plug = self.plug
        if not plug.volume_m3:
            self._hold(parcel)
            return parcel
        leaving, share = plug.push(volume_m3, parcel), volume_m3 / plug.volume_m3
        changes = zip(self.mean, parcel, leaving, strict=True)
        self._hold(Parcel(*[mean + share * (new - old) for mean, new, old in changes]))
        return leaving

    def _hold(self, mean: Parcel) -> None:
        self.mean = mean
        density, _, _, consistency, index, _ = mean
        self.static_kpa = density * GRAVITY * self.rise_m / 1000
        self.inertia = density * self.length_m / self.area_m2 / 3.6e6
        """ρL/A, in kPa for each m³/h gained in a second."""
        self._carrier_kg_m3 = density
        self._viscosity_pa_s = consistency * index * HIGH_SHEAR_1_S ** (index - 1)
        if self.particles:
            self._hold_settling(mean, self.particles)

    def _hold_settling(self, mean: Parcel, particles: Particles) -> None:
        """After Wasp, the fines belong to the carrier. Sizes follow Rosin-Rammler with n = 1."""
        size, solid = particles
        volume = max(mean.solids_kg_m3 / solid, 0.0)
        coarse = volume * 0.5 ** (_FINES_BELOW_M / size)
        fines = (volume - coarse) / (1 - coarse)
        carrier = self._carrier_kg_m3 = (mean.density_kg_m3 - coarse * solid) / (1 - coarse)
        # Roscoe's viscosity, and Ferguson and Church's settling velocity of natural grains.
        self._viscosity_pa_s = water_pa_s(mean.temperature_c) * (1 - fines) ** -2.5
        weight = GRAVITY * max(solid / carrier - 1, 1e-6)
        viscous = 18 * self._viscosity_pa_s / carrier
        falling = weight * size**2 / (viscous + math.sqrt(0.75 * weight * size**3))
        drag = 4 * weight * size / (3 * falling**2)
        self._durand = _DURAND_CONSTANT * coarse * (weight * self.diameter_m / drag**0.5) ** 1.5
        # Durand's limit of deposit, with Schiller and Herbich's fit of its factor.
        factor = 1.3 * volume**0.125 * -math.expm1(-6900 * size)
        lighter = max(solid / water_kg_m3(mean.temperature_c) - 1, 0.0)
        self.deposit_m_s = factor * math.sqrt(2 * GRAVITY * self.diameter_m * lighter)

    def velocity_m_s(self, flow_m3h: float) -> float:
        return flow_m3h / (3600 * self.area_m2)

    def _turbulent_pa(self, velocity: float, diameter: float) -> float:
        flux = self._carrier_kg_m3 * velocity
        factor = darcy(flux * diameter / self._viscosity_pa_s, self.roughness_m / diameter)
        return factor * flux * velocity / 8

    def friction_kpa(self, flow_m3h: float) -> float:
        """At no flow, what it takes to start the slurry moving."""
        density, _, yield_pa, consistency, index, _ = self.mean
        velocity, diameter = flow_m3h / (3600 * self.area_m2), self.diameter_m
        fittings = density * velocity * velocity / 2
        if self.particles:
            return (self._settling_pa(velocity) + self.loss_coefficient * fittings) / 1000
        stress = laminar_stress_pa(yield_pa, consistency, index, 8 * velocity / diameter)
        # K·(Re0/Re)·ρV²/2, with Metzner and Reed's Re = 8ρV²/τ.
        creeping = self.fitting_reynolds * stress / 16
        if fittings > 20 * stress:  # below Re = 320 no roughness makes the turbulent one larger
            stress = max(stress, self._turbulent_pa(velocity, diameter))
        wall = 4 * stress * self.length_m / diameter
        return (wall + self.loss_coefficient * (fittings + creeping)) / 1000

    def _settling_pa(self, velocity: float) -> float:
        """Durand and Condolios: i = i_carrier·(1 + 81·Cv·ψ^−1.5), ψ = V²·√Cd/(gD(S − 1))."""
        free = 1 - self.bed
        bore = self.diameter_m * math.sqrt(free)
        gradient = 4 * self._turbulent_pa(velocity / free, bore) / bore
        if moving := max(velocity, _SLIDING_BELOW * self.deposit_m_s):
            clear = 4 * self._turbulent_pa(moving, self.diameter_m) / self.diameter_m
            gradient += clear * self._durand / moving**3
        return gradient * self.length_m

    def deposit(self, flow_m3h: float, dt: float) -> None:
        """A bed grows until the slurry above it is back at the deposit velocity."""
        if self.deposit_m_s:
            short = 1 - self.velocity_m_s(flow_m3h) / self.deposit_m_s
            gap = min(max(short, 0.0), _DEEPEST_BED) - self.bed
            self.bed -= gap * math.expm1(-dt / (_BED_FORMS_S if gap > 0 else _BED_CLEARS_S))


class Run:
    """Pipes one after another. It may have none."""

    def __init__(self, pipes: list[Pipe]) -> None:
        self.pipes = pipes
        self._add_up()

    def _add_up(self) -> None:
        self.static_kpa = self.inertia = 0.0
        for pipe in self.pipes:
            self.static_kpa += pipe.static_kpa
            self.inertia += pipe.inertia

    def fill(self, parcel: Parcel) -> None:
        for pipe in self.pipes:
            pipe.fill(parcel)
        self._add_up()

    def carry(self, volume_m3: float, parcel: Parcel, dt: float) -> Parcel:
        for pipe in self.pipes:
            if volume_m3 > 0:
                parcel = pipe.carry(volume_m3, parcel)
            if pipe.particles:
                pipe.deposit(3600 * volume_m3 / dt, dt)
        self._add_up()
        return parcel

    def friction_kpa(self, flow_m3h: float) -> float:
        total = 0.0
        for pipe in self.pipes:
            total += pipe.friction_kpa(flow_m3h)
        return total

    def gauge_volume_m3(self, distance_m: float) -> float:
        """Between the start and a gauge that far along the first pipe."""
        first = self.pipes[:1]
        return sum(pipe.area_m2 * min(distance_m, pipe.length_m) for pipe in first)
