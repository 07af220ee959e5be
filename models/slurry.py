"""Density, concentration and the state of a slurry."""

from dataclasses import dataclass, replace

from slurryd.models.heterogeneous import Settling, coarse_part, v50_m_s
from slurryd.models.numeric import Values, clamp, polynomial
from slurryd.models.rheology import Conditions, HerschelBulkley, Prediction, RheologyModel
from slurryd.models.settling import HIGHEST_VOLUME_FRACTION, thomas_viscosity_ratio

_KELL = (999.83952, 16.945176, -7.9870401e-3, -46.170461e-6, 105.56302e-9, -280.54253e-12)


def water_density_kg_m3(temperature_c: float) -> float:
    """Kell's equation at one atmosphere, held to its range of 0 to 150 °C.

    >>> round(water_density_kg_m3(90), 1)
    965.3
    """
    t = clamp(temperature_c, 0, 150)
    return float(polynomial(_KELL, t)) / (1 + 16.879850e-3 * t)


def water_viscosity_pa_s(temperature_c: float) -> float:
    """Vogel's equation, within 2.5 % from 0 to 150 °C.

    >>> round(water_viscosity_pa_s(20) * 1000, 2)
    1.0
    """
    return float(2.414e-5 * 10 ** (247.8 / (clamp(temperature_c, 0, 150) + 133.15)))


def vapour_pressure_kpa(temperature_c: float) -> float:
    """Antoine's equation for water, within 1.5 % from 0 to 150 °C.

    >>> round(vapour_pressure_kpa(90))
    70
    """
    return float(0.133322 * 10 ** (8.07131 - 1730.63 / (233.426 + clamp(temperature_c, 0, 150))))


def density_kg_m3(solids_pct: Values, solids_density: float, liquid_density: float) -> Values:
    """1/ρ = Cw/ρs + (1 − Cw)/ρl.

    >>> round(density_kg_m3(41.93, 3550, 996.3))
    1427
    """
    return 100 / (solids_pct / solids_density + (100 - solids_pct) / liquid_density)


def solids_pct(density: float, solids_density: float, liquid_density: float) -> float:
    """Solids by mass from a measured density: the inverse of `density_kg_m3`."""
    return 100 * volume_fraction(density, solids_density, liquid_density) * solids_density / density


def volume_fraction(density: float, solids_density: float, liquid_density: float) -> float:
    """Cv = (ρ − ρl)/(ρs − ρl)."""
    return (density - liquid_density) / (solids_density - liquid_density)


def mineral_number(mg_pct: float, sio2_pct: float, co_pct: float, mn_pct: float) -> float:
    """Nm = (Mg + SiO₂)/(Co + Mn). Ore settles well between 7 and 14.

    >>> round(mineral_number(1.72, 6.39, 0.115, 0.74), 3)
    9.485
    """
    if co_pct + mn_pct <= 0:
        raise ValueError("cobalt and manganese cannot both be zero")
    return (mg_pct + sio2_pct) / (co_pct + mn_pct)


@dataclass(frozen=True)
class Slurry:
    """One slurry at one moment."""

    conditions: Conditions
    density_kg_m3: float
    rheology: HerschelBulkley
    solids_density_kg_m3: float
    liquid_density_kg_m3: float
    d50_um: float | None = None
    warnings: tuple[str, ...] = ()
    settling: Settling | None = None
    """Where the solids settle. `rheology` is then the carrier's."""

    @property
    def solids_pct(self) -> float:
        return self.conditions.solids_pct

    @property
    def temperature_c(self) -> float:
        return self.conditions.temperature_c

    @property
    def volume_fraction(self) -> float:
        return volume_fraction(
            self.density_kg_m3, self.solids_density_kg_m3, self.liquid_density_kg_m3
        )

    @property
    def solids_g_l(self) -> float:
        """Also kilograms of dry solid per cubic metre."""
        return self.density_kg_m3 * self.solids_pct / 100


@dataclass(frozen=True)
class Water:
    """The rheology of water at the slurry's temperature."""

    def predict(self, conditions: Conditions) -> Prediction:
        return Prediction(HerschelBulkley(0.0, water_viscosity_pa_s(conditions.temperature_c), 1.0))


def settled(slurry: Slurry, d50_um: float) -> Slurry:
    """Divide the solids: the fines thicken the liquid, by Thomas's law, and the rest settle."""
    solid, liquid = slurry.solids_density_kg_m3, slurry.liquid_density_kg_m3
    fraction = min(slurry.volume_fraction, HIGHEST_VOLUME_FRACTION - 1e-3)
    warnings = slurry.warnings
    if fraction < slurry.volume_fraction:
        warnings += ("the solids are above 60 % by volume, the limit of the settling model",)
    share, coarse_um = coarse_part(d50_um)
    fines = max(fraction * (1 - share) / (1 - fraction * share), 1e-12)
    carrier = liquid + fines * (solid - liquid)
    viscosity = slurry.rheology.apparent_viscosity_pa_s() * thomas_viscosity_ratio(fines)
    settling = Settling(
        fraction * share * (solid - carrier),
        v50_m_s(coarse_um, solid / carrier, viscosity / carrier),
    )
    rheology = HerschelBulkley(0.0, viscosity, 1.0)
    return replace(slurry, rheology=rheology, settling=settling, warnings=warnings)


@dataclass(frozen=True)
class Material:
    """What stays the same about a slurry while its conditions change."""

    solids_density_kg_m3: float
    rheology: RheologyModel
    liquid_density_kg_m3: float | None = None
    """None is water at the slurry's temperature."""
    d50_um: float | None = None
    settles: bool = False
    """The solids settle, by `d50_um`. `rheology` is then that of the liquid alone."""
    water_below_pct: float | None = None
    """With fewer solids than this it is water, which a model of the slurry knows nothing of."""

    def liquid_density(self, temperature_c: float) -> float:
        return self.liquid_density_kg_m3 or water_density_kg_m3(temperature_c)

    def solids_pct(self, density: float, temperature_c: float) -> float:
        return solids_pct(density, self.solids_density_kg_m3, self.liquid_density(temperature_c))

    def at(self, conditions: Conditions) -> Slurry:
        liquid = self.liquid_density(conditions.temperature_c)
        clear = self.water_below_pct is not None and conditions.solids_pct < self.water_below_pct
        rheology, warnings = (Water() if clear else self.rheology).predict(conditions)
        density = density_kg_m3(conditions.solids_pct, self.solids_density_kg_m3, liquid)
        slurry = Slurry(
            conditions, density, rheology, self.solids_density_kg_m3, liquid, self.d50_um, warnings
        )
        if self.settles and self.d50_um and conditions.solids_pct > 0:
            return settled(slurry, self.d50_um)
        return slurry
