"""The file that `size` reads."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from slurryd.daemon.settings.fields import Fraction, Height, Speed, Temperature
from slurryd.drivers.section import KeyProblem, Section
from slurryd.models.rheology import Conditions, Fixed, HerschelBulkley
from slurryd.models.settling import FINEST_D50_UM, HIGHEST_VOLUME_FRACTION
from slurryd.models.sizing import EQUIVALENT_DIAMETERS, ROUGHNESS_M
from slurryd.models.slurry import Material, Slurry

Diameter = Annotated[float, Field(ge=0.005, le=5)]
Count = Annotated[int, Field(ge=0, le=100_000)]


class SettlingSlurry(Section):
    solids_density_kg_m3: float = Field(ge=1_100, le=20_000)
    liquid_density_kg_m3: float | None = Field(None, ge=500, le=2_000)
    """The default is water at the slurry's temperature."""
    liquid_viscosity_pa_s: float = Field(1e-3, ge=1e-4, le=10)
    solids_pct: float = Field(ge=0.01, le=85)
    d50_um: float = Field(gt=FINEST_D50_UM, le=1e5)
    temperature_c: Temperature = 20
    viscosity: Literal["thomas", "concha"] = "thomas"

    @model_validator(mode="after")
    def _settles(self) -> Self:
        if self.solids_density_kg_m3 <= (self.liquid_density_kg_m3 or 0):
            raise KeyProblem("solids_density_kg_m3", "must be above the liquid's density")
        if (cv := self.build().volume_fraction) >= HIGHEST_VOLUME_FRACTION:
            raise KeyProblem(
                "solids_pct", f"is {100 * cv:.1f} % by volume; the correlations end at 60 %"
            )
        return self

    def build(self) -> Slurry:
        """With the carrier liquid's rheology."""
        carrier = Fixed(HerschelBulkley(0.0, self.liquid_viscosity_pa_s, 1.0))
        material = Material(
            self.solids_density_kg_m3, carrier, self.liquid_density_kg_m3, self.d50_um
        )
        return material.at(Conditions(self.solids_pct, self.temperature_c, 0.0, 0.0))


class PipeRun(Section):
    length_m: float = Field(ge=0, le=1e6)
    fittings: dict[str, Count] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _known_fittings(self) -> Self:
        for name in self.fittings.keys() - EQUIVALENT_DIAMETERS.keys():
            raise KeyProblem(
                "fittings", f"{name!r} is not one of {', '.join(EQUIVALENT_DIAMETERS)}"
            )
        return self

    def fittings_m(self, diameter_m: float) -> float:
        return diameter_m * sum(EQUIVALENT_DIAMETERS[name] * n for name, n in self.fittings.items())


class Suction(PipeRun):
    level_m: Height
    """Of the tank's surface above the pump's centre line."""
    diameter_m: Diameter


class Discharge(PipeRun):
    candidate_diameters_m: list[Diameter] = Field(min_length=1, max_length=50)
    rise_m: Height
    """Of the pipe's end above the pump's centre line."""
    roughness_m: float | None = Field(None, ge=0, le=0.01)
    material: Literal["plastic", "steel", "rubber_lined", "concrete"] | None = None
    end_pressure_kpa: float = Field(0, ge=0, le=50_000)
    """The total gauge pressure at the pipe's end, velocity head included."""

    @model_validator(mode="after")
    def _one_roughness(self) -> Self:
        if self.material and self.roughness_m is not None:
            raise KeyProblem("material", "give material or roughness_m, not both")
        return self

    @property
    def roughness(self) -> float:
        return (
            ROUGHNESS_M[self.material or "steel"] if self.roughness_m is None else self.roughness_m
        )


class CandidatePump(Section):
    inlet_m: Diameter
    outlet_m: Diameter
    cone_angle_deg: float = Field(30, ge=1, le=180)
    """The included angle of the cones between the pipes and the pump's flanges."""
    impeller_m: Diameter
    speed_rpm: Speed
    efficiency: Fraction
    """On water, at the duty."""
    npsh_required_m: float = Field(ge=0, le=100)


class SizeCase(Section):
    version: Literal[1] = 1
    flow_m3h: float = Field(ge=0.01, le=1e5)
    slurry: SettlingSlurry
    durand_factor: float | None = Field(None, ge=0.1, le=2.5)
    friction: Literal["colebrook", "swamee_jain", "hazen_williams", "wilson"] = "colebrook"
    hazen_williams_c: float = Field(120, ge=40, le=170)
    altitude_m: float = Field(0, ge=-500, le=6_000)
    suction: Suction
    discharge: Discharge
    pump: CandidatePump
    motor_margin: float = Field(0.25, ge=0, le=2)
